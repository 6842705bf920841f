"""Conditions that callers cause and the operator should see. They reach the store in batches, away from any call."""

import threading
import time
from collections.abc import Callable

from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import Store

DAEMON = ""
"""In place of a campaign's name."""
SAVE_SECONDS = 1.0


class Notes:
    """Threads may share it. Callers choose neither a name nor a code, so they cannot make it grow."""

    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store, self._metrics = store, metrics
        self._lock = threading.Lock()
        self._added: dict[tuple[str, str], tuple[str, int]] = {}
        self._mended: dict[str, Callable[[str], bool]] = {}

    def add(self, name: str, code: str, detail: str) -> None:
        with self._lock:
            self._added[name, code] = detail, self._added.get((name, code), ("", 0))[1] + 1

    def clear(self, code: str, mended: Callable[[str], bool] = bool) -> None:
        """Removes one of the daemon's notes so far, if `mended` says so of its detail."""
        with self._lock:
            self._mended[code] = mended
            if (unsaved := self._added.get((DAEMON, code))) and mended(unsaved[0]):
                del self._added[DAEMON, code]

    def keep_saving(self, stop: threading.Event) -> None:
        stopped = False
        while not stopped:
            stopped = stop.wait(SAVE_SECONDS)
            with self._lock:
                added, mended, self._added, self._mended = self._added, self._mended, {}, {}
            try:
                for code, note in self._store.notes(DAEMON).items() if mended else ():
                    if code in mended and mended[code](note.detail):
                        self._store.clear_note(DAEMON, code)
                for (name, code), (detail, count) in added.items():
                    self._store.note(name, code, detail, time.time(), count)
            except StoreError as error:  # The metrics still have the counts.
                self._metrics.failed("upkeep", error)
