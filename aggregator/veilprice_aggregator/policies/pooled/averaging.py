"""Averages a posterior over two hypotheses: that the starting price is right, and that the link is the usual one.

A normal prior that is wide enough for a wrong start gives no weight to a right one, so its prices would wander from it
by chance. Each hypothesis is therefore a narrow spike beside that prior, weighed by the Savage-Dickey ratio.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.fit import Posterior
from veilprice_aggregator.policies.pooled.model import LINK, Surface
from veilprice_aggregator.policies.pooled.prior import Prior


@dataclass(frozen=True)
class Spike:
    odds: float
    """Before any report."""
    deviation: float


RIGHT_START = Spike(odds=0.25, deviation=0.03)
USUAL_LINK = Spike(odds=0.4, deviation=0.1)
LINK_VALUE = 0.85
"""About what the link is where cells differ only in how much they are willing to pay."""


def averaged(posterior: Posterior, prior: Prior) -> Posterior:
    model = posterior.mode.model
    slope = np.zeros(model.size)
    slope[LINK] = 1
    before = prior.mean[LINK] - LINK_VALUE, prior.variances[LINK]
    posterior = with_spike(posterior, USUAL_LINK, slope, posterior.mode.theta[LINK] - LINK_VALUE, before)

    surface, constant = posterior.mode, model.margin.start
    flat = surface.log_best_flat()
    weights = surface.shares * surface.demand(np.array([flat])).by_margin + 1e-300
    slope = np.zeros(model.size)
    slope[model.margin] = weights @ model.terms.values / weights.sum()
    return with_spike(posterior, RIGHT_START, slope, flat - prior.mean[constant], (0, prior.variances[constant]))


def with_spike(
    posterior: Posterior, spike: Spike, slope: Floats, offset: float, before: tuple[float, float]
) -> Posterior:
    """The normal law with the mean and covariance of the mixture.

    The spike puts some function of θ at 0. At the mode, that function is `offset` and its derivatives are `slope`.
    `before` is its mean and variance under the prior.
    """
    surface, cross = posterior.mode, posterior.covariance @ slope
    variance, prior_variance = float(slope @ cross) + spike.deviation**2, before[1] + spike.deviation**2
    log_odds = math.log(spike.odds) + _log_density(offset, variance) - _log_density(before[0], prior_variance)
    weight = (1 + math.tanh(log_odds / 2)) / 2
    mode = Surface(surface.model, surface.theta - weight * offset / variance * cross, surface.idle_cells)
    change = weight / variance * ((1 - weight) * offset**2 / variance - 1)
    return replace(posterior, mode=mode, covariance=posterior.covariance + change * np.outer(cross, cross))


def _log_density(offset: float, variance: float) -> float:
    return -(offset**2 / variance + math.log(variance)) / 2
