"""Decides what becomes of each signed event. Only a failure that Stripe's retry can mend is raised."""

import zlib
from enum import StrEnum

from veilprice.protocol.errors import PriceError
from veilprice.protocol.tickets import Ticket, campaign_tag
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.intake.committer import Committer
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.daemon.notes import DAEMON, Notes
from veilprice_aggregator.daemon.stripe import events, filing
from veilprice_aggregator.daemon.stripe.events import Fact, Paid, UnreadableError
from veilprice_aggregator.store import Store

FILING_BYTES = 1024
"""About what an event's facts take while they wait for their commit."""


class Result(StrEnum):
    """For the reply and for metrics."""

    COUNTED = "counted"
    DUPLICATE = "duplicate"
    WAITING = "waiting"
    """It is kept until its payment is heard of, which for another product's is never."""
    IGNORED = "ignored"
    OTHER_MODE = "other_mode"
    UNREADABLE = "unreadable"
    REFUSED = "refused"


_RESULTS = {pb.FATE_COUNTED: Result.COUNTED, pb.FATE_DUPLICATE: Result.DUPLICATE}
_OTHER_MODE_ADVICE = {
    "live": 'To count it, set server.stripe.mode = "live", reload, and resend the event from Stripe\'s dashboard.',
    "test": "Send test payments to a daemon with a store of its own.",
}


class _SkippedError(Exception):
    def __init__(self, result: Result) -> None:
        self.result = result


class Webhooks:
    """Threads may share it."""

    def __init__(self, store: Store, committer: Committer, metrics: Metrics, notes: Notes) -> None:
        self._store, self._committer, self._metrics, self._notes = store, committer, metrics, notes
        self._names: dict[int, str] = {}
        self._modes: dict[str, str] = {}

    def receive(self, body: bytes, mode: str | None, queue_bytes: int) -> Result | None:
        """None, or a StoreError, if it could not be stored. `mode` is that of the settings."""
        try:
            event = events.read(body)
            facts = [(id_, self._with_campaign(fact, event.mode, mode)) for id_, fact in event.facts]
            if not facts:
                return Result.IGNORED
            if mode not in (None, event.mode):
                return Result.OTHER_MODE
            return self._record(filing.Filing(facts), queue_bytes)
        except _SkippedError as skipped:
            return skipped.result
        except UnreadableError as error:
            text = f"A Stripe event was not counted in full, since {error}. Check the payment and its metadata."
            self._notes.add(DAEMON, "stripe_unreadable", text)
            return Result.UNREADABLE

    def _record(self, facts: filing.Filing, queue_bytes: int) -> Result | None:
        outcomes = self._committer.record_from(filing.file, facts, FILING_BYTES, queue_bytes)
        if outcomes is None or any(outcome.fate == pb.FATE_UNSPECIFIED for outcome in outcomes):
            return None
        if facts.problem:
            raise UnreadableError(facts.problem)
        if not outcomes:
            return Result.WAITING
        # One event may become several sales and refunds, and is counted as the most telling of them.
        outcome = max(outcomes, key=lambda each: (each.fate not in _RESULTS, each.fate == pb.FATE_COUNTED))
        self._metrics.sale_judged(facts.campaign, outcome.label)
        return _RESULTS.get(outcome.fate, Result.REFUSED)

    def _with_campaign(self, fact: Fact, seen: str, mode: str | None) -> Fact:
        if not isinstance(fact, Paid):
            return fact
        try:
            if (name := self._name(campaign_tag(fact.ticket))) is None or not Ticket.decode(fact.ticket, name).report:
                raise _SkippedError(Result.IGNORED)  # Another daemon's, or a shopper's who sent no report.
        except PriceError:
            raise UnreadableError(f"its {events.TICKET_KEY} is not a whole ticket") from None
        if seen != (mode := mode or self._first_mode(name, seen)):
            text = f"A payment in Stripe's {seen} mode was left out, since this campaign counts {mode} mode. "
            text += _OTHER_MODE_ADVICE[seen]
            self._notes.add(name, "stripe_other_mode", text)
            raise _SkippedError(Result.OTHER_MODE)
        return fact._replace(campaign=name)

    def _name(self, tag: int) -> str | None:
        """Among the store's campaigns, since this replica's settings may be behind."""
        if tag not in self._names:
            self._names = {zlib.crc32(name.encode()): name for name in self._store.heads()}
        return self._names.get(tag)

    def _first_mode(self, name: str, seen: str) -> str:
        if name not in self._modes:
            self._modes[name] = self._store.settle_fact(f"stripe_mode {name}", seen)
        return self._modes[name]
