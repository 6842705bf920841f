"""The contract with a market, and the border at which every answer of one is checked."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from veilprice.protocol.sales import Sales
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.campaign import DAY
from veilprice_aggregator.simulation.items import Items


class SimulationError(AggregatorError):
    """A simulation cannot run as asked, or its market gave an answer that makes no sense."""


class Market(Protocol):
    """A population of customers. All its randomness must come from `rng`, or runs will not repeat.

    For a list, prices and quantities have a column for each item, in the campaign's order and the item's own currency.
    A market of subscriptions also has `payment_days`: the days after the quote on which payments fall due, ascending.
    Its quantities then have one more axis, the last, with an entry for each payment.
    """

    def customers(self, rng: np.random.Generator, n: int, /) -> ArrayLike:
        """n rows, with a column for each feature in the campaign's order and units; categories by index."""

    def expected_demand(self, prices: Floats, customers: Floats, /) -> ArrayLike:
        """The mean quantity that each customer buys at their price. Only the scoring sees it, never a policy."""

    def demand(self, rng: np.random.Generator, prices: Floats, customers: Floats, /) -> ArrayLike:
        """The quantity that each customer buys at their price, this time."""


class Demand:
    """A market as one campaign meets it. It takes prices by customer and item, and adds an axis for the payments.

    Payments that come too late for the campaign to count are left out.
    """

    def __init__(self, campaign: Campaign, market: Market) -> None:
        for method in ("customers", "expected_demand", "demand"):
            if not callable(getattr(market, method, None)):
                raise SimulationError(f"a market needs a method {method}(), and {type(market).__name__} has none")
        self._campaign, self._market, self.items = campaign, market, Items(campaign)
        days = _payment_days(market)
        self.has_payment_days = days is not None
        self._shape = self.items.shape + (() if days is None else days.shape)
        self._days = np.zeros(1) if days is None else days
        seconds = campaign.value_seconds or campaign.window_seconds
        if campaign.sales is Sales.KNOWN and not campaign.value_seconds:
            seconds += campaign.sheet_valid_seconds
        self.payment_days: Floats = self._days[self._days * DAY <= seconds]
        if not self.payment_days.size:
            raise SimulationError(
                f"in this market the first payment comes {self._days[0]:g} days after the quote, which is too late "
                'for the campaign to count. It needs sales = "known", and value_days of at least as many days'
            )

    def customers(self, rng: np.random.Generator, n: int) -> Floats:
        features = self._campaign.features
        answer = self._market.customers(rng, n)
        customers = _checked("customers", answer, (n, len(features)), "a column for each feature").copy()
        for (name, feature), column in zip(features.items(), customers.T, strict=True):
            if feature.values is not None and (wrong := np.setdiff1d(column, np.arange(len(feature.values)))).size:
                raise SimulationError(
                    f"the market's customers() gave {wrong[0]:g} for the category {name!r}; "
                    f"it must be an index from 0 to {len(feature.values) - 1}"
                )
        return customers

    def expected(self, prices: Floats, customers: Floats) -> Floats:
        answer = self._market.expected_demand(*self._arguments(prices, customers))
        return self._quantities("expected_demand", answer, len(prices))

    def drawn(self, rng: np.random.Generator, prices: Floats, customers: Floats) -> Floats:
        return self._quantities("demand", self._market.demand(rng, *self._arguments(prices, customers)), len(prices))

    def _arguments(self, prices: Floats, customers: Floats) -> tuple[Floats, Floats]:
        # Copies, since a market may well compute in place.
        return prices.reshape(len(prices), *self.items.shape).copy(), customers.copy()

    def _quantities(self, method: str, answer: ArrayLike, n: int) -> Floats:
        axes = ["a column for each item"] * len(self.items.shape)
        axes += ["a last axis for the payments"] * (len(self._shape) - len(axes))
        quantities = _checked(method, answer, (n, *self._shape), " and ".join(axes))
        return quantities.reshape(n, len(self.items), len(self._days))[:, :, : len(self.payment_days)]


def _payment_days(market: Market) -> Floats | None:
    if (given := getattr(market, "payment_days", None)) is None:
        return None
    try:
        days = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        days = np.zeros(0)
    if days.ndim != 1 or not days.size or not (np.diff(days, prepend=0, append=1e9) >= 0).all():
        raise SimulationError(f"the market's payment_days must ascend from 0 or more, like (14, 44), not {given!r}")
    return days


def _checked(method: str, answer: ArrayLike, shape: tuple[int, ...], axes: str) -> Floats:
    try:
        values = np.asarray(answer, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise SimulationError(
            f"the market's {method}() must return an array of numbers, with categories by index: {error}"
        ) from error
    if values.shape != shape:
        each = f"a row for each customer and {axes}" if axes else "one for each customer"
        raise SimulationError(f"the market's {method}() returned shape {values.shape}; it must be {shape}, {each}")
    if not np.isfinite(values).all():
        raise SimulationError(f"the market's {method}() returned NaN or infinity; every value must be finite")
    return values


def one_or_none(draws: Floats, chances: Floats) -> Floats:
    """Each customer's purchase of at most one item, from a uniform draw and the chances by item and payment.

    The chances must not rise from one payment to the next. A subscriber who misses one then makes no later one.
    """
    first = chances[:, :, :1]
    within = draws[:, None, None] - (first.cumsum(axis=1) - first)
    return np.asarray((within >= 0) & (within < chances), dtype=np.float64)
