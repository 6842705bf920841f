"""The built client in Chromium, against an aggregator that the tests control."""

import json
import time

import pytest
from playwright.sync_api import Error

from tests.browser import needs_browser
from tests.daemons import until
from tests.web.servers import Aggregator
from tests.web.sheets import CAMPAIGN, DAY, KEY, VECTORS, current, dates, hidden
from tests.web.tabs import FAR
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket

pytestmark = [needs_browser, pytest.mark.slow, pytest.mark.xdist_group("web")]

START = {"price": "29.00", "personalised": False, "control": False, "reported": False}


def has(quote, fields):
    return {name: quote[name] for name in fields} == fields


def checked_ticket(quote, aggregator):
    ticket = Ticket.decode(quote["ticket"], CAMPAIGN)
    ticket.check(Sheet.decode(aggregator.sheet))
    return ticket


def test_a_first_quote_costs_one_round_trip_and_its_ticket_holds_the_report(open_tab, aggregator):
    aggregator.held = {"POST"}
    tab = open_tab()
    quote = tab.quote()
    assert tab.posts == 1
    assert has(quote, {"price": "19.00", "currency": "USD", "personalised": True, "control": False, "reported": True})
    assert 0 < quote["expiresAt"] - time.time() <= 900
    assert until(lambda: aggregator.reports) == [checked_ticket(quote, aggregator).as_report()]
    assert [request.method for request in aggregator.requests] == ["GET", "POST"]


def test_no_request_names_the_browser_and_a_refused_report_is_not_sent_again(open_tab, aggregator):
    aggregator.report_status = 503
    tab = open_tab()
    tab.run("document.cookie = 'session=1'")
    tab.quote()
    until(lambda: aggregator.reports)
    tab.reload().quote()
    assert tab.posts == 0
    first, report, second = aggregator.requests
    assert first == second
    assert not {"cookie", "referer", "if-none-match", "if-modified-since"} & {*first.headers, *report.headers}


def test_without_consent_nothing_is_read_stored_or_reported(open_tab, aggregator):
    tab = open_tab()
    for options, quote_options in [({"consent": False}, {}), ({"consent": None}, {}), ({}, {"personalise": False})]:
        quote = tab.reload(**options).quote(**quote_options)
        assert has(quote, START)
        assert checked_ticket(quote, aggregator).report is None
        assert (tab.read, tab.posts, tab.stored, tab.run("localStorage.length")) == ([], 0, None, 0)


def test_a_choice_is_kept_and_a_withdrawal_erases_the_quote_but_refunds_nothing(open_tab):
    tab, other = open_tab(consent=None), open_tab()
    assert tab.run("client.giveConsent()")
    assert not tab.reload(consent=False).run("client.hasConsent()")
    ticket = tab.reload().quote()["ticket"]
    assert ticket in tab.stored
    assert has(tab.quote(personalise=False), START)

    assert tab.run("client.withdrawConsent()")
    assert ticket not in tab.stored
    assert has(other.quote(), START)
    assert other.run("client.forget()")
    assert not other.reload().run("client.hasConsent()")

    assert tab.run("client.giveConsent()")
    assert has(tab.quote(), {"price": "19.00", "reported": False})
    assert tab.run("client.forget({ keepBudget: false })")
    assert json.loads(tab.stored) == {"format": 1, "visits": []}


def test_a_quote_made_while_the_clock_was_years_ahead_does_not_stand_for_years(open_tab, aggregator):
    tab, aggregator.sheet = open_tab(), current(**dates(3650))
    tab.set_clock(3650)
    quote = tab.quote()
    aggregator.sheet = current()
    assert tab.reload().quote()["expiresAt"] < quote["expiresAt"] - 3000 * DAY


def test_two_environments_share_a_budget_but_no_quote(open_tab):
    with Aggregator() as staging:
        staging.sheet = current(currency="EUR")
        first = open_tab(url=staging.url, totalEpsilon=2)
        second = open_tab(totalEpsilon=2)
        quote = first.quote()
        assert has(second.quote(), {"currency": "USD", "reported": True})
        assert first.quote() == quote
        assert first.run("client.budgetLeft()") == 0


def test_a_quote_outlasts_a_new_sheet_a_pause_and_an_outage_but_not_a_revocation(open_tab, aggregator):
    tab = open_tab(totalEpsilon=2)
    quote = tab.quote()
    for aggregator.sheet in (current(version=8), current(version=9, paused=True), b"rubbish"):
        assert tab.quote(FAR) == quote

    aggregator.sheet = current(version=10, revoked_before=10, best_prices=[2400] * 6)
    repriced = tab.quote()
    assert has(repriced, {"price": "29.00", "reported": False, "expiresAt": quote["expiresAt"]})
    assert quote["ticket"] not in tab.stored
    assert (tab.quote(FAR), tab.posts, tab.run("client.budgetLeft()")) == (repriced, 1, 1)


def test_the_control_group_reads_no_feature(open_tab, aggregator):
    aggregator.sheet = current(control_per_million=990_000)
    tab = open_tab()
    quote = until(lambda: tab.run("client.forget({ keepBudget: false })") and (q := tab.quote())["control"] and q)
    assert has(quote, START | {"control": True, "reported": True})
    assert tab.read == []
    assert checked_ticket(quote, aggregator).report.arm == 1
    aggregator.sheet = current(version=8, revoked_before=8)
    assert (has(tab.quote(), START | {"control": True}), tab.read) == (True, [])


def test_an_invalid_feature_is_reported_like_any_other_and_logged_only_on_request(open_tab):
    tab, sizes = open_tab(), set()
    for features, price in [
        ("{ distance: 7n, device: 'phone' }", "19.00"),
        ("new Map([['distance', 25], ['device', 'desktop']])", "35.00"),
        ("new URLSearchParams('distance=25&device=desktop')", "35.00"),
        ("{ distance: NaN, device: 'phone' }", "29.00"),
        ("{ distance: [7], device: 'phone' }", "29.00"),
        ("{ distance: 7, get device() { throw new Error() } }", "29.00"),
        ("", "29.00"),
    ]:
        assert has(tab.run(f"client.quote({features})"), {"price": price, "reported": True})
        sizes.add(len(json.dumps(json.loads(tab.stored)["visits"][0] | {"endsAt": 0})))
        tab.run("client.forget({ keepBudget: false })")
    assert (tab.posts, len(sizes), tab.warnings) == (7, 1, "")
    tab.reload(logInvalidFeatures=True).quote({"distance": 7, "device": "watch"})
    assert '["device"]' in tab.warnings
    assert "watch" not in tab.warnings + tab.stored


def test_a_refused_sheet_gives_the_fallback_price_with_its_reason_before_any_feature_is_read(open_tab, aggregator):
    tab = open_tab(fallbackPrice="29.00", fallbackCurrency="EUR")
    for aggregator.sheet, options, reason in [
        (hidden(**dates()), {}, 'needs a campaign with sales = "known"'),
        (current(**dates(-8)), {}, "has expired"),
        (current(epsilon=1.5), {}, "above maxEpsilon"),
        (current(window_seconds=30 * DAY + 1), {}, "above maxWindowSeconds"),
        (current(), {"features": ["distance"]}, "not in features"),
        (current(), {"maxPrices": 3}, "above maxPrices"),
        (current(), {"publicKey": VECTORS["client"]["public_key"]}, "pinned key"),
    ]:
        assert has(tab.reload(**options).quote(), START | {"ticket": None, "currency": "EUR"})
        assert (tab.read, tab.posts) == ([], 0)
        assert reason in tab.warnings
    with pytest.raises(Error, match=r"SheetError.*above maxPrices"):
        tab.reload(fallbackPrice=None, maxPrices=3).quote()


def test_only_a_pinned_key_needs_ed25519(open_tab):
    key, break_ed25519 = KEY.public_key().public_bytes_raw().hex(), "() => { crypto.subtle.importKey = undefined }"
    tab = open_tab(consent=False, publicKey=key)
    assert tab.quote()["ticket"]
    tab.reload().run(break_ed25519)
    with pytest.raises(Error, match="cannot verify Ed25519"):
        tab.quote()
    tab.reload(publicKey=None).run(break_ed25519)
    assert tab.quote()["ticket"]


def test_a_slow_or_confused_aggregator_gives_the_fallback_price(open_tab, aggregator):
    tab = open_tab(fallbackPrice=29.5)
    for aggregator.reply, reason in [
        ((404, b'{"code":"not_found","message":"no such campaign"}'), "no such campaign"),
        ((200, b"<!doctype html><p>Sign in to this network"), "not a price sheet"),
        ((200, b""), "signatures is 0"),
        ((200, bytes(5 * 2**20)), "over 4 MiB"),
    ]:
        assert tab.quote()["price"] == "29.5"
        assert reason in tab.warnings
    aggregator.held = {"GET"}
    assert tab.reload(sheetTimeoutSeconds=0.2).quote()["price"] == "29.5"
    assert "timed out" in tab.warnings


def test_a_report_whose_preflight_is_answered_after_the_tab_has_closed_arrives(open_tab, aggregator):
    tab = open_tab(token="an-app-token")
    tab.quote(personalise=False)  # The browser remembers the sheet's preflight for a while.
    answer = aggregator.answer

    def hold_the_reports_preflight(request):
        if "SubmitReports" in request.path:
            aggregator.release.wait()
        return answer(request)

    aggregator.answer = hold_the_reports_preflight
    quote = tab.quote()
    tab.page.close()
    assert aggregator.reports == []
    aggregator.release.set()
    assert until(lambda: aggregator.reports) == [checked_ticket(quote, aggregator).as_report()]


def test_a_prerendered_page_waits_until_it_is_shown(open_tab, aggregator):
    # Chromium does not prerender while a debugger is attached, so the document only says that it does.
    tab = open_tab()
    tab.run("""() => {
      Object.defineProperty(document, "prerendering", { value: true });
      globalThis.waiting = client.quote({ distance: 7, device: "phone" });
    }""")
    open_tab(consent=False).quote()
    assert len(aggregator.requests) == 1
    assert tab.run("document.dispatchEvent(new Event('prerenderingchange')) && waiting")["reported"]


def test_a_page_back_from_the_cache_hears_that_its_quote_has_expired(open_tab, site, aggregator):
    tab = open_tab()
    tab.run(
        """(options) => {
          globalThis.events = [];
          globalThis.client = new veilprice.Client({ ...options, onExpired: () => events.push("expired") });
          addEventListener("pageshow", (event) => events.push(event.persisted && "restored"));
        }""",
        {"url": aggregator.url, "campaign": CAMPAIGN, "maxEpsilon": 1, "consent": True, "sheetTimeoutSeconds": 60},
    )
    tab.quote()
    evaluate = tab.run_across_the_cache("chromium")
    for days, events in [(0, ["restored"]), (1, ["restored", "expired", "restored"])]:
        evaluate(f"Date.now = () => new Date().getTime() + {days * DAY * 1000}; location = '/elsewhere'")
        until(lambda: evaluate("location.pathname + document.readyState") == "/elsewherecomplete")
        evaluate("history.back()")
        until(lambda events=events: evaluate("globalThis.events") == events)


def test_state_that_is_damaged_or_newer_is_left_alone_and_refills_nothing(open_tab):
    tab = open_tab()
    for text in [
        "{",
        "null",
        '{"format":2,"visits":[]}',
        '{"format":1,"account":{"spent":"-9","since":0},"visits":[]}',
    ]:
        tab.store(text)
        assert has(tab.quote(), START)
        assert not tab.run("client.giveConsent()")
        assert (tab.stored, tab.posts, tab.run("client.budgetLeft()")) == (text, 0, 0)


def test_without_indexeddb_the_state_is_in_local_storage(open_tab, context):
    context.add_init_script("delete globalThis.indexedDB")
    tab = open_tab()
    quote = tab.quote()
    assert quote["reported"]
    assert tab.reload().quote(FAR) == quote


def test_a_tab_that_never_lets_go_of_the_lock_delays_another_for_a_bounded_time(open_tab):
    hold = "(name) => new Promise((held) => navigator.locks.request(name, () => new Promise(() => held())))"
    open_tab().run(hold, f"veilprice:{CAMPAIGN}")
    tab = open_tab()
    tab.run("() => { const set = setTimeout; window.setTimeout = (run, ms, ...rest) => set(run, ms / 20, ...rest) }")
    assert has(tab.quote(), START)
    assert "did not answer in time" in tab.warnings


def test_a_wrong_argument_to_quote_is_named(open_tab):
    tab = open_tab()
    for call, name in [("null", "features"), ("{}, { personalize: false }", "personalize"), ("{}, 0", "options")]:
        with pytest.raises(Error, match=f"ArgumentError: {name} "):
            tab.run(f"client.quote({call})")
