"""The customer's app, as a real process beside a real daemon over TLS."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.daemons import Daemon, run, status
from veilprice import Client
from veilprice_aggregator.audit import audit

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def daemon(tmp_path):
    assert run("init", tmp_path / "shop", "--policy", "lppq").exit_code == 0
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

    assert re.fullmatch(
        r"Your price is \d+\.\d\d USD\.( THIS PRICE.*)?\nNoisy reports are off. .* ε = 1.\n", app("look")
    )
    assert flush(daemon, tmp_path / "state") == 0
    assert "are on" in app("allow")
    assert re.fullmatch(r"Bought for \d+\.\d\d USD\.( THIS PRICE.*)?\nNoisy reports are on. .* ε = 0.\n", app("buy"))
    assert flush(daemon, tmp_path / "state") == 1
    assert "are off" in app("withdraw")
    assert "ε = 0." in app("forget")


@pytest.mark.slow
def test_the_customers_app_passes_the_audit():
    findings = audit(1, reports=1000, command=[sys.executable, str(EXAMPLES / "audit_customer_app.py")])
    assert [check for check in findings.checks if not check.passed] == []
    assert "the app's own limits" in [check.name for check in findings.checks if check.ran]
    assert findings.epsilon_lower_bound > 0
