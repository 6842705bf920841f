"""What each arm's totals say about the model, with hidden sales and with known ones.

Under Laplace noise, every z beyond ±1 is the same evidence as ±1 itself. Clipping z therefore loses nothing, removes
most of the variance at small ε, and bounds what a false report can do.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.arms import Arms
from veilprice_aggregator.policies.pooled.estimator.model import LATE, Surface
from veilprice_aggregator.policies.pooled.estimator.observations import COUNT, SOLD, SOLD_SUM, SUM, Observations
from veilprice_aggregator.policies.pooled.tuning import Tuning
from veilprice_aggregator.settings import Campaign


class Likelihood(ABC):
    """Its tables have a row for each arm, and a column for each thing that an arm measures.

    A round's level of demand bears on the first column, and the last is the mean v of all the arm's reports.
    """

    kept_rounds: int
    """How many rounds are kept whole. Older ones take no more reports or sales."""
    swings: Floats
    """The values that τ² may have."""

    def __init__(self, campaign: Campaign, tuning: Tuning) -> None:
        self._campaign, self._tuning, epsilon = campaign, tuning, campaign.epsilon
        scale = 2 / epsilon
        self.gain = 1 + scale / 2 * math.expm1(-epsilon)
        """k. A clipped report's mean is k v for v = ±1. For v strictly between, its size is up to 15% more."""
        self.variance = (1 - scale * (1 + math.exp(-epsilon)) - scale**2 * math.expm1(-epsilon)) / self.gain**2
        """s²: the mean square of a clipped report divided by k."""

    @abstractmethod
    def predict(self, surface: Surface, arms: Arms, seen: Observations | None = None) -> tuple[Floats, Floats]:
        """The means of what each arm measures, and their derivatives by θ. `seen` is given if the arms are its own."""

    @abstractmethod
    def weigh(self, observations: Observations, means: Floats) -> tuple[Floats, Floats]:
        """Each measurement's residual and its precision."""

    @abstractmethod
    def variances(self, means: Floats, orders: float) -> Floats:
        """Of each measurement, were it made from one report. `orders` is from `orders_per_visit`."""

    @abstractmethod
    def round_limits(self, orders: float, seen: int) -> tuple[float, float]:
        """The fewest reports worth a round, and the most that a round needs."""

    def orders_per_visit(self, observations: Observations | None) -> float:
        """The known orders that a visit brings, counted as if all had one weight."""
        return 0.0

    def _variances_of_v(self, means: Floats) -> Floats:
        # Staying off ±1 keeps a lucky run from looking exact.
        return self.variance - np.minimum(means**2, 0.8)

    def _mean_v(self, counts: Floats, sums: Floats, means: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The residual and precision of a mean v, from `counts` reports that are worth `weights`."""
        residuals = (sums / self.gain - counts * means) / (weights + 1e-100)
        return residuals, weights / (self._variances_of_v(means) + weights * self._tuning.misfit**2)


class HiddenSales(Likelihood):
    """An arm measures one thing: its mean v."""

    kept_rounds = 48

    def __init__(self, campaign: Campaign, tuning: Tuning) -> None:
        super().__init__(campaign, tuning)
        self.swings = np.geomspace(tuning.swing**2, 1, 25)

    def predict(self, surface: Surface, arms: Arms, seen: Observations | None = None) -> tuple[Floats, Floats]:
        filled = surface.fill(surface.demand(surface.model.log_margins(arms.prices)), arms.bands)
        low = arms.v_low.astype(np.float64)
        means, jacobian = surface.total(filled, low, arms.v_high - low)
        return means[:, None], jacobian[:, None]

    def weigh(self, observations: Observations, means: Floats) -> tuple[Floats, Floats]:
        counts = observations.totals[:, [COUNT]]
        return self._mean_v(counts, observations.totals[:, [SUM]], means, counts)

    def variances(self, means: Floats, orders: float) -> Floats:
        return self._variances_of_v(means)

    def round_limits(self, orders: float, seen: int) -> tuple[float, float]:
        first = 2 * self._tuning.first_round * self.variance
        return first, 100 * first


class KnownSales(Likelihood):
    """An arm measures the log of its sales per visit, its buyers' mean v and everyone's mean v.

    A round's total says nothing about prices, since its money may be late, or may never be recorded. So only the split
    of a round's sales among its arms is used, and nothing depends on the scale of the weights.
    """

    kept_rounds = 128  # Rounds grow with the campaign, so these hold over 99% of its visits, however late their money.
    swings = np.array([1e4])

    def predict(self, surface: Surface, arms: Arms, seen: Observations | None = None) -> tuple[Floats, Floats]:
        late, exposure = (seen.outstanding(), seen.exposure) if seen else (np.zeros(1), np.ones(1, np.float32))
        late = late[:, None] * bool(self._campaign.value_seconds)
        demand = surface.demand(surface.model.log_margins(arms.prices) - late * surface.theta[LATE])
        v = arms.v_high.astype(np.float64)
        sold, by_sold = surface.total(demand, 0.0, exposure * np.ones_like(v))
        signed, by_signed = surface.total(demand, 0.0, exposure * v)
        everyone, by_everyone = surface.mean(v)
        sold = sold[:, None] + 1e-100
        buyers = signed[:, None] / sold
        jacobian = np.stack([by_sold / sold, (by_signed - buyers * by_sold) / sold, by_everyone], 1)
        jacobian[..., LATE] = late * jacobian[..., surface.model.margin.start]
        return np.column_stack([np.log(sold), buyers, everyone]), jacobian

    def weigh(self, observations: Observations, means: Floats) -> tuple[Floats, Floats]:
        totals, counts = observations.totals, observations.totals[:, COUNT]
        scale = observations.orders_per_weight() * (counts > 0)  # A sale may be told before any report.
        orders, expected = scale * totals[:, SOLD], counts * np.exp(means[:, 0])
        expected *= np.maximum(observations.round_totals(orders), 0) / (observations.round_totals(expected) + 1e-200)
        # Any weight gives the Poisson score. This one keeps a step short where sales far exceed those expected.
        weights = (np.maximum(orders, 0) + expected) / 2
        sales = (orders - expected) / (weights + 1e-100), weights
        buyers = self._mean_v(orders, scale * totals[:, SOLD_SUM], means[:, 1], weights)
        everyone = self._mean_v(counts, totals[:, SUM], means[:, 2], counts)
        residuals, precisions = (np.column_stack(part) for part in zip(sales, buyers, everyone, strict=True))
        return residuals, precisions

    def variances(self, means: Floats, orders: float) -> Floats:
        variances = self._variances_of_v(means)
        variances[:, 0] = 1
        variances[:, :2] *= np.exp(means[0, 0] - means[:, :1]) / orders  # The first arm is the best guess.
        return variances

    def round_limits(self, orders: float, seen: int) -> tuple[float, float]:
        # The rate is a guess until sales come in, so rounds at most double.
        return min(self._tuning.first_round / orders, max(seen, 10 * self._tuning.first_round)), math.inf

    def orders_per_visit(self, observations: Observations | None) -> float:
        guess = min(self._campaign.pooled.usual_conversion or self._tuning.conversion, 1)
        if observations is None:
            return guess
        totals = observations.totals
        orders, visits = totals[:, SOLD] @ observations.orders_per_weight(), totals[:, COUNT]
        return float((1 + orders) / (1 / guess + visits @ (1 - observations.outstanding())))
