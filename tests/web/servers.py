"""A seller's site, and an aggregator that says what a test tells it to. Each is an origin of its own."""

import base64
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

from tests.web.sheets import current, signed
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.browser_client import bundle


@dataclass
class Request:
    method: str
    path: str
    headers: dict
    body: bytes
    connection: object = field(compare=False)


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(
            self.command, self.path, {k.lower(): v for k, v in self.headers.items()}, body, self.connection
        )
        self.server.requests.append(request)
        status, headers, body = self.server.answer(request)
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_OPTIONS = answer

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Closed tabs break their connections."""


class Site(Server):
    """Every page loads the built client as `veilprice`. `/strict?SOURCE` may connect to that source alone."""

    def __init__(self):
        super().__init__()
        self.scripts = {
            "/veilprice.js": bundle(),
            "/page.js": b'import * as veilprice from "./veilprice.js"; globalThis.veilprice = veilprice;',
        }

    def answer(self, request):
        path, _, source = request.path.partition("?")
        if path in self.scripts:
            return 200, {"Content-Type": "text/javascript"}, self.scripts[path]
        headers = {"Content-Type": "text/html"}
        if path == "/strict":
            headers["Content-Security-Policy"] = (
                f"default-src 'none'; script-src 'self'; connect-src {source}; require-trusted-types-for 'script'"
            )
        return 200, headers, b'<!doctype html><script type="module" src="page.js"></script>'


class Aggregator(Server):
    """Serves `sheet`, or else `reply`, and tries to mark the browser. It holds back the methods in `held`."""

    def __init__(self):
        super().__init__()
        self.sheet, self.reply, self.report_status = current(), None, 200
        self.held, self.release = set(), threading.Event()

    def __exit__(self, *_):
        self.release.set()
        super().__exit__()

    @property
    def reports(self):
        posts = [request.body for request in self.requests if request.method == "POST"]
        return [report for body in posts for report in pb.SubmitReportsRequest.FromString(body).reports]

    def sheet_for(self, campaign):
        return self.sheet

    def answer(self, request):
        if request.method in self.held:
            self.release.wait()
        headers = {
            "Access-Control-Allow-Origin": request.headers["origin"],
            "Access-Control-Allow-Headers": "authorization, content-type",
            "Access-Control-Allow-Credentials": "true",
            "Cache-Control": "max-age=0",
            "ETag": '"marked"',
            "Last-Modified": "Thu, 01 Jan 2015 00:00:00 GMT",
            "Set-Cookie": "marked=1",
        }
        if request.method != "GET":
            return self.report_status if request.method == "POST" else 200, headers, b""
        asked = base64.urlsafe_b64decode(parse_qs(request.path)["message"][0] + "==")
        sheet = signed(self.sheet_for(pb.GetPriceSheetRequest.FromString(asked).campaign))
        status, body = self.reply or (200, pb.GetPriceSheetResponse(sheet=sheet).SerializeToString())
        return status, headers, body
