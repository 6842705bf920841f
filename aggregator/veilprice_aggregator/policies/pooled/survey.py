"""Earnings far from the best guesses, estimated without the model, which has one peak and would never find a second.

Log earnings are piecewise linear in log margin, and 0 at the best guesses. Only known sales are exact enough for this.
"""

import math
from dataclasses import dataclass

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.estimator.model import Surface
from veilprice_aggregator.policies.pooled.estimator.observations import COUNT, SOLD, Observations
from veilprice_aggregator.policies.pooled.limits import Limits

KNOTS = 4
"""On each side of the best guesses."""


@dataclass(frozen=True, eq=False)
class Survey:
    peak: Floats | None = None
    """A price list that earns more than the best guesses, by a standard deviation and more."""
    probe: Floats | None = None
    """The price list that could yet earn most, if it is worth an arm."""


def survey(surface: Surface, observations: Observations, best: Floats, limits: Limits, orders: float) -> Survey:
    """`orders` are those still to come."""
    model, tuning = surface.model, surface.model.tuning
    centre = model.log_margins(best)
    lists = limits.experiments(centre, best, tuning.knot_spacing * np.arange(-KNOTS, KNOTS + 1.0)[:, None])
    offsets = surface.average(model.log_margins(lists) - centre)
    others: list[int] = []
    for row in (*range(KNOTS - 1, -1, -1), *range(KNOTS + 1, len(lists))):
        if np.abs(offsets[[KNOTS, *others]] - offsets[row]).min() > 0.7 * tuning.knot_spacing:
            others.append(row)
    if not others:  # The seller's limits allow no far price.
        return Survey()
    knots, totals = np.sort(offsets[[KNOTS, *others]]), observations.totals
    tried = surface.average(model.log_margins(observations.arms.prices) - centre)
    basis = np.column_stack([np.interp(tried, knots, knots == offsets[row]) for row in others])
    used = (totals[:, COUNT] > 0) & (np.abs(tried - tried.clip(knots[0], knots[-1])) < tuning.knot_spacing / 2)
    sold = used * np.maximum(totals[:, SOLD], 0) * observations.orders_per_weight()
    exposures = used * totals[:, COUNT] * np.exp(-tried) + 1e-100

    # Newton's method. Given a round's orders, their split among its arms is multinomial, whatever its demand.
    mean, precision = -tuning.knot_fall * np.abs(offsets[others]), tuning.knot_deviation**-2
    gains, round_sold = mean.copy(), observations.round_totals(sold)
    for _ in range(12):
        shares = exposures * np.exp(basis @ gains)
        shares /= observations.round_totals(shares)
        centred = basis - observations.round_totals(shares[:, None] * basis)
        covariance = np.linalg.inv((centred.T * round_sold * shares) @ centred + precision * np.eye(len(gains)))
        step = covariance @ (centred.T @ sold - precision * (gains - mean))
        gains += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 0.02:
            break

    def highest(deviations: float) -> Floats | None:
        bounds = gains + deviations * np.sqrt(np.diag(covariance))
        return lists[others[bounds.argmax()]] if bounds.max() > tuning.least_gain else None

    return Survey(highest(-1), highest(math.sqrt(2 * math.log(max(orders / tuning.search_orders, 1)))))
