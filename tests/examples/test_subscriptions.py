"""What the React and Express example does beyond selling: subscribers, Stripe's Prices and failures, and staff."""

import base64
import http.cookiejar
import json
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

from tests.browser import needs_browser, needs_firefox
from tests.daemons import status
from tests.examples.shops import LIST_PRICE, STAFF_PASSWORD, SUBSCRIPTIONS
from tests.web import node

pytestmark = [needs_browser, needs_firefox, pytest.mark.slow, pytest.mark.xdist_group("examples")]

ORDER = {"plan": "pro", "shown": {"price": "29.00", "currency": "USD"}}


def totals(world):
    now = status(world.daemon.path, "plans")
    return now["reports"], now["buyers"], Decimal(str(now["revenue"]))


class Account:
    """Calls the back end as the page does."""

    def __init__(self, site):
        cookies = urllib.request.HTTPCookieProcessor(http.cookiejar.CookieJar())
        self._opener, self._url = urllib.request.build_opener(urllib.request.ProxyHandler({}), cookies), site.url
        self._opener.open(f"{self._url}/api/account", timeout=60).close()

    def order(self, body):
        request = urllib.request.Request(f"{self._url}/api/checkout", json.dumps(body).encode())
        request.add_header("Content-Type", "application/json")
        try:
            with self._opener.open(request, timeout=60) as reply:
                return reply.status, json.load(reply)
        except urllib.error.HTTPError as refusal:
            return refusal.code, None


def test_a_subscriber_keeps_their_price_and_their_renewal_counts_without_a_second_buyer(world, browsers, visit):
    reports, buyers, revenue = totals(world)
    shopper = visit(world.express, browsers[0])
    shopper.consent()
    paid = shopper.finish()
    world.stripe.bill(list(world.stripe.objects["subscriptions"].values())[-1])
    assert totals(world) == (reports + 1, buyers + 1, revenue + 2 * paid)

    requests = []
    shopper.page.on("request", lambda request: requests.append(request.url))
    shopper.page.reload()
    assert f"${paid:.2f} a month" in shopper.page.inner_text("#subscription")
    assert not any(url.startswith(world.daemon.web_url) for url in requests)


def test_a_visitor_who_says_no_sends_only_their_order(world, browsers, visit):
    shopper, before = visit(world.express, browsers[1]), totals(world)
    shopper.page.click("#refuse")
    shopper.page.wait_for_selector("#ask")
    assert (shopper.finish(), len(shopper.sent), totals(world)) == (LIST_PRICE, 1, before)


@pytest.mark.parametrize("browser", [0, 1], ids=["chromium", "firefox"])
def test_back_from_stripe_leaves_one_payment_page_open_at_the_price_last_shown(world, browsers, visit, browser):
    shopper, before = visit(world.express, browsers[browser]), len(world.stripe.sessions)
    for _ in range(2):
        assert (shopper.price(), shopper.press()) == (LIST_PRICE, None)
        shopper.go_back()
    shopper.consent()
    shopper.finish()
    assert [session["status"] for session in world.stripe.sessions[before:]] == ["expired", "complete"]


def test_two_presses_at_once_make_one_session_and_accounts_share_a_price(world):
    before, account = len(world.stripe.sessions), Account(world.express)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(account.order, [ORDER] * 2)
    assert (first[0], second) == (200, first)
    assert Account(world.express).order(ORDER)[0] == 200
    ours, theirs = (session["line_items"]["0"]["price"] for session in world.stripe.sessions[before:])
    assert (theirs, world.stripe.objects["prices"][ours]["lookup_key"]) == (ours, "pro-usd-2900")


def test_an_order_that_the_page_did_not_show_starts_no_payment(world):
    before, account = len(world.stripe.sessions), Account(world.express)
    changes = [{"plan": "constructor"}, {"shown": None}, {"shown": {"price": "1", "currency": "USD"}}, {"ticket": "x"}]
    assert [account.order(ORDER | change)[0] for change in changes] == [400, 409, 409, 409]
    assert len(world.stripe.sessions) == before


def test_the_shopper_is_told_when_stripe_refuses_or_hangs_and_can_try_again(world, browsers, visit):
    shopper, stripe, key = visit(world.express, browsers[0]), world.stripe, world.stripe.key
    try:
        stripe.key = "another"
        assert "nothing was charged" in shopper.press()
        stripe.key = key
        stripe.answering.clear()
        assert "nothing was charged" in shopper.press()
    finally:
        stripe.key = key
        stripe.answering.set()
    assert shopper.finish() == LIST_PRICE


def test_each_currency_reaches_stripe_in_its_minor_unit(world):
    script = """
      import { minorUnits } from "./server/billing.js";
      const offers = [["19.99", "CAD"], ["3700", "JPY"], ["3700", "ISK"], ["9.250", "KWD"]];
      console.log(JSON.stringify(offers.map(([price, currency]) => minorUnits({ price, currency }))));"""
    printed = node.run("node", "--input-type=module", cwd=SUBSCRIPTIONS, stdin=script)
    assert json.loads(printed) == [1999, 3700, 370_000, 9250]


def test_staff_preview_every_level_and_are_not_counted(world, browsers, visit):
    shopper, before = visit(world.express, browsers[0]), totals(world)
    log_in = "(authorization) => fetch('/staff', { headers: { authorization } }).then((reply) => reply.status)"
    assert shopper.context.request.get(world.express.url + "/staff").status == 401
    assert (
        shopper.page.evaluate(log_in, "Basic " + base64.b64encode(f"staff:{STAFF_PASSWORD}".encode()).decode()) == 200
    )
    shopper.page.reload()
    shown = []
    for level in range(5):
        shopper.page.select_option("#level", index=level)
        shown.append(shopper.page.inner_text("#pro .price"))
    assert shown == ["$23.00", "$26.00", "$29.00", "$32.00", "$35.00"]
    assert (shopper.page.is_disabled("#pro button"), shopper.sent, totals(world)) == (True, [], before)
