"""The calls, whatever carries them. They take and return bytes, so that a cached sheet is not encoded again."""

import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn, TypeVar

from google.protobuf.message import DecodeError, Message

from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.api.access import Access, Allowance
from veilprice_aggregator.daemon.api.batches import has_more_fields
from veilprice_aggregator.daemon.api.refusals import BUSY_SECONDS, OUTAGE_SECONDS, Cause, RefusedError
from veilprice_aggregator.daemon.api.tickets import Verifier
from veilprice_aggregator.daemon.intake.committer import Committer, DrainingError, QueueFullError
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.daemon.notes import DAEMON, Notes
from veilprice_aggregator.daemon.publisher import Publisher, Served
from veilprice_aggregator.daemon.stripe import signatures
from veilprice_aggregator.daemon.stripe.webhooks import Webhooks
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import Store

NAME = "veilprice.v1.Aggregator"
GET, LIST, SUBMIT, RECORD = "GetPriceSheet", "ListPriceSheets", "SubmitReports", "RecordSale"
VERIFY, STRIPE = "VerifyTicket", "StripeWebhook"
METHODS: dict[str, tuple[type[Message], type[Message]]] = {
    GET: (pb.GetPriceSheetRequest, pb.GetPriceSheetResponse),
    LIST: (pb.ListPriceSheetsRequest, pb.ListPriceSheetsResponse),
    SUBMIT: (pb.SubmitReportsRequest, pb.SubmitReportsResponse),
    RECORD: (pb.RecordSaleRequest, pb.RecordSaleResponse),
    VERIFY: (pb.VerifyTicketRequest, pb.VerifyTicketResponse),
}
SHEET_METHODS = {GET, LIST}
"""Their replies are public, and are compressed if large. The size of any other could tell what it holds."""
SELLERS_ONLY = {RECORD: "recording a sale", VERIFY: "verifying a ticket"}
NO_METHOD = "none"
"""In metrics, stands for every request that names no call."""
MAX_REPORTS = 120_000
"""More than a message can hold of the smallest valid reports. Empty ones could number millions."""
MAX_REQUEST_BYTES = 1024 * 1024
"""For all but a batch of reports. It holds a sale of every item of the longest list."""
MAX_LOOKUPS = 32

_SITE = re.compile(r"https?://[a-z0-9_.:\[\]-]{1,260}")
_Request = TypeVar("_Request", bound=Message)
_Reply = TypeVar("_Reply")


class Service:
    """A listener asks it to `admit` a call on its headers, and then to `answer` its message.

    Either may raise RefusedError, which the listener words for its caller and passes to `refused`.
    """

    def __init__(
        self, store: Store, access: Access, committer: Committer, publisher: Publisher, metrics: Metrics, max_calls: int
    ) -> None:
        self.notes = Notes(store, metrics)
        self.access = access
        self._committer, self._publisher, self._metrics = committer, publisher, metrics
        self._free_slots = deque([None] * max_calls)  # Safe between threads, and far cheaper than a Semaphore.
        self._lookups = threading.Semaphore(MAX_LOOKUPS)
        self._verifier = Verifier()
        self._webhooks = Webhooks(store, committer, metrics, self.notes)
        self._handlers = {
            GET: self._get_price_sheet,
            LIST: self._list_price_sheets,
            RECORD: self._record_sale,
            VERIFY: self._verify_ticket,
        }
        metrics.expect_calls([*METHODS, STRIPE, NO_METHOD], [cause.label for cause in Cause])

    @property
    def access(self) -> Access:
        return self._access

    @access.setter
    def access(self, access: Access) -> None:
        self._access, self._signature_seen = access, False
        self.notes.clear("origin_refused", lambda origin: origin in access.origins)

    def admit_origin(self, origin: str) -> None:
        if origin in self.access.origins:
            return
        if _SITE.fullmatch(origin):  # Anything else could name a device, as a browser extension's origin does.
            self.notes.add(DAEMON, "origin_refused", origin)
        raise RefusedError(Cause.WRONG_ORIGIN, "the page's origin is not in server.web.origins")

    def admit_webhook(self, signature: str, body: bytes) -> None:
        try:
            signatures.check(signature, body, self.access.stripe_secrets, time.time())
        except signatures.SignatureError as error:
            if signature:  # A scanner sends none.
                self.notes.add(DAEMON, "stripe_signature", f"A webhook was refused, since {error}.")
            raise RefusedError(Cause.BAD_SIGNATURE, f"the webhook was refused, since {error}") from None
        if not self._signature_seen:  # The first since the settings were read, which may have mended the secret.
            self._signature_seen = True
            self.notes.clear("stripe_signature")

    def admit(self, method: str, authorization: str) -> Allowance:
        access = self.access
        allowance = access.as_seller(authorization) if authorization and method != SUBMIT else None
        if allowance is None and method not in SELLERS_ONLY:
            allowance = access.as_app(authorization)
        if allowance is None:
            text = "this aggregator needs a valid app token; pass token= to the client"
            if action := SELLERS_ONLY.get(method):
                text = f"{action} needs server.sales_token; give it to Checkout, or as Authorization: Bearer TOKEN"
            raise RefusedError(Cause.UNAUTHENTICATED, text)
        if wait := allowance.take_call():
            raise RefusedError(Cause.RATE_LIMITED, "over the limit of calls_per_second", wait)
        return allowance

    def answer(self, method: str, data: bytes, allowance: Allowance, max_reports: int = MAX_REPORTS) -> bytes:
        """It may wait for the store."""
        if method == SUBMIT:
            return self._in_hand(method, self._submit_reports, data, allowance, max_reports)
        if len(data) > MAX_REQUEST_BYTES:
            raise RefusedError(Cause.TOO_LARGE, f"the message is over the limit of {MAX_REQUEST_BYTES:,} bytes")
        return self._in_hand(method, self._handlers[method], data)

    def answer_webhook(self, body: bytes) -> bytes:
        """It may wait for the store."""
        return self._in_hand(STRIPE, self._receive_event, body)

    def verify_at_once(self, data: bytes) -> bytes | None:
        """The reply to VerifyTicket, or None if that needs the store."""
        request = _parse(pb.VerifyTicketRequest, data)
        try:
            reply = self._verifier.verify(request, self._newest(request.campaign), _not_now)
        except BlockingIOError:
            return None
        self._metrics.called(VERIFY, "ok")
        return reply

    def _in_hand(self, method: str, handler: Callable[..., bytes], *arguments: object) -> bytes:
        """Only here, with its whole message in, does a call take one of `limits.calls`."""
        try:
            self._free_slots.pop()
        except IndexError:
            raise RefusedError(Cause.OVERLOADED, "over the limit of server.limits.calls", BUSY_SECONDS) from None
        try:
            reply = handler(*arguments)
        except DrainingError:
            raise RefusedError(Cause.DRAINING, "this replica is stopping", BUSY_SECONDS) from None
        except QueueFullError as limit:
            text = f"the queue of reports is at its limit ({limit})"
            raise RefusedError(Cause.OVERLOADED, text, BUSY_SECONDS) from None
        except StoreError as error:
            self._metrics.failed("read", error)
            raise RefusedError(Cause.UNAVAILABLE, "the store is down", OUTAGE_SECONDS) from None
        finally:
            self._free_slots.append(None)
        self._metrics.called(method, "unchanged" if method == GET and not reply else "ok")
        return reply

    def refused(self, method: str, cause: Cause) -> None:
        self._metrics.called(method, cause.label)

    def _get_price_sheet(self, data: bytes) -> bytes:
        request = _parse(pb.GetPriceSheetRequest, data)
        name, version, known = request.campaign, request.version, request.known_digest
        # A caller that holds a sheet can afford to wait for the one that its own reports may be about to bring.
        if known and not version:
            self._publisher.catch_up()
        served = self._newest(name)
        if version and version != served.version:
            if (older := self._older(name, version)) is None:
                text = f"campaign {name!r} has no sheet version {version}; it has expired, or was never made"
                raise RefusedError(Cause.NOT_FOUND, text)
            served = older
        elif served.retired and not version and time.time() >= served.valid_until:
            raise RefusedError(Cause.NOT_FOUND, f"campaign {name!r} is retired")
        return b"" if known == served.digest else served.reply

    def _list_price_sheets(self, data: bytes) -> bytes:
        request = _parse(pb.ListPriceSheetsRequest, data)
        self._newest(request.campaign)
        wanted = request.campaign, request.after_version, request.before_version
        if self._publisher.nothing_new(*wanted):
            return b""
        with self._reading():
            return self._publisher.listed(*wanted)

    def _verify_ticket(self, data: bytes) -> bytes:
        request = _parse(pb.VerifyTicketRequest, data)
        return self._verifier.verify(request, self._newest(request.campaign), self._older)

    def _older(self, name: str, version: int) -> Served | None:
        with self._reading():
            return self._publisher.older(name, version)

    def _newest(self, name: str) -> Served:
        if (served := self._publisher.newest.get(name)) is None:
            raise RefusedError(Cause.NOT_FOUND, f"no campaign {name[:200]!r} is served")
        return served

    @contextmanager
    def _reading(self) -> Iterator[None]:
        if not self._lookups.acquire(blocking=False):
            text = f"over the limit of {MAX_LOOKUPS} look-ups of older sheets at once"
            raise RefusedError(Cause.OVERLOADED, text, BUSY_SECONDS)
        try:
            yield
        finally:
            self._lookups.release()

    def _submit_reports(self, data: bytes, allowance: Allowance, max_reports: int) -> bytes:
        def decode() -> pb.SubmitReportsRequest:
            if has_more_fields(data, max_reports):
                raise RefusedError(Cause.MALFORMED, f"the batch has too many reports; the limit is {max_reports:,}")
            request = _parse(pb.SubmitReportsRequest, data)
            if wait := allowance.take_reports(len(request.reports)):
                raise RefusedError(Cause.RATE_LIMITED, "over the limit of reports_per_second", wait)
            return request

        return _stored(self._committer.submit_batch(decode, len(data), self.access.queue_bytes), "reports")

    def _record_sale(self, data: bytes) -> bytes:
        request = _parse(pb.RecordSaleRequest, data)
        outcome = _stored(self._committer.record(request, len(data), self.access.queue_bytes), "sale")
        self._metrics.sale_judged(request.campaign, outcome.label)
        if outcome.mistake:
            raise RefusedError(Cause.MALFORMED, outcome.reason)
        return pb.RecordSaleResponse(receipt=pb.Receipt(fate=outcome.fate, reason=outcome.reason)).SerializeToString()

    def _receive_event(self, body: bytes) -> bytes:
        result = _stored(self._webhooks.receive(body, self.access.stripe_mode, self.access.queue_bytes), "event")
        self._metrics.stripe_events.labels(result).inc()
        return b'{"result": "%b"}' % result.encode()


def _not_now(_name: str, _version: int) -> NoReturn:
    raise BlockingIOError


def _parse(kind: type[_Request], data: bytes) -> _Request:
    try:
        return kind.FromString(data)
    except (DecodeError, UnicodeDecodeError):
        raise RefusedError(Cause.MALFORMED, f"not a {kind.DESCRIPTOR.name}") from None


def _stored(reply: _Reply | None, what: str) -> _Reply:
    if reply is None:
        text = f"the {what} could not be stored; send the same request again"
        raise RefusedError(Cause.UNAVAILABLE, text, OUTAGE_SECONDS)
    return reply
