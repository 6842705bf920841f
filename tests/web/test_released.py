"""The last release's client and daemon, each beside today's other side, and what each client leaves in storage."""

import json
import time
from pathlib import Path

import pytest

from tests import released
from tests.browser import needs_browser
from tests.daemon.support import known_campaign, settings, web
from tests.daemons import SALES_TOKEN, Daemon, status, until
from tests.web.sheets import CAMPAIGN, DAY, listed
from tests.web.tabs import FAR
from veilprice import Checkout

pytestmark = [needs_browser, pytest.mark.slow, pytest.mark.xdist_group("web")]

COMMIT = "65e38f0"


@pytest.fixture
def old_page(site):
    """The path of a page that loads the released client."""
    sdk = released.environment(COMMIT)["PYTHONPATH"].partition(":")[0]
    site.scripts["/old/veilprice.js"] = Path(sdk, "web/dist/veilprice.js").read_bytes()
    site.scripts["/old/page.js"] = site.scripts["/page.js"]
    return "/old/"


@pytest.mark.parametrize("released_side", ["client", "daemon"])
def test_a_quote_is_reported_and_bought(open_tab, old_page, site, tmp_path, released_side):
    path = settings(tmp_path, known_campaign(), web=web(site.url))
    page, environment = (old_page, None) if released_side == "client" else ("/", released.environment(COMMIT))
    with Daemon(path, environment) as daemon:
        quote = open_tab(page, url=daemon.web_url).quote()
        assert ("items" in quote) == (released_side == "daemon")
        until(lambda: status(path)["reports"] == 1)
        with Checkout(daemon.address, campaign=CAMPAIGN, insecure=True, sales_token=SALES_TOKEN) as checkout:
            assert str(checkout.verify_ticket(quote["ticket"]).price) == quote["price"]
            assert checkout.record_sale(quote["ticket"], order=1)


def test_todays_client_takes_over_a_released_ones_quote_and_budget(open_tab, old_page):
    quote = open_tab(old_page).quote()
    tab = open_tab(consent=True, totalEpsilon=5, overallEpsilon=3)
    assert tab.quote(FAR) == quote | {"items": {CAMPAIGN: {"price": "19.00", "currency": "USD"}}}
    assert (tab.posts, tab.run("client.budgetLeft()")) == (0, 2)


def test_a_released_client_refuses_a_private_list_but_can_store_a_withdrawal(open_tab, old_page, aggregator):
    aggregator.sheet = listed(price_epsilon=3)
    old, new = open_tab(old_page, fallbackPrice="29.00"), open_tab(maxPriceEpsilon=3)
    assert old.quote()["ticket"] is None
    assert new.quote()["reported"]
    assert old.run("client.withdrawConsent()")
    assert (new.quote()["reported"], new.run("client.budgetLeft()")) == (False, 0)


@pytest.mark.parametrize("name", ["1", "1-private-list"])
def test_a_stored_sample_keeps_its_quote_consent_and_budget(open_tab, aggregator, name):
    sample = (Path(__file__).with_name("samples") / f"{name}.json").read_text(encoding="utf-8")
    state, tab = json.loads(sample), open_tab(consent=None, totalEpsilon=5)
    visit, aggregator.reply = state["visits"][0], (503, b"")
    tab.store(sample.replace("https://prices.example", aggregator.url))
    tab.set_clock((visit["endsAt"] - 600 - time.time()) / DAY)
    quote = tab.quote(FAR)
    assert (quote["price"], quote["ticket"], quote["reported"]) == (visit["price"].strip(), visit["ticket"], True)
    assert len(quote["items"]) == len(visit.get("items", [CAMPAIGN]))
    assert (tab.run("client.budgetLeft()"), tab.posts) == (5 - int(state["account"]["spent"]) / 10**20, 0)
