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
from veilprice_aggregator.policies.pooled.design import fill
from veilprice_aggregator.policies.pooled.terms import Terms
from veilprice_aggregator.settings import Campaign

SHARPNESS, LINK, SCATTER = -3, -2, -1
"""Where log g, the prior's link and the log of the quantities' scatter stand among the parameters."""
IDLE_CELLS = 3
"""How many cells may hold a crowd of visits that never buy, such as robots."""


class Model:
    """The layout of θ: the terms of a, of log m* and of the log shares; the idle shares; and the three above."""

    def __init__(self, terms: Terms, campaign: Campaign) -> None:
        self.terms = terms
        self.quantity = quantity = campaign.quantity
        self.banded = campaign.sales is Sales.HIDDEN and (quantity.min, quantity.max) != (0, 1)
        """Whether reports tell quantities. For a yes-or-no purchase, no band can do better than the whole range."""
        count = len(terms.sizes)
        self.level, self.margin, self.share = (slice(i * count, (i + 1) * count) for i in range(3))
        self.level_patterns, self.margin_patterns = slice(1, count), slice(count + 1, 2 * count)
        """The same terms without the constant."""
        self.idle = slice(3 * count, 3 * count + IDLE_CELLS)
        self.size = self.idle.stop + 3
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

    def take(self, rows: NDArray[np.intp]) -> "Response":
        return Response(**{name: table[rows] for name, table in vars(self).items() if table is not None})


class Surface:
    """The market as one value of θ has it."""

    def __init__(self, model: Model, theta: Floats, idle_cells: tuple[int, ...] = ()) -> None:
        self.model, self.theta = model, theta
        self.idle_cells = idle_cells
        """The cells that the first idle shares belong to. Any further shares are not in use."""
        self._values = values = model.terms.values
        self.sharpness = float(np.exp(np.clip(theta[SHARPNESS], -2, 3)))
        self.scatter = float(np.exp(np.clip(theta[SCATTER], -5, 2)))
        self.log_best: Floats = values @ theta[model.margin]
        # No demand is above the largest quantity. The cap is looser than that, so that honest fits never meet it.
        ceiling = math.log(model.quantity.max) + 2
        self._level = np.clip(values @ theta[model.level], -60, ceiling)
        log_shares = values @ theta[model.share]
        shares = np.exp(log_shares - log_shares.max())
        shares /= shares.sum()
        self._centre = shares @ values
        self._centre[0] = 0
        # Customers with an invalid feature are in no cell, so the shares need not add up to 1.
        self.shares: Floats = shares * np.exp(np.clip(theta[model.share.start], -5, 1))

    @property
    def usual_demand(self) -> float:
        """Per customer, at the best margins."""
        return float(self.shares @ np.exp(self._level))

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
        """Per customer, for each price list."""
        earned: Floats = (self.demand(log_margins).value * np.exp(log_margins)) @ self.shares
        return earned

    def log_best_flat(self) -> float:
        """The one log margin that earns most from all cells: where the elasticity, averaged over sales, is 1."""
        flat = float(np.average(self.log_best, weights=self.shares * np.exp(self._level + self.log_best) + 1e-300))
        for _ in range(4):
            demand = self.demand(np.array([flat]))
            flat -= (
                math.log((demand.by_margin @ self.shares + 1e-300) / (demand.value @ self.shares + 1e-300))
                / self.sharpness
            )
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
        parts = table * self.shares
        means = parts.sum(-1)
        jacobian = np.zeros((len(means), self.model.size))
        jacobian[:, self.model.share] = parts @ self._values - means[:, None] * self._centre
        return means, jacobian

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
