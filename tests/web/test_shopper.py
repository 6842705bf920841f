"""Whatever becomes of a shopper's ticket or page, they get a price that can be paid, and send nothing refused."""

import json
from urllib.parse import parse_qs

import pytest

from tests.browser import needs_browser
from tests.daemons import until
from tests.web.servers import Site
from tests.web.sheets import CAMPAIGN, KEY, VECTORS, current, listed
from tests.web.tabs import FAR, NEAR, Tab, in_both_browsers
from veilprice.protocol.tickets import Ticket

pytestmark = [needs_browser, pytest.mark.slow, pytest.mark.xdist_group("web")]

LIST = {"fallbackItems": {"pro": ["29.00", "USD"]}}


def has_report(ticket):
    return Ticket.decode(ticket, CAMPAIGN).report is not None


def follow(tab):
    """Makes the tab keep `shown` up to date, as the manual's sample does. It is null while Buy would be disabled."""
    tab.run(
        """async (features) => {
          globalThis.calls = 0;
          const show = async () => {
            globalThis.shown = null;
            globalThis.shown = await client.quote(features);
          };
          globalThis.unsubscribe = client.subscribe(() => (calls++, show()));
          await show();
        }""",
        NEAR,
    )
    return tab


def shown(tab, **fields):
    return until(lambda: (quote := tab.run("shown")) and fields.items() <= quote.items() and quote)


@in_both_browsers
def test_a_choice_in_one_tab_reaches_another_whose_daemon_is_slow(open_tab, aggregator):
    tab, banner = follow(open_tab(consent=None)), open_tab(consent=None)
    assert tab.run("client.storedConsent()") is None
    banner.run("client.giveConsent()")
    assert has_report(shown(tab, price="19.00")["ticket"])

    aggregator.held = {"GET"}
    banner.run("client.withdrawConsent()")
    until(lambda: not tab.run("shown?.reported"))
    aggregator.release.set()
    assert not has_report(shown(tab, price="29.00")["ticket"])
    assert tab.run("client.storedConsent()") is False

    banner.run("client.giveConsent()")
    shown(tab, personalised=True)
    assert tab.posts == 1


def test_a_withdrawal_that_cannot_be_stored_still_reaches_other_tabs_and_every_listener(open_tab):
    tab, banner = follow(open_tab()), open_tab()
    heard = banner.run("""async () => {
      IDBObjectStore.prototype.put = () => { throw new Error("full") };
      const heard = [];
      client.subscribe(() => { throw new Error("a listener's own fault") });
      client.subscribe(() => heard.push("kept"));
      client.subscribe(() => heard.push("ended"))();
      const storing = client.withdrawConsent();
      return [...heard, await storing];
    }""")
    assert heard == ["kept", False]
    shown(tab, price="29.00", reported=False)


@in_both_browsers
def test_a_withdrawal_during_a_slow_fetch_leaves_no_report(open_tab, aggregator):
    tab, aggregator.held = open_tab(), {"GET"}
    tab.run("(features) => { globalThis.asked = client.quote(features) }", NEAR)
    until(lambda: aggregator.requests)
    assert open_tab().run("client.withdrawConsent()")
    aggregator.release.set()
    assert (has_report(tab.run("asked")["ticket"]), tab.posts) == (False, 0)


def test_a_quote_that_a_withdrawal_overtakes_is_not_returned(open_tab):
    tab = open_tab()
    quote = tab.run("client.quote({ get distance() { client.withdrawConsent(); return 7 }, device: 'phone' })")
    assert (quote["price"], has_report(quote["ticket"]), tab.posts) == ("29.00", False, 0)


@in_both_browsers
def test_a_cached_page_drops_its_ticket_as_it_returns(open_tab, engine):
    tab = follow(open_tab())
    tab.run("addEventListener('pageshow', (event) => (globalThis.atReturn = { cached: event.persisted, shown }))")
    run = tab.run_across_the_cache(engine)
    run("void (location = '/elsewhere')")
    until(lambda: run("location.pathname + document.readyState") == "/elsewherecomplete")
    # Straight into storage: on hearing another tab, a browser may discard the cached page instead.
    open_tab().store(json.dumps({"format": 1, "consent": False, "visits": []}))
    tab.page.bring_to_front()
    run("history.back()")
    assert until(lambda: run("globalThis.atReturn")) == {"cached": True, "shown": None}
    assert not has_report(until(lambda: run("shown?.ticket")))


def test_an_expired_page_makes_no_call_until_the_shopper_is_back(open_tab, aggregator):
    tab = follow(open_tab(totalEpsilon=2))
    first, returned = shown(tab), "document.dispatchEvent(new Event('visibilitychange', { bubbles: true }))"
    tab.run(returned)
    tab.set_clock(1)
    assert (shown(tab), tab.run("fetches")) == (first, 1)
    tab.run(returned)
    assert shown(tab, reported=True)["ticket"] != first["ticket"]


@in_both_browsers
def test_a_discarded_ticket_never_returns_and_the_last_resort_is_the_list_price(open_tab, aggregator):
    aggregator.sheet = listed()
    tab, other = follow(open_tab(**LIST)), follow(open_tab(**LIST))
    assert shown(tab)["items"]["basic"] == {"price": "7.00", "currency": "USD"}
    assert tab.run("client.discard()")
    fresh = shown(other, price="9.00")["ticket"]
    assert (shown(tab, ticket=fresh)["reported"], has_report(fresh)) == (False, False)
    tab.run("client.discard()")
    assert shown(other, ticket=None)["items"] == {"pro": {"price": "29.00", "currency": "USD"}}
    assert tab.reload().quote()["ticket"] is None
    aggregator.sheet = listed(version=8)
    assert tab.quote()["ticket"] not in (None, fresh)


def test_a_page_that_made_no_quote_discards_the_stored_one_even_in_an_outage(open_tab, aggregator):
    tab = open_tab(**LIST)
    ticket = tab.quote()["ticket"]
    aggregator.reply = 503, b""
    assert tab.reload().quote()["ticket"] == ticket
    assert tab.reload().run("client.discard()")
    assert tab.reload().quote()["ticket"] is None


def test_discarding_an_old_ticket_spares_the_one_that_replaced_it(open_tab, aggregator):
    old, new = open_tab(), open_tab()
    old.quote()
    aggregator.sheet = current(version=8, revoked_before=8)
    quote = new.quote()
    old.run("client.discard()")
    assert new.quote() == quote


def test_without_consent_a_discard_stores_nothing_and_with_no_fallback_gives_the_start_with_no_ticket(open_tab):
    tab = open_tab(consent=None)
    tab.quote()
    tab.run("client.discard()")
    quote = tab.quote()
    assert (quote["price"], quote["ticket"], tab.stored) == ("29.00", None, None)


def test_tabs_do_not_keep_each_other_quoting_when_every_sheet_revokes_the_last(open_tab, aggregator):
    answer = aggregator.answer

    def revoke(request):
        aggregator.sheet = current(version=len(aggregator.requests), revoked_before=len(aggregator.requests))
        return answer(request)

    aggregator.answer = revoke
    tabs = follow(open_tab()), follow(open_tab())
    until(lambda: tabs[0].run("fetches") == 2)
    assert [(shown(tab)["price"], tab.run("fetches")) for tab in tabs] == [("29.00", 2), ("29.00", 1)]


@in_both_browsers
def test_a_form_carries_the_quote_to_another_origin_which_has_none_of_the_state(open_tab, context, aggregator):
    tab = open_tab()
    quote = tab.quote()
    with Site() as checkout:
        tab.run(
            """([action, ticket]) => {
              document.body.innerHTML = `<form method=post action="${action}"><input name=ticket value=${ticket}>`;
              setTimeout(() => document.forms[0].submit());
            }""",
            [checkout.url + "/pay", quote["ticket"]],
        )
        posted = until(lambda: checkout.requests)[0]
        assert parse_qs(posted.body.decode()) == {"ticket": [quote["ticket"]]}
        assert Tab(context, checkout.url, url=aggregator.url).run("client.budgetLeft()") == 1
    assert len(until(lambda: aggregator.reports)) == 1


def test_every_method_works_through_a_proxy_and_apart_from_its_client(open_tab):
    results = open_tab(**LIST).run(
        """async (features) => {
          const handler = { get: (...all) => wrap(Reflect.get(...all)) };
          const wrap = (value) => (value && typeof value === "object" ? new Proxy(value, handler) : value);
          const wrapped = wrap(client), { budgetLeft } = client;
          wrapped.subscribe(() => {})();
          const prices = [(await wrapped.quote(wrap(features))).price, wrapped.fallbackQuote().price];
          const names = ["hasConsent", "discard", "withdrawConsent", "giveConsent", "storedConsent", "forget"];
          return [prices, await budgetLeft(), await Promise.all(names.map((name) => wrapped[name]()))];
        }""",
        NEAR,
    )
    assert results == [["19.00", "29.00"], 0, [False, *[True] * 5]]


NEWER_FEATURES_REMOVED = """
delete AbortSignal.timeout; delete AbortSignal.any; delete AbortSignal.prototype.throwIfAborted;
delete AbortSignal.prototype.reason; delete globalThis.BroadcastChannel; delete globalThis.structuredClone;
delete Array.prototype.at; delete Array.prototype.findLast; delete Object.hasOwn; delete Promise.withResolvers;
"""


def test_it_works_without_the_newer_features_of_browsers(open_tab, context):
    context.add_init_script(NEWER_FEATURES_REMOVED)
    tab = follow(open_tab())
    shown(tab, reported=True)
    assert open_tab().run("client.withdrawConsent()")
    tab.run("document.dispatchEvent(new Event('visibilitychange', { bubbles: true }))")
    shown(tab, reported=False)


def test_without_web_locks_a_withdrawal_is_still_stored(open_tab, context):
    context.add_init_script(NEWER_FEATURES_REMOVED + "delete Navigator.prototype.locks")
    tab = open_tab()
    assert tab.run("client.withdrawConsent()")
    assert (json.loads(tab.stored)["consent"], tab.quote()["price"]) == (False, "29.00")


@in_both_browsers
def test_the_pages_own_work_does_not_count_as_delay(open_tab):
    # After a long script, every timer that was set is overdue. Later ones are stretched, so that load cannot matter.
    tab = open_tab(sheetTimeoutSeconds=3, **LIST)
    quote = tab.run(
        """async (features) => {
          const [set, timers] = [setTimeout, []];
          window.setTimeout = (run, ms, ...rest) => (timers.push(() => run(...rest)), set(run, 1000 * ms, ...rest));
          const asked = client.quote(features);
          while (!timers.length) await null;
          for (const overdue of timers.splice(0)) overdue();
          return asked;
        }""",
        NEAR,
    )
    assert quote["reported"]


def test_an_aborted_quote_rejects_with_the_reason_and_starts_no_visit(open_tab, aggregator):
    tab, aggregator.held = open_tab(), {"GET"}
    reasons = tab.run(
        """(features) => {
          const controller = new AbortController();
          const signals = [controller.signal, AbortSignal.abort("before")];
          const asked = signals.map((signal) => client.quote(features, { signal }));
          controller.abort("during");
          return Promise.all(asked.map((each) => each.catch((reason) => reason)));
        }""",
        NEAR,
    )
    aggregator.release.set()
    assert (reasons, tab.quote(FAR, signal=None)["price"], tab.posts) == (["during", "before"], "35.00", 1)


@in_both_browsers
def test_options_come_in_the_platforms_forms_and_names_stay_names(open_tab, site, aggregator):
    price_list = VECTORS["price_list"]["changes"]["price_list"]
    items = [
        item | {"name": name} for item, name in zip(price_list["items"], ["__proto__", "7", "toString"], strict=True)
    ]
    aggregator.sheet = listed(price_list=price_list | {"items": items})
    quotes = open_tab().run(
        """async ([options, key, features]) => {
          const bytes = new Uint8Array([0, ...key]).subarray(1);
          const quotes = [];
          for (const form of [
            { url: new URL(options.url), publicKey: bytes, features: new Set(["distance", "device"]) },
            { publicKey: bytes.slice().buffer, totalEpsilon: undefined },
            { publicKey: new Set([new DataView(bytes.buffer, 1)]) },
            { url: "/nowhere", fallbackItems: new Map([["__proto__", { price: "7.00", currency: "USD" }]]) },
            { url: "/nowhere", fallbackItems: JSON.parse('{ "__proto__": [7, "USD"] }') },
          ]) {
            const { price, items } = await new veilprice.Client({ ...options, ...form }).quote(features, null);
            quotes.push([price, items.__proto__.price, Object.keys(items).length, "constructor" in items]);
          }
          return quotes;
        }""",
        [
            {"url": aggregator.url, "campaign": CAMPAIGN, "maxEpsilon": 1, "consent": True, "sheetTimeoutSeconds": 60},
            list(KEY.public_key().public_bytes_raw()),
            NEAR,
        ],
    )
    assert quotes == [*[["7.00", "7.00", 3, False]] * 3, ["7.00", "7.00", 1, False], ["7", "7", 1, False]]
    assert any(request.path.startswith("/nowhere/veilprice.v1") for request in site.requests)
