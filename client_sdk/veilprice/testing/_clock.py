"""A clock that a test can move."""

import time
from collections.abc import Callable

from veilprice import _arguments as arguments
from veilprice._clock import SystemClock


class Clock(SystemClock):
    """Stands still until it is moved. When a move returns, its clients have sealed, sent and fetched what is due."""

    def __init__(self) -> None:
        self._time = time.time()
        self._monotonic = 0.0
        self._watchers: list[Callable[[], None]] = []

    def time(self) -> float:
        return self._time

    def monotonic(self) -> float:
        return self._monotonic

    def watch(self, moved: Callable[[], None]) -> None:
        self._watchers.append(moved)

    def advance(self, seconds: float) -> None:
        """Lets time pass."""
        self._monotonic += arguments.number("seconds", seconds, 0)
        self.jump(seconds)

    def jump(self, seconds: float) -> None:
        """Sets the wall clock forward or back, as a user or a time server might. No time passes."""
        self._time += seconds
        for moved in self._watchers:
            moved()
