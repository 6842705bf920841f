"""The slow chores: saving traffic counts for the status page, and pruning what has expired."""

import logging
import threading
import time
from collections import Counter

from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import Store

log = logging.getLogger(__name__)

TRAFFIC_SECONDS = 2.0
PRUNE_SECONDS = 600.0
PRUNE_RETRY_SECONDS = 60.0
CLOCK_GAP_SECONDS = 86_400
"""The operator is told if the clock is this far ahead of the time by which the store prunes."""


class Maintenance:
    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store, self._metrics = store, metrics
        self._counted_to = time.monotonic()
        self._warned = False

    def keep_saving_traffic(self, stop: threading.Event) -> None:
        """Traffic is for people to read: a crash loses its last seconds, though never a report."""
        saved: Counter[tuple[str, str]] = Counter()
        stopped = False
        while not stopped:
            stopped = stop.wait(TRAFFIC_SECONDS)
            if unsaved := self._metrics.reports() - saved:
                try:
                    self._store.add_traffic(unsaved, time.time())
                    saved += unsaved
                except StoreError as error:
                    self._metrics.failed("upkeep", error)

    def keep_pruning(self, stop: threading.Event) -> None:
        pause = 0.0
        while not stop.wait(pause):
            try:
                self._prune(stop)
                pause = PRUNE_SECONDS
            except StoreError as error:
                self._metrics.failed("upkeep", error)
                pause = PRUNE_RETRY_SECONDS

    def _prune(self, stop: threading.Event) -> None:
        started, now = time.monotonic(), time.time()
        trusted = self._store.trusted_time(now, started - self._counted_to)
        self._counted_to = started
        if (behind := now - trusted > CLOCK_GAP_SECONDS) and not self._warned:
            log.warning(
                "the clock is far ahead of the store's, so pruning lags until it has caught up. "
                "That is normal after a long stop; otherwise check the clock. If it is right, "
                "`veilprice restore FILE --in-place` makes the store accept it",
                extra={"days_ahead": round((now - trusted) / 86_400, 1)},
            )
        self._warned = behind
        for _ in self._store.prune(trusted):
            if stop.wait(3 * (time.monotonic() - started)):  # Leaves most of the time to commits.
                return
            started = time.monotonic()
