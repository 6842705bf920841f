"""What the built client lets a hostile aggregator or seller learn, beyond one report."""

import json
import select
import socket
import threading

import pytest

from tests.browser import needs_browser, needs_firefox
from tests.web.servers import Aggregator
from tests.web.sheets import current, listed
from tests.web.tabs import FAR, NEAR, in_both_browsers

pytestmark = [needs_browser, pytest.mark.slow, pytest.mark.xdist_group("web")]


def test_asking_again_reads_features_only_while_the_budget_pays_for_it(open_tab, aggregator):
    tab, asked = open_tab(maxPriceEpsilon=3, totalEpsilon=7), []
    for version in range(7, 11):
        aggregator.sheet = listed(price_epsilon=3, version=version, revoked_before=version)
        quote = tab.quote()
        asked.append((quote["price"], bool(tab.read), quote["reported"], tab.run("client.budgetLeft()")))
        tab.run("client.discard()")
    assert [each[1:] for each in asked] == [(True, True, 3), (True, False, 0), (False, False, 0), (False, False, 0)]
    assert len({each[0] for each in asked[1:]}) == tab.posts == 1


def test_what_is_stored_for_a_private_list_has_one_size_and_a_withdrawal_erases_it(open_tab, aggregator):
    tab, aggregator.sheet = open_tab(maxPriceEpsilon=20), listed(price_epsilon=20)
    prices, sizes = set(), set()
    for features in NEAR, FAR, {}:
        tab.run("client.forget({ keepBudget: false })")
        prices.add(tab.quote(features)["price"])
        state = json.loads(tab.stored)
        sizes.add(len(json.dumps([state["last"], state["visits"][0] | {"endsAt": 0}])))
    assert ({"7.00", "11.00"} <= prices, len(sizes), tab.warnings) == (True, 1, "")
    tab.run("client.withdrawConsent()")
    assert set(json.loads(tab.stored)) == {"format", "consent", "account", "visits"}


def test_a_budget_that_no_visit_fits_is_named(open_tab, aggregator):
    tab, aggregator.sheet = open_tab(), listed(price_epsilon=3)
    assert (tab.quote()["price"], tab.read) == ("9.00", [])
    assert "check maxPriceEpsilon" in tab.warnings


@in_both_browsers
def test_the_overall_budget_is_exact_when_tabs_of_many_campaigns_quote_at_once(open_tab, aggregator):
    aggregator.sheet_for = lambda campaign: current(campaign=campaign, epsilon=0.1)
    tabs = open_tab(), open_tab()
    for number, tab in enumerate(tabs):
        tab.run(
            """([options, names]) => {
              const go = new Promise((resolve) => (new BroadcastChannel("go").onmessage = resolve));
              const ask = (campaign) => go.then(() => new veilprice.Client({ ...options, campaign }).quote());
              globalThis.quotes = Promise.all(names.map(ask));
            }""",
            [tab.options | {"overallEpsilon": 0.3}, [f"{number}-{each}" for each in range(4)]],
        )
    tabs[0].run("new BroadcastChannel('go').postMessage('')")
    assert sum(quote["reported"] for tab in tabs for quote in tab.run("quotes")) == sum(tab.posts for tab in tabs) == 3
    assert tabs[0].reload(overallEpsilon=0.35).run("client.budgetLeft()") == 0.05


def test_another_campaigns_damaged_state_refills_no_overall_budget(open_tab):
    open_tab().store("{")
    tab = open_tab(campaign="another", overallEpsilon=5)
    assert (tab.run("client.budgetLeft()"), tab.run("client.withdrawConsent()")) == (0, True)


class Holder(Aggregator):
    """Never ends its reply to a report, and notes when the browser hangs up."""

    def __init__(self, sent):
        super().__init__()
        self.sent, self.hung_up = sent, threading.Event()

    def answer(self, request):
        if request.method == "POST":
            request.connection.sendall(self.sent)
            select.select([request.connection], [], [], 120)
            if not request.connection.recv(1, socket.MSG_DONTWAIT):
                self.hung_up.set()
        return super().answer(request)


@in_both_browsers
def test_the_reports_call_ends_while_the_tab_stays_though_its_reply_never_does(open_tab):
    with Holder(b"HTTP/1.1 200 OK\r\nAccess-Control-Allow-Origin: *\r\nContent-Length: 9\r\n\r\n.") as holder:
        assert open_tab(url=holder.url).quote()["reported"]
        assert holder.hung_up.wait(60)


@needs_firefox
@pytest.mark.parametrize("engine", ["firefox"])
def test_so_does_one_whose_reply_never_begins(open_tab):
    # Chromium closes the connection 30 seconds after the client has hung up, which is too long for a test.
    with Holder(b"") as holder:
        assert open_tab(url=holder.url).quote()["reported"]
        assert holder.hung_up.wait(60)
