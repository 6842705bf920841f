"""When a report becomes ready to send: at a time that was fixed before any feature was read, sale or no sale."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from veilprice._clock import SystemClock, uptime
from veilprice._errors import StateError
from veilprice._forks import ForkAware
from veilprice._sheet_cache import SheetCache
from veilprice._state.ledger import Entry, Expected, Ledger
from veilprice._state.outbox import Outbox
from veilprice._state.visit import Arrival
from veilprice.protocol.sales import Sales

HOLD_SECONDS = 0.2
"""With known sales, the time from a quote's start until its report is due: all that its features may take to read."""
GAP_SECONDS = 0.1
"""The least time between two sealings, so that a busy app's visits share commits and batches."""
_SEAL_SECONDS = 0.05
"""The time allowed for sealing. A batch leaves when it is up, so that how long the work took does not show."""


class Sealer(ForkAware):
    """Its times are uptimes, but for the ends of visits."""

    def __init__(
        self, ledger: Ledger, outbox: Outbox, sheets: SheetCache, clock: SystemClock, wake: Callable[[], None]
    ) -> None:
        self._ledger = ledger
        self._outbox = outbox
        self._sheets = sheets
        self._clock = clock
        self._wake = wake
        self.after_fork_in_child()
        self.watch_forks()

    def after_fork_in_child(self) -> None:
        self._expected: Expected = {}
        self._sealed_at = -math.inf
        self._planned = math.inf

    def expect(self, arrival: Arrival) -> None:
        """From here on the visit's report is on time, however long its features take to read."""
        self.check_fork()
        self._expected[arrival] = None
        if arrival.due < self._planned:
            self._planned = arrival.due
            self._wake()

    def enter(self, arrival: Arrival, cell: int | None) -> tuple[Entry, bool]:
        """As `Ledger.enter`, for the app's thread."""
        self._expected.setdefault(arrival)  # It is gone if the other thread's try failed.
        entry, chosen_now = self._ledger.enter(arrival, cell, self._expected)
        assert entry
        return entry, chosen_now

    def done_with(self, arrival: Arrival) -> None:
        self._expected.pop(arrival, None)

    def plan(self, *, ended_only: bool = False) -> float:
        """When to seal next. A visit that is expected from now on, and due sooner, wakes the thread."""
        self.check_fork()
        self._planned = math.inf
        times = [arrival.due for arrival in self._waiting() if not ended_only]
        with suppress(StateError):
            agenda = self._outbox.agenda()
            left = agenda.first_end - self._clock.time()
            times += agenda.first_hold, math.inf if ended_only and left > 0 else uptime() + left
        self._planned = planned = max(min(times, default=math.inf), self._sealed_at + GAP_SECONDS)
        return planned

    def seal_due(self, paced: bool) -> bool:
        """True if anything was due. Only a test's clock, which has no real time to keep, is not `paced`."""
        self.check_fork()
        started, now = uptime(), self._clock.time()
        if paced and started < self._sealed_at + GAP_SECONDS:
            return False
        for arrival in self._waiting():
            if arrival.due <= started:  # Its features are still being read, so it goes without them.
                try:
                    self._ledger.enter(arrival, None, self._expected)
                except StateError:
                    self.done_with(arrival)
                    raise
        agenda, held = self._outbox.agenda(), self._sheets.latest
        # Nothing can be due this late, unless the clock has jumped back or the machine has restarted.
        too_late = now + self._sheets.limits.longest_window(held.sheet.sales if held else Sales.KNOWN) + 60
        released_to, stale_from = started if paced else math.inf, uptime() + HOLD_SECONDS + 1
        ending = agenda.first_end <= now or agenda.last_end > too_late
        releasing = agenda.first_hold < released_to or agenda.last_hold > stale_from
        if not (ending or releasing):
            return False
        self._sealed_at = started
        if releasing:
            self._outbox.release(released_to, stale_from)
        earliest, latest = (-math.inf, now) if agenda.first_end <= now else (too_late, math.inf)
        while ending and self._outbox.seal(earliest, latest) and not self._outbox.crowded:
            ending = self._outbox.agenda().first_end <= now
        if paced:
            time.sleep(max(0, started + _SEAL_SECONDS - uptime()))
        return True

    def _waiting(self) -> list[Arrival]:
        return [arrival for arrival, entry in self._expected.copy().items() if entry is None]
