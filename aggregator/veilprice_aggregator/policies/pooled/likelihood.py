"""What each arm's totals say about the model.

With hidden sales an arm measures one thing, its mean v. With known sales it measures three: the log of its sales per
visit, its buyers' mean v and everyone's mean v. Each round has a level of demand of its own, which is integrated out.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.channel import Channel
from veilprice_aggregator.policies.pooled.design import Design
from veilprice_aggregator.policies.pooled.model import Surface
from veilprice_aggregator.policies.pooled.observations import Observations
from veilprice_aggregator.settings import Campaign

MISFIT = 0.01
"""No model is exact, so no number of reports pins an arm's mean v down more closely than about this."""
HIDDEN_SWING = 0.03
KNOWN_SWING = 1.0
"""The least standard deviation of a round's level. Known sales come late, so a round's total says next to nothing."""
BASKET_DEGREES = 4.0
"""How many measurements the first guess at φ is worth."""


@dataclass(frozen=True)
class Dispersion:
    swing: float
    """τ²: the variance of a round's level of demand, whose mean is 1."""
    basket: float
    """φ: the variance of a quantity sold over its mean. It is 1 if every order is for one unit."""


@dataclass(frozen=True, eq=False)
class Weighted:
    """The likelihood near one θ, as generalised least squares. Tables have a row for each arm and a column for each
    thing that it measures; the round's level bears on the first."""

    response: Floats
    roots: Floats
    """The square roots of the precisions."""
    loadings: Floats
    """What the round's level does to each arm's first measurement, in standard deviations of that."""
    starts: NDArray[np.intp]
    """The first row of each round."""
    index: NDArray[np.intp]
    """Each row's round, as an index into `starts`."""
    swing: float

    def whiten(self, table: Floats) -> Floats:
        """Residuals or their derivatives (along a third axis), as rows with independent errors of variance 1."""
        scaled = table.reshape(*self.roots.shape, -1) * self.roots[..., None]
        root = np.sqrt(1 + self.swing * self._by_round(self.loadings**2))
        shared = self._by_round(self.loadings[:, None] * scaled[:, 0]) * (self.swing / (root * (1 + root)))[:, None]
        scaled[:, 0] -= self.loadings[:, None] * shared[self.index]
        return scaled.reshape(-1, *table.shape[2:])

    def likeliest_swing(self, means: Floats, least: float) -> float:
        """The τ² with the highest marginal likelihood at this θ."""
        swings = np.geomspace(least, KNOWN_SWING**2, 25)[:, None]
        inflation = 1 + swings * self._by_round(self.loadings**2)
        score = self._by_round(self.loadings * self.roots[:, 0] * (self.response - means)[:, 0])
        deviances = np.log(inflation) - swings * score**2 / inflation
        return float(swings[deviances.sum(1).argmin(), 0])

    def _by_round(self, table: Floats) -> Floats:
        return np.add.reduceat(table, self.starts)


class Likelihood:
    def __init__(self, campaign: Campaign) -> None:
        self.known = campaign.sales is Sales.KNOWN
        self.channel = Channel(campaign.epsilon)
        self._most = campaign.quantity.max
        self.first_dispersion = Dispersion((KNOWN_SWING if self.known else HIDDEN_SWING) ** 2, min(self._most, 2.0))

    def predict(self, surface: Surface, design: Design) -> tuple[Floats, Floats]:
        """The means of what each arm measures, and their derivatives by θ."""
        demand = surface.demand(surface.model.log_margins(design.prices.astype(np.float64)))
        low, high = design.v_low.astype(np.float64), design.v_high.astype(np.float64)
        if self.known:
            sold, by_sold = surface.total(demand, 0.0, np.ones_like(high))
            signed, by_signed = surface.total(demand, 0.0, high)
            sold = sold[:, None] + 1e-100
            buyers = signed[:, None] / sold
            parts = [
                (np.log(sold), by_sold / sold),
                (buyers, (by_signed - buyers * by_sold) / sold),
                surface.mean(high),
            ]
        else:
            parts = [surface.total(surface.fill(demand, design.bands), low, high - low)]
        means, jacobian = np.column_stack([part[0] for part in parts]), np.stack([part[1] for part in parts], 1)
        if cells := list(surface.idle_cells):
            used = slice(surface.model.idle.start, surface.model.idle.start + len(cells))
            differences = design.v_without_sale(surface.model.quantity, cells) - means[:, -1:]
            means[:, -1] += differences @ surface.theta[used]
            jacobian[:, -1] *= 1 - surface.theta[used].sum()
            jacobian[:, -1, used] = differences
        return means, jacobian

    def variances(self, means: Floats, dispersion: Dispersion) -> Floats:
        """Of each measurement, were it made from one report."""
        variances = self.channel.variances(means)
        if self.known:
            variances[:, 0] = 1
            variances[:, :2] *= dispersion.basket * np.exp(-means[:, :1])
        return variances

    def weigh(self, observations: Observations, means: Floats, jacobian: Floats, dispersion: Dispersion) -> Weighted:
        counts, sums, sold, sold_sums = observations.totals.T
        _, starts, index = np.unique(observations.rounds, return_index=True, return_inverse=True)
        columns = [self._mean_v(counts, sums)]
        if self.known:
            # A refund may be told before its sale, and a sale before its report.
            sold = np.where(counts > 0, np.maximum(sold, 0), 0)
            orders, expected = sold / dispersion.basket, counts * np.exp(means[:, 0]) / dispersion.basket
            shape = 1 / dispersion.swing
            level = ((shape + np.add.reduceat(orders, starts)) / (shape + np.add.reduceat(expected, starts)))[index]
            # Any weight gives the Poisson score. This one keeps a step short where sales far exceed those expected.
            weights = (orders + level * expected) / 2
            working = means[:, 0] + level - 1 + (orders - level * expected) / (weights + 1e-300)
            buyers = self._mean_v(orders, np.clip(sold_sums, -sold, sold) / dispersion.basket)
            columns = [(working, weights), buyers, *columns]
        response, precisions = (np.column_stack(part) for part in zip(*columns, strict=True))
        roots = np.sqrt(precisions)
        return Weighted(response, roots, roots[:, 0] * jacobian[:, 0, 0], starts, index, dispersion.swing)

    def relearn(self, weighted: Weighted, means: Floats, dispersion: Dispersion) -> Dispersion:
        """The dispersions that the residuals show."""
        first = self.first_dispersion
        basket = first.basket
        if self.known:
            # Given the sales, the buyers' mean v scatters as the orders' sizes say, whatever the demand.
            squares = (weighted.roots * (weighted.response - means))[:, 1] ** 2
            seen = dispersion.basket * float(squares.sum())
            basket = (BASKET_DEGREES * basket + seen) / (BASKET_DEGREES + int(np.count_nonzero(weighted.roots[:, 1])))
        return Dispersion(
            weighted.likeliest_swing(means, first.swing), min(max(basket, min(self._most, 1)), self._most)
        )

    def _mean_v(self, counts: Floats, sums: Floats) -> tuple[Floats, Floats]:
        """Each arm's estimate of a mean v, and the precision of that."""
        channel = self.channel
        means = sums / (np.maximum(counts, 1e-300) * channel.gain)
        # Shrunk, or a small arm's chance extremes would count for more than its chance middles.
        variances = channel.variances(means * counts / (counts + 30 * channel.variance))
        return means, counts / (variances + counts * MISFIT**2)
