"""The model of the market. With m the margin (price less unit cost) and x the cell,

    log demand = a(x) - ((m / m*(x))^g - 1) / g

so that m*(x) earns the most by construction, and g says how sharply earnings fall away from it. log m*, a and the log
of the cells' shares of customers are each a sum of terms.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.arms import fill
from veilprice_aggregator.policies.pooled.estimator.terms import Terms
from veilprice_aggregator.policies.pooled.tuning import Tuning
from veilprice_aggregator.settings import Campaign

LATE, SHARPNESS, LINK, SCATTER = -4, -3, -2, -1
"""Where δ, log g, λ and the log of the quantities' scatter stand in θ."""


class Model:
    """The layout of θ: the terms of a, of log m* and of the log shares, and then the four above."""

    def __init__(self, terms: Terms, campaign: Campaign, tuning: Tuning) -> None:
        self.terms, self.tuning = terms, tuning
        self.quantity = quantity = campaign.quantity
        self.banded = campaign.sales is Sales.HIDDEN and (quantity.min, quantity.max) != (0, 1)
        """Whether reports tell quantities. For a yes-or-no purchase, no band can do better than the whole range."""
        count = len(terms.sizes)
        self.level, self.margin, self.share = (slice(i * count, (i + 1) * count) for i in range(3))
        self.level_patterns, self.margin_patterns = slice(1, count), slice(count + 1, 2 * count)
        """The same terms without the constant."""
        self.size = 3 * count + 4
        self.unit_cost = float(campaign.price.unit_cost)
        self.least_margin = (float(campaign.price.max) - self.unit_cost) / 1000
        """The model works in log margins, so it stays clear of a margin of 0."""

    def log_margins(self, prices: Floats | float) -> Floats:
        logs: Floats = np.log(np.maximum(prices - self.unit_cost, self.least_margin))
        return logs


@dataclass(frozen=True, eq=False)
class Response:
    """Some outcome in each arm and cell, and its derivatives by a, log m*, log g and log scatter."""

    value: Floats
    by_level: Floats
    by_margin: Floats
    by_sharpness: Floats
    by_scatter: Floats | None = None


class Surface:
    """The market as one value of θ has it. Exponents are bounded, so that no reports can make them overflow."""

    def __init__(self, model: Model, theta: Floats) -> None:
        self.model, self.theta = model, theta
        self._values = values = model.terms.values
        self.sharpness = math.exp(min(max(theta[SHARPNESS], -2), 3))
        self.scatter = math.exp(min(max(theta[SCATTER], -5), 2))
        self.log_best: Floats = values @ theta[model.margin]
        self._level = (values @ theta[model.level]).clip(-60, math.log(model.quantity.max) + 2)
        log_shares = values @ theta[model.share]
        shares = np.exp(log_shares - log_shares.max())
        shares /= shares.sum()
        self._centre = shares @ values
        self._centre[0] = 0
        # Customers with an invalid feature are in no cell, so the shares need not add up to 1.
        self.shares: Floats = shares * math.exp(min(max(theta[model.share.start], -5), 1))

    def average(self, table: Floats) -> Floats:
        """Of each row, over the customers who are in a cell."""
        averages: Floats = table @ self.shares / self.shares.sum()
        return averages

    def demand(self, log_margins: Floats) -> Response:
        power = np.minimum(self.sharpness * (log_margins - self.log_best), 5)
        elasticity = np.exp(power)
        fall = (elasticity - 1) / self.sharpness
        demand = np.exp(self._level - fall)
        by_margin = demand * elasticity
        return Response(demand, demand, by_margin, demand * fall - by_margin * power / self.sharpness)

    def earnings(self, log_margins: Floats) -> Floats:
        """Per customer, from each cell under each price list."""
        earned: Floats = self.demand(log_margins).value * np.exp(log_margins) * self.shares + 1e-300
        return earned

    def log_best_flat(self) -> float:
        """The one log margin that earns most from all cells: where the elasticity, averaged over sales, is 1."""
        weights = self.shares * np.exp(self._level + self.log_best) + 1e-300
        flat = float(weights @ self.log_best / weights.sum())
        for _ in range(4):
            demand = self.demand(np.array([flat]))
            elasticity = (demand.by_margin @ self.shares + 1e-300) / (demand.value @ self.shares + 1e-300)
            flat -= math.log(elasticity) / self.sharpness
        return flat

    def fill(self, demand: Response, bands: NDArray[np.float32]) -> Response:
        """How far across its band the quantity lies; for a yes-or-no purchase, the chance of a sale."""
        if not self.model.banded:
            return demand
        low, span = self.model.quantity.min, self.model.quantity.max - self.model.quantity.min
        share, slope, by_scatter = fill((demand.value - low) / span, self.scatter, bands)
        slope /= span
        return Response(share, slope * demand.value, slope * demand.by_margin, slope * demand.by_sharpness, by_scatter)

    def mean(self, table: Floats) -> tuple[Floats, Floats]:
        """The mean of each row over customers, and its derivatives by θ."""
        sums = (table * self.shares) @ self._values
        jacobian = np.zeros((len(sums), self.model.size))
        jacobian[:, self.model.share] = sums - sums[:, :1] * self._centre
        return sums[:, 0], jacobian

    def total(self, response: Response, offset: Floats | float, factor: Floats) -> tuple[Floats, Floats]:
        """The mean of offset + factor × response over customers, for each arm, and its derivatives by θ."""
        model, values = self.model, self._values
        weights = factor * self.shares
        means, jacobian = self.mean(offset + factor * response.value)
        jacobian[:, model.level] = (weights * response.by_level) @ values
        jacobian[:, model.margin] = (weights * response.by_margin) @ values
        jacobian[:, SHARPNESS] = np.einsum("ac,ac->a", weights, response.by_sharpness)
        if response.by_scatter is not None:
            jacobian[:, SCATTER] = np.einsum("ac,ac->a", weights, response.by_scatter)
        return means, jacobian

    def effects(self, changes: Floats) -> tuple[Floats, Floats, Floats]:
        """What each row of small changes to θ does to a, log m* and the log share of each cell."""
        model, values = self.model, self._values.T
        level, margin, share = (changes[:, part] @ values for part in (model.level, model.margin, model.share))
        return level, margin, share - (changes[:, model.share] @ self._centre)[:, None]


@dataclass(frozen=True, eq=False)
class Posterior:
    """A normal approximation to the posterior of θ, and the estimates that it rests on."""

    mode: Surface
    covariance: Floats
    prior_variances: Floats
    swing: float
    """τ²: the variance of a round's level of demand, whose mean is 1."""
    crowds: tuple[tuple[int, int, int], ...] = ()
    """For each crowd of visits that never buy: its cell, its first round and its last."""

    def log_best_deviations(self) -> Floats:
        """The standard deviation of each cell's log m*."""
        model = self.mode.model
        variances = ((model.terms.values @ self.covariance[model.margin, model.margin]) * model.terms.values).sum(1)
        deviations: Floats = np.sqrt(np.maximum(variances, 1e-12))
        return deviations
