"""Group commit: the calls that arrive while one transaction is being written share the next."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.intake import COUNTED, Intake, Outcome, Verdict
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.errors import StoreError

GROUP_BYTES = 1024 * 1024
"""A group takes no more calls once it is this large, which bounds a commit's memory and time."""
MAX_REASONS = 1000
"""Past this many in one reply, receipts carry no reason, so that the reply fits in a message."""


class _Call(NamedTuple):
    request: pb.SubmitReportsRequest
    size: int
    reply: "asyncio.Future[bytes | None]"


class Committer:
    """Lives on the event loop, and writes on a thread of its own."""

    def __init__(self, intake: Intake, metrics: Metrics, committed: Callable[[Verdict], None]) -> None:
        self._intake, self._metrics, self._committed = intake, metrics, committed
        self._thread = ThreadPoolExecutor(1, "commit")
        self._calls: deque[_Call] = deque()
        self._writer: asyncio.Task[None] | None = None
        self.queued_bytes = 0

    def submit(self, request: pb.SubmitReportsRequest, size: int) -> "asyncio.Future[bytes | None]":
        """The serialised reply, once the reports are durable; None if the commit failed."""
        loop = asyncio.get_running_loop()
        self._calls.append(call := _Call(request, size, loop.create_future()))
        self.queued_bytes += size
        if self._writer is None:
            self._writer = loop.create_task(self._write())
        return call.reply

    async def drain(self) -> None:
        if self._writer is not None:
            await self._writer

    async def _write(self) -> None:
        loop = asyncio.get_running_loop()
        while self._calls:
            group, size = [], 0
            while self._calls and size < GROUP_BYTES:
                group.append(self._calls.popleft())
                size += group[-1].size
            started = time.perf_counter()
            replies: list[bytes | None] = [None] * len(group)
            try:
                verdict, replies[:] = await loop.run_in_executor(self._thread, self._commit, group)
                self._metrics.commit_seconds.observe(time.perf_counter() - started)
                self._committed(verdict)
            except Exception as error:
                self._metrics.failed("commit", error, trace=not isinstance(error, StoreError))
            self.queued_bytes -= size
            for call, reply in zip(group, replies, strict=True):
                if not call.reply.done():  # Its caller may have gone.
                    call.reply.set_result(reply)
        self._writer = None

    def _commit(self, group: list[_Call]) -> tuple[Verdict, list[bytes]]:
        reports: list[pb.Report] = []
        ends = []
        for call in group:
            reports += call.request.reports
            ends.append(len(reports))
        verdict = self._intake.count(reports, time.time())

        # Serialised messages merge when joined, so replies are put together from a few ready-made parts.
        versions = {
            name: pb.SubmitReportsResponse(newest_versions={name: version}).SerializeToString()
            for name, version in verdict.newest.items()
        }
        replies = []
        for start, end in zip([0, *ends], ends, strict=False):
            if verdict.refused:
                receipts = _receipts([verdict.refused.get(place, COUNTED) for place in range(start, end)])
            else:
                receipts = _COUNTED * (end - start)
            alike = len(versions) == 1 and not verdict.refused and end > start
            names = versions if alike else {report.campaign for report in reports[start:end]}
            replies.append(receipts + b"".join([versions.get(name, b"") for name in names]))
        return verdict, replies


def _receipt(fate: "pb.Fate.ValueType", reason: str = "") -> bytes:
    return pb.SubmitReportsResponse(receipts=[pb.Receipt(fate=fate, reason=reason)]).SerializeToString()


_BARE = {fate: _receipt(fate) for fate in pb.Fate.values()}
_COUNTED = _BARE[pb.FATE_COUNTED]


def _receipts(outcomes: list[Outcome]) -> bytes:
    parts, reasons = [], 0
    for fate, _, reason in outcomes:
        reasons += bool(reason)
        parts.append(_receipt(fate, reason) if reason and reasons <= MAX_REASONS else _BARE[fate])
    return b"".join(parts)
