"""The time, passed in so that a test can move it."""

import time
from collections.abc import Callable


class SystemClock:
    def time(self) -> float:
        """Seconds since 1970. It may jump either way."""
        return time.time()

    def monotonic(self) -> float:
        """Seconds since the machine started. Nobody can set it, and all its processes agree on it."""
        return time.monotonic()

    def watch(self, moved: Callable[[], None]) -> None:
        """A test's clock calls `moved` after each move. Real time needs no such help."""
