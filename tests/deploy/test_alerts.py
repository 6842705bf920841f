"""Each rule of deploy/alerts.yml, run by Prometheus's own promtool, and one by a live Prometheus."""

import json
import re
import shutil
import subprocess
import urllib.request
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.daemon.support import known_campaign, settings
from tests.daemons import Daemon, spare_port, ticket, until

RULES = Path(__file__).parents[2] / "deploy/alerts.yml"


def calls(outcome, method="SubmitReports"):
    return f'veilprice_calls_total{{method="{method}", outcome="{outcome}"}}'


def judged(what, **outcomes):
    return {f'veilprice_{what}_total{{campaign="a", outcome="{name}"}}': values for name, values in outcomes.items()}


def commits(quick, every):
    bounds = {"0.5": quick, "5.0": every, "+Inf": every}
    return {f'veilprice_commit_seconds_bucket{{le="{bound}"}}': values for bound, values in bounds.items()}


def warning(code):
    return f'veilprice_warning{{campaign="a", code="{code}"}}'


def campaign(stored, running="1x48"):
    return {'veilprice_stored_reports{campaign="a"}': stored, 'veilprice_running{campaign="a"}': running}


# Series have a value for each minute. Each case gives, for some minutes, all the alerts that are then firing.
CASES = {
    "a replica is down": ({'up{job="veilprice"}': "1 0 1 0x4"}, {2: "", 4: "", 5: "ReplicaDown"}),
    "a commit hangs": ({"veilprice_can_commit": "1 0 1 0 0 1"}, {1: "", 3: "", 4: "CannotCommit", 5: ""}),
    "work fails once": ({'veilprice_failures_total{task="update"}': "0 0 1x20"}, {1: "", 2: "WorkFailing", 15: ""}),
    "a reload stays refused": ({"veilprice_reload_ok": "1 0x60 1"}, {0: "", 60: "ReloadRefused", 62: ""}),
    "overload lasts": ({calls("overloaded"): "0+120x30"}, {10: "", 20: "CallsRefused"}),
    "overload is brief": ({calls("rate_limited"): "0 900x30"}, {3: "", 20: ""}),
    "a wrong token, every quarter of an hour": (
        {calls("unauthenticated"): "0 1x14 2x14 3x14 4x14"},
        {20: "", 30: "CallersLockedOut", 59: "CallersLockedOut"},
    ),
    "a missing origin": ({calls("wrong_origin", "GetPriceSheet"): "0+1x40"}, {30: "CallersLockedOut"}),
    "another site asks for pages that do not exist": ({calls("wrong_origin", "none"): "0+1x40"}, {30: ""}),
    "one stray caller": ({calls("unauthenticated"): "0 1x60"}, {1: "", 19: "", 26: "", 40: ""}),
    "one sale with a wrong token": ({calls("unauthenticated", "RecordSale"): "0 1x70"}, {1: "SalesLockedOut", 70: ""}),
    "commits are slow": (commits("0+50x30", "0+60x30"), {10: "", 20: "SlowCommits"}),
    "commits are quick": (commits("0+60x30", "0+60x30"), {20: ""}),
    "a first burst of rejections": (
        judged("reports", counted="0+10x200", expired="_x100 50x100"),
        {99: "", 101: "ReportsRejected", 170: ""},
    ),
    "rejections after a restart": (
        judged("reports", counted="9000x80 0+10x20", bad_arm="50x80 20x20"),
        {79: "", 85: "ReportsRejected"},
    ),
    "few rejections, and many repeats": (
        judged("reports", counted="0+500x90", duplicate="0+500x90", expired="0+1x90"),
        {30: "", 90: ""},
    ),
    "sales are rejected": (
        judged("sale_events", counted="0+1x200", expired="_x100 9x100"),
        {99: "", 101: "SalesRejected", 170: ""},
    ),
    "old subscribers renew": (judged("sale_events", counted="0+1x90", past_value_days="0+5x90"), {80: ""}),
    "a till has a wrong token": ({calls("unauthenticated", "VerifyTicket"): "0 1x5"}, {1: "SalesLockedOut"}),
    "sales stop": ({warning("no_sales"): "1x20 stale"}, {10: "", 16: "NoSales", 25: ""}),
    "a campaign loses": ({'veilprice_verdict{campaign="a", verdict="losing"}': "_ 1x5"}, {0: "", 2: "Losing"}),
    "a campaign gains": ({'veilprice_verdict{campaign="a", verdict="gaining"}': "1x5"}, {2: ""}),
    "a fit fails": ({warning("fit_failed"): "1x5 stale"}, {1: "NeedsAttention", 8: ""}),
    "advice can wait": ({warning("best_at_edge"): "1x30", warning("origin_refused"): "1x30"}, {30: ""}),
    "a sheet is not renewed": ({"veilprice_sheet_expiry_seconds": f"{3 * 86400 + 600}x20"}, {9: "", 11: "SheetEnding"}),
    "a sheet that lasts a day is renewed, and then is not": (
        {"veilprice_sheet_expiry_seconds": "86400x30", "veilprice_sheet_renewal_seconds": "300x5 900x24"},
        {1: "", 19: "", 21: "SheetEnding"},
    ),
    "a certificate nears its end": (
        {"veilprice_certificate_expiry_seconds": f"{14 * 86400 + 600}x20"},
        {9: "", 11: "CertificateEnding"},
    ),
}
HOURLY_CASES = {
    "a new campaign's first day": (campaign("0x48"), {2: "", 23: "", 25: "NoReports"}),
    "reports stop": (campaign("0 5 9x48"), {25: "", 27: "NoReports"}),
    "a campaign resumes": (campaign("7x48", "0x24 1x24"), {24: "", 27: ""}),
}


def promtool_case(name, unit, series, firing):
    checks = [
        {
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": f"{time}{unit}",
            "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in alerts.split()],
        }
        for time, alerts in firing.items()
    ]
    inputs = [{"series": key, "values": values} for key, values in series.items()]
    return {"name": name, "interval": f"1{unit}", "input_series": inputs, "promql_expr_test": checks}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from Debian's prometheus package")
@pytest.mark.parametrize(("unit", "cases"), [("m", CASES), ("h", HOURLY_CASES)])
def test_each_alert_fires_in_its_cases_and_in_no_other(tmp_path, unit, cases):
    tests = [promtool_case(name, unit, *case) for name, case in cases.items()]
    document = {"rule_files": [str(RULES)], "evaluation_interval": f"1{unit}", "tests": tests}
    (path := tmp_path / "cases.yml").write_text(json.dumps(document))
    result = subprocess.run(["promtool", "test", "rules", path], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_has_a_case_and_says_what_to_do():
    assert RULES.read_text().count("- alert: ") == RULES.read_text().count("  action: ")
    fired = {alert for _, firing in (CASES | HOURLY_CASES).values() for alert in firing.values() if alert}
    assert fired == set(re.findall(r"alert: (\w+)", RULES.read_text()))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("prometheus"), reason="needs Debian's prometheus package")
def test_a_live_prometheus_scrapes_the_daemon_and_fires_an_alert_that_says_what_to_do(tmp_path):
    address, opener = f"127.0.0.1:{spare_port()}", urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def firing():
        try:
            with opener.open(f"http://{address}/api/v1/alerts", timeout=60) as response:
                return [alert for alert in json.load(response)["data"]["alerts"] if "code" in alert["labels"]]
        except OSError:  # It is still starting.
            return []

    with Daemon(settings(tmp_path, known_campaign())) as daemon:
        scrape = {"job_name": "veilprice", "static_configs": [{"targets": [urlsplit(daemon.status_page).netloc]}]}
        often = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config = {"global": often, "rule_files": [str(RULES)], "scrape_configs": [scrape]}
        (path := tmp_path / "prometheus.yml").write_text(json.dumps(config))
        options = [f"--config.file={path}", f"--storage.tsdb.path={tmp_path}/data", f"--web.listen-address={address}"]
        with subprocess.Popen(["prometheus", *options], stderr=subprocess.DEVNULL) as prometheus:
            try:
                daemon.record(replace(ticket(daemon.sheet()), price=1), "a")
                [alert] = until(firing)
            finally:
                prometheus.kill()
    assert alert["state"] == "firing"
    assert alert["labels"] == {"alertname": "NeedsAttention", "campaign": "pro-plan", "code": "sales_refused"}
    assert "`veilprice status` explains the warning sales_refused" in alert["annotations"]["action"]
