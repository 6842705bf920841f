"""VerifyTicket and RecordSale, as a back end in any language calls them."""

import json
import sqlite3
import time
from contextlib import closing
from dataclasses import replace

import pytest

from tests.daemon.support import TOKEN, Code, campaign, edit, known_campaign, refusal, settings, web
from tests.daemon.test_web import JSON, call
from tests.daemons import SALES_TOKEN, Daemon, bearer, run, ticket, until
from veilprice.protocol.sales import Sales
from veilprice.protocol.tickets import Ticket
from veilprice.v1 import aggregator_pb2 as pb

pytestmark = pytest.mark.slow

PLANS = known_campaign(
    "plans",
    price='{ percent = [-20, 0, 20], currency = "USD", rates = { JPY = 0.01 } }',
    items='{ pro = { levels = [24, 29, 35] }, basic = { price = 10 }, yen = { price = 3000, currency = "JPY" } }',
)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    brief = known_campaign("brief", window_seconds=0.1, sheet_valid_seconds=2)
    campaigns = known_campaign(), PLANS, known_campaign("revoked"), brief, campaign("hidden")
    apps = f'{{ shop = {{ token = "{TOKEN}" }} }}'
    with Daemon(settings(tmp_path_factory.mktemp("verify"), *campaigns, web=web(), apps=apps)) as shared:
        yield shared


def sheet_of(daemon, name="pro-plan"):
    return daemon.sheet(name, metadata=bearer(TOKEN))


def post(daemon, method, token=SALES_TOKEN, **fields):
    return call(daemon, f"/veilprice.v1.Aggregator/{method}", json.dumps(fields), JSON | dict(bearer(token)))


def verify(daemon, quoted, **options):
    return post(daemon, "VerifyTicket", campaign=quoted.campaign, ticket=quoted.encode(), **options)


def test_a_ticket_gives_its_price_over_grpc_and_connect_with_or_without_a_report(daemon):
    sheet = sheet_of(daemon)
    for quoted in ticket(sheet), Ticket(sheet.campaign, sheet.version, sheet.fallback_price):
        charge = {"price": f"{quoted.price // 100}.{quoted.price % 100:02}", "currency": "USD"}
        assert verify(daemon, quoted).json == charge | {"items": {"pro-plan": charge}}
        request = pb.VerifyTicketRequest(campaign="pro-plan", ticket=quoted.encode())
        reply = daemon.stub.VerifyTicket(request, timeout=60, metadata=bearer(SALES_TOKEN))
        assert reply == pb.VerifyTicketResponse(**charge, items={"pro-plan": pb.ItemPrice(**charge)})


def test_a_list_gives_every_item_in_its_own_currency_and_the_first_as_the_price(daemon):
    sheet = sheet_of(daemon, "plans")
    assert verify(daemon, Ticket("plans", sheet.version, sheet.fallback_price)).json == {
        "price": "29.00",
        "currency": "USD",
        "items": {
            "pro": {"price": "29.00", "currency": "USD"},
            "basic": {"price": "10.00", "currency": "USD"},
            "yen": {"price": "3000", "currency": "JPY"},
        },
    }


def test_only_the_sales_token_may_verify(daemon):
    quoted = ticket(sheet_of(daemon))
    assert [verify(daemon, quoted, token=token).status for token in (TOKEN, "", SALES_TOKEN)] == [401, 401, 200]
    request = pb.VerifyTicketRequest(campaign="pro-plan", ticket=quoted.encode())
    assert refusal(daemon.stub.VerifyTicket, request, metadata=bearer(TOKEN)).code() == Code.UNAUTHENTICATED


def test_a_bad_ticket_gets_400_and_the_reason(daemon):
    good = ticket(sheet_of(daemon))
    for text, reason in {
        None: "a ticket is text",
        "é" * 5000: "a ticket is text",
        good.encode()[:-2]: "damaged",
        replace(good, price=1).encode(): "did not offer",
        replace(good, sheet_version=2**62).encode(): "no sheet",
        replace(good, campaign="plans").encode(): "not for campaign",
    }.items():
        reply = post(daemon, "VerifyTicket", campaign="pro-plan", ticket=text)
        assert (reply.status, reply.json["code"]) == (400, "invalid_argument") and reason in reply.json["message"]
    assert verify(daemon, replace(good, campaign="nobody's")).status == 404


def test_hidden_sales_are_refused(daemon):
    sheet = sheet_of(daemon, "hidden")
    reply = verify(daemon, Ticket("hidden", sheet.version, sheet.fallback_price))
    assert (reply.status, reply.json["code"]) == (400, "failed_precondition")


def test_a_ticket_outlasts_a_pause_but_not_a_revocation(daemon):
    quoted = ticket(first := sheet_of(daemon, "revoked"))
    assert run("pause", daemon.path, "revoked").exit_code == 0
    until(lambda: sheet_of(daemon, "revoked").version > first.version)
    assert verify(daemon, quoted).status == 200
    assert run("pause", daemon.path, "revoked", "--revoke").exit_code == 0
    until(lambda: sheet_of(daemon, "revoked").revoked_before)
    assert "revoked" in verify(daemon, quoted).json["message"]
    newest = sheet_of(daemon, "revoked")
    assert verify(daemon, Ticket("revoked", newest.version, newest.fallback_price)).status == 200


def test_a_ticket_outlasts_a_phase_with_the_other_kind_of_sales(serve):
    daemon = serve(known_campaign(phase=1), web=web())
    quoted = ticket(daemon.sheet())
    assert daemon.record(quoted, "1").fate == pb.FATE_COUNTED
    edit(daemon.path, 'sales = "known"', 'sales = "hidden"')
    edit(daemon.path, "phase = 1", "phase = 2")
    assert daemon.reload()["message"] == "reloaded" and daemon.sheet().sales is Sales.HIDDEN
    assert verify(daemon, quoted).status == 200


def test_a_ticket_expires_with_its_sheet(daemon):
    sheet = sheet_of(daemon, "brief")
    time.sleep(max(0, sheet.valid_until + sheet.window_seconds - time.time()))
    reply = verify(daemon, ticket(sheet))
    assert reply.status == 400 and "expired" in reply.json["message"]


def test_a_mistake_in_a_sale_gets_400_and_records_nothing(daemon):
    def record(**fields):
        return post(daemon, "RecordSale", campaign="plans", ticket=quoted.encode(), order="1", **fields)

    quoted = ticket(sheet_of(daemon, "plans"))
    for fields, reason in (
        ({"items": {"gold": 1}}, "no item 'gold'"),
        ({"amount": "-1"}, "the amount is '-1'"),
        ({"amount": 29.5}, "amount"),
        ({"amount": "9", "currency": "EUR"}, "'EUR' had no rate"),
    ):
        reply = record(**fields)
        assert (reply.status, reply.json["code"]) == (400, "invalid_argument") and reason in reply.json["message"]
    now = int(time.time())
    fates = [record(items={"pro": 2}, amount="54.98", **{key: now}).json["receipt"] for key in ("paid_at", "paidAt")]
    assert fates == [{"fate": "FATE_COUNTED"}, {"fate": "FATE_DUPLICATE"}]


def test_verifying_stores_and_logs_nothing(serve):
    def traces():
        with closing(sqlite3.connect(daemon.path.with_name("veilprice.db"))) as store:
            return list(store.iterdump()), daemon.log()

    daemon = serve(known_campaign(), web=web(), log_level='"debug"')
    quoted = ticket(daemon.sheet())
    assert verify(daemon, quoted).status == 200
    before = traces()
    assert [verify(daemon, each).status for each in (ticket(daemon.sheet()), replace(quoted, price=1))] == [200, 400]
    assert traces() == before
