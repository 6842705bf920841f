"""`veilprice/server` in Node, against the real daemon."""

from dataclasses import replace
from decimal import Decimal

import pytest

from tests import released
from tests.daemon.support import known_campaign, settings, web
from tests.daemons import SALES_TOKEN, Daemon, spare_port, ticket
from tests.web import node
from tests.web.node import ScriptError
from tests.web.servers import Server
from tests.web.sheets import CAMPAIGN
from veilprice_aggregator.store import open_store

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("web")]

LIST = known_campaign(
    price='{ percent = [-10, 0, 10], currency = "USD", rates = { EUR = 2 } }',
    items='{ pro = { levels = [27, 30, 33] }, 10 = { levels = [9, 10, 11], currency = "EUR" }, '
    "__proto__ = { levels = [1, 2, 3] } }",
)
START = {
    "price": "30.00",
    "currency": "USD",
    "items": {
        "pro": {"price": "30.00", "currency": "USD"},
        "10": {"price": "10.00", "currency": "EUR"},
        "__proto__": {"price": "2.00", "currency": "USD"},
    },
}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(settings(tmp_path_factory.mktemp("daemon"), LIST, web=web("https://shop.example"))) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def script():
    with node.script("checkout.js") as call:
        yield call


@pytest.fixture
def start(daemon):
    """A reported visit's ticket, at the list price."""
    sheet = daemon.sheet()
    return replace(ticket(sheet), price=sheet.fallback_price)


@pytest.fixture
def run(script, daemon, start):
    def run(code, ticket=start, **options):
        defaults = {"url": daemon.web_url, "campaign": CAMPAIGN, "salesToken": SALES_TOKEN + "\n", "timeoutSeconds": 60}
        return script("run", defaults | options, ticket.encode(), code)

    return run


@pytest.fixture
def earned(daemon):
    def revenue():
        with open_store(daemon.path.with_name("veilprice.db")) as store:
            return sum((phase.control + phase.others).revenue for phase in store.phases(CAMPAIGN))

    before = revenue()
    return lambda: revenue() - before


def test_a_ticket_gives_each_items_price_under_its_plain_name(run):
    assert run("checkout.verifyTicket(ticket)") == START
    assert run("checkout.verifyTicket(ticket).then(({ items }) => 'constructor' in items)") is False


def test_the_levels_can_be_previewed(run):
    low, start, high = run("checkout.levels()")
    assert (low["percent"], start, high["items"]["10"]["price"]) == (-10, START | {"percent": 0}, "11.00")


def test_a_bad_ticket_of_any_type_is_a_price_error_and_records_nothing(run, start):
    for bad in ("null", "undefined", "''", "[ticket]", "ticket.slice(1)", "ticket.repeat(1e5)"):
        with pytest.raises(ScriptError, match="PriceError"):
            run(f"checkout.verifyTicket({bad})")
        assert run(f"checkout.recordSale({bad}, {{ order: 1 }})") is False
    with pytest.raises(ScriptError, match="PriceError"):
        run("checkout.verifyTicket(ticket)", replace(start, price=1))
    assert run("checkout.verifyTicket(null).catch((error) => error instanceof VeilpriceError)")


def test_sales_refunds_and_cancellations_add_up_and_repeats_count_once(run, earned):
    for code, total in [
        ("recordSale(ticket, { order: 1 })", "30"),
        ("recordSale(ticket, { order: '1' })", "30"),
        ("recordSale(ticket, { order: 2n, items: new Map([['__proto__', 2], ['10', 1]]) })", "54"),
        ("recordSale(ticket, { order: 3, items: { pro: 1 }, amount: '5.25', currency: 'EUR' })", "64.5"),
        ("recordSale(ticket, { order: 4, amount: '0.50', paidAt: new Date() })", "65"),
        ("recordRefund(ticket, { order: 1, amount: '4.00', refund: 're_1' })", "61"),
        ("recordRefund(ticket, { order: 1, amount: '4.00', refund: 're_1' })", "61"),
        ("cancelRefund(ticket, { order: 1, refund: 're_1' })", "65"),
        ("recordRefund(ticket, { order: 1, amount: '3' })", "62"),
        ("recordRefund(ticket, { order: 2 })", "38"),
        ("recordRefund(ticket, { order: 4, refund: 'dp_1' })", "37.5"),
    ]:
        assert (run(f"checkout.{code}"), earned()) == (True, Decimal(total)), code


def test_a_mistake_in_a_call_is_named_and_nothing_is_recorded(run, earned):
    for options, named in [
        ("order: 9, items: { pro: 1, gold: 1 }", "gold"),
        ("order: 9, amount: '1', currency: 'GBP'", "GBP"),
        *((f"order: 9, amount: {amount}", "amount") for amount in ("'-1'", "NaN", "Infinity", "null", "0.1 + 0.2")),
        *((f"order: 9, items: {items}", "items") for items in ("{}", "{ pro: NaN }", "'pro'", "['pro']")),
        ("order: 9, items: { pro: 1 }, quantity: 1", "quantity"),
        ("order: 9, paidAt: Date.now()", "paidAt"),
        ("order: 9, ammount: '1'", "ammount"),
        *((f"order: {order}", "order") for order in ("undefined", "''", "1.5", "{}")),
    ]:
        with pytest.raises(ScriptError, match=f"ArgumentError.*{named}"):
            run(f"checkout.recordSale(ticket, {{ {options} }})")
    assert earned() == 0


def test_a_mistake_in_the_options_is_named(run):
    for options, named in [
        ({"salesToken": "another-token-0123456789"}, "salesToken"),
        ({"salesToken": None}, "salesToken"),
        ({"campaign": "another"}, "campaign"),
        ({"url": "/prices"}, "url"),
        ({"url": "http://prices.example"}, "url"),
    ]:
        with pytest.raises(ScriptError, match=f"ArgumentError.*{named}"):
            run("checkout.verifyTicket(ticket)", **options)
    assert run("checkout instanceof Checkout", url="http://prices.example", insecure=True)


class Proxy(Server):
    def answer(self, request):
        return *self.reply, b"<html>"


def test_an_outage_is_unavailable_and_an_order_without_a_report_makes_no_call(run, start):
    with Proxy() as proxy:
        assert run("checkout.recordSale(ticket, { order: 1 })", replace(start, report=None), url=proxy.url) is False
        with pytest.raises(ScriptError, match="AbortError"):
            run("checkout.verifyTicket(ticket, { signal: AbortSignal.abort() })", url=proxy.url)
        assert proxy.requests == []
        for proxy.reply in [(502, {}), (200, {}), (307, {"Location": "/elsewhere"})]:
            for code in ("verifyTicket(ticket)", "recordSale(ticket, { order: 1 })"):
                with pytest.raises(ScriptError, match="UnavailableError"):
                    run(f"checkout.{code}", url=proxy.url)
        assert len(proxy.requests) == 6
    with pytest.raises(ScriptError, match=r"UnavailableError.*ECONNREFUSED"):
        run("checkout.verifyTicket(ticket)", url=f"http://127.0.0.1:{spare_port()}")


def test_the_released_daemon_takes_a_plain_sale_and_is_never_sent_money_that_it_would_skip(run, tmp_path):
    path = settings(tmp_path, known_campaign(), web=web("https://shop.example"))
    with Daemon(path, released.environment(released.COMMITS[-1])) as old:
        sold = ticket(old.sheet())
        assert run("checkout.recordSale(ticket, { order: 1 })", sold, url=old.web_url)
        with pytest.raises(ScriptError, match="upgrade the daemon"):
            run("checkout.recordRefund(ticket, { order: 1, amount: '3' })", sold, url=old.web_url)
