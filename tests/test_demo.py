import re
import subprocess
import sys

import pytest

from tests import samples
from veilprice_aggregator.demo.tap import overhear_a_sale


@pytest.mark.slow
def test_the_demo_shows_what_a_real_daemon_learned_from_simulated_customers():
    command = [sys.executable, "-m", "veilprice_aggregator", "demo", "--customers", "5000", "--epsilon", "10"]
    result = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    assert "simulated customers" in result.stdout
    assert "ε = 10" in result.stdout
    assert re.search(r"campaign lppq, sheet \d+, arm \d, id [0-9a-f]{32}, values \[[-+]\d", result.stdout)
    assert len(re.findall(r"(?m)^ *\d+ +(phone|desktop)( +\d+\.\d\d){3}$", result.stdout)) == 6
    shares = {name: float(share) for name, share in re.findall(r"(?m)^(\S.*?)  .* ([\d.]+)%$", result.stdout)}
    assert shares["best possible, knowing each customer"] == 100
    assert shares["pooled"] > shares["flat price, the starting 27.50"] + 20
    assert "LPPQ" in shares
    assert "departs from the paper" in result.stdout


def test_an_overheard_sale_is_the_report_that_the_aggregator_got(veilprice_aggregator):
    campaign = samples.campaign()
    veilprice_aggregator.publish(29, campaign=campaign.name)
    quote, report = overhear_a_sale(veilprice_aggregator.address, campaign, {})
    assert quote.price == 29
    assert [each.id for each in veilprice_aggregator.reports] == [report.id]
