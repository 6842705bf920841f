"""Carries the outbox to the aggregator, a batch at a time."""

import time

from veilprice._errors import UnavailableError
from veilprice._log import Warnings
from veilprice._state.outbox import BATCH_BYTES, Outbox, Queued
from veilprice._transport import CALL_SECONDS, BadRequestError, TooLargeError, Transport
from veilprice.v1 import aggregator_pb2 as pb

_COUNTERS = {
    pb.FATE_COUNTED: "sent",
    pb.FATE_DUPLICATE: "sent",
    pb.FATE_EXPIRED: "dropped:expired",
    pb.FATE_INVALID: "dropped:invalid",
}
_SMALL_BYTES = 8 * 1024
"""A batch of this size gets through in time on any link, so its failure has another cause."""


class Uploader:
    """No reply can make it seal again: a report is sent as it is stored, or forgotten."""

    def __init__(self, campaign: str, outbox: Outbox, transport: Transport, warnings: Warnings) -> None:
        self.newest_version = 0
        """The newest sheet that the aggregator has mentioned."""
        self._campaign = campaign
        self._outbox = outbox
        self._transport = transport
        self._warnings = warnings
        self._batch_bytes = self._ceiling = BATCH_BYTES

    def send_batch(self, timeout: float, up_to: int | None = None) -> bool:
        """Sends one batch; False if there was none. Raises UnavailableError if any of it is left unsettled."""
        if batch := self._outbox.batch(self._batch_bytes, up_to):
            self._send(batch, timeout)
        else:
            self._batch_bytes = self._ceiling = BATCH_BYTES
        return bool(batch)

    def _send(self, batch: list[Queued], timeout: float) -> None:
        size, started = sum(queued.report.ByteSize() for queued in batch), time.monotonic()
        try:
            reply = self._transport.submit([queued.report for queued in batch], timeout)
        except (BadRequestError, TooLargeError) as error:
            # Halving finds a size that fits, or the one report at fault, instead of retrying without end.
            self._batch_bytes = self._ceiling = size // 2
            if len(batch) == 1:
                if isinstance(error, TooLargeError):  # The report is sound, and the proxy can be mended.
                    raise
                self._outbox.settle([(batch[0].number, "dropped:invalid")])
                self._batch_bytes = self._ceiling = BATCH_BYTES
                self._warnings.warn(f"a report was refused: {error}")
            return
        except UnavailableError:
            # A slow uplink, or a proxy that hangs up on a large request, looks like any other failure.
            self._batch_bytes = min(self._batch_bytes, max(size // 4, _SMALL_BYTES))
            raise
        if time.monotonic() - started < CALL_SECONDS / 4:
            self._batch_bytes = min(2 * self._batch_bytes, self._ceiling)
        self._settle(batch, reply)

    def _settle(self, batch: list[Queued], reply: pb.SubmitReportsResponse) -> None:
        self.newest_version = reply.newest_versions.get(self._campaign, 0)
        if len(reply.receipts) != len(batch):
            raise UnavailableError("the aggregator's reply does not have one receipt for each report")
        settled = [
            (q.number, _COUNTERS[r.fate]) for q, r in zip(batch, reply.receipts, strict=True) if r.fate in _COUNTERS
        ]
        self._outbox.settle(settled)
        if refused := next((r for r in reply.receipts if r.fate in (pb.FATE_EXPIRED, pb.FATE_INVALID)), None):
            self._warnings.warn(f"the aggregator did not count a report: {refused.reason[:200]!r}")
        if len(settled) < len(batch):
            raise UnavailableError("the aggregator left reports unsettled")
