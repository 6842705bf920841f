"""The read-only HTTP side: the status page at / and Prometheus metrics at /metrics."""

import logging
import socket
import socketserver
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, Self
from urllib.parse import parse_qs, urlsplit

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from veilprice_aggregator.daemon.api.waiting import Waits
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.daemon.status import page
from veilprice_aggregator.daemon.status.watch import Watch
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.settings.server import is_loopback, split_address
from veilprice_aggregator.store import Store

log = logging.getLogger(__name__)

MAX_CONNECTIONS, CONNECTION_SECONDS = 64, 60
MAX_PAGES = 4
"""Drawn at once. Others wait briefly, so that a stuck store cannot keep /metrics from answering."""
_TEXT = "text/plain; charset=utf-8"
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src {page.SCRIPT_SOURCE}; connect-src 'self'; style-src 'unsafe-inline'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class StatusServer(socketserver.ThreadingTCPServer):
    """Serves on a thread of its own for the length of a `with` block."""

    daemon_threads = True
    allow_reuse_address = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, address: str, store: Store, metrics: Metrics, watch: Watch) -> None:
        host, port = split_address(address)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.store, self.metrics, self.private = store, metrics, is_loopback(host)
        self.watch = watch
        self.pages = threading.Semaphore(MAX_PAGES)
        self._open = Waits(MAX_CONNECTIONS, CONNECTION_SECONDS, _hang_up)
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise AggregatorError(
                f"cannot listen on {address}: {error.strerror}. Change server.status_listen"
            ) from None
        self.url = f"http://{address.rpartition(':')[0]}:{self.server_address[1]}/"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.1], name="status", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def process_request(self, request: Any, client_address: Any) -> None:
        self._open.start(request)
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        self._open.end(request)
        super().shutdown_request(request)

    def service_actions(self) -> None:
        self._open.drop_overdue()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """The inherited method prints the caller's address."""
        log.exception("the status page failed")


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    server: StatusServer
    timeout = 5

    def handle(self) -> None:
        try:
            super().handle()
        except OSError:  # The browser went away.
            return

    def do_GET(self) -> None:
        status, kind, body = self._answer()
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _answer(self) -> tuple[HTTPStatus, str, bytes]:
        try:
            url, host = urlsplit(self.path), urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname
        except ValueError:
            return HTTPStatus.BAD_REQUEST, _TEXT, b"That is not a valid address.\n"
        # Another site could point its own name at 127.0.0.1, and read the page through the operator's browser.
        if self.server.private and not is_loopback(host or ""):
            return HTTPStatus.FORBIDDEN, _TEXT, b"Open this page as localhost or 127.0.0.1.\n"
        if url.path == "/metrics":
            return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(self.server.metrics.registry)
        name = parse_qs(url.query).get("campaign", [None])[0]
        if not self.server.pages.acquire(timeout=self.timeout):
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"The page is busy, or the store is stuck; try again.\n"
        try:
            served, trouble = self.server.watch.served, self.server.watch.trouble
            html = page.render(self.server.store, name, time.time(), served, trouble) if url.path == "/" else None
        except AggregatorError as error:
            self.server.metrics.failed("read", error)
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"The store cannot be read; the daemon's log says why.\n"
        finally:
            self.server.pages.release()
        if html is None:
            return HTTPStatus.NOT_FOUND, _TEXT, b"There is no such page.\n"
        return HTTPStatus.OK, "text/html; charset=utf-8", html.encode()

    def version_string(self) -> str:
        return "Veilprice"

    def log_message(self, format: str, *args: Any) -> None:
        """The inherited method logs each caller's address."""
