"""deploy/nginx.conf under a real nginx, with its paths and ports moved."""

import gzip
import ssl
import threading
from contextlib import closing
from http.client import HTTPSConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests import stripe_events
from tests.daemon.support import COUNTED, known_campaign, settings, web
from tests.daemon.test_web import PROTO, SHOP, SUBMIT, ask, batch, call, fates
from tests.daemons import Daemon, report, run, spare_port
from tests.hosts.test_servers import running

pytestmark = pytest.mark.slow

CONF = Path(__file__).parents[2] / "deploy/nginx.conf"
MAIN = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{
    client_body_temp_path body; proxy_temp_path a; fastcgi_temp_path b; uwsgi_temp_path c; scgi_temp_path d;
    access_log access.log;
    {}
}}
"""
TAGS = (
    "Set-Cookie ETag Last-Modified NEL Report-To Reporting-Endpoints Alt-Svc Strict-Transport-Security Clear-Site-Data"
)


@pytest.fixture
def proxy(tmp_path, stack):
    def start(upstream):
        run("init", folder := tmp_path / "proxy")
        text = CONF.read_text().replace("127.0.0.1:8443", upstream).replace("/etc/veilprice", str(folder))
        text = text.replace("listen 443", f"listen 127.0.0.1:{(port := spare_port())}")
        (conf := folder / "nginx.conf").write_text(MAIN.format(text))
        stack.enter_context(running(["nginx", "-e", "stderr", "-p", folder, "-c", conf], port))
        return SimpleNamespace(web_url=f"https://127.0.0.1:{port}", port=port, folder=folder)

    return start


def test_sheets_reports_and_webhooks_pass_through_and_one_source_is_limited(tmp_path, stack, proxy):
    campaign = known_campaign(features="{ x = { min = 0, max = 1, bins = 64 } }")
    secret = f'{{ webhook_secret = "{stripe_events.SECRET}" }}'
    daemon = stack.enter_context(Daemon(settings(tmp_path, campaign, web=web(SHOP), stripe=secret)))
    front = proxy(daemon.web_url.removeprefix("http://"))
    tls = ssl.create_default_context(cafile=front.folder / "tls.crt")
    caller = stack.enter_context(closing(HTTPSConnection("127.0.0.1", front.port, timeout=60, context=tls)))
    reply = ask(caller, headers={"Origin": SHOP, "Accept-Encoding": "gzip"})
    assert gzip.decompress(reply.body) == call(daemon).body and reply.headers["Access-Control-Allow-Origin"] == SHOP
    assert fates(ask(caller, SUBMIT, batch(report(daemon.sheet())), PROTO)) == [COUNTED]
    assert any(ask(caller, "/").status == 429 for _ in range(5000))
    webhook = stripe_events.signed(stripe_events.refund("re_1", "pi_1", 100))
    assert ask(caller, "/webhooks/stripe", *webhook).json == {"result": "waiting"}
    assert (front.folder / "access.log").read_text() == ""


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["TLS 1.2", "TLS 1.3"])
def test_nothing_behind_it_can_tag_a_browser_or_see_its_headers(stack, proxy, version):
    class Tagger(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.update(self.headers.keys())
            self.send_response_only(204)
            for name in TAGS.split():
                self.send_header(name, "visitor=1")
            self.end_headers()

    seen, server = set(), stack.enter_context(HTTPServer(("127.0.0.1", 0), Tagger))
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    stack.callback(server.shutdown)
    front = proxy(f"127.0.0.1:{server.server_port}")
    tls = ssl.create_default_context(cafile=front.folder / "tls.crt")
    tls.minimum_version = tls.maximum_version = version
    caller = stack.enter_context(closing(HTTPSConnection("127.0.0.1", front.port, timeout=60, context=tls)))
    reply = ask(caller, headers={"Origin": SHOP, "Cookie": "a=1", "User-Agent": "phone", "Accept-Language": "is"})
    assert reply.status == 204 and "visitor" not in str(reply.headers)
    assert seen == {"Host", "Origin", "Accept-Encoding"}
    assert not caller.sock.session.has_ticket and not caller.sock.session.id
