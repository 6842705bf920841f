import numpy as np
import pytest
from scipy import stats

from tests import samples
from veilprice._core.report import Envelope, seal
from veilprice.protocol.values import UNIT
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns.sheets import make_sheet
from veilprice_aggregator.policies.base import Offer
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.simulation.reports import discrete_laplace, fast_reports

COUNT = 8000
OFFER = Offer(
    round=0,
    prices=np.array([[10.0, 20, 30, 40], [15, 25, 35, 45]]),
    slots=np.array([[0, 1, 2, 0], [2, 2, 1, 0]]),
    baselines=np.array([[0.0, 5, 0, 0], [20, 0, 10, 3]]),
    weights=np.array([[0.02, -0.01, 0.02, 0.02], [0.02, 0.02, -0.2, 0.007]]),
    slot_count=3,
    best_prices=np.full(4, 20.0),
)


def real(campaign, arm, cell, quantity):
    sheet = make_sheet(campaign, Grid(campaign, (2, 2)), OFFER, version=1, now=0)
    envelope = Envelope(campaign.name, 1, arm, bytes(16), campaign.epsilon, sheet.slots)
    reports = (pb.Report.FromString(seal(envelope, sheet.terms(arm, cell), quantity)) for _ in range(COUNT))
    return np.array([np.frombuffer(report.values, "<i4") for report in reports]) / UNIT


def fast(campaign, arm, cell, quantity):
    visits = (np.full(10 * COUNT, value) for value in (arm, cell, float(quantity)))
    return fast_reports(np.random.default_rng(0), campaign, OFFER, *visits)


def least_p(ours, theirs):
    """Over each slot, and over their sum, which would show slots that share their noise."""
    columns = [np.c_[values, values.sum(axis=1)].T for values in (ours, theirs)]
    return min(stats.ks_2samp(a, b, method="asymp").pvalue for a, b in zip(*columns, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("epsilon", "arm", "cell", "quantity"),
    [(1.0, 0, 2, 1), (20.0, 1, 0, 0), (20.0, 0, 1, 9), (8.0, 1, 2, 2), (20.0, 1, 3, -5), (0.01, 0, 0, 1)],
    ids=["sale", "baseline", "quantity clipped", "v clipped", "negative quantity", "small epsilon"],
)
def test_fast_reports_are_distributed_as_the_sdks(epsilon, arm, cell, quantity):
    campaign, wrong = (samples.campaign(epsilon=e, quantity={"max": 2}) for e in (epsilon, 0.65 * epsilon))
    sealed, ours = real(campaign, arm, cell, quantity), fast(campaign, arm, cell, quantity)
    assert (ours * UNIT == np.rint(ours * UNIT)).all()
    assert least_p(ours, sealed) > 1e-8
    assert least_p(fast(wrong, arm, cell, quantity), sealed) < 1e-8


def test_the_fast_noise_has_the_discrete_laplace_weights_even_at_zero():
    values = discrete_laplace(np.random.default_rng(0), 1.5, (200_000,))
    edges = np.r_[-np.inf, np.arange(-6.5, 7), np.inf]
    expected = np.diff(stats.dlaplace(1 / 1.5).cdf(edges)) * len(values)
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 1e-8
