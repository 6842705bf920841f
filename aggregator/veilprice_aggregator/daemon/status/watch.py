"""Keeps each campaign's warnings, verdict and money up to date in the log and the metrics."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from veilprice.protocol.sales import Sales
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.results import warnings
from veilprice_aggregator.results.advice import Notice, notices_for
from veilprice_aggregator.results.summary import stored_summary
from veilprice_aggregator.results.verdict import Verdict
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.totals import Totals

log = logging.getLogger(__name__)

LOOK_SECONDS = 1.0
STALE_SECONDS = 60
"""Some warnings come and go with time alone, so even an unchanged campaign is read again this often."""
BUSY_SHARE = 0.02


class _Reading(NamedTuple):
    cause: object
    """It is read again when this changes."""
    notices: list[Notice]
    totals: Totals | None = None
    verdict: Verdict | None = None


class Watch(Collector):
    """It reads the store on a thread of its own, so that a stuck store cannot keep /metrics from answering."""

    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store, self._metrics = store, metrics
        self.served: frozenset[str] = frozenset()
        self.trouble: str | None = None
        """Why the daemon cannot commit. It logs that itself."""
        self._readings: dict[str, _Reading] = {}
        self._logged: dict[str, set[str]] = {}
        metrics.registry.register(self)

    def serve(self, campaigns: Mapping[str, Campaign]) -> None:
        """Takes the campaigns of a start or a reload, and logs what is wrong with their settings."""
        self.served = frozenset(campaigns)
        for name, campaign in campaigns.items():
            self._log(name, notices := notices_for(campaign))
            self._logged[name] = self._logged.get(name, set()) | {notice.code for notice in notices}

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(LOOK_SECONDS):
            try:
                for seconds in self.look(time.time()):
                    if stop.wait(seconds / BUSY_SHARE):
                        return
            except StoreError as error:
                self._metrics.failed("read", error)

    def look(self, now: float) -> Iterator[float]:
        """Reads each campaign that has changed. After each, it yields the processor time that this took."""
        notes, heads = self._store.all_notes(), self._store.heads()
        self._take("", _Reading(None, warnings.for_daemon(self._store, now)))
        unstarted = warnings.for_unstarted(self._store) if notes.keys() - heads.keys() - {""} else {}
        for name in (self._readings.keys() | unstarted.keys()) - heads.keys() - {""}:
            self._take(name, _Reading(None, [unstarted[name]] if name in unstarted else []))
        for name, head in heads.items():
            cause = head, notes.get(name), name in self.served, now // STALE_SECONDS
            if name in self._readings and self._readings[name].cause == cause:
                continue
            started = time.thread_time()
            try:
                self._take(name, self._read(name, cause, now))
            except Exception as error:  # One campaign's damaged state must not stop the others, or the daemon.
                self._metrics.failed("read", error, trace=not isinstance(error, StoreError), campaign=name)
            yield time.thread_time() - started

    def _read(self, name: str, cause: object, now: float) -> _Reading:
        if (summary := stored_summary(self._store, name, now, listed=name in self.served)) is None:
            return _Reading(cause, [])
        totals = summary.totals if summary.campaign.sales is Sales.KNOWN else None
        verdict = summary.present.verdict if summary.campaign.control_percent else None
        return _Reading(cause, warnings.for_campaign(summary), totals, verdict)

    def _take(self, name: str, reading: _Reading) -> None:
        self._log(name, (notice for notice in reading.notices if notice.code not in self._logged.get(name, ())))
        self._logged[name] = {notice.code for notice in reading.notices}
        self._readings[name] = reading

    def _log(self, name: str, notices: Iterable[Notice]) -> None:
        for notice in notices:
            log.warning(notice.about(name), extra={"code": notice.code} | ({"campaign": name} if name else {}))

    def collect(self) -> Iterator[Metric]:
        warning = GaugeMetricFamily("veilprice_warning", "1 while a warning stands.", labels=["campaign", "code"])
        verdict = GaugeMetricFamily("veilprice_verdict", "1 for the present verdict.", labels=["campaign", "verdict"])
        totals = {
            key: GaugeMetricFamily(f"veilprice_{key}", f"{key.capitalize()} over all phases.", labels=["campaign"])
            for key in ("revenue", "profit", "buyers")
        }
        if self.trouble:
            warning.add_metric(["", "cannot_commit"], 1)
        for name, reading in self._readings.copy().items():
            for notice in reading.notices:
                warning.add_metric([name, notice.code], 1)
            if reading.verdict:
                verdict.add_metric([name, reading.verdict], 1)
            if reading.totals:
                for key, gauge in totals.items():
                    gauge.add_metric([name], float(getattr(reading.totals, key)))
        yield from (warning, verdict, *totals.values())
