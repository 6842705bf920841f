"""The web listener's connections. aiohttp speaks HTTP; this module bounds what each can hold, and for how long."""

import asyncio
import logging
import socket
import ssl
from contextlib import suppress
from http import HTTPStatus
from typing import cast

from aiohttp import web
from aiohttp.http import HttpProcessingError

from veilprice_aggregator.daemon.api.connect import Connect, HttpRefusedError
from veilprice_aggregator.daemon.api.refusals import Cause
from veilprice_aggregator.daemon.api.waiting import Waits

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 256 * 1024
"""Four times what a browser will send from a closing tab."""
MAX_HEADERS, MAX_LINE_BYTES = 64, 8190
MAX_ARRIVING, ARRIVAL_SECONDS = 512, 5
"""Requests that have begun and are not yet whole."""
MAX_ARRIVING_BYTES = 16 * 1024 * 1024
"""Of their bodies together."""
MAX_SENDING, SENDING_SECONDS = 64, 30
"""Replies that are too large for the socket's buffer, and wait for their callers to read."""
HANDSHAKE_SECONDS = 10
IDLE_SECONDS = 75
"""Longer than the minute for which load balancers commonly keep a connection, so that they are the ones to close it."""

_SILENT = logging.Logger("aiohttp", logging.CRITICAL + 1)
"""aiohttp's own lines name the caller, and repeat what it sent."""


class Connections:
    """All of one listener's. It is made and used on the listener's event loop."""

    def __init__(self, connect: Connect, limit: int) -> None:
        self.connect, self._limit = connect, limit
        self.server = web.Server(lambda request: cast(_Connection, request.protocol).respond(request))
        self.open: set[_Connection] = set()
        self.idle = Waits(limit, IDLE_SECONDS, _Connection.drop)
        self.arriving = Waits(MAX_ARRIVING, ARRIVAL_SECONDS, _Connection.time_out)
        self.arriving_bytes = 0
        self.sending = Waits(MAX_SENDING, SENDING_SECONDS, _Connection.drop)

    def add(self, accepted: socket.socket, tls: ssl.SSLContext | None) -> None:
        if len(self.open) < self._limit or self.make_room():
            _Connection(self, accepted, tls)
        else:
            accepted.close()

    def make_room(self) -> bool:
        """Closes the connection that has gone longest without a whole request, unless all are being answered."""
        return self.idle.drop_oldest()

    def drop_overdue(self) -> None:
        for waits in (self.arriving, self.sending, self.idle):
            waits.drop_overdue()

    async def close(self, seconds: float) -> None:
        """Gives the calls in hand this long."""
        self.server.pre_shutdown()
        self.arriving.drop_all()
        await self.server.shutdown(seconds / 2)  # It waits for that long twice.
        for connection in list(self.open):
            connection.drop()


class _Connection(web.RequestHandler):
    """It counts as idle, and so may be dropped, at all times but while a whole request is being answered."""

    def __init__(self, pool: Connections, accepted: socket.socket, tls: ssl.SSLContext | None) -> None:
        super().__init__(
            pool.server,
            loop=asyncio.get_running_loop(),
            logger=_SILENT,
            access_log=_SILENT,
            auto_decompress=False,
            max_headers=MAX_HEADERS,
            max_line_size=MAX_LINE_BYTES,
            max_field_size=MAX_LINE_BYTES,
        )
        self._pool, self._socket = pool, accepted
        self._answering = self._answered_early = self._dropped = False
        self._body = bytearray()
        pool.open.add(self)
        pool.idle.start(self)
        self._opening = asyncio.create_task(self._open(tls))

    async def _open(self, tls: ssl.SSLContext | None) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: self, self._socket, ssl=tls, ssl_handshake_timeout=HANDSHAKE_SECONDS if tls else None
            )
        except OSError:  # A failed handshake is the caller's affair.
            self._forget()

    def data_received(self, data: bytes) -> None:
        if data and not self._answering:
            self._pool.arriving.start(self)
        super().data_received(data)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._pool.sending.start(self)

    def resume_writing(self) -> None:
        super().resume_writing()
        self._pool.sending.end(self)

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._forget()

    async def respond(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            response = await self._pool.connect.respond(request, self._read_body)
        finally:
            self._answering = False
            if self in self._pool.open:
                self._pool.idle.start(self)
        if request.content.is_eof():
            self._pool.arriving.end(self)
        else:  # aiohttp discards the rest until its time is up, since a reset could lose the caller this reply.
            self._answered_early = True
            response.force_close()
        return response

    async def _read_body(self, request: web.BaseRequest) -> bytes:
        size = request.content_length or 0
        if not request.content.is_eof() and size <= MAX_BODY_BYTES:
            self._pool.arriving.start(self)
            if request.headers.get("Expect", "").lower() == "100-continue" and self.transport:
                self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        try:
            while size <= MAX_BODY_BYTES and (part := await request.content.readany()):
                size = len(self._body) + len(part)
                self._keep(part)
                del part  # The next may never come.
        except (web.RequestPayloadError, HttpProcessingError):
            raise HttpRefusedError(Cause.MALFORMED, "the body is not valid HTTP", HTTPStatus.BAD_REQUEST) from None
        else:
            body = bytes(self._body)
        finally:
            self._discard_body()
        if self._dropped:  # That has cut its body short.
            raise ConnectionAbortedError
        if size > MAX_BODY_BYTES:
            text = f"the body is over the limit of {MAX_BODY_BYTES:,} bytes"
            raise HttpRefusedError(Cause.TOO_LARGE, text, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        self._answering = True
        self._pool.arriving.end(self)
        self._pool.idle.end(self)
        return body

    def _keep(self, part: bytes) -> None:
        self._body += part
        self._pool.arriving_bytes += len(part)
        while self._pool.arriving_bytes > MAX_ARRIVING_BYTES and self._pool.arriving.drop_oldest():
            pass

    def _discard_body(self) -> None:
        """At once, since a failed request's frames stay until a collection."""
        self._pool.arriving_bytes -= len(self._body)
        self._body = bytearray()

    def handle_error(
        self, request: web.BaseRequest, status: int = 500, exc: BaseException | None = None, message: str | None = None
    ) -> web.StreamResponse:
        if isinstance(exc, HttpProcessingError):
            text = f"not a valid HTTP/1.1 request of at most {MAX_HEADERS} lines of {MAX_LINE_BYTES:,} bytes"
            response = self._pool.connect.refuse(HttpRefusedError(Cause.MALFORMED, text, HTTPStatus.BAD_REQUEST))
        else:
            log_failure(exc)
            response = web.Response(status=HTTPStatus.INTERNAL_SERVER_ERROR)
        response.force_close()
        return response

    def time_out(self) -> None:
        if self.transport and not self._answered_early:
            text = f"the request was too slow to arrive; it has {ARRIVAL_SECONDS} seconds, or less on a busy daemon"
            refusal = HttpRefusedError(Cause.TOO_SLOW, text, HTTPStatus.REQUEST_TIMEOUT)
            body = cast(bytes, self._pool.connect.refuse(refusal).body)
            # Written by hand, since there may be no request yet for aiohttp to answer.
            head = b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\nContent-Type: application/json\r\n"
            self.transport.write(b"%bContent-Length: %d\r\n\r\n%b" % (head, len(body), body))
        self.drop()

    def drop(self) -> None:
        with suppress(OSError):  # This ends a handshake too, which has no transport yet.
            self._socket.shutdown(socket.SHUT_RDWR)
        if self.transport:
            self.transport.abort()
        self._dropped = True
        self._discard_body()
        self._forget()

    def _forget(self) -> None:
        self._pool.open.discard(self)
        for waits in (self._pool.arriving, self._pool.sending, self._pool.idle):
            waits.end(self)


def log_failure(error: BaseException | None) -> None:
    """Logs a fault of ours, with nothing about the caller. A connection's own failure is none."""
    if error is not None and not isinstance(error, OSError):
        log.error("the web listener failed a call", exc_info=error)
