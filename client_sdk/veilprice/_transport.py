"""The gRPC calls: all that the SDK says on the network. gRPC's errors are translated here, and go no further."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import grpc

from veilprice import _arguments as arguments
from veilprice import _hosts as hosts
from veilprice._clock import uptime
from veilprice._errors import ArgumentError, ClosedError, UnavailableError
from veilprice._forks import ForkAware
from veilprice.protocol.limits import MAX_MESSAGE_BYTES
from veilprice.v1 import aggregator_pb2 as pb
from veilprice.v1.aggregator_pb2_grpc import AggregatorStub

CALL_SECONDS = 10.0
_IDLE_SECONDS = 5.0
"""A connection unused for longer is not trusted: a router may have forgotten it, or the process been frozen."""
_MAX_RETRY_AFTER_SECONDS = 300
_LOOPBACK = re.compile(r"(localhost|127(\.\d+){3}|\[::1\])(:\d+)?")
_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # With the shared pool, a forked child would write into its parent's connection.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
)

_inherited: list[object] = []
"""A forked child must neither use nor close its parent's channels, so it keeps them from being collected."""


class RefusedError(UnavailableError):
    """The aggregator answered, and asking again at once would not help."""


class NotFoundError(RefusedError):
    """The aggregator has no such campaign or sheet."""


class UnimplementedError(RefusedError):
    """The aggregator is from before this call."""


class TokenError(RefusedError):
    """The aggregator does not accept the token."""


class BadRequestError(RefusedError):
    """The aggregator will not take this request."""


class TooLargeError(RefusedError):
    """A proxy before the aggregator will not pass a request of this size."""


class _Link(NamedTuple):
    channel: grpc.Channel
    stub: AggregatorStub


class Transport(ForkAware):
    """Any thread may call. A call has a connection to itself, and only one that has just worked is used again.

    So there is no lock to wait for, a dead connection costs one call, and nothing dials between calls.
    """

    def __init__(
        self, address: str, *, root_certificates: arguments.Pem | None, insecure: bool, token: str | None
    ) -> None:
        self.address = arguments.address(address)
        self._insecure = arguments.flag("insecure", insecure)
        if insecure and root_certificates is not None:
            raise ArgumentError("give root_certificates or insecure=True, not both")
        if root_certificates is not None:
            self._roots: bytes | None = arguments.certificates(root_certificates)
        else:
            self._roots = None if insecure else arguments.certificates_of_the_environment()
        self._metadata = () if token is None else _bearer(arguments.token("token", token))
        self._idle: list[tuple[float, _Link]] = []
        self._calls: dict[object, _Link | None] = {}
        self._not_before = 0.0
        self._forking = False
        self._closed = False
        self.watch_forks()

    def fetch(self, request: pb.GetPriceSheetRequest, timeout: float) -> pb.GetPriceSheetResponse:
        reply: pb.GetPriceSheetResponse = self._call("GetPriceSheet", request, timeout, self._metadata)
        return reply

    def submit(self, reports: Sequence[pb.Report], timeout: float) -> pb.SubmitReportsResponse:
        request = pb.SubmitReportsRequest(reports=reports)
        reply: pb.SubmitReportsResponse = self._call("SubmitReports", request, timeout, self._metadata)
        return reply

    def list_sheets(self, request: pb.ListPriceSheetsRequest, timeout: float) -> pb.ListPriceSheetsResponse:
        reply: pb.ListPriceSheetsResponse = self._call("ListPriceSheets", request, timeout, self._metadata)
        return reply

    def record_sale(self, request: pb.RecordSaleRequest, timeout: float, sales_token: str) -> pb.RecordSaleResponse:
        reply: pb.RecordSaleResponse = self._call("RecordSale", request, timeout, _bearer(sales_token))
        return reply

    def counts_money(self, timeout: float, sales_token: str) -> bool:
        """Whether the aggregator reads amounts, items and refunds' ids. They came in one release with VerifyTicket."""
        try:
            self._call("VerifyTicket", pb.VerifyTicketRequest(), timeout, _bearer(sales_token))
        except RefusedError as error:
            return not isinstance(error, UnimplementedError)
        return True

    def hang_up(self) -> None:
        """Closes the connections that no call is using. The next call makes a new one."""
        self.check_fork()
        if not self._idle:
            return
        call = object()  # To a fork, closing is a call like any other.
        try:
            hosts.wait_until(lambda: self._admit(call), 2 * CALL_SECONDS)
            self._close_idle()
        finally:
            self._calls.pop(call, None)

    def close(self) -> None:
        """Also cancels the calls under way."""
        self._closed = True
        self.hang_up()
        for link in filter(None, self._calls.copy().values()):
            link.channel.close()

    def _call(self, method: str, request: object, timeout: float, metadata: object) -> Any:
        self.check_fork()
        if timeout <= 0:
            raise UnavailableError(f"the aggregator at {self.address} did not answer in time")
        if uptime() < self._not_before:
            raise UnavailableError(f"the aggregator at {self.address} is overloaded, and asked for a pause")
        call, link = object(), None
        try:
            hosts.wait_until(lambda: self._admit(call), 2 * CALL_SECONDS)
            link = self._calls[call] = self._link()
            if self._closed:
                raise ClosedError("the client is closed")
            reply = hosts.on_a_real_thread(lambda: _attempt(getattr(link.stub, method), request, timeout, metadata))
            if isinstance(reply, Exception):
                self._close_idle()
                raise self._translate(reply)
            self._idle.append((uptime(), link))
            self._calls[call] = None
            return reply
        finally:
            try:
                if failed := self._calls.get(call):
                    failed.channel.close()  # Or gRPC would go on dialling.
            finally:
                self._calls.pop(call, None)

    def _close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop()[1].channel.close()

    def _admit(self, call: object) -> bool:
        self._calls[call] = None  # Entered first, so that either this call sees the fork or the fork sees it.
        if self._forking:
            del self._calls[call]
        return call in self._calls

    def _link(self) -> _Link:
        with suppress(IndexError):
            used_at, link = self._idle.pop()
            if uptime() - used_at < _IDLE_SECONDS:
                return link
            link.channel.close()
            self._close_idle()  # The others are older still.
        _keep_grpc_running()
        options = [*_OPTIONS, ("grpc.enable_http_proxy", int(not _LOOPBACK.fullmatch(self.address)))]
        if self._insecure:
            channel = grpc.insecure_channel(self.address, options)
        else:
            channel = grpc.secure_channel(self.address, grpc.ssl_channel_credentials(self._roots), options)
        return _Link(channel, AggregatorStub(channel))

    def _translate(self, error: Exception) -> Exception:
        if self._closed or not isinstance(error, grpc.RpcError):
            return ClosedError("the client is closed")
        code, details = error.code(), (error.details() or "")[:300]
        message = f"the aggregator at {self.address} gave {code.name}: {details!r}"
        for key, value in error.trailing_metadata() or ():  # type: ignore[misc]
            if key == "retry-after-ms" and re.fullmatch(r"[0-9]{1,12}", value):  # type: ignore[has-type]
                self._not_before = uptime() + min(int(value) / 1000, _MAX_RETRY_AFTER_SECONDS)  # type: ignore[has-type]
                return UnavailableError(message)
        if code is grpc.StatusCode.NOT_FOUND:
            return NotFoundError(message)
        if code is grpc.StatusCode.UNIMPLEMENTED:
            return UnimplementedError(message)
        if code is grpc.StatusCode.INVALID_ARGUMENT or "larger than max" in details:
            return BadRequestError(message)
        if re.search(r"status:? 413\b", details):
            return TooLargeError(message)
        if code in (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED):
            return TokenError(f"{message}; check token")
        if not self._insecure and re.search("handshake|ssl|tls", details, re.IGNORECASE):
            message += "; check root_certificates, or pass insecure=True for a local daemon without TLS"
        return UnavailableError(message)

    def before_fork(self) -> None:
        self._forking = True
        hosts.wait_until(lambda: not self._calls, CALL_SECONDS + 1)

    def after_fork_in_parent(self) -> None:
        self._forking = False

    def after_fork_in_child(self) -> None:
        _inherited.append((self._idle, self._calls))
        self._idle, self._calls, self._forking = [], {}, False


@cache
def _keep_grpc_running() -> grpc.Channel:
    """A channel that never dials. With none left, gRPC shuts down on its own threads, which no fork waits for."""
    return grpc.insecure_channel("127.0.0.1:0", _OPTIONS)


def _bearer(token: str) -> tuple[tuple[str, str], ...]:
    return (("authorization", f"Bearer {token}"),)


def _attempt(method: Any, request: object, timeout: float, metadata: object) -> object:
    """The reply or the error. Raised on one of gevent's threads, an error would be printed."""
    try:
        return method(request, timeout=min(timeout, CALL_SECONDS), metadata=metadata)
    except (grpc.RpcError, ValueError) as error:  # The second is how gRPC says that the channel has been closed.
        return error.with_traceback(None)
