"""The web listener's request handler: Connect's unary calls (connectrpc.com/docs/protocol), and Stripe's webhooks."""

import asyncio
import base64
import gzip
import json
import math
import re
from collections.abc import Awaitable, Callable
from functools import partial
from http import HTTPStatus

from aiohttp.web import BaseRequest, Response
from google.protobuf import json_format
from google.protobuf.message import Message
from grpc import StatusCode

from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.api import front_page
from veilprice_aggregator.daemon.api.access import Allowance
from veilprice_aggregator.daemon.api.refusals import BUSY_SECONDS, Cause, RefusedError
from veilprice_aggregator.daemon.api.service import (
    GET,
    METHODS,
    NAME,
    NO_METHOD,
    SHEET_METHODS,
    STRIPE,
    VERIFY,
    Service,
)
from veilprice_aggregator.daemon.api.threads import CallThreads

SHEET_CACHE_SECONDS = 10
PREFLIGHT_CACHE_SECONDS = 7200
MAX_REPORTS = 5000
"""About what a body holds of valid ones. A body of empty ones would cost ten times as much to answer."""
GZIP_BYTES = 1024
"""A smaller reply fits one packet as it is."""
CONVERTED_BYTES = 2 * 1024 * 1024

_ReadBody = Callable[[BaseRequest], Awaitable[bytes]]
_PATHS = {f"/{NAME}/{method}": method for method in METHODS} | {"/webhooks/stripe": STRIPE}
_ENCODINGS = {"application/proto": "proto", "application/json": "json"}
_HEADERS = {"Server": "Veilprice", "X-Content-Type-Options": "nosniff", "Cache-Control": "no-store", "Vary": "Origin"}
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Authorization, Content-Type, Connect-Protocol-Version, Connect-Timeout-Ms, "
    "X-User-Agent",
    "Access-Control-Max-Age": str(PREFLIGHT_CACHE_SECONDS),
}
_STATUSES = {
    StatusCode.INVALID_ARGUMENT: HTTPStatus.BAD_REQUEST,
    StatusCode.FAILED_PRECONDITION: HTTPStatus.BAD_REQUEST,
    StatusCode.UNAUTHENTICATED: HTTPStatus.UNAUTHORIZED,
    StatusCode.PERMISSION_DENIED: HTTPStatus.FORBIDDEN,
    StatusCode.NOT_FOUND: HTTPStatus.NOT_FOUND,
    StatusCode.RESOURCE_EXHAUSTED: HTTPStatus.TOO_MANY_REQUESTS,
    StatusCode.UNIMPLEMENTED: HTTPStatus.NOT_IMPLEMENTED,
    StatusCode.UNAVAILABLE: HTTPStatus.SERVICE_UNAVAILABLE,
}


class HttpRefusedError(RefusedError):
    """A fault in the HTTP request itself, which has a status of its own."""

    def __init__(self, cause: Cause, text: str, status: HTTPStatus, **headers: str) -> None:
        super().__init__(cause, text)
        self.status, self.headers = status, headers


class Connect:
    def __init__(self, service: Service, max_calls: int) -> None:
        self._service, self._threads, self._free_threads = service, CallThreads("web"), max_calls
        self._gzipped = _Conversions(partial(gzip.compress, compresslevel=6, mtime=0))
        self._as_json = {method: _Conversions(partial(_to_json, reply)) for method, (_, reply) in METHODS.items()}

    async def respond(self, request: BaseRequest, read_body: _ReadBody) -> Response:
        method, headers = _PATHS.get(request.path, NO_METHOD), _HEADERS.copy()
        try:
            # Refused, and not merely left without the header, since a POST with no preflight would count anyway.
            if (origin := request.headers.get("Origin")) is not None:
                self._service.admit_origin(origin)
                headers |= {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": "Retry-After"}
            if request.path == "/" and request.method in ("GET", "HEAD"):
                return Response(body=front_page.BODY, headers=headers | front_page.HEADERS)
            self._check_route(method, request.method)
            if request.method == "OPTIONS":
                return Response(status=HTTPStatus.NO_CONTENT, headers=headers | _PREFLIGHT)
            if method == STRIPE:
                encoding, reply = "json", await self._take_webhook(request, await read_body(request))
            else:
                encoding = _encoding(request)
                allowance = self._service.admit(method, request.headers.get("Authorization", ""))
                body = await read_body(request)
                data = _query_message(request) if request.method == "GET" else body
                reply = await self._call(method, encoding, data, allowance)
        except RefusedError as refusal:
            return self.refuse(refusal, method, headers)
        # A cache would give the sheet to callers without a token. There is no ETag, which a browser would send back.
        if request.method == "GET" and self._service.access.open_to_all:
            headers["Cache-Control"] = f"public, max-age={SHEET_CACHE_SECONDS}"
        headers["Content-Type"] = f"application/{encoding}"
        if method in SHEET_METHODS and len(reply) >= GZIP_BYTES:
            headers["Vary"] += ", Accept-Encoding"
            if _accepts_gzip(request.headers.get("Accept-Encoding", "")):
                headers["Content-Encoding"] = "gzip"
                reply = self._gzipped.get(reply) or await self._on_thread(self._gzipped.make, reply)
        return Response(body=reply, headers=headers)

    def refuse(self, refusal: RefusedError, method: str = NO_METHOD, headers: dict[str, str] = _HEADERS) -> Response:
        self._service.refused(method, refusal.cause)
        headers = headers | {"Content-Type": "application/json"}
        if isinstance(refusal, HttpRefusedError):
            status = refusal.status
            headers |= refusal.headers
        elif method == STRIPE and refusal.retry_after_ms:  # To Stripe's users, a 4xx says that a retry cannot help.
            status = HTTPStatus.SERVICE_UNAVAILABLE
        else:
            status = _STATUSES[refusal.cause.code]
        if refusal.retry_after_ms:
            headers["Retry-After"] = str(math.ceil(refusal.retry_after_ms / 1000))
            headers["Retry-After-Ms"] = str(refusal.retry_after_ms)
        error = {"code": refusal.cause.code.name.lower(), "message": str(refusal)}
        return Response(status=status, body=json.dumps(error).encode(), headers=headers)

    def _check_route(self, method: str, verb: str) -> None:
        if method == NO_METHOD:
            text = f"there is no such call; the paths are /{NAME}/ and then one of {', '.join(METHODS)}"
            raise HttpRefusedError(Cause.UNSUPPORTED, text, HTTPStatus.NOT_FOUND)
        if method == STRIPE and not self._service.access.stripe_secrets:
            text = "this daemon takes no webhooks; set server.stripe.webhook_secret"
            raise HttpRefusedError(Cause.UNSUPPORTED, text, HTTPStatus.NOT_FOUND)
        verbs = ("GET", "POST", "OPTIONS") if method == GET else ("POST", "OPTIONS")
        if verb not in verbs:
            text = f"{method} takes {', '.join(verbs)}"
            raise HttpRefusedError(Cause.UNSUPPORTED, text, HTTPStatus.METHOD_NOT_ALLOWED, Allow=", ".join(verbs))

    def _take_webhook(self, request: BaseRequest, body: bytes) -> Awaitable[bytes]:
        self._service.admit_webhook(request.headers.get("Stripe-Signature", ""), body)
        return self._on_thread(self._service.answer_webhook, body)

    async def _call(self, method: str, encoding: str, data: bytes, allowance: Allowance) -> bytes:
        if encoding == "proto":
            return await self._answer(method, data, allowance)
        if method != VERIFY or (fields := _ticket_fields(data)) is None:
            return await self._on_thread(self._answer_json, method, data, allowance)
        reply = await self._answer(method, fields, allowance)
        return self._as_json[method].get(reply) or await self._on_thread(self._as_json[method].make, reply)

    async def _answer(self, method: str, data: bytes, allowance: Allowance) -> bytes:
        if method == VERIFY and (reply := self._service.verify_at_once(data)):  # A thread would cost as much again.
            return reply
        return await self._on_thread(self._service.answer, method, data, allowance, MAX_REPORTS)

    def _answer_json(self, method: str, text: bytes, allowance: Allowance) -> bytes:
        request = METHODS[method][0]
        if text.count(b"{") > MAX_REPORTS + 1:  # Ahead of the parser, which is the slow part.
            raise RefusedError(Cause.MALFORMED, f"the message is over the limit of {MAX_REPORTS:,} reports or objects")
        try:
            if not text.lstrip().startswith(b"{"):  # The library reads any list or text as an empty message.
                raise ValueError("it must be an object")
            data = json_format.Parse(text, request(), ignore_unknown_fields=True).SerializeToString()
        except (json_format.ParseError, ValueError) as error:
            raise RefusedError(Cause.MALFORMED, f"not a {request.__name__} in JSON: {str(error)[:200]}") from None
        reply, as_json = self._service.answer(method, data, allowance, MAX_REPORTS), self._as_json[method]
        return as_json.get(reply) or as_json.make(reply)

    async def _on_thread(self, work: Callable[..., bytes], *arguments: object) -> bytes:
        if not self._free_threads:
            raise RefusedError(Cause.OVERLOADED, "over the limit of server.limits.calls", BUSY_SECONDS)
        self._free_threads -= 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)
        finally:
            self._free_threads += 1


class _Conversions:
    """Replies in another form. Few differ, and a large one costs far more to convert than to send."""

    def __init__(self, convert: Callable[[bytes], bytes]) -> None:
        self._convert, self._bytes = convert, 0
        self._made: dict[bytes, bytes] = {}

    def get(self, reply: bytes) -> bytes | None:
        return self._made.get(reply)

    def make(self, reply: bytes) -> bytes:
        if self._bytes > CONVERTED_BYTES:
            self._made, self._bytes = {}, 0
        converted = self._made[reply] = self._convert(reply)
        self._bytes += len(reply) + len(converted) + 200
        return converted


def _to_json(kind: type[Message], reply: bytes) -> bytes:
    return json_format.MessageToJson(kind.FromString(reply), indent=None).encode()


def _ticket_fields(text: bytes) -> bytes | None:
    """The usual VerifyTicketRequest, read without protobuf's slow reader of JSON. None leaves it to that reader."""
    try:
        fields = json.loads(text) if len(text) < 1024 else {}
        return pb.VerifyTicketRequest(campaign=fields["campaign"], ticket=fields["ticket"]).SerializeToString()
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def _accepts_gzip(header: str) -> bool:
    return any(re.fullmatch(r"gzip(;q=(?!0\.?0*$).*)?", entry) for entry in header.lower().replace(" ", "").split(","))


def _encoding(request: BaseRequest) -> str:
    """A POST may name it in the query, as a GET does: Connect's content types would cost a browser a preflight."""
    headers = request.headers
    kind = "" if request.method == "GET" else headers.get("Content-Type", "").partition(";")[0].strip().lower()
    encoding = request.query.get("encoding") if kind in ("", "text/plain") else _ENCODINGS.get(kind)
    if encoding not in ("proto", "json"):
        text = f"send Content-Type: {' or '.join(_ENCODINGS)}; or with none, put encoding=proto or json in the query"
        accepted = {"Accept-Post": ", ".join(_ENCODINGS)}
        raise HttpRefusedError(Cause.UNSUPPORTED, text, HTTPStatus.UNSUPPORTED_MEDIA_TYPE, **accepted)
    compression = request.query.get("compression") if request.method == "GET" else headers.get("Content-Encoding")
    if compression not in (None, "", "identity"):
        raise RefusedError(Cause.UNSUPPORTED, "a request may not be compressed; its only encoding is identity")
    if headers.get("Connect-Protocol-Version", "1") != "1":
        raise RefusedError(Cause.MALFORMED, "Connect-Protocol-Version must be 1")
    return encoding


def _query_message(request: BaseRequest) -> bytes:
    if (text := request.query.get("message")) is None:
        raise RefusedError(Cause.MALFORMED, "a GET needs message= in its query")
    try:
        if request.query.get("base64") != "1":
            return text.encode()
        text = text.rstrip("=")
        return base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
    except ValueError:
        raise RefusedError(Cause.MALFORMED, "the query's message is not URL-safe base64") from None
