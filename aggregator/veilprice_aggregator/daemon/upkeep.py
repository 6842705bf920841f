"""The slow chores: saving traffic counts for the status page, and pruning what has expired."""

import asyncio
import time
from collections import Counter

from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import Store

TRAFFIC_SECONDS = 2.0
PRUNE_SECONDS = 6 * 3600.0
PRUNE_RETRY_SECONDS = 60.0


class Upkeep:
    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store, self._metrics = store, metrics
        self._saved: Counter[tuple[str, str]] = Counter()

    async def save_traffic(self) -> None:
        """Traffic is for people to read: a crash loses its last seconds, though never a report."""
        if unsaved := self._metrics.reports - self._saved:
            self._saved += unsaved
            try:
                await asyncio.to_thread(self._store.add_traffic, unsaved, time.time())
            except StoreError as error:
                self._saved -= unsaved
                self._metrics.failed("upkeep", error)

    async def keep_saving_traffic(self) -> None:
        while True:
            await asyncio.sleep(TRAFFIC_SECONDS)
            await self.save_traffic()

    async def keep_pruning(self) -> None:
        while True:
            steps = self._store.prune(time.time())
            try:
                started = time.monotonic()
                while await asyncio.to_thread(next, steps, None) is not None:
                    await asyncio.sleep(3 * (time.monotonic() - started))  # Leaves most of the time to commits.
                    started = time.monotonic()
            except StoreError as error:
                self._metrics.failed("upkeep", error)
                await asyncio.sleep(PRUNE_RETRY_SECONDS)
            else:
                await asyncio.sleep(PRUNE_SECONDS)
