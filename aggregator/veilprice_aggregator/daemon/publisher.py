"""Keeps the campaigns moving, away from the commits: updates policies, renews sheets, and caches the newest ones."""

import hashlib
import heapq
import threading
import time
from collections.abc import Sequence
from concurrent import futures
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from veilprice.protocol import signing
from veilprice.protocol.limits import MAX_TIME
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import lifecycle, updates
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.errors import AggregatorError, StoreError
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.records import Head

POLL_SECONDS = 0.25
"""How soon a replica notices new reports, and what another replica or a command has changed."""
REST_SECONDS = 0.05
"""The least time between two rounds of work, since LPPQ asks for an update after every report."""
OBSERVE_SECONDS, OBSERVE_ROWS = 5.0, 32
"""While no update is due, sums stay pending this long. If they then fill this many rows, they are observed at once."""
QUIET_SECONDS = 1.0
"""Campaigns with fewer rows take turns, one in this time, since a policy's step costs as much as several calls."""
TURNS_PER_ROUND = 4
"""They take turns too when an update is due, but this many in each round of work."""
BUSY_REPORTS = 50_000
"""A sheet is renewed after this many reports, so that its part of the index of ids stays in the cache."""
RETRY_SECONDS = 2.0
MAX_WAITERS = 64
MAX_WAIT_SECONDS = 1.5
"""Less than the two seconds that the SDK gives the fetch which ends a flush."""
PAGE_BYTES, PAGE_SHEETS = 1024 * 1024, 1000
CLOCK_SLACK_SECONDS = 3600
"""Sheets are listed for this long after their last quote has ended, for a checkout whose clock is behind."""


@dataclass(frozen=True)
class Served:
    """A signed sheet, ready for the wire."""

    version: int
    digest: bytes
    signed: bytes
    reply: bytes
    valid_until: int
    reports_until: int
    retired: bool = False

    @classmethod
    def of(cls, body: bytes, keys: Sequence[Ed25519PrivateKey], *, retired: bool = False) -> "Served":
        sheet = pb.PriceSheet.FromString(body)
        signed = signing.sign(body, keys)
        messages = signed.SerializeToString(), pb.GetPriceSheetResponse(sheet=signed).SerializeToString()
        digest = hashlib.sha256(body).digest()
        return cls(sheet.version, digest, *messages, sheet.valid_until, sheet.reports_until, retired)


class Publisher:
    """Its work is done in `run`. Any thread may read `newest`, which is replaced and never changed."""

    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store, self._metrics = store, metrics
        self.newest: dict[str, Served] = {}
        self.keys: Sequence[Ed25519PrivateKey] = ()
        self.store_answers = True
        self._names: frozenset[str] = frozenset()
        self._heads: dict[str, Head] = {}
        self._stamp: object = None
        self._pending_since: dict[str, float] = {}
        self._quiet_turn_at = 0.0
        self._sheet_starts: dict[str, tuple[int, int]] = {}
        """Each campaign's newest version, and its reports when that was first seen."""
        self._retry_at: dict[str, float] = {}
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._next_round = threading.Event()
        self._awaited: threading.Event | None = None
        self._waiters = threading.Semaphore(MAX_WAITERS)

    def serve(self, names: frozenset[str], keys: Sequence[Ed25519PrivateKey]) -> None:
        """Serves these enrolled campaigns from now on, signed with these keys."""
        with self._lock:
            self.newest = self._fetch(names, keys, {}, self._store.heads())
            self._names, self.keys = names, keys

    def reports_arrived(self) -> None:
        self._awaited = self._next_round

    def catch_up(self) -> None:
        """Waits, briefly and if there is room, until the reports acknowledged so far have had their effect."""
        awaited = self._awaited
        if awaited is not None and not awaited.is_set() and self._waiters.acquire(blocking=False):
            self._wake.set()
            awaited.wait(MAX_WAIT_SECONDS)
            self._waiters.release()

    def run(self, stop: threading.Event) -> None:
        with futures.ThreadPoolExecutor(1, "policy") as policy_thread:
            while not stop.wait(REST_SECONDS):
                self._wake.wait(POLL_SECONDS - REST_SECONDS)
                self._wake.clear()
                this_round, self._next_round = self._next_round, threading.Event()
                if due := self._due(self._refresh()):
                    work = policy_thread.submit(self._advance, due, stop)
                    while futures.wait([work], POLL_SECONDS).not_done:
                        self._refresh()  # So that a pause never waits for a refit.
                    work.result()
                    self._refresh()
                this_round.set()

    def older(self, name: str, version: int) -> Served | None:
        """Any sheet that the store still has."""
        if (body := self._store.sheet(name, version)) is None:
            return None
        self._check_durable(name, version)
        return Served.of(body, self.keys)

    def nothing_new(self, name: str, after: int, before: int) -> bool:
        """Whether a caller that follows the newest sheets has them all. It does not read the store."""
        return not before and (served := self.newest.get(name)) is not None and after >= served.version

    def listed(self, name: str, after: int, before: int) -> bytes:
        """A serialised ListPriceSheetsResponse, read from the store."""
        page, size = pb.ListPriceSheetsResponse(), 0
        for body in self._store.sheets(name, after, before or 2**63, time.time() - CLOCK_SLACK_SECONDS):
            if not page.sheets:
                self._check_durable(name, pb.PriceSheet.FromString(body).version)
            signed = signing.sign(body, self.keys)
            size += signed.ByteSize()
            if page.sheets and (size > PAGE_BYTES or len(page.sheets) == PAGE_SHEETS):
                page.more = True
                break
            page.sheets.append(signed)
        return page.SerializeToString()

    def _refresh(self) -> dict[str, Head]:
        """Takes up the store's newest sheets. With the store away, there are no heads."""
        try:
            with self._lock:
                if (stamp := self._store.stamp()) != self._stamp:
                    heads = self._store.heads()
                    newest = self._fetch(self._names, self.keys, self.newest, heads)
                    if any(served is not self.newest.get(name) for name, served in newest.items()):
                        self._store.count([])  # As in `_check_durable`, once for them all.
                    self.newest, self._heads, self._stamp = newest, heads, stamp
        except Exception as error:
            self.store_answers, self._stamp = False, None
            self._metrics.failed("read", error, trace=not isinstance(error, StoreError))
            return {}
        self.store_answers = True
        return self._heads

    def _check_durable(self, name: str, version: int) -> None:
        """A sheet can be read before the standby has it, and a failover would give its version to other prices."""
        if (served := self.newest.get(name)) is None or version > served.version:
            self._store.count([])

    def _due(self, heads: dict[str, Head]) -> list[Head]:
        clock, now = time.monotonic(), time.time()
        due: list[Head] = []
        ready: list[Head] = []
        quiet: list[Head] = []
        for name, head in heads.items():
            wanted = head.pending >= head.wanted
            if head.pending_rows or wanted:
                aged = clock >= self._pending_since.setdefault(name, clock) + OBSERVE_SECONDS
            else:
                aged = False
                self._pending_since.pop(name, None)
            if clock < self._retry_at.get(name, 0):
                continue
            if name in self._names and (now >= head.renew_at or self._is_busy(head)):
                due.append(head)
            elif wanted or aged:
                (due if head.pending_rows >= OBSERVE_ROWS else ready if wanted else quiet).append(head)
        if quiet and clock >= self._quiet_turn_at:
            self._quiet_turn_at = clock + QUIET_SECONDS
            due += self._longest_waiting(1, quiet)
        return due + self._longest_waiting(TURNS_PER_ROUND, ready)

    def _longest_waiting(self, count: int, heads: list[Head]) -> list[Head]:
        return heapq.nsmallest(count, heads, key=lambda head: self._pending_since[head.name])

    def _is_busy(self, head: Head) -> bool:
        reports, start = head.observed + head.pending, self._sheet_starts.get(head.name)
        if start is None or start[0] != head.sheet_version:
            start = self._sheet_starts[head.name] = head.sheet_version, reports
        return reports - start[1] >= BUSY_REPORTS and head.mode == "running"

    def _advance(self, due: list[Head], stop: threading.Event) -> None:
        for head in due:
            if stop.is_set():
                return
            name, started = head.name, time.perf_counter()
            try:
                outgrown = head.sheet_version if self._is_busy(head) else None
                lifecycle.stop_if_losing(self._store, name, time.time())
                updates.advance(self._store, name, time.time(), renew=name in self._names, outgrown=outgrown)
            except Exception as error:  # The reports stay pending, and the other campaigns go on.
                self._retry_at[name] = time.monotonic() + RETRY_SECONDS
                self._metrics.failed("update", error, trace=not isinstance(error, AggregatorError), campaign=name)
            else:
                self._pending_since.pop(name, None)
                self._metrics.update_seconds.observe(time.perf_counter() - started)

    def _fetch(
        self, names: frozenset[str], keys: Sequence[Ed25519PrivateKey], held: dict[str, Served], heads: dict[str, Head]
    ) -> dict[str, Served]:
        newest = {}
        for name in names & heads.keys():
            head = heads[name]
            if name in held and held[name].version == head.sheet_version:
                newest[name] = held[name]
            elif body := self._store.sheet(name, head.sheet_version):
                newest[name] = Served.of(body, keys, retired=head.renew_at == MAX_TIME)
        self._metrics.heads = heads
        return newest
