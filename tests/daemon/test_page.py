import html
import json
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from urllib.error import HTTPError
from urllib.parse import urlencode

import pytest

from tests.browser import chromium, needs_browser
from tests.daemon.support import campaign, known_campaign, metric, settings
from tests.daemons import Daemon, report, run, status, ticket, until

pytestmark = pytest.mark.slow

NAME = '</title><script>document.title="ran"</script>"&{{7*7}}\\ ε'
FEATURE, VALUE = '<img src=x onerror="document.body.remove()">', "</th></table><iframe>"
MANY = "{ a = { min = 0, max = 1, bins = 64 }, b = { min = 0, max = 1, bins = 64 } }"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    features = f'{{ {json.dumps(FEATURE)} = {{ values = [{json.dumps(VALUE)}, "b"] }} }}'
    tables = [
        campaign(NAME, features=features, price='{ min = 5, max = 50, currency = "<i>$" }'),
        campaign("plain", features="{}", policy='"pooled"'),
        campaign("large", features=MANY),
    ]
    with Daemon(settings(tmp_path_factory.mktemp("daemon"), *tables)) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@needs_browser
def test_chromium_shows_prices_traffic_and_rejections_and_names_stay_text(daemon, browser):
    sheet = daemon.sheet(NAME)
    daemon.submit([*(report(sheet) for _ in range(1234)), *(report(sheet, arm=7) for _ in range(3))])
    until(lambda: "bad arm" in daemon.http())
    with browser.new_page() as tab:
        tab.goto(daemon.status_page + "?" + urlencode({"campaign": NAME}))
        page = tab.content()

    assert not {"img", "iframe", "i", "link"} & set(re.findall(r"<(\w+)", re.sub(r'="[^"]*"', "", page)))
    assert len(re.findall("<script", re.sub(r'="[^"]*"', "", page))) == 1
    assert {"table", "polyline", "rect"} <= set(re.findall(r"<(\w+)", page))
    assert all(link == "metrics" or link.startswith("?campaign=") for link in re.findall(r'href="([^"]*)"', page))
    text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
    for expected in (f"{NAME} · Veilprice", FEATURE, VALUE, "<i>$", "27.50", "1,234 were counted", "bad arm 3"):
        assert expected in text
    assert metric(daemon, "reports_total", campaign=NAME, outcome="counted") == 1234


def test_the_page_shows_one_cell_the_most_cells_and_a_pause(daemon):
    assert daemon.http("?campaign=large").count("<small>") == 4096
    assert "Too little signal" in daemon.http("?campaign=plain")
    run("pause", daemon.path, "plain", "--price", "12")
    assert "paused. New visitors are quoted 12.00 USD" in daemon.http("?campaign=plain")


def test_the_page_is_on_loopback_and_answers_nothing_but_its_own_routes(daemon):
    assert daemon.status_page.startswith("http://127.0.0.1:")
    cases = [("?campaign=%00", {}, 404), ("veilprice.db", {}, 404), ("", {"Host": "example.invalid"}, 403)]
    for path, headers, code in cases:
        with pytest.raises(HTTPError) as caught:
            daemon.http(path, **headers)
        assert caught.value.code == code


def text_of(page):
    return " ".join(html.unescape(re.sub(r"(?s)<(style|script)>.*?</\1>|<[^>]*>", " ", page)).split())


@needs_browser
def test_on_a_phone_the_page_fits_and_refreshes_without_losing_the_readers_place(serve, browser):
    name, price = "n" * 200, '{ min = 5000000, max = 20000000, start = 12500000, step = 100000, currency = "IDR" }'
    features = "{ a = { min = 0, max = 1, bins = 40 } }"
    daemon = serve(known_campaign(name, price=price, features=features, control_percent=10, expected_customers=10**6))
    place = "[document.activeElement.ariaLabel, document.activeElement.scrollTop]"
    top = "Math.round(document.activeElement.getBoundingClientRect().top)"
    with browser.new_page(viewport={"width": 360, "height": 640}) as page:
        page.clock.install()
        page.goto(daemon.status_page)
        page.focus("#charged .scroll")
        page.evaluate("document.activeElement.scrollTop = 300; scrollBy(0, 50)")
        before = page.evaluate(top)

        sheet = daemon.sheet(name)
        daemon.record(ticket(sheet, arm=len(sheet.arms)), "a")
        page.clock.run_for(6000)
        page.locator("#totals dd", has_text="12,500,000 IDR").wait_for()
        assert page.evaluate(place) == ["Prices by group", 300] and page.evaluate(top) == pytest.approx(before, abs=2)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert "15M" in page.locator("#money .y").inner_text()

        daemon.kill()
        until(lambda: page.clock.run_for(6000) or page.is_visible("#stale"))
        assert page.evaluate(place) == ["Prices by group", 300]


def test_a_locked_store_shows_on_the_page_in_status_and_in_the_metrics(daemon):
    with closing(sqlite3.connect(daemon.path.with_name("veilprice.db"))) as other:
        other.execute("BEGIN IMMEDIATE")
        until(lambda: metric(daemon, "warning", code="cannot_commit"))
        assert "the daemon cannot write to its store" in daemon.http()
        assert "cannot_commit" in [each["code"] for each in status(daemon.path, "large")["warnings"]]
    until(lambda: "cannot write" not in daemon.http())


def test_replicas_on_postgresql_show_the_same_money_and_each_others_warnings(postgres, serve):
    table, url = known_campaign(price="{ levels = [20, 25, 30] }", control_percent=10), postgres.new_store()
    first, second = daemons = [serve(table, store=f'"{url}"') for _ in range(2)]
    sheet = first.sheet()
    for order, each in enumerate([first, second, first]):
        each.record(ticket(sheet, arm=len(sheet.arms)), str(order))
    for order in range(9):
        second.record(replace(ticket(sheet), price=1), f"forged {order}")
    for each in daemons:
        text = text_of(each.http())
        assert "Revenue 75.00 USD Buyers 3" in text and "sales or refunds were refused" in text and "9 times" in text
        until(lambda each=each: metric(each, "warning", campaign="pro-plan", code="sales_refused"))
        until(lambda each=each: metric(each, "revenue") == 75)
    assert [entry["code"] for entry in first.entries() if "so its totals may be wrong" in entry["message"]] == [
        "sales_refused"
    ]
