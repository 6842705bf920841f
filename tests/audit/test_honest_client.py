"""The quick form of the audit."""

import json
import math
import re
import shlex
import sys

import pytest

from tests import browser, samples
from tests.daemons import Daemon, report, run, until
from veilprice_aggregator.audit import AuditError, audit


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    return run("audit", "--epsilon", 2, "--reports", 4000, "--json", "--output", folder), folder


@pytest.mark.xdist_group("quick audit")
def test_the_sdk_passes_and_the_attacks_come_near_its_epsilon(quick):
    result, folder = quick
    document = json.loads(result.stdout)
    assert [check for check in document["checks"] if not check["passed"]] == []
    assert (result.exit_code, document["passed"], len(document["checks"])) == (0, True, 13)
    # With these reports the bound is about 1.7, with a standard deviation of 0.07.
    assert 1.3 < document["epsilon_lower_bound"] < 2.1
    assert len({(attack["name"], *attack["pair"]) for attack in document["attacks"]}) == 12
    assert json.loads((folder / "veilprice-audit.json").read_text(encoding="utf-8")) == document


@browser.needs_browser
@pytest.mark.xdist_group("quick audit")
def test_the_page_stands_alone_and_states_its_limits(quick):
    page = browser.rendered((quick[1] / "veilprice-audit.html").as_uri())
    assert page.count('class="roc"') == 3
    assert "evidence, not proof" in page
    assert "sees the price paid" in page
    assert not re.search(r"src=|href=|url\(|<script", page)


@pytest.mark.parametrize("policy", ["lppq", "pooled"])
def test_a_running_campaigns_own_sheet_passes(tmp_path, policy):
    path = tmp_path / "veilprice.toml"
    path.write_text(samples.SETTINGS.replace('"lppq"', f'"{policy}"').replace("epsilon = 1.0", "epsilon = 4.0"))
    with Daemon(path) as daemon:
        first = daemon.sheet()
        arms = len(first.arms)
        daemon.submit([report(first, 100 * (i % arms), arm=i % arms) for i in range(5000)])
        until(lambda: daemon.sheet().version > first.version)
    result = run("audit", path, "--reports", 2000, "--json", "--output", tmp_path)
    document = json.loads(result.stdout)
    assert document["passed"], document["checks"]
    assert (document["epsilon"], document["sheet"]) == (4, "that of campaign pro-plan")
    assert document["epsilon_lower_bound"] > 1


def python(code):
    return [sys.executable, "-c", code]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"epsilon": math.nan}, "epsilon must be from 0.001 to 20"),
        ({"reports": 10}, "reports must be from 200"),
        ({"epsilon": 2, "campaign": samples.campaign()}, "has its own ε"),
        ({"command": "a string"}, "must be a list"),
        ({"command": ["./no-such-program"]}, "cannot run ./no-such-program"),
        ({"command": python("raise SystemExit('out of order')")}, "status 1\nout of order"),
        ({"command": python("pass")}, "sent no report at all"),
    ],
)
def test_an_audit_that_cannot_run_gives_a_cause_and_no_verdict(options, cause):
    with pytest.raises(AuditError, match=re.escape(cause)):
        audit(**options)


def test_a_failure_to_run_is_not_mistaken_for_a_violation(tmp_path):
    result = run("audit", "--command", shlex.join(python("pass")), "--output", tmp_path)
    assert result.exit_code == 2
    assert list(tmp_path.iterdir()) == []
