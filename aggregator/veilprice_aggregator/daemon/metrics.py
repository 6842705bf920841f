"""What the daemon tells Prometheus. Every label comes from the settings or the code, never from a caller."""

import collections
import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from veilprice_aggregator.store.records import Head

log = logging.getLogger(__name__)

QUIET_SECONDS = 10
"""A failure that repeats is counted every time, but logged only this often."""


class Metrics(Collector):
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        # Plain counts, read when scraped: they sit on the path of every call.
        self._lock = threading.Lock()
        self._calls: collections.Counter[tuple[str, str]] = collections.Counter()
        self._reports: collections.Counter[tuple[str, str]] = collections.Counter()
        self._sales: collections.Counter[tuple[str, str]] = collections.Counter()
        self.stripe_events = Counter(
            "veilprice_stripe_events", "Signed events, by what became of them.", ["outcome"], registry=registry
        )
        self.heads: Mapping[str, Head] = {}
        self.sheet_ends: Callable[[], Mapping[str, int]] = dict
        self._commit_seconds = Histogram("veilprice_commit_seconds", "Time of one group commit.", registry=registry)
        self.update_seconds = Histogram("veilprice_update_seconds", "Time of one policy step.", registry=registry)
        self.queue_bytes = Gauge("veilprice_queue_bytes", "Reports waiting for their commit.", registry=registry)
        self.can_commit = Gauge("veilprice_can_commit", "0 while commits fail or hang.", registry=registry)
        self.reload_ok = Gauge("veilprice_reload_ok", "0 if the last reload was refused.", registry=registry)
        self.certificate_expiry = Gauge(
            "veilprice_certificate_expiry_seconds",
            "When the TLS certificate ends; +Inf without TLS.",
            registry=registry,
        )
        self._failures = Counter("veilprice_failures", "Failed work, by task.", ["task"], registry=registry)
        for task in ("commit", "read", "update", "upkeep", "reload"):
            self._failures.labels(task)
        self._logged_at: dict[tuple[str, str | None], float] = {}
        ProcessCollector(registry=registry)
        registry.register(self)

    def expect_calls(self, methods: Iterable[str], outcomes: Iterable[str]) -> None:
        """Starts these series at 0. Prometheus sees no increase in one that first appears with a count."""
        with self._lock:
            self._calls.update(dict.fromkeys(itertools.product(methods, outcomes), 0))

    def called(self, method: str, outcome: str) -> None:
        with self._lock:
            self._calls[method, outcome] += 1

    def committed(self, traffic: Mapping[tuple[str, str], int], seconds: float) -> None:
        self._commit_seconds.observe(seconds)
        with self._lock:
            self._reports.update(traffic)

    def sale_judged(self, campaign: str, outcome: str) -> None:
        with self._lock:
            self._sales[campaign if campaign in self.heads else "", outcome] += 1

    def reports(self) -> collections.Counter[tuple[str, str]]:
        """Since the start, by campaign and outcome."""
        with self._lock:
            return self._reports.copy()

    def failed(self, task: str, error: Exception, *, trace: bool = False, campaign: str | None = None) -> None:
        """Counts a failure, and logs it."""
        self._failures.labels(task).inc()
        now = time.monotonic()
        if task == "reload" or now >= self._logged_at.get((task, campaign), -QUIET_SECONDS) + QUIET_SECONDS:
            self._logged_at[task, campaign] = now
            details = {"error": str(error)} | ({"campaign": campaign} if campaign else {})
            log.error(f"{task} failed", extra=details, exc_info=error if trace else None)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            calls, sales = self._calls.copy(), self._sales.copy()
        for name, text, labels, counts in (
            ("veilprice_calls", "Calls, by how they ended.", ["method", "outcome"], calls),
            ("veilprice_reports", "Reports that this replica judged.", ["campaign", "outcome"], self.reports()),
            ("veilprice_sale_events", "Sales and refunds that this replica judged.", ["campaign", "outcome"], sales),
        ):
            counter = CounterMetricFamily(name, text, labels=labels)
            for key, count in counts.items():
                counter.add_metric(key, count)
            yield counter
        heads = self.heads.values()
        for name, text, values in (
            ("stored_reports", "Reports counted by all replicas.", {h.name: h.observed + h.pending for h in heads}),
            ("pending_reports", "Reports that the policy has yet to observe.", {h.name: h.pending for h in heads}),
            ("sales", "Orders with a net quantity above 0.", {h.name: h.sales for h in heads}),
            ("sheet_version", "The newest sheet's version.", {h.name: h.sheet_version for h in heads}),
            ("running", "0 while paused or retired.", {h.name: int(h.mode == "running") for h in heads}),
            ("sheet_renewal_seconds", "When the newest sheet is due for renewal.", {h.name: h.renew_at for h in heads}),
            ("sheet_expiry_seconds", "When the sheet being served ends.", self.sheet_ends()),
        ):
            gauge = GaugeMetricFamily(f"veilprice_{name}", text, labels=["campaign"])
            for campaign, value in values.items():
                gauge.add_metric([campaign], value)
            yield gauge
