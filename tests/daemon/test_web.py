"""The web listener, through plain HTTP clients. tests/web has Chromium and Connect's own client."""

import base64
import gzip
import http.client
import json
import socket
import ssl
from contextlib import closing, suppress
from types import SimpleNamespace
from urllib.parse import urlencode, urlsplit

import pytest
from google.protobuf import json_format

from tests.daemon.faults import stalled_store
from tests.daemon.support import (
    COUNTED,
    DUPLICATE,
    TOKEN,
    Code,
    campaign,
    edit,
    known_campaign,
    metric,
    refusal,
    settings,
    web,
)
from tests.daemons import SALES_TOKEN, Daemon, bearer, report, run, status, ticket, until
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.api.web_connections import MAX_ARRIVING, MAX_BODY_BYTES
from veilprice_aggregator.store import open_store

pytestmark = pytest.mark.slow

SHOP = "https://shop.example"
GET, SUBMIT, RECORD = (f"/veilprice.v1.Aggregator/{name}" for name in ("GetPriceSheet", "SubmitReports", "RecordSale"))
FETCH = pb.GetPriceSheetRequest(campaign="pro-plan").SerializeToString()
SHEET = f"{GET}?connect=v1&encoding=proto&base64=1&message={base64.urlsafe_b64encode(FETCH).decode().rstrip('=')}"
PROTO, JSON = {"Content-Type": "application/proto"}, {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(
        settings(tmp_path_factory.mktemp("web"), known_campaign(), web=web(SHOP), log_level='"debug"')
    ) as shared:
        yield shared
        assert shared.stop() == 0
        entries = [json.loads(line) for line in shared.log().splitlines()]
        assert [entry for entry in entries if entry["level"] == "error"] == []
        assert [entry["message"] for entry in entries if "127.0.0.1" in str(entry)] == ["serving"]


def notes(daemon, name=""):
    with open_store(daemon.path.with_name("veilprice.db")) as store:
        return store.notes(name)


def connection(daemon, roots=None):
    address = urlsplit(daemon.web_url).netloc
    if roots:
        return http.client.HTTPSConnection(address, timeout=60, context=ssl.create_default_context(cadata=roots))
    return http.client.HTTPConnection(address, timeout=60)


def read(response):
    body = response.read()
    parsed = json.loads(body) if response.headers["Content-Type"] == "application/json" else None
    return SimpleNamespace(status=response.status, headers=response.headers, body=body, json=parsed)


def ask(caller, path=SHEET, body=None, headers=None, verb=None):
    caller.request(verb or ("GET" if body is None else "POST"), path, body, headers or {})
    return read(caller.getresponse())


def call(daemon, *request, roots=None, **options):
    with closing(connection(daemon, roots)) as caller:
        return ask(caller, *request, **options)


def batch(*reports):
    return pb.SubmitReportsRequest(reports=reports).SerializeToString()


def fates(reply):
    return [receipt.fate for receipt in pb.SubmitReportsResponse.FromString(reply.body).receipts]


def sending(stack, daemon, data):
    caller = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(daemon.web_url).port), 60))
    caller.sendall(data)
    return caller


def reply_to(caller):
    response = http.client.HTTPResponse(caller)
    response.begin()
    return read(response)


def post_head(length):
    return f"POST {SUBMIT}?encoding=proto HTTP/1.1\r\nHost: x\r\nContent-Length: {length}\r\n\r\n".encode()


def test_the_sheet_is_a_get_that_may_be_cached_and_marks_no_browser(daemon):
    reply = call(daemon, headers={"Origin": SHOP})
    assert pb.GetPriceSheetResponse.FromString(reply.body).sheet == daemon.fetch().sheet
    assert (reply.headers["Cache-Control"], reply.headers["Vary"]) == ("public, max-age=10", "Origin")
    assert reply.headers["Access-Control-Allow-Origin"] == SHOP
    assert not {"ETag", "Last-Modified", "Set-Cookie", "Access-Control-Allow-Credentials"} & set(reply.headers)


def test_every_encoding_and_verb_gives_the_same_sheet(daemon):
    text = '{"campaign": "pro-plan", "fieldFromTheFuture": 1}'
    assert call(daemon, GET, FETCH, PROTO).body == call(daemon).body
    for reply in (
        call(daemon, GET, text, {"Content-Type": "Application/JSON; charset=utf-8"}),
        call(daemon, f"{GET}?{urlencode({'encoding': 'json', 'message': text})}"),
    ):
        assert json_format.Parse(reply.body, pb.GetPriceSheetResponse()) == daemon.fetch()


def test_a_report_counts_once_whichever_way_it_comes(daemon):
    before, sent = status(daemon.path)["reports"], report(daemon.sheet())
    reply = call(daemon, f"{SUBMIT}?connect=v1&encoding=proto", batch(sent), {"Origin": SHOP})
    assert fates(reply) == [COUNTED] and reply.headers["Cache-Control"] == "no-store"
    assert fates(call(daemon, SUBMIT, batch(sent), PROTO)) == daemon.fates([sent]) == [DUPLICATE]
    assert fates(call(daemon, SUBMIT, iter([batch(sent)[:9], batch(sent)[9:]]), PROTO)) == [DUPLICATE]
    text = json_format.MessageToJson(pb.SubmitReportsRequest(reports=[sent]))
    assert call(daemon, SUBMIT, text, JSON).json["receipts"] == [{"fate": "FATE_DUPLICATE"}]
    assert status(daemon.path)["reports"] == before + 1
    assert metric(daemon, "calls_total", method="SubmitReports", outcome="ok") >= 5


def test_only_listed_origins_pass_a_preflight_or_have_a_report_counted(daemon):
    reply = call(daemon, SUBMIT, headers={"Origin": SHOP}, verb="OPTIONS")
    assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (204, SHOP)
    assert "Connect-Protocol-Version" in reply.headers["Access-Control-Allow-Headers"]
    sent = report(daemon.sheet())
    for origin in ("null", "http://shop.example", f"{SHOP}:8443", f"{SHOP}.example", ""):
        for verb in ("OPTIONS", "POST"):
            reply = call(daemon, f"{SUBMIT}?encoding=proto", batch(sent), {"Origin": origin}, verb)
            assert reply.status == 403 and "Access-Control-Allow-Origin" not in reply.headers
    assert daemon.fates([sent]) == [COUNTED]


def test_the_front_page_says_that_it_works(daemon):
    reply = call(daemon, "/")
    assert (reply.status, reply.headers.get_content_type()) == (200, "text/html") and b"It works" in reply.body
    assert call(daemon, "/webhooks/stripe", b"{}").status == 404


def test_a_report_counts_though_its_caller_hangs_up_at_once(daemon, stack):
    before, body = status(daemon.path)["reports"], batch(report(daemon.sheet()))
    sending(stack, daemon, post_head(len(body)) + body).close()
    until(lambda: status(daemon.path)["reports"] == before + 1)


def test_a_large_sheet_is_compressed_for_those_who_accept_it(serve):
    daemon = serve(campaign(features="{ x = { min = 0, max = 1, bins = 4096 } }"), web=web())
    plain = call(daemon)
    assert pb.GetPriceSheetResponse.FromString(plain.body) == daemon.fetch()
    for accepted in ("gzip, deflate, br, zstd", "br;q=1.0, GZIP; q=0.5", "gzip"):
        reply = call(daemon, headers={"Accept-Encoding": accepted})
        assert gzip.decompress(reply.body) == plain.body and len(reply.body) < len(plain.body) / 5
        assert (reply.headers["Content-Encoding"], reply.headers["Vary"]) == ("gzip", plain.headers["Vary"])
    assert plain.headers["Vary"] == "Origin, Accept-Encoding"
    assert call(daemon, headers={"Accept-Encoding": "br, gzip;q=0.0"}).body == plain.body


def test_a_refused_site_is_noted_until_it_is_listed(serve):
    daemon = serve(web=web(SHOP))
    for origin in ("http://localhost:3000", "moz-extension://4f1c", "https://<b>", "null"):
        assert call(daemon, headers={"Origin": origin}).status == 403
    note = until(lambda: notes(daemon).get("origin_refused"))
    assert (note.detail, note.count) == ("http://localhost:3000", 1)
    until(lambda: note.detail in daemon.log())
    assert "moz-extension" not in daemon.log()
    edit(daemon.path, SHOP, note.detail)
    daemon.reload()
    until(lambda: not notes(daemon))


def test_a_sale_needs_the_sales_token(daemon):
    sale = pb.RecordSaleRequest(campaign="pro-plan", ticket=ticket(daemon.sheet()).encode(), order="1", sold=1)
    for token in ("", TOKEN):
        reply = call(daemon, RECORD, sale.SerializeToString(), PROTO | dict(bearer(token)))
        assert (reply.status, reply.json["code"]) == (401, "unauthenticated")
    reply = call(daemon, RECORD, json_format.MessageToJson(sale), JSON | dict(bearer(SALES_TOKEN)))
    assert reply.json == {"receipt": {"fate": "FATE_COUNTED"}}


@pytest.mark.parametrize(
    ("path", "body", "headers", "expected", "text"),
    [
        ("/sheet", None, {}, (404, "unimplemented"), "no such call"),
        (SUBMIT + "?encoding=proto&message=", None, {}, (405, "unimplemented"), "takes POST"),
        (SUBMIT, b"", {}, (415, "unimplemented"), "application/proto"),
        (SUBMIT, b"", {"Content-Type": "application/grpc-web"}, (415, "unimplemented"), "application/proto"),
        (SUBMIT, b"x", PROTO | {"Content-Encoding": "gzip"}, (501, "unimplemented"), "identity"),
        (SUBMIT, b"", PROTO | {"Connect-Protocol-Version": "2"}, (400, "invalid_argument"), "must be 1"),
        (SUBMIT, b"\xff" * 9, PROTO, (400, "invalid_argument"), "not a SubmitReportsRequest"),
        (SUBMIT, b"[]", JSON, (400, "invalid_argument"), "must be an object"),
        (SUBMIT, b'{"reports": [{"arm": 1e999}]}', JSON, (400, "invalid_argument"), "in JSON"),
        (SUBMIT, b'{"a":' * 4000, JSON, (400, "invalid_argument"), "in JSON"),
        (SUBMIT, b'{"reports": [' + b"{}," * 5000 + b"{}]}", JSON, (400, "invalid_argument"), "5,000 reports"),
        (SUBMIT, b"\n\0" * 5001, PROTO, (400, "invalid_argument"), "the limit is 5,000"),
        (GET, b'{"campaign": "\xff"}', JSON, (400, "invalid_argument"), "in JSON"),
        (GET, b'{"campaign": "\\ud800"}', JSON, (400, "invalid_argument"), "in JSON"),
        (GET, b'{"campaign": "<b>"}', JSON, (404, "not_found"), "no campaign '<b>'"),
        (GET + "?encoding=proto", None, {}, (400, "invalid_argument"), "needs message="),
        (SHEET + "%C3%A9", None, {}, (400, "invalid_argument"), "base64"),
        (SUBMIT, bytes(MAX_BODY_BYTES * 20), PROTO, (413, "resource_exhausted"), "262,144 bytes"),
        (SUBMIT, [bytes(MAX_BODY_BYTES)] * 2, PROTO, (413, "resource_exhausted"), "262,144 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_gets_an_error_that_a_page_can_read(daemon, path, body, headers, expected, text):
    reply = call(daemon, path, body, headers | {"Origin": SHOP})
    assert (reply.status, reply.json["code"]) == expected and text in reply.json["message"]
    assert (reply.headers["Access-Control-Allow-Origin"], reply.headers["Cache-Control"]) == (SHOP, "no-store")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"NOT A REQUEST\r\n\r\n", 400),
        (b"GET /" + b"a" * 9000 + b" HTTP/1.1\r\nHost: x\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nHost: x\r\n" + b"A: b\r\n" * 99 + b"\r\n", 400),
        (post_head(-1), 400),
        (post_head(10**12), 413),
    ],
    ids=range(5),
)
def test_a_request_is_refused_on_its_head_alone(daemon, stack, data, expected):
    reply = reply_to(sending(stack, daemon, data))
    assert reply.status == expected and reply.json["message"]


def test_slow_callers_are_timed_out_and_hold_nobody_up(daemon, stack):
    starts = [post_head(100)[:20], post_head(100) + b"x"]
    slow = [sending(stack, daemon, starts[n % 2]) for n in range(MAX_ARRIVING + 20)]
    assert fates(call(daemon, SUBMIT, batch(report(daemon.sheet())), PROTO)) == [COUNTED]
    assert {(reply.status, reply.json["code"]) for reply in map(reply_to, slow)} == {(408, "deadline_exceeded")}


def test_idle_connections_give_way_and_calls_in_hand_do_not(serve, stack):
    daemon = serve(web=web(), limits="{ connections = 4, calls = 4 }")
    sheet = daemon.sheet()
    with stalled_store(daemon):
        waiting = [sending(stack, daemon, post_head(len(body := batch(report(sheet)))) + body) for _ in range(3)]
        until(lambda: metric(daemon, "queue_bytes") == 3 * len(body))
        idle = [sending(stack, daemon, b"") for _ in range(20)]
        assert call(daemon).status == 200
        assert {caller.recv(1) for caller in idle} == {b""}
        # The two listeners share one limit.
        assert "server.limits.calls" in refusal(daemon.submit, [report(sheet)]).details()
        daemon.process.terminate()
        until(lambda: daemon.events("draining"))
    assert [fates(reply_to(caller)) for caller in waiting] == [[COUNTED]] * 3
    assert daemon.process.wait(60) == 0


def test_connections_cannot_use_up_the_files_that_the_store_and_grpc_need(tmp_path, stack):
    daemon = Daemon(settings(tmp_path, web=web()))
    command = ["sh", "-c", 'ulimit -Sn 64 && ulimit -Hn 300 && exec "$@"', "sh", *daemon.command()]
    daemon.command = lambda: command
    stack.enter_context(daemon)
    for _ in range(400):
        sending(stack, daemon, b"")
    assert call(daemon).status == 200
    assert daemon.fates([report(daemon.sheet())]) == [COUNTED] and "pro-plan" in daemon.http()
    assert [entry["connections"] for entry in daemon.entries() if "open files" in entry["message"]] == [75]


def test_tokens_rates_and_origins_are_shared_and_reloaded(serve):
    daemon = serve(web=web(SHOP), apps=f'{{ shop = {{ token = "{TOKEN}", calls_per_second = 0.001 }} }}')
    token = dict(bearer(TOKEN))
    assert call(daemon).status == 401
    assert call(daemon, headers=token).headers["Cache-Control"] == "no-store"
    assert refusal(daemon.fetch, metadata=bearer(TOKEN)).code() == Code.RESOURCE_EXHAUSTED
    reply = call(daemon, headers=token)
    assert (reply.status, reply.json["code"]) == (429, "resource_exhausted") and int(reply.headers["Retry-After"]) > 900

    edit(daemon.path, SHOP, "HTTPS://New.example:443/")
    daemon.reload()
    assert call(daemon, headers=token | {"Origin": SHOP}).status == 403
    assert call(daemon, headers=token | {"Origin": "https://new.example"}).status == 200


def test_tls_is_reloaded_and_leaves_no_ticket_with_the_browser(tmp_path, stack):
    old, new = tmp_path / "old", tmp_path / "new"
    for folder in (old, new):
        run("init", folder)
    daemon = stack.enter_context(Daemon(settings(old, web=web(), tls='{ certificate = "tls.crt", key = "tls.key" }')))
    caller = stack.enter_context(closing(connection(daemon, (old / "tls.crt").read_text())))
    assert daemon.web_url.startswith("https://") and ask(caller).status == 200
    assert not caller.sock.session.has_ticket
    with suppress(ConnectionResetError):
        assert not sending(stack, daemon, post_head(0)).recv(99).startswith(b"HTTP")
    sending(stack, daemon, b"\x16\x03")

    for name in ("tls.crt", "tls.key"):
        (old / name).write_bytes((new / name).read_bytes())
    daemon.reload()
    assert ask(caller).status == call(daemon, roots=(new / "tls.crt").read_text()).status == 200
    assert daemon.stop() == 0 and '"error"' not in daemon.log()
