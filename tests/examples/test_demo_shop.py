"""`veilprice demo --shop`, visited in Chromium."""

import os
import re
import signal
import socket
import subprocess
import sys
from decimal import Decimal
from urllib.parse import urlsplit

import pytest

from tests.browser import needs_browser
from tests.daemons import until
from veilprice.v1 import aggregator_pb2 as pb

pytestmark = [needs_browser, pytest.mark.slow, pytest.mark.xdist_group("examples")]


@pytest.fixture(scope="module")
def shop():
    command = [sys.executable, "-m", "veilprice_aggregator", "demo", "--shop"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            address, status_page = (process.stdout.readline().split()[-1] for _ in range(2))
            yield address
        finally:
            os.killpg(process.pid, signal.SIGINT)  # As Ctrl-C does.
        assert (process.wait(60), process.stderr.read()) == (0, "")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(status_page).port))


@pytest.fixture
def open_tab(chromium, shop):
    """Opens tabs for one visitor. None of them may see an error."""
    errors = []

    def open_tab():
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(shop)
        settled(page)
        return page

    with chromium.new_context(viewport={"width": 320, "height": 640}) as context:
        context.set_default_timeout(120_000)
        yield open_tab
    assert errors == []


def settled(page):
    page.wait_for_selector("[value=pro]:enabled")


def visit_again(page):
    with page.expect_request(re.compile("SubmitReports")) as sent:
        page.click("#again")
    settled(page)
    return sent.value.post_data_buffer


def dollars(text):
    return Decimal(re.sub("[$,]", "", text))


def shown(page):
    """The visitor's features, and their six prices."""
    features = page.input_value("#seats"), page.is_checked("[value=work]")
    return features, page.locator("[data-price]").all_inner_texts()


def buy(page, item):
    price, orders = dollars(page.inner_text(f"[data-price={item}]")), page.locator("#orders li").count()
    page.click(f"[value={item}]")
    receipt = page.locator("#orders li").nth(orders).inner_text()
    assert receipt.startswith(f"You bought {item} for ${price:.2f}.")
    return price, receipt


def test_a_newcomer_pauses_the_crowd_buys_twice_and_sees_their_own_money_arrive(open_tab):
    page = open_tab()
    until(lambda: page.inner_text("#buyers") != "0")
    page.click("#pause")
    page.wait_for_selector("#pause[value=resume]:enabled")
    revenue, buyers, crowd = (page.inner_text(figure) for figure in ("#revenue", "#buyers", "#crowd"))
    month, receipt = buy(page, "pro")
    assert receipt.endswith(f"Revenue went from {revenue} to ${dollars(revenue) + month:,.2f}.")
    page.reload()
    page.wait_for_selector("text=has made its one report already")
    year, _ = buy(page, "team-yearly")
    total = dollars(revenue) + month + year
    assert (dollars(page.inner_text("#revenue")), page.inner_text("#crowd")) == (total, crowd)
    assert dollars(page.inner_text("#buyers")) == dollars(buyers) + 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert f"{total:,.2f}" in page.context.request.get(page.get_attribute("#status", "href")).text()

    page.click("#pause")
    until(lambda: page.inner_text("#crowd") != crowd)
    page.click("#pause")  # The other tests need no crowd.


def test_a_visitor_sees_the_one_report_that_left_for_six_prices(open_tab):
    page = open_tab()
    sent = visit_again(page)
    assert sent.hex(" ") in page.inner_text("#requests")
    (report,) = pb.SubmitReportsRequest.FromString(sent).reports
    values = [float(text) for text in page.inner_text("#requests dd:last-child").split(",")]
    assert values == pytest.approx([value / 1024 for value in memoryview(report.values).cast("i")], abs=0.006)
    assert (page.locator("#requests li").count(), len(shown(page)[1])) == (2, 6)


def test_a_refusal_gets_the_list_prices_and_is_not_counted(open_tab):
    page = open_tab()
    page.uncheck("[name=consent]")
    page.wait_for_selector("text=Nothing about you was read or reported.")
    assert shown(page)[1] == ["$9", "$90", "$29", "$290", "$79", "$790"]
    assert page.locator("#requests li").count() == 1
    assert "does not count it" in buy(page, "basic")[1]


def test_a_second_tab_shows_the_same_visitor_as_the_first(open_tab):
    first, second = open_tab(), open_tab()
    for use in "work", "personal", "work":
        with second.expect_request(re.compile("SubmitReports")):
            second.check(f"[value={use}]")
        settled(second)
        first.wait_for_selector(f"[value={use}]:checked:enabled")
        assert shown(first) == shown(second)


def test_the_visitor_cannot_change_during_a_slow_order(open_tab):
    page, held = open_tab(), []
    page.route("**/buy", lambda route: held.append(route))
    page.click("[value=pro]")
    until(lambda: page.is_disabled("#again") and page.is_disabled("#seats") and held)
    held[0].continue_()
    assert f"for {page.inner_text('[data-price=pro]')}.00" in page.inner_text("#orders li")


def test_a_personal_price_has_its_notice(open_tab):
    page = open_tab()
    # The first sheets may have no personal price, so the page is told that this one is.
    wrapper = """import { Client as Real } from "./veilprice.js?real";
      export function Client(options) {
        const real = new Real(options), quote = async (x) => ({ ...(await real.quote(x)), personalised: true });
        return new Proxy({}, { get: (_, name) => (name === "quote" ? quote : real[name].bind(real)) });
      }"""
    page.route(re.compile(r"veilprice\.js$"), lambda route: route.fulfill(body=wrapper, content_type="text/javascript"))
    page.reload()
    settled(page)
    assert "set by an algorithm" in page.inner_text("#notice")


def test_the_back_end_refuses_a_bad_order(open_tab, shop):
    post = open_tab().context.request.post
    forms = [{}, {"item": "pro", "ticket": "forged", "order": "1"}, {"ticket": "x" * 5000}]
    assert [post(shop + "buy", form=form).status for form in forms] == [400, 409, 413]
