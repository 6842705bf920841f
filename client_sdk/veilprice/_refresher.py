"""When the sheet is fetched, and when a quote waits for it. Nothing in a sheet sets the time of the next fetch."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from veilprice._background import Background
from veilprice._clock import SystemClock
from veilprice._errors import StateError, UnavailableError
from veilprice._hosts import wait_until
from veilprice._sheet_cache import SheetCache
from veilprice._state.visit import Held
from veilprice._transport import CALL_SECONDS, RefusedError
from veilprice.protocol.errors import SheetError

BRIEF_SECONDS = 2.0
"""The longest that the app waits for a newer sheet when it can do without."""
RETRY_SECONDS = 0.1
"""The pause between tries while the app itself is waiting."""
LONGEST_BACKOFF_SECONDS = 5.0
_GLANCE_SECONDS = 0.25


class Refresher:
    """Its times are on the client's clock, which a test may move."""

    def __init__(self, sheets: SheetCache, thread: Background, clock: SystemClock, refresh_seconds: float) -> None:
        self.due = -math.inf
        self._sheets = sheets
        self._thread = thread
        self._clock = clock
        self._period = refresh_seconds
        self._overdue_seconds = refresh_seconds + max(refresh_seconds, 1)
        self._fresh_until = self._excused_until = self._ask_again_at = -math.inf
        self._failures = self._version_heard = 0

    # What the app's threads call.

    def at_hand(self) -> Held | None:
        """The sheet, unless it is invalid or long overdue, as after a freeze, or this process has no thread yet."""
        return self._sheets.valid() if self._thread.running and not self._overdue() else None

    def await_overdue(self, timeout: float, *, prompt: bool) -> None:
        """Waits briefly for an overdue fetch. Unless it may `prompt` one, the aggregator cannot tell that it did."""
        self.load()
        if prompt:
            self._thread.start()
        if not self._overdue() or not (self._sheets.valid() if prompt else self._thread.running):
            return
        timeout = min(timeout, BRIEF_SECONDS)
        if prompt:
            with suppress(SheetError, UnavailableError):
                self._thread.call(lambda: self.fetch(self._allow(timeout)) if self._overdue() else None, timeout)
        else:
            wait_until(lambda: not self._overdue(), timeout)
        if self._overdue():  # So that the next quotes do not wait for it too.
            self._excused_until = self._clock.monotonic() + CALL_SECONDS

    def obtain(self, timeout: float, *, patient: bool) -> Held:
        """A valid sheet. A patient caller tries until the timeout; any other once, and hardly at all in an outage."""
        if (held := self._sheets.valid()) is None and self._failures and not patient:
            if self._clock.monotonic() < self._ask_again_at:
                if self._ask_again_at < self.due:
                    self.due = self._ask_again_at
                    self._thread.wake()
                raise UnavailableError("no acceptable sheet is at hand")
            self._ask_again_at = self._clock.monotonic() + LONGEST_BACKOFF_SECONDS
            timeout = min(timeout, _GLANCE_SECONDS)
        deadline = time.monotonic() + timeout

        def attempt() -> None:
            if self._sheets.valid() is None:
                self.fetch(self._allow(deadline - time.monotonic()))

        while held is None:
            try:
                self._thread.call(attempt, deadline - time.monotonic())
            except UnavailableError as error:
                if not patient or isinstance(error, RefusedError) or time.monotonic() + 2 * RETRY_SECONDS > deadline:
                    self._failures = self._failures or 1
                    raise
                time.sleep(RETRY_SECONDS)
            held = self._sheets.valid()
        return held

    def refresh(self, *, after_reports: bool) -> None:
        """Fetches now, and waits briefly."""
        self._thread.call(lambda: self.fetch(self._allow(BRIEF_SECONDS), after_reports=after_reports), BRIEF_SECONDS)

    # What the background thread calls.

    def load(self) -> None:
        if self._sheets.latest is None or not self._thread.running:
            left = self._overdue_seconds - self._sheets.load()
            self._fresh_until = max(self._fresh_until, self._clock.monotonic() + left)

    def fetch(self, timeout: float, *, after_reports: bool = False) -> None:
        started, failures = self._clock.monotonic(), self._failures + 1
        try:
            with self.calling():
                self._sheets.fetch(timeout, after_reports=after_reports)
                failures = 0
                with suppress(StateError, UnavailableError):
                    self._sheets.compare_addresses(timeout)
        finally:
            now, held = self._clock.monotonic(), self._sheets.latest
            self._failures, self._ask_again_at = failures, now + backoff(failures)
            if held and not failures:
                self._version_heard = held.sheet.version
            if now - started < CALL_SECONDS + 1:  # Otherwise the process was frozen, and the answer is stale.
                self.due, self._fresh_until = now + self._period, now + self._overdue_seconds

    def hear_of(self, version: int) -> None:
        """A reply to a batch has named the newest sheet."""
        if version not in (0, self._version_heard):
            self._version_heard, self.due = version, -math.inf

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Quotes do not wait for a call that began on time, even if it hangs."""
        if self._overdue():
            yield
            return
        self._excused_until = limit = self._clock.monotonic() + CALL_SECONDS + 1
        try:
            yield
        finally:
            self._excused_until = min(limit, self._clock.monotonic() + 0.5)

    def _overdue(self) -> bool:
        now = self._clock.monotonic()
        return now > self._fresh_until and now > self._excused_until

    def _allow(self, waiting: float) -> float:
        """The time for a call that the app waits for. On a thread of its own, it may outlast the app's wait."""
        return CALL_SECONDS if self._thread.running else waiting


def backoff(failures: int) -> float:
    jitter = 0.5 + os.urandom(1)[0] / 512
    return min(2.0 ** min(failures - 3, 40), LONGEST_BACKOFF_SECONDS) * jitter
