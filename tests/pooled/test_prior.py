"""The prior's link and its two spikes, against numerical answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests import samples
from veilprice_aggregator.policies.pooled.estimator.model import LINK, Model, Surface
from veilprice_aggregator.policies.pooled.estimator.prior import Prior
from veilprice_aggregator.policies.pooled.estimator.terms import first_grid, make_terms
from veilprice_aggregator.policies.pooled.tuning import Tuning

CAMPAIGN = samples.campaign(policy="pooled")
MODEL = Model(make_terms(first_grid(CAMPAIGN)), CAMPAIGN, Tuning(spike_width=0.002))
PRIOR = Prior(MODEL, 3.0, CAMPAIGN)
BEFORE_DATA = PRIOR.before_data()
CONSTANT = MODEL.margin.start


def measured(place, value, deviation):
    """The posterior after one normal measurement of one parameter."""
    cross = BEFORE_DATA.covariance[place]
    gain = cross / (cross[place] + deviation**2)
    mode = Surface(MODEL, PRIOR.mean + gain * (value - PRIOR.mean[place]))
    return replace(BEFORE_DATA, mode=mode, covariance=BEFORE_DATA.covariance - np.outer(gain, cross))


def test_the_priors_derivatives_match_finite_differences():
    theta = PRIOR.mean + np.random.default_rng(0).normal(0, 0.3, MODEL.size)
    steps = 1e-6 * np.eye(MODEL.size)
    columns = [(PRIOR.residuals(theta + step)[0] - PRIOR.residuals(theta - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(np.column_stack(columns), PRIOR.residuals(theta)[1], atol=1e-8)


def test_with_no_evidence_the_variances_are_not_relearned():
    np.testing.assert_allclose(PRIOR.relearn(PRIOR.mean, BEFORE_DATA.covariance, PRIOR.variances), PRIOR.variances)


@pytest.mark.parametrize("value", [-0.5, 0.6, 1.0, 2.0])
def test_a_spike_gives_the_moments_of_the_exact_posterior(value):
    tuning, noise = MODEL.tuning, 0.3
    mean, variance = PRIOR.mean[LINK], PRIOR.variances[LINK]
    links = np.linspace(-4, 4, 80_001)
    spike = stats.norm.pdf(links, tuning.usual_link, tuning.spike_width * variance**0.5)
    density = stats.norm.pdf(links, mean, variance**0.5) + tuning.usual_link_odds * spike
    density *= stats.norm.pdf(value, links, noise)
    exact = np.average(links, weights=density)

    mixed = PRIOR.mixed(measured(LINK, value, noise))
    assert mixed.mode.theta[LINK] == pytest.approx(exact, abs=1e-4)
    assert mixed.covariance[LINK, LINK] == pytest.approx(np.average((links - exact) ** 2, weights=density), rel=1e-3)
    assert np.linalg.eigvalsh(mixed.covariance).min() > 0


@pytest.mark.parametrize("side", [-1, 1])
def test_a_move_that_could_be_chance_is_held_back_and_a_clear_one_is_not(side):
    def kept(move):
        posterior = measured(CONSTANT, 3 + move, 0.07)
        return (PRIOR.mixed(posterior).mode.theta[CONSTANT] - 3) / (posterior.mode.theta[CONSTANT] - 3)

    assert 0 < kept(side * 0.05) < 0.7
    assert 0.99 < kept(side * 0.35) <= 1
