"""Earnings far from the best guesses, estimated without the model, which has one peak and would never find a second.

Log earnings are piecewise linear in log margin, and 0 at the best guesses. Only known sales are exact enough for this.
"""

import math
from dataclasses import dataclass

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.fit import Posterior
from veilprice_aggregator.policies.pooled.limits import Limits
from veilprice_aggregator.policies.pooled.observations import COUNT, SOLD, Observations

SPACING = 0.35
"""Between knots, in log margin."""
KNOTS = 4
"""On each side."""
KNOT_PRIOR = (-0.6, 0.4)
"""A knot's log earnings: their mean for each unit of distance, and their standard deviation."""
FEWEST_ORDERS = 4000
"""With fewer orders still to come, a search would cost more than a higher peak could repay."""
LEAST_GAIN = 0.1
"""A peak that is higher by less than this, in log earnings, is not worth a search."""
SURE = 1.0
"""How many standard deviations it must be higher by, for the fit to move there."""


@dataclass(frozen=True, eq=False)
class Survey:
    """A row for each knot but the best guesses' own."""

    prices: Floats
    gains: Floats
    """The posterior mode of its log earnings."""
    deviations: Floats

    def higher_peak(self) -> Floats | None:
        """The price list that surely earns most, unless that is the best guesses."""
        margins = self.gains - SURE * self.deviations
        return self.prices[margins.argmax()] if margins.max() > LEAST_GAIN else None

    def probe(self, orders: float) -> tuple[Floats, float] | None:
        """The price list that could yet earn most, and the share that it should cost, with `orders` to come."""
        bounds = self.gains + math.sqrt(2 * math.log(max(orders / FEWEST_ORDERS, 1))) * self.deviations
        chosen = bounds.argmax()
        return (self.prices[chosen], -math.expm1(self.gains[chosen])) if bounds[chosen] > LEAST_GAIN else None


def survey(posterior: Posterior, observations: Observations, best: Floats, limits: Limits) -> Survey | None:
    """None if the seller's limits allow no price that is far from `best`."""
    surface, model = posterior.mode, posterior.mode.model
    centre = model.log_margins(best)
    lists = limits.experiments(centre, best, SPACING * np.arange(-KNOTS, KNOTS + 1, dtype=np.float64)[:, None])
    offsets = surface.average(model.log_margins(lists) - centre)
    kept = [KNOTS]
    for row in (*range(KNOTS - 1, -1, -1), *range(KNOTS + 1, len(lists))):
        if np.abs(offsets[kept] - offsets[row]).min() > 0.7 * SPACING:
            kept.append(row)
    if len(kept) == 1:
        return None
    knots, others = np.sort(offsets[kept]), kept[1:]

    tried = surface.average(model.log_margins(observations.design.prices.astype(np.float64)) - centre)
    basis = np.column_stack([np.interp(tried, knots, knots == offsets[row]) for row in others])
    used = (observations.totals[:, COUNT] > 0) & (np.abs(tried - np.clip(tried, knots[0], knots[-1])) < SPACING / 2)
    orders = used * np.maximum(observations.totals[:, SOLD], 0) / posterior.dispersion.basket
    exposures = used * observations.totals[:, COUNT] * np.exp(-tried) + 1e-100
    gains, deviations = _fit_knots(basis, orders, exposures, observations, KNOT_PRIOR[0] * np.abs(offsets[others]))
    return Survey(lists[others], gains, deviations)


def _fit_knots(
    basis: Floats, orders: Floats, exposures: Floats, observations: Observations, mean: Floats
) -> tuple[Floats, Floats]:
    """Newton's method. Given a round's orders, their split among its arms is multinomial, whatever its demand."""
    _, starts, index = np.unique(observations.rounds, return_index=True, return_inverse=True)
    totals, deviation, gains = np.add.reduceat(orders, starts)[index], KNOT_PRIOR[1], mean.copy()
    for _ in range(12):
        shares = exposures * np.exp(basis @ gains)
        shares /= np.add.reduceat(shares, starts)[index]
        centred = basis - np.add.reduceat(shares[:, None] * basis, starts)[index]
        covariance = np.linalg.inv((centred.T * totals * shares) @ centred + np.eye(len(gains)) / deviation**2)
        step = covariance @ (centred.T @ orders - (gains - mean) / deviation**2)
        gains += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 0.02:
            break
    return gains, np.sqrt(np.diag(covariance))
