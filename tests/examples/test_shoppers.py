"""Whatever happens, a shopper finishes, pays the price last shown, and sends nothing that they refused.

Each test has four shoppers at once: one for each example shop in each browser. `Shopper.finish` checks the price paid.
"""

import re
import time
from dataclasses import replace
from decimal import Decimal

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests.browser import needs_browser, needs_firefox
from tests.daemons import run, status, until
from tests.examples.shops import LIST_PRICE, restart
from veilprice.protocol import signing
from veilprice.protocol.tickets import Ticket
from veilprice.v1 import aggregator_pb2 as pb

pytestmark = [needs_browser, needs_firefox, pytest.mark.slow, pytest.mark.xdist_group("examples")]


def has_report(ticket):
    return ticket is not None and Ticket.decode(ticket, "plans").report is not None


def revenue(world):
    return Decimal(str(status(world.daemon.path, "plans")["revenue"]))


@pytest.fixture
def arrive(world, browsers, visit):
    """Makes the four shoppers. Each has consented, and sees a price other than the list's."""

    def with_own_price(site, browser):
        for _ in range(100):
            shopper = visit(site, browser)
            shopper.consent()
            if shopper.price() != LIST_PRICE:
                return shopper
            shopper.page.close()
        raise AssertionError("every visitor gets the list price")

    return lambda: [with_own_price(site, browser) for site in world.sites for browser in browsers]


def prices(shoppers):
    return [shopper.price() for shopper in shoppers]


def finish(world, shoppers):
    """Returns what each paid, once the daemon has counted exactly the money of those whose tickets have a report."""
    before, paid = revenue(world), [shopper.finish() for shopper in shoppers]
    counted = [price for shopper, price in zip(shoppers, paid, strict=True) if has_report(shopper.last_ticket)]
    until(lambda: revenue(world) == before + sum(counted))
    return paid


def test_shoppers_keep_their_price_over_a_restart_of_either_side(world, arrive):
    shoppers = arrive()
    shown = prices(shoppers)
    world.daemon.restart()
    restart(world.sites)
    assert finish(world, shoppers) == shown
    assert all(has_report(shopper.last_ticket) for shopper in shoppers)


def test_shoppers_buy_while_the_daemon_is_down_and_their_money_is_counted_later(world, arrive, browsers, visit):
    shoppers, (at_stripe,) = arrive(), [visit(world.express, browsers[0])]
    at_stripe.consent()
    shown, before = prices([*shoppers, at_stripe]), revenue(world)
    assert at_stripe.press() is None
    world.daemon.kill()
    try:
        restart(world.sites)
        for shopper in shoppers:
            shopper.page.reload()
        # The Python checkout has its sheets on disk. Node's asks the daemon, and so falls back to the list price.
        assert [shopper.finish() for shopper in shoppers] == [*shown[:2], LIST_PRICE, LIST_PRICE]
        assert [visit(site, browsers[0]).finish() for site in world.sites] == [LIST_PRICE] * 2
        assert at_stripe.pay() == shown[-1]
    finally:
        world.daemon.start()
    world.stripe.deliver()
    until(lambda: revenue(world) == before + sum(shown[:2]) + shown[-1])


def test_shoppers_whose_page_has_expired_get_a_new_price(world, browsers, visit):
    path, text = world.daemon.path, world.daemon.path.read_text(encoding="utf-8")
    path.write_text(text.replace("window_seconds = 604800", "window_seconds = 1\nsheet_valid_seconds = 4"), "utf-8")
    try:
        world.daemon.reload()
        shoppers = [visit(site, browser) for site in world.sites for browser in browsers]
        for shopper in shoppers:
            shopper.consent()
            shopper.price()
        short = world.daemon.sheet("plans")
    finally:
        path.write_text(text, encoding="utf-8")
        world.daemon.reload()
    time.sleep(max(0, short.valid_until + short.window_seconds + 1 - time.time()))
    finish(world, shoppers)
    assert all(Ticket.decode(shopper.last_ticket, "plans").sheet_version > short.version for shopper in shoppers)


def test_a_second_tab_shows_the_same_price_and_a_withdrawal_there_reaches_the_first(world, arrive):
    shoppers = arrive()
    for shopper in shoppers:
        other = shopper.other_tab()
        assert (other.price(), other.sent) == (shopper.price(), [])
        other.withdraw()
        other.waits_for(LIST_PRICE)
    assert finish(world, shoppers) == [LIST_PRICE] * 4
    assert [(each.sent.count("a report"), has_report(each.last_ticket)) for each in shoppers] == [(1, False)] * 4


def test_back_to_a_cached_page_does_not_undo_a_withdrawal(world, arrive):
    shoppers = arrive()
    for shopper in shoppers:
        shopper.leave()
        other = shopper.other_tab()
        other.withdraw()
        other.waits_for(LIST_PRICE)
        shopper.go_back()
    assert finish(world, shoppers) == [LIST_PRICE] * 4
    assert not any(has_report(shopper.last_ticket) for shopper in shoppers)


def test_nothing_can_be_bought_at_a_withdrawn_price_while_the_daemon_is_slow(world, arrive):
    shoppers = arrive()
    with world.daemon_frozen():
        for shopper in shoppers:
            shopper.withdraw()
        assert prices(shoppers) == [LIST_PRICE] * 4
    assert finish(world, shoppers) == [LIST_PRICE] * 4
    assert not any(has_report(shopper.last_ticket) for shopper in shoppers)


def test_shoppers_buy_after_a_restore_that_lost_their_sheet(world, arrive, tmp_path):
    daemon = world.daemon
    assert run("backup", daemon.path, tmp_path / "backup").exit_code == 0
    world.command("pause")
    world.command("resume")
    shoppers = arrive()
    daemon.kill()
    for file in daemon.path.parent.glob("veilprice.db*"):
        file.unlink()
    assert run("restore", daemon.path, tmp_path / "backup").exit_code == 0
    daemon.start()
    shoppers[0].page.reload()
    shoppers[-1].page.reload()
    for shopper in shoppers:
        shopper.finish()


def test_shoppers_buy_at_the_list_price_after_a_revocation_even_if_the_daemon_then_stops(world, arrive):
    shoppers = arrive()
    world.command("pause", "--revoke")
    try:
        restart([world.flask])  # Its checkout would otherwise hear of it at its next refresh.
        assert finish(world, shoppers[::2]) == [LIST_PRICE] * 2
        world.daemon.kill()
        for shopper in shoppers[1::2]:
            shopper.page.reload()
            assert shopper.finish() == LIST_PRICE
    finally:
        world.daemon.restart()
        world.command("resume")


def test_a_page_has_no_button_or_ticket_for_a_browser_to_restore_before_its_script_runs(world, chromium):
    with chromium.new_context(java_script_enabled=False) as context:
        page = context.new_page()
        for site in world.sites:
            assert page.goto(site.url).ok
            assert page.locator("button, input[type=submit], input[type=hidden]").count() == 0


def test_a_notice_stands_beside_personal_prices_only(world, chromium, visit):
    # A young campaign has no personal prices, so the pages get a sheet in which every other cell pays more.
    sheet = world.daemon.sheet("plans")
    by_cell = tuple(sheet.price_list.levels[cell % 2] for cell in range(len(sheet.best_prices)))
    personal = replace(sheet, arms=(replace(sheet.arms[0], prices=by_cell),), control_per_million=0)
    reply = pb.GetPriceSheetResponse(sheet=signing.sign(personal.encode(), [Ed25519PrivateKey.generate()]))
    answer = {"body": reply.SerializeToString(), "content_type": "application/proto"}
    for site in world.sites:
        shopper = visit(site, chromium)
        shopper.page.route(re.compile("GetPriceSheet"), lambda route: route.fulfill(**answer))
        assert shopper.price() == LIST_PRICE
        assert "set by an algorithm" not in shopper.page.inner_text("body")
        shopper.allow()
        shopper.page.wait_for_selector("text=This price was set by an algorithm using your personal data.")
