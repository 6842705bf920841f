"""The quick form of the audit."""

import json
import math
import re
import shlex
import sys

import pytest

from tests import browser, samples
from tests.daemons import SALES_TOKEN, Daemon, report, run, until
from veilprice.protocol.sales import Sales
from veilprice_aggregator import browser_client
from veilprice_aggregator.audit import AuditError, audit
from veilprice_aggregator.audit.probes import worst_sheet
from veilprice_aggregator.audit.run import choose_sheet, judge_crowds, play_crowds
from veilprice_aggregator.audit.stage import Stage, browser_command, find_node
from veilprice_aggregator.cli.audit import _present

needs_node = pytest.mark.skipif(find_node() is None, reason="Node is not installed")


def not_passed(document):
    return [check for check in document["checks"] if not (check["passed"] and check["ran"])]


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    return run("audit", "--epsilon", 2, "--reports", 4000, "--json", "--output", folder), folder


@pytest.mark.slow
@pytest.mark.xdist_group("quick audit")
def test_the_sdk_passes_and_the_attacks_come_near_its_epsilon(quick):
    result, folder = quick
    document = json.loads(result.stdout)
    assert not_passed(document) == []
    assert (result.exit_code, document["passed"], len(document["checks"])) == (0, True, 21)
    # With these reports the bound is about 1.7, with a standard deviation of 0.07.
    assert 1.3 < document["epsilon_lower_bound"] < 2.1
    assert len({(attack["name"], *attack["pair"]) for attack in document["attacks"]}) == 12
    assert json.loads((folder / "veilprice-audit.json").read_text(encoding="utf-8")) == document


@browser.needs_browser
@pytest.mark.slow
@pytest.mark.xdist_group("quick audit")
def test_the_page_stands_alone_and_states_its_limits(quick):
    page = browser.rendered((quick[1] / "veilprice-audit.html").as_uri())
    assert page.count('class="roc"') == 3
    assert "evidence, not proof" in page
    assert "sees the price paid" in page
    assert not re.search(r"src=|href=|url\(|<script", page)


def after_a_round(folder, settings):
    """The settings file of a campaign at ε = 4 whose policy has moved on from its first sheet."""
    (path := folder / "veilprice.toml").write_text(settings.replace("epsilon = 1.0", "epsilon = 4.0"))
    with Daemon(path) as daemon:
        first = daemon.sheet()
        arms = len(first.arms)
        daemon.submit([report(first, 100 * (i % arms), arm=i % arms) for i in range(5000)])
        until(lambda: daemon.sheet().version > first.version)
    return path


def as_list(settings):
    return re.sub("(?m)^price = .*", "price.percent = [-20, 0, 20]\nitems = { a.price = 9, b.price = 29 }", settings)


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "form"), [("lppq", str), ("pooled", str), ("lppq", as_list)])
def test_the_reports_under_a_running_campaigns_own_sheet_pass(tmp_path, policy, form):
    """The other checks use the audit's own sheets, whatever the campaign."""
    path = after_a_round(tmp_path, form(samples.SETTINGS).replace('"lppq"', f'"{policy}"'))
    sheet = choose_sheet(None, *_present(path, None))
    with Stage() as stage:
        crowds = play_crowds(stage, sheet, 2000)
    attacks, checks = judge_crowds(sheet, crowds, {})
    assert [check for check in checks if not check.passed] == []
    assert max(attack.epsilon_lower_bound for attack in attacks) > 1


@pytest.mark.slow
def test_a_running_list_with_private_prices_passes_tickets_included(tmp_path):
    keys = '"pooled"\nsales = "known"\ncontrol_percent = 10\nprice_epsilon = 1'
    settings = as_list(samples.SETTINGS).replace('"lppq"', keys)
    path = after_a_round(tmp_path, settings.replace("[server]", f'[server]\nsales_token = "{SALES_TOKEN}"'))
    document = json.loads(run("audit", path, "--reports", 2000, "--json", "--output", tmp_path).stdout)
    assert not_passed(document) == []
    assert {"tickets", "private prices", "asking again"} <= {check["name"] for check in document["checks"]}
    assert (document["epsilon"], document["sheet"], document["sales"]) == (4, "that of campaign pro-plan", "known")
    assert document["epsilon_lower_bound"] > 1
    assert document["total_epsilon"] == 5 and document["total_lower_bound"] > 2.5


@pytest.mark.slow
@needs_node
def test_the_built_browser_client_passes_and_the_attacks_come_near_its_epsilon():
    document = audit(2, reports=4000, browser=True).as_json()
    assert not_passed(document) == []
    # With these reports the bound is about 1.55, with a standard deviation of 0.09.
    assert 1 < document["epsilon_lower_bound"] < 2.1
    assert document["total_lower_bound"] > 3


@pytest.mark.slow
@needs_node
def test_it_is_the_file_that_is_judged(tmp_path):
    """Its coins all come up tails, so it adds no noise."""
    script = tmp_path / "veilprice.js"
    ones = b"{ const random = crypto.getRandomValues.bind(crypto);"
    ones += b"crypto.getRandomValues = (words) => (words.length > 16 ? words.fill(-1n) : random(words)); }"
    script.write_bytes(ones + browser_client.bundle())
    sheet = worst_sheet(1, sales=Sales.KNOWN)
    with Stage(browser_command(script)) as stage:
        crowds = play_crowds(stage, sheet, 300)
    assert not judge_crowds(sheet, crowds, {})[1][0].passed


def python(code):
    return [sys.executable, "-c", code]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"epsilon": math.nan}, "epsilon must be from 0.001 to 20"),
        ({"reports": 10}, "reports must be from 200"),
        ({"epsilon": 2, "campaign": samples.campaign()}, "has its own ε"),
        ({"sales": "hidden", "price_epsilon": 1}, "need known sales"),
        ({"sales": "open"}, "sales must be"),
        ({"sales": "known", "campaign": samples.campaign()}, "has hidden sales"),
        ({"sales": "hidden", "browser": True}, "known sales only"),
        ({"command": ["true"], "browser": True}, "not both"),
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
