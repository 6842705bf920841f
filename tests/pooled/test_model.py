"""The model's formulas, against the SDK's own signal and against numerical answers."""

import numpy as np
import pytest
from scipy import stats

from tests import samples
from veilprice.protocol.values import signal
from veilprice_aggregator.campaigns.sheets import make_sheet
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.pooled.arms import Arms
from veilprice_aggregator.policies.pooled.estimator.likelihood import HiddenSales, KnownSales
from veilprice_aggregator.policies.pooled.estimator.model import Model, Surface
from veilprice_aggregator.policies.pooled.estimator.observations import Observations
from veilprice_aggregator.policies.pooled.estimator.prior import Prior
from veilprice_aggregator.policies.pooled.estimator.terms import first_grid, make_terms
from veilprice_aggregator.policies.pooled.tuning import Tuning
from veilprice_aggregator.policies.summaries import summarise


@pytest.mark.parametrize("epsilon", [0.001, 0.1, 1, 4, 20])
def test_the_channel_has_the_moments_of_a_clipped_report(epsilon):
    report, channel = (
        stats.laplace(1, 2 / epsilon),
        HiddenSales(samples.campaign(policy="pooled", epsilon=epsilon), Tuning()),
    )
    mean = report.expect(lambda z: z, lb=-1, ub=1) + report.sf(1) - report.cdf(-1)
    square = report.expect(lambda z: z * z, lb=-1, ub=1) + report.sf(1) + report.cdf(-1)
    assert channel.gain == pytest.approx(mean, rel=1e-6)
    assert channel.variance == pytest.approx(square / mean**2, rel=1e-5)
    assert channel.variance < 8 / epsilon**2 + 1


def test_a_false_report_counts_no_more_than_an_honest_one_can():
    rows = summarise(samples.campaign(policy="pooled"), np.array([[33.0], [-33.0], [0.25]]))
    assert rows.tolist() == [[1], [-1], [0.25]]


def test_a_sale_or_none_puts_v_at_an_end_of_its_range():
    sheet = samples.sheet(policy="pooled")
    terms = [sheet.terms(arm, cell) for arm in range(len(sheet.arms)) for cell in range(4)]
    assert [abs(signal(each, quantity)) for each in terms for quantity in (0, 1)] == pytest.approx([1] * 2 * len(terms))


def random_design(rng, cells, banded):
    bands = np.sort(rng.random((5, 2 * banded, cells)), axis=1).astype(np.float32)
    return Arms(rng.integers(18, 22, (5, cells)).astype(float), *rng.choice([-1, 1], (2, 5, cells)), bands)


def test_the_sdk_answers_the_question_that_the_policy_meant():
    campaign, rng = samples.campaign(policy="pooled", quantity={"min": -2, "max": 8}), np.random.default_rng(0)
    policy, design = make_policy(campaign), random_design(rng, 4, banded=True)
    baselines, weights = design.baselines_and_weights(campaign.quantity)
    tables = {"prices": design.prices, "slots": np.zeros((5, 4), int), "baselines": baselines, "weights": weights}
    offer = type(policy.offer())(**vars(policy.offer()) | tables)
    sheet = make_sheet(campaign, policy.grid, offer, version=1, now=0)
    for arm, cell in np.ndindex(5, 4):
        ends = design.v_low[arm, cell], design.v_high[arm, cell]
        for quantity in np.linspace(-3, 9, 25):
            meant = np.interp((quantity + 2) / 10, design.bands[arm, :, cell], ends)
            assert signal(sheet.terms(arm, cell), quantity) == pytest.approx(meant, abs=1e-6)


def random_surface(campaign, rng):
    model = Model(make_terms(first_grid(campaign)), campaign, Tuning())
    return Surface(model, Prior(model, 3.0, campaign).mean + rng.normal(0, 0.1, model.size))


PRIVATE = {"sales": "known", "price_epsilon": 2, "value_days": 90, "price": {"levels": [18, 19, 20, 21]}}


@pytest.mark.parametrize("changes", [{}, {"quantity": {"min": -1, "max": 6}}, {"sales": "known"}, PRIVATE], ids=str)
def test_the_derivatives_match_finite_differences(changes):
    campaign, rng = samples.campaign(policy="pooled", **changes), np.random.default_rng(0)
    surface, likelihood = random_surface(campaign, rng), (KnownSales if "sales" in changes else HiddenSales)
    first, second = (Observations.of_round(random_design(rng, 4, surface.model.banded), n, campaign, 0) for n in (0, 1))
    seen = first.extended(second)
    seen.add(Tally(1, 0, 100, np.zeros(1)), 1)
    seen.add(Tally(0, 0, 100, np.zeros(1), 1.0, price=20), 1)
    assert seen.outstanding().all()

    def predict(surface):
        return likelihood(campaign, Tuning()).predict(surface, seen.arms, seen)

    jacobian = predict(surface)[1]
    for index, step in enumerate(1e-6 * np.eye(surface.model.size)):
        above, below = (predict(Surface(surface.model, surface.theta + side * step))[0] for side in (1, -1))
        np.testing.assert_allclose((above - below) / 2e-6, jacobian[..., index], atol=1e-6)


def test_the_models_best_margin_earns_the_most():
    surface = random_surface(samples.campaign(policy="pooled"), np.random.default_rng(0))
    earnings = surface.earnings(surface.log_best + np.array([[-0.01], [0], [0.01]]))
    assert earnings.sum(1).argmax() == 1
