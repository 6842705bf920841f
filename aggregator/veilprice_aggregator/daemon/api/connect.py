"""Connect's unary calls (connectrpc.com/docs/protocol), as the web listener's request handler."""

import asyncio
import base64
import json
import math
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from http import HTTPStatus

from aiohttp.web import BaseRequest, Response
from google.protobuf import json_format
from grpc import StatusCode

from veilprice_aggregator.daemon.api.access import Allowance
from veilprice_aggregator.daemon.api.refusals import Cause, RefusedError
from veilprice_aggregator.daemon.api.service import GET, METHODS, NAME, NO_METHOD, Service

SHEET_CACHE_SECONDS = 10
PREFLIGHT_CACHE_SECONDS = 7200
MAX_REPORTS = 5000
"""About what a body holds of valid ones. A body of empty ones would cost ten times as much to answer."""

_PATHS = {f"/{NAME}/{method}": method for method in METHODS}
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
    def __init__(self, service: Service, threads: Executor) -> None:
        self._service, self._threads = service, threads

    async def respond(self, request: BaseRequest, read_body: Callable[[BaseRequest], Awaitable[bytes]]) -> Response:
        method, headers = _PATHS.get(request.path, NO_METHOD), _HEADERS.copy()
        try:
            # Refused, and not merely left without the header, since a POST with no preflight would count anyway.
            if (origin := request.headers.get("Origin")) is not None:
                if origin not in self._service.access.origins:
                    raise RefusedError(Cause.WRONG_ORIGIN, "the page's origin is not in server.web.origins")
                headers |= {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": "Retry-After"}
            _check_route(method, request.method)
            if request.method == "OPTIONS":
                return Response(status=HTTPStatus.NO_CONTENT, headers=headers | _PREFLIGHT)
            encoding = _encoding(request)
            allowance = self._service.admit(method, request.headers.get("Authorization", ""))
            body = await read_body(request)
            data = _query_message(request) if request.method == "GET" else body
            work = self._answer_json if encoding == "json" else self._answer
            reply = await asyncio.get_running_loop().run_in_executor(self._threads, work, method, data, allowance)
        except RefusedError as refusal:
            return self.refuse(refusal, method, headers)
        # A cache would give the sheet to callers without a token. There is no ETag, which a browser would send back.
        if request.method == "GET" and self._service.access.open_to_all:
            headers["Cache-Control"] = f"public, max-age={SHEET_CACHE_SECONDS}"
        headers["Content-Type"] = f"application/{encoding}"
        return Response(body=reply, headers=headers)

    def refuse(self, refusal: RefusedError, method: str = NO_METHOD, headers: dict[str, str] = _HEADERS) -> Response:
        self._service.refused(method, refusal.cause)
        headers = headers | {"Content-Type": "application/json"}
        if isinstance(refusal, HttpRefusedError):
            status = refusal.status
            headers |= refusal.headers
        else:
            status = _STATUSES[refusal.cause.code]
        if refusal.retry_after_ms:
            headers["Retry-After"] = str(math.ceil(refusal.retry_after_ms / 1000))
            headers["Retry-After-Ms"] = str(refusal.retry_after_ms)
        error = {"code": refusal.cause.code.name.lower(), "message": str(refusal)}
        return Response(status=status, body=json.dumps(error).encode(), headers=headers)

    def _answer(self, method: str, data: bytes, allowance: Allowance) -> bytes:
        return self._service.answer(method, data, allowance, MAX_REPORTS)

    def _answer_json(self, method: str, text: bytes, allowance: Allowance) -> bytes:
        request, response = METHODS[method]
        if text.count(b"{") > MAX_REPORTS + 1:  # Ahead of the parser, which is the slow part.
            raise RefusedError(Cause.MALFORMED, f"the message is over the limit of {MAX_REPORTS:,} reports or objects")
        try:
            if not text.lstrip().startswith(b"{"):  # The library reads any list or text as an empty message.
                raise ValueError("it must be an object")
            data = json_format.Parse(text, request(), ignore_unknown_fields=True).SerializeToString()
        except (json_format.ParseError, ValueError) as error:
            raise RefusedError(Cause.MALFORMED, f"not a {request.__name__} in JSON: {str(error)[:200]}") from None
        reply = response.FromString(self._answer(method, data, allowance))
        return json_format.MessageToJson(reply, indent=None).encode()


def _check_route(method: str, verb: str) -> None:
    if method == NO_METHOD:
        text = f"there is no such call; the paths are /{NAME}/ and then one of {', '.join(METHODS)}"
        raise HttpRefusedError(Cause.UNSUPPORTED, text, HTTPStatus.NOT_FOUND)
    verbs = ("GET", "POST", "OPTIONS") if method == GET else ("POST", "OPTIONS")
    if verb not in verbs:
        text = f"{method} takes {', '.join(verbs)}"
        raise HttpRefusedError(Cause.UNSUPPORTED, text, HTTPStatus.METHOD_NOT_ALLOWED, Allow=", ".join(verbs))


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
        raise RefusedError(Cause.UNSUPPORTED, "compression is not supported; the only encoding is identity")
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
