"""Group commit: the calls that arrive while one transaction is being written share the next."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import cast

from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.intake.columns import Columns
from veilprice_aggregator.daemon.intake.outcomes import COUNTED, Outcome
from veilprice_aggregator.daemon.intake.reports import Intake, Source, Verdict
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.errors import StoreError

GROUP_BYTES = 1024 * 1024
"""A group takes no more calls once it is this large, which bounds a commit's memory and time."""
LINGER_SECONDS, LINGER_BYTES = 0.025, 16_384
"""A small commit costs nearly as much as a large one, so a group waits for as many calls as were last in hand."""
REPORT_BYTES, SHEET_BYTES = 40, 256
"""In the queue, a batch counts as at least this much for each report, and for each sheet after the first."""
SMALL_BYTES = 1024
MAX_REASONS = 1000
"""Past this many in one reply, receipts carry no reason, so that the reply fits in a message."""
PROBE_SECONDS, RETRY_PROBE_SECONDS = 5.0, 1.0
"""With no calls, an empty commit this often shows whether one would succeed."""
HUNG_SECONDS = 5.0


class QueueFullError(Exception):
    """Its text names the limit."""


class DrainingError(Exception):
    pass


_Answer = bytes | Outcome | list[Outcome]


@dataclass(slots=True)
class _Call:
    request: Columns | pb.RecordSaleRequest | tuple[Source, object]
    size: int
    answer: _Answer | None = None
    unanswered: threading.Lock = field(default_factory=threading.Lock)
    """Held until the answer is in. A bare lock costs a fraction of an Event."""

    def wait(self) -> _Answer | None:
        self.unanswered.acquire()
        return self.answer


class Committer:
    """Callers' threads queue their reports and sales, and the one thread in `run` writes them."""

    def __init__(self, intake: Intake, metrics: Metrics, committed: Callable[[], None], max_calls: int) -> None:
        self._intake, self._metrics, self._committed, self._max_calls = intake, metrics, committed, max_calls
        self._changed = threading.Condition(threading.Lock())
        self._decoding = threading.Lock()
        self._calls: deque[_Call] = deque()
        self._writing: list[_Call] = []
        self._draining = False
        self._expected = 0
        self._started: float | None = None
        self._failure: str | None = None
        self.queued_bytes = 0

    def submit_batch(self, decode: Callable[[], pb.SubmitReportsRequest], size: int, max_bytes: int) -> bytes | None:
        """The serialised reply, once the reports are durable; None if the commit failed.

        A decoded batch can be many times its `size` on the wire, so only one at a time is held outside the queue.
        """
        with self._decoding if size > SMALL_BYTES else nullcontext():
            self._check_room(size, max_bytes)  # So that this refusal decodes nothing.
            reports = Columns(decode().reports)
            size = max(size, REPORT_BYTES * len(reports) + SHEET_BYTES * (len(reports.places) - 1))
            call = self._enqueue(_Call(reports, size), max_bytes)
        return cast("bytes | None", call.wait())

    def record(self, request: pb.RecordSaleRequest, size: int, max_bytes: int) -> Outcome | None:
        """The outcome of a sale or a refund, once it is durable; None if the commit failed."""
        return cast("Outcome | None", self._enqueue(_Call(request, size), max_bytes).wait())

    def record_from(self, source: Source, item: object, size: int, max_bytes: int) -> list[Outcome] | None:
        """The same for all the sales and refunds that `source` finds in `item`. They share one commit with its work."""
        return cast("list[Outcome] | None", self._enqueue(_Call((source, item), size), max_bytes).wait())

    def _check_room(self, size: int, max_bytes: int) -> None:
        if self._draining:
            raise DrainingError
        # An empty queue takes any message, so that the largest batch gets through even under a small limit.
        if (waiting := len(self._calls) + len(self._writing)) and self.queued_bytes + size > max_bytes:
            raise QueueFullError("server.limits.queue_megabytes")
        if waiting >= self._max_calls:
            raise QueueFullError("its share of server.limits.calls")

    def trouble(self) -> str | None:
        """Why nothing can be committed, or None."""
        if (started := self._started) is not None and time.monotonic() > started + HUNG_SECONDS:
            return f"a commit has taken over {HUNG_SECONDS:g} s; is the store locked, or its standby away?"
        return self._failure

    def drain(self) -> None:
        """Takes no more calls. `run` returns once it has answered those in hand."""
        with self._changed:
            self._draining = True
            self._changed.notify()

    def abandon(self) -> None:
        """Ends a drain that cannot finish: fails the calls in hand, and cuts the store off."""
        self.drain()
        with self._changed:
            self._writing = [*self._writing, *self._calls]
            self._calls.clear()
            self._answer([])
        self._intake.store.database.abort()

    def run(self) -> None:
        while (group := self._next_group()) or not self._draining:
            self._started = started = time.monotonic()
            try:
                verdict, answers = self._commit(group)
            except Exception as error:
                self._failure, answers = str(error) or repr(error), []
                self._metrics.failed("commit", error, trace=not isinstance(error, StoreError))
            else:
                self._failure = None
                if group:
                    self._metrics.committed(verdict.traffic, time.monotonic() - started)
                    self._committed()
            self._started = None
            with self._changed:
                self._answer(answers)

    def _enqueue(self, call: _Call, max_bytes: int) -> _Call:
        call.unanswered.acquire()
        with self._changed:
            self._check_room(call.size, max_bytes)
            self._calls.append(call)
            self.queued_bytes += call.size
            if len(self._calls) == 1 or self._gathered():
                self._changed.notify()
        return call

    def _next_group(self) -> list[_Call]:
        """Empty for a probe, or at the end of a drain."""
        with self._changed:
            idle_seconds = RETRY_PROBE_SECONDS if self._failure else PROBE_SECONDS
            if self._changed.wait_for(lambda: self._calls or self._draining, idle_seconds):
                self._changed.wait_for(self._gathered, LINGER_SECONDS)
            size = 0
            while self._calls and size < GROUP_BYTES:
                self._writing.append(self._calls.popleft())
                size += self._writing[-1].size
            return self._writing

    def _gathered(self) -> bool:
        return len(self._calls) >= self._expected or self.queued_bytes >= LINGER_BYTES or self._draining

    def _answer(self, answers: list[_Answer]) -> None:
        """Answers the calls being written, unless they have been abandoned. With no `answers`, they have failed."""
        group, self._writing = self._writing, []
        self._expected = len(group) + len(self._calls)
        for index, call in enumerate(group):
            self.queued_bytes -= call.size
            call.answer = answers[index] if answers else None
            call.unanswered.release()

    def _commit(self, group: list[_Call]) -> tuple[Verdict, list[_Answer]]:
        reports, sales, sourced = Columns(), [], []
        for call in group:
            if isinstance(call.request, Columns):
                reports.extend(call.request)
            elif isinstance(call.request, tuple):
                sourced.append(call.request)
            else:
                sales.append(call.request)
        verdict = self._intake.count(reports, time.time(), sales, sourced)

        # Serialised messages merge when joined, so replies are put together from a few ready-made parts.
        versions = {
            name: pb.SubmitReportsResponse(newest_versions={name: version}).SerializeToString()
            for name, version in verdict.newest.items()
        }
        answers: list[_Answer] = []
        outcomes, lists, end = iter(verdict.sales), iter(verdict.sourced), 0
        for call in group:
            if not isinstance(call.request, Columns):
                answers.append(next(lists) if isinstance(call.request, tuple) else next(outcomes))
                continue
            start, end = end, end + len(call.request)
            if verdict.refused:
                receipts = _receipts([verdict.refused.get(place, COUNTED) for place in range(start, end)])
            else:
                receipts = _COUNTED * (end - start)
            names = {name for name, _ in call.request.places}
            answers.append(receipts + b"".join([versions.get(name, b"") for name in names]))
        return verdict, answers


def _receipt(fate: "pb.Fate.ValueType", reason: str = "") -> bytes:
    return pb.SubmitReportsResponse(receipts=[pb.Receipt(fate=fate, reason=reason)]).SerializeToString()


_BARE = {fate: _receipt(fate) for fate in pb.Fate.values()}
_COUNTED = _BARE[pb.FATE_COUNTED]


def _receipts(outcomes: list[Outcome]) -> bytes:
    parts, reasons = [], 0
    for fate, _, reason, _ in outcomes:
        reasons += bool(reason)
        parts.append(_receipt(fate, reason) if reason and reasons <= MAX_REASONS else _BARE[fate])
    return b"".join(parts)
