"""A market's customers, drawn once, with what each is worth at the best price, at the start and at a flat price."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.price import PriceRange

SIZE = 50_000
_COARSE_PRICES = 49
_HALVINGS = 12


class SimulationError(AggregatorError):
    """A simulation cannot run as asked, or its market gave an answer that makes no sense."""


class Market(Protocol):
    """A population of customers. All its randomness must come from `rng`, or runs will not repeat."""

    def customers(self, rng: np.random.Generator, n: int, /) -> ArrayLike:
        """n rows, with a column for each feature in the campaign's order and units; categories by index."""

    def expected_demand(self, prices: Floats, customers: Floats, /) -> ArrayLike:
        """The mean quantity that each customer buys at their price. Only the scoring sees it, never a policy."""

    def demand(self, rng: np.random.Generator, prices: Floats, customers: Floats, /) -> ArrayLike:
        """The quantity that each customer buys at their price, this time."""


class Population:
    """The customers that runs draw their visitors from. Finding each one's best price once makes scoring cheap.

    Every answer of the market is checked here. Earnings are expected revenue, net of unit cost.
    """

    def __init__(self, campaign: Campaign, market: Market, rng: np.random.Generator) -> None:
        for method in ("customers", "expected_demand", "demand"):
            if not callable(getattr(market, method, None)):
                raise SimulationError(f"a market needs a method {method}(), and {type(market).__name__} has none")
        self._market = market
        self._cost = float(campaign.price.unit_cost)
        self.customers = _checked("customers", market.customers(rng, SIZE), (SIZE, len(campaign.features))).copy()
        _check_categories(campaign, self.customers)

        self.best_prices, self.best_earnings = _maximise(campaign.price, SIZE, self._everyone_earns)
        if self.best_earnings.mean() <= 0:
            raise SimulationError(
                f"no price from {campaign.price.min} to {campaign.price.max} earns anything in this market, so regret "
                "has no meaning; check that market and campaign use the same units"
            )
        self.starting_earnings = self._everyone_earns(np.array([campaign.price.starting_price]))
        flat_price, flat_earnings = _maximise(campaign.price, 1, lambda p: self._everyone_earns(p).mean(keepdims=True))
        self.best_flat_price, self.best_flat_earnings = float(flat_price[0]), float(flat_earnings[0])

    def earnings(self, prices: Floats, customers: Floats) -> Floats:
        # Copies, since a market may well compute in place.
        demand = self._market.expected_demand(prices.copy(), customers.copy())
        return (prices - self._cost) * _checked("expected_demand", demand, prices.shape)

    def quantities(self, rng: np.random.Generator, prices: Floats, customers: Floats) -> Floats:
        return _checked("demand", self._market.demand(rng, prices.copy(), customers.copy()), prices.shape)

    def _everyone_earns(self, prices: Floats) -> Floats:
        return self.earnings(np.broadcast_to(prices, SIZE), self.customers)


def _maximise(price: PriceRange, count: int, earn: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """`count` best prices and their earnings: a scan of the range, then ever shorter steps from the best so far."""
    best, most = np.zeros(count), np.full(count, -np.inf)

    def attempt(prices: Floats) -> None:
        earned = earn(prices)
        np.copyto(best, prices, where=earned > most)
        np.maximum(most, earned, out=most)

    for flat in np.unique(price.snap(np.linspace(float(price.min), float(price.max), _COARSE_PRICES))):
        attempt(np.array([flat]))
    distance, step = float(price.max - price.min) / (_COARSE_PRICES - 1), float(price.step)
    for _ in range(_HALVINGS):
        if distance <= step:
            break
        distance = max(distance / 2, step)
        for prices in (best - distance, best + distance):
            attempt(price.snap(prices))
    return best, most


def _checked(method: str, answer: ArrayLike, shape: tuple[int, ...]) -> Floats:
    try:
        values = np.asarray(answer, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise SimulationError(
            f"the market's {method}() must return an array of numbers, with categories by index: {error}"
        ) from error
    if values.shape != shape:
        each = "a row for each customer and a column for each feature" if len(shape) == 2 else "one for each customer"
        raise SimulationError(f"the market's {method}() returned shape {values.shape}; it must be {shape}, {each}")
    if not np.isfinite(values).all():
        raise SimulationError(f"the market's {method}() returned NaN or infinity; every value must be finite")
    return values


def _check_categories(campaign: Campaign, customers: Floats) -> None:
    for (name, feature), column in zip(campaign.features.items(), customers.T, strict=True):
        if feature.values is not None and (wrong := np.setdiff1d(column, np.arange(len(feature.values)))).size:
            raise SimulationError(
                f"the market's customers() gave {wrong[0]:g} for the category {name!r}; "
                f"it must be an index from 0 to {len(feature.values) - 1}"
            )
