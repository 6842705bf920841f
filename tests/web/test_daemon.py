"""The built client in Chromium, against the real daemon's web listener on another origin."""

import re
from pathlib import Path

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.json_format import MessageToDict, ParseDict

from tests.browser import needs_browser
from tests.daemon.support import TOKEN, known_campaign, settings, web
from tests.daemons import SALES_TOKEN, Daemon, report, spare_port, status, ticket, until
from tests.web import node
from tests.web.servers import Site
from tests.web.sheets import CAMPAIGN
from tests.web.tabs import FAR, NEAR, Tab
from veilprice import Checkout
from veilprice.protocol import signing
from veilprice.protocol.tickets import Ticket
from veilprice.v1 import aggregator_pb2 as pb

pytestmark = [needs_browser, pytest.mark.slow, pytest.mark.xdist_group("web")]

PLANS = known_campaign(price='{ levels = [19, 24, 29, 35], start = 29, currency = "USD" }', control_percent=10)


@pytest.fixture(scope="module")
def daemon(site, tmp_path_factory):
    with Daemon(settings(tmp_path_factory.mktemp("daemon"), PLANS, web=web(site.url))) as daemon:
        yield daemon


@pytest.fixture
def counted(daemon):
    """How many reports the daemon has counted since the test began."""
    before = status(daemon.path)["reports"]
    return lambda: status(daemon.path)["reports"] - before


def test_a_reload_gets_the_same_quote_and_its_ticket_buys(open_tab, daemon, counted):
    tab = open_tab(url=daemon.web_url, totalEpsilon=5)
    quote = tab.quote()
    assert tab.reload().quote(FAR) == quote
    assert (tab.posts, tab.run("client.budgetLeft()"), until(counted)) == (0, 4, 1)
    sales = status(daemon.path)["sales"]
    with Checkout(daemon.address, campaign=CAMPAIGN, insecure=True, sales_token=SALES_TOKEN) as checkout:
        assert str(checkout.verify_ticket(quote["ticket"]).price) == quote["price"]
        assert checkout.record_sale(quote["ticket"], order="from a browser")
    assert (status(daemon.path)["sales"], counted()) == (sales + 1, 1)


def test_the_manuals_sample_sells_a_list_at_private_prices_once_the_visitor_agrees(context, site, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "browser.md").read_text(encoding="utf-8")
    shop = known_campaign(
        "plans",
        price='{ percent = [-20, 0, 20], currency = "USD" }',
        items="{ basic = { price = 9 }, pro = { price = 29 } }",
        features='{ seats = { min = 1, max = 50, edges = [3] }, use = { values = ["personal", "work"] } }',
        price_epsilon=3,
    )
    with Daemon(settings(tmp_path, shop, web=web(site.url))) as daemon:
        sample = re.search(r"```js\n(.*?)```", manual, re.S)[1].replace("https://prices.example", daemon.web_url)
        site.scripts["/sample.js"] = sample.replace('"plans"', '"plans", sheetTimeoutSeconds: 60').encode()
        tab = Tab(context, site.url, url=daemon.web_url)
        buttons = "".join(f"<input type=button name={name}>" for name in ("buy", "agree", "refuse"))
        tab.page.set_content(
            f"<form><output name=price></output><output name=notice></output><input name=ticket>{buttons}"
        )
        tab.run("import('./sample.js').then(() => null)")
        with Checkout(daemon.address, campaign="plans", insecure=True, sales_token=SALES_TOKEN) as checkout:
            for button, reported in ("agree", True), ("refuse", False):
                tab.page.click(f"[name={button}]")
                tab.page.wait_for_selector("[name=buy]:enabled")
                ticket = tab.page.input_value("[name=ticket]")
                assert tab.page.inner_text("[name=price]") == f"{checkout.verify_ticket(ticket).items['pro'].price} USD"
                assert checkout.record_sale(ticket, order=button, items={"pro": 1}) == reported


def test_tabs_that_quote_at_once_share_one_quote_and_one_report(open_tab, daemon, counted):
    tabs = [open_tab(url=daemon.web_url, totalEpsilon=20) for _ in range(3)]
    for visits in range(1, 6):
        for tab in tabs:
            tab.run(
                """(features) => {
                  const go = new Promise((resolve) => (new BroadcastChannel("go").onmessage = resolve));
                  globalThis.tickets = Promise.all([1, 2].map(() => go.then(() => client.quote(features))));
                }""",
                NEAR,
            )
        tabs[0].run("new BroadcastChannel('go').postMessage('')")
        assert len({quote["ticket"] for tab in tabs for quote in tab.run("tickets")}) == 1
        assert sum(tab.posts for tab in tabs) == visits
        assert tabs[0].run("client.budgetLeft()") == 20 - visits
        tabs[0].run("client.forget()")
    until(lambda: counted() == 5)


def test_a_tab_closed_at_the_sight_of_its_price_still_reports(open_tab, daemon, counted):
    tab = open_tab(url=daemon.web_url)
    tab.quote()
    tab.page.close()
    assert until(counted) == 1


def test_so_does_one_whose_token_needs_a_preflight(open_tab, site, tmp_path):
    apps = f'{{ shop = {{ token = "{TOKEN}" }} }}'
    with Daemon(settings(tmp_path, PLANS, web=web(site.url), apps=apps)) as daemon:
        tab = open_tab(url=daemon.web_url, fallbackPrice="29.00")
        assert tab.quote()["ticket"] is None
        assert "unauthenticated" in tab.warnings
        tab.reload(token=TOKEN).quote()
        tab.page.close()
        assert until(lambda: status(daemon.path)["reports"]) == 1


@pytest.mark.parametrize(
    "block",
    [
        "for (const name of ['indexedDB', 'localStorage']) "
        "Object.defineProperty(window, name, { get() { throw new DOMException('denied', 'SecurityError') } })",
        "IDBObjectStore.prototype.put = () => { throw new DOMException('full', 'QuotaExceededError') }",
        "const put = IDBObjectStore.prototype.put; IDBObjectStore.prototype.put = function (...inputs) "
        "{ return Object.assign(put.apply(this, inputs), { onsuccess: () => this.transaction.abort() }) }",
        "delete Navigator.prototype.locks",
    ],
    ids=["denied", "full", "a failed commit", "no locks"],
)
def test_with_storage_blocked_there_is_a_price_and_no_report(open_tab, context, daemon, block):
    context.add_init_script(block)
    tab = open_tab(url=daemon.web_url)
    quote = tab.quote()
    assert (quote["price"], quote["personalised"], quote["reported"], tab.posts) == ("29.00", False, False, 0)
    assert Ticket.decode(quote["ticket"], CAMPAIGN).report is None
    assert "storage cannot be used" in tab.warnings


def test_it_runs_under_a_strict_content_security_policy(open_tab, daemon, counted):
    tab = open_tab(f"/strict?{daemon.web_url}", url=daemon.web_url)
    assert tab.quote()["reported"]
    assert until(counted) == 1
    assert [line for line in tab.console if "favicon" not in line] == []
    assert open_tab("/strict?'none'", url=daemon.web_url, fallbackPrice="9", consent=False).quote()["price"] == "9"


def test_with_the_daemon_down_the_page_gets_its_fallback_price(open_tab):
    tab = open_tab(url=f"http://127.0.0.1:{spare_port()}", fallbackPrice="29.00", fallbackCurrency="USD")
    quote = tab.quote()
    assert (quote["price"], quote["currency"], quote["ticket"], tab.stored) == ("29.00", "USD", None, None)


def test_an_origin_that_is_not_listed_gets_no_sheet_and_is_told_where_to_look(context, daemon):
    with Site() as stranger:
        tab = Tab(context, stranger.url, url=daemon.web_url, fallbackPrice="9")
        assert tab.quote()["price"] == "9"
        assert "server.web.origins" in tab.warnings


@pytest.mark.parametrize("binary", [False, True], ids=["json", "binary"])
def test_connect_web_makes_every_call(open_tab, site, daemon, counted, binary):
    source = Path(__file__).with_name("connect.js").read_text(encoding="utf-8")
    site.scripts["/connect.js"] = node.bundled(source).encode()
    files, tab = FileDescriptorSet(), open_tab()
    pb.DESCRIPTOR.CopyToProto(files.file.add())
    for message in files.file[0].message_type:  # Python's generated code leaves out the names in JSON.
        for field in message.field:
            field.json_name = pb.DESCRIPTOR.message_types_by_name[message.name].fields_by_name[field.name].json_name

    def call(method, request, token=None, **transport):
        inputs = {
            "descriptors": list(files.SerializeToString()),
            "transport": {"baseUrl": daemon.web_url, "useBinaryFormat": binary, **transport},
            "method": method,
            "request": request,
            "headers": {"authorization": f"Bearer {token}"} if token else {},
        }
        return tab.run("async (inputs) => (await import('./connect.js')).call(inputs)", inputs)

    for verb, get in (("POST", False), ("GET", True)):
        with tab.page.expect_request(lambda request: "GetPriceSheet" in request.url) as sent:
            reply = call("getPriceSheet", {"campaign": CAMPAIGN}, useHttpGet=get)
        assert sent.value.method == verb
        sheet = signing.verify(ParseDict(reply, pb.GetPriceSheetResponse()).sheet)
        assert sheet == daemon.sheet(version=sheet.version)
    assert call("getPriceSheet", {"campaign": "another"}) == {"code": "NotFound"}
    assert call("listPriceSheets", {"campaign": CAMPAIGN})["sheets"]

    reports = {"reports": [MessageToDict(report(sheet))]}
    fates = [call("submitReports", reports)["receipts"][0]["fate"] for _ in range(2)]
    assert (fates, counted()) == (["FATE_COUNTED", "FATE_DUPLICATE"], 1)

    sale = {"campaign": CAMPAIGN, "ticket": ticket(sheet).encode(), "order": f"binary {binary}", "sold": 1}
    assert call("recordSale", sale) == call("recordSale", sale, TOKEN) == {"code": "Unauthenticated"}
    assert call("recordSale", sale, SALES_TOKEN)["receipt"]["fate"] == "FATE_COUNTED"
