"""The examples, as real processes beside a real daemon over TLS."""

import json
import os
import re
import subprocess
import sys
import urllib.error
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from tests.daemons import Daemon, run, spare_port, status, until
from veilprice import Client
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


def test_the_customers_app_passes_the_audit():
    findings = audit(2, reports=1000, command=[sys.executable, str(EXAMPLES / "audit_customer_app.py")])
    assert [check for check in findings.checks if not check.passed] == []
    assert findings.epsilon_lower_bound > 0.6


def test_the_shop_sells_across_preloaded_gunicorn_workers(daemon, tmp_path):
    site = f"127.0.0.1:{spare_port()}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(path, customer, form=None):
        data = form and urllib.parse.urlencode(form).encode()
        request = urllib.request.Request(f"http://{site}{path}", data, {"Cookie": f"customer={customer}"})
        with opener.open(request, timeout=60) as response:
            return response.read().decode()

    def look(customer):
        return dict(re.findall(r'name="(\w+)" value="([^"]*)"', call("/?distance=7", customer)))

    def is_up():
        with suppress(urllib.error.URLError):
            return look("first")["sheet_version"] != "None"

    def buy(customer):
        form = look(customer)
        assert look(customer) == form
        assert json.loads(call("/checkout", customer, form)) == {"charged": form["price"], "recorded": True}

    env = {"SHOP_KEYS": daemon.path.parent, "SHOP_AGGREGATOR": daemon.address, "SHOP_STATE": tmp_path / "state"}
    command = [sys.executable, "-m", "gunicorn", "--preload", "--workers", "3", "--bind", site, "web_shop:app"]
    with subprocess.Popen(command, cwd=EXAMPLES, env=os.environ | env | {"HOME": tmp_path}) as shop:
        try:
            until(is_up)
            with ThreadPoolExecutor(6) as pool:
                list(pool.map(buy, range(30)))
            with pytest.raises(urllib.error.HTTPError, match="400"):
                call("/checkout", "first", look("first") | {"price": "0.01"})
        finally:
            shop.terminate()
        assert shop.wait(60) == 0
    assert flush(daemon, tmp_path / "state") == 31
