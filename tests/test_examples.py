"""The examples, as real processes beside a real daemon over TLS."""

import json
import os
import re
import runpy
import subprocess
import sys
import urllib.error
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

import veilprice
from tests.daemons import Daemon, run, spare_port, status, until
from veilprice import Client
from veilprice.protocol.price_list import to_decimal
from veilprice_aggregator.audit import audit

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def daemon(tmp_path):
    assert run("init", tmp_path / "shop").exit_code == 0
    path = tmp_path / "shop" / "veilprice.toml"
    path.write_text(path.read_text(encoding="utf-8").replace(":50051", ":0"), encoding="utf-8")
    with Daemon(path) as daemon:
        yield daemon


def flush(daemon, state):
    certificate = daemon.path.with_name("tls.crt")
    with Client(
        daemon.address, campaign="pro-plan", max_epsilon=1, state_dir=state, root_certificates=certificate
    ) as c:
        c.flush(120)
    return status(daemon.path)["reports"]


@pytest.mark.slow
def test_the_customers_app_reports_only_with_consent(daemon, tmp_path):
    def app(action):
        command = [sys.executable, EXAMPLES / "customer_app.py", action, "--aggregator", daemon.address]
        command += ["--keys", daemon.path.parent, "--state", tmp_path / "state"]
        return subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout

    assert re.fullmatch(r"Your price is \d+\.\d\d USD.\nNoisy reports are off. .* ε = 1.\n", app("look"))
    assert flush(daemon, tmp_path / "state") == 0
    assert "are on" in app("allow")
    assert re.fullmatch(r"Bought for \d+\.\d\d USD.\nNoisy reports are on. .* ε = 0.\n", app("buy"))
    assert flush(daemon, tmp_path / "state") == 1
    assert "are off" in app("withdraw")
    assert "ε = 0." in app("forget")


@pytest.mark.slow
def test_the_customers_app_passes_the_audit():
    findings = audit(2, reports=1000, command=[sys.executable, str(EXAMPLES / "audit_customer_app.py")])
    assert [check for check in findings.checks if not check.passed] == []
    assert findings.epsilon_lower_bound > 0.6


@pytest.mark.slow
def test_the_shop_sells_its_own_quotes_across_preloaded_gunicorn_workers(daemon, tmp_path):
    site = f"127.0.0.1:{spare_port()}"

    class Browser:
        def __init__(self):
            handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
            self.opener = urllib.request.build_opener(*handlers)

        def call(self, path="/?distance=7", form=None):
            data = None if form is None else urllib.parse.urlencode(form).encode()
            with self.opener.open(f"http://{site}{path}", data, timeout=60) as response:
                return response.read().decode()

        def look(self):
            return dict(re.findall(r'name="(\w+)" value="([^"]*)"', self.call()))

        def is_refused(self, path, form):
            with pytest.raises(urllib.error.HTTPError) as refusal:
                self.call(path, form)
            return refusal.value.code == 400

    def is_up():
        with suppress(urllib.error.URLError):
            return first.look()["sheet_version"] != "None"

    def buy(browser):
        form = browser.look()
        assert "Hello, Ada" in browser.call("/login", {"account": "Ada"})
        assert browser.look() == form
        assert json.loads(browser.call("/checkout", form)) == {"charged": form["price"], "recorded": True}

    first, objector = Browser(), Browser()
    env = {"SHOP_KEYS": daemon.path.parent, "SHOP_AGGREGATOR": daemon.address, "SHOP_STATE": tmp_path / "state"}
    command = [sys.executable, "-m", "gunicorn", "--preload", "--workers", "3", "--bind", site, "web_shop:app"]
    with subprocess.Popen(command, cwd=EXAMPLES, env=os.environ | env | {"HOME": tmp_path}) as shop:
        try:
            until(is_up)
            with ThreadPoolExecutor(6) as pool:
                list(pool.map(buy, [Browser() for _ in range(30)]))

            form, sheet = first.look(), daemon.sheet()
            others = {str(to_decimal(units, sheet.price_decimals)) for units in sheet.distinct_prices} - {form["price"]}
            assert others
            assert all(first.is_refused("/checkout", form | {"price": price}) for price in {*others, "50.00", "0.01"})
            assert Browser().is_refused("/checkout", form)

            assert Browser().is_refused("/consent/withdraw", {})
            objector.look()
            assert "Allow personal prices" in objector.call("/consent/withdraw", {})
        finally:
            shop.terminate()
        assert shop.wait(60) == 0
    assert flush(daemon, tmp_path / "state") == 31


@pytest.fixture
def visitor(veilprice_aggregator, monkeypatch, tmp_path):
    """Of the shop in this process, where a phone pays 10 and a desktop 20."""
    aggregator = veilprice_aggregator
    aggregator.publish([10, 20], features={"device": ["phone", "desktop"]})
    monkeypatch.setattr(veilprice, "Client", lambda *_, **__: aggregator.client())
    monkeypatch.setattr(veilprice, "Checkout", lambda *_, **__: aggregator.checkout())
    monkeypatch.setenv("SHOP_KEYS", "unused")
    monkeypatch.setenv("SHOP_STATE", str(tmp_path))
    return runpy.run_path(str(EXAMPLES / "web_shop.py"))["app"].test_client()


def test_the_shop_shows_a_notice_beside_a_personal_price_only(visitor):
    assert re.search("for 20.00 USD.*set by an algorithm", visitor.get("/").text, re.DOTALL)
    page = visitor.post("/consent/withdraw", follow_redirects=True).text
    assert "for 10.00 USD" in page
    assert "set by an algorithm" not in page


def test_the_shop_charges_neither_another_cells_price_nor_a_revoked_one(visitor, veilprice_aggregator):
    def pay(price):
        return visitor.post("/checkout", data={"price": price, "sheet_version": "1"})

    visitor.get("/")
    assert pay("10.00").status_code == 400
    assert pay("20.00").json == {"charged": "20.00", "recorded": True}
    veilprice_aggregator.publish(30, revoke=True)
    assert "revoked" in pay("20.00").json["error"]
