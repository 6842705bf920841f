"""A market's customers, drawn once, with what each is worth at the best price, at the start and at a flat price."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.price import PriceRange
from veilprice_aggregator.simulation.demand import Demand, Market, SimulationError, one_or_none

SIZE = 50_000
_COARSE_PRICES = 49
_HALVINGS = 12
_RESCALINGS = 30
_KEPT_PRICES = 50  # Everyone's earnings are kept for this many flat prices, so a short ladder is scored by look-up.


class Population:
    """The customers that runs draw their visitors from. Finding each one's best price once makes scoring cheap.

    For a list, a price is one of its levels. Earnings are expected revenue, net of unit costs, and a best price is the
    best that the campaign allows. `conversion` scales demand so that this share buys at the best flat price, or else at
    `conversion_price`.
    """

    def __init__(
        self,
        campaign: Campaign,
        market: Market,
        rng: np.random.Generator,
        conversion: float | None = None,
        conversion_price: float | None = None,
        size: int = SIZE,
    ) -> None:
        self.demand = Demand(campaign, market)
        self.size, self.items, self._price, self._scale = size, self.demand.items, campaign.price, 1.0
        self._cells: dict[object, NDArray[np.intp]] = {}
        self.customers = self.demand.customers(rng, size)
        self.flat_earnings = lru_cache(_KEPT_PRICES if self._short_ladder else 4)(self.everyone_earns)
        self.share_buying = lru_cache(4)(self._share_buying)

        self._find_best_flat_price()
        if conversion is not None and self.best_flat_earnings > 0:
            self._scale_to(conversion, conversion_price)
        self.best_prices, self.best_earnings = _maximise(campaign.price, size, self._all_earn)
        if self.best_earnings.mean() <= 0:
            allowed = "level of the list" if campaign.items else f"price from {self._price.min} to {self._price.max}"
            raise SimulationError(
                f"no {allowed} earns anything in this market, so regret has no meaning; check that market and campaign "
                "use the same units"
            )
        self.starting_earnings = self.flat_earnings(campaign.price.starting_price)

    def earnings(self, prices: Floats, customers: Floats) -> Floats:
        earned = np.empty(len(prices))
        for part in self._parts(len(prices)):
            shown = self.items.prices(prices[part])
            earned[part] = self.items.profit(shown, self._expected(shown, customers[part], self._scale))
        return earned

    def earnings_of(self, who: NDArray[np.intp], prices: Floats) -> Floats:
        """The same for the population's own customers, by index."""
        if not self._short_ladder:
            return self.earnings(prices, self.customers.take(who, axis=0))
        return np.asarray(self._by_level[np.rint(self._price.position(prices)).astype(np.intp), who])

    def everyone_earns(self, prices: Floats | float) -> Floats:
        return self.earnings(np.broadcast_to(prices, self.size), self.customers)

    def quantities(self, rng: np.random.Generator, prices: Floats, customers: Floats) -> Floats:
        """What each customer buys this time, over all payments. A list has a column for each item."""
        bought: Floats = self.purchases(rng, prices, customers).sum(axis=2)
        return bought.reshape(len(prices), *self.items.shape)

    def purchases(
        self, rng: np.random.Generator, prices: Floats, customers: Floats, swings: Floats | None = None
    ) -> Floats:
        """What each customer buys this time, by item and payment. `swings` multiply their demand."""
        if swings is None and self._scale == 1:
            return self.demand.drawn(rng, self.items.prices(prices), customers)
        scale, draws = np.full(len(prices), self._scale) * (1 if swings is None else swings), rng.random(len(prices))
        bought = np.zeros((len(prices), len(self.items), len(self.demand.payment_days)))
        # Below the market's own demand, only this share of the customers look at the price at all.
        if (keen := np.flatnonzero(draws < scale)).size:
            asked, scale = (self.items.prices(prices[keen]), customers[keen]), scale[keen, None, None]
            if self._one_or_none:
                bought[keen] = one_or_none(draws[keen], self._expected(*asked, scale))
            else:  # Above it, those who buy take more.
                bought[keen] = self.demand.drawn(rng, *asked) * np.maximum(scale, 1)
        return bought

    def cells(self, grid: Grid) -> NDArray[np.intp]:
        """Each customer's cell."""
        if grid.features not in self._cells:
            self._cells[grid.features] = grid.cells_of(self.customers)
        return self._cells[grid.features]

    @property
    def _short_ladder(self) -> bool:
        return 0 < len(self._price.levels or ()) <= _KEPT_PRICES

    @cached_property
    def _by_level(self) -> Floats:
        return np.array([self.flat_earnings(level) for level in self._price.at(np.arange(self._price.count)).tolist()])

    @cached_property
    def _one_or_none(self) -> bool:
        """Whether no customer buys more than one unit of one item, or pays again after missing a payment."""
        prices = self._price.snap(np.linspace(float(self._price.min), float(self._price.max), self.size))
        return all(
            np.isin(bought, (0, 1)).all() and bought.sum(axis=1).max() <= 1 and (np.diff(bought) <= 0).all()
            for bought in self._sample(prices)
        )

    def _parts(self, customers: int) -> Iterator[slice]:
        return (slice(start, start + self.items.at_once) for start in range(0, customers, self.items.at_once))

    def _sample(self, prices: Floats) -> Iterator[Floats]:
        rng = np.random.default_rng(0)
        for part in self._parts(self.size):
            yield self.demand.drawn(rng, self.items.prices(prices[part]), self.customers[part])

    def _expected(self, prices: Floats, customers: Floats, scale: Floats | float) -> Floats:
        demand = self.demand.expected(prices, customers) * scale
        if np.max(scale) > 1 and self._one_or_none:
            demand /= np.maximum(demand[:, :, :1].sum(axis=1, keepdims=True), 1)
        return demand

    def _all_earn(self, prices: Floats) -> Floats:
        return self.flat_earnings(float(prices[0])) if len(prices) == 1 else self.everyone_earns(prices)

    def _share_buying(self, price: float) -> float:
        """The share of customers who buy anything at this flat price."""
        prices = np.full(self.size, price)
        if not self._one_or_none:
            buyers = sum(int((bought > 0).any(axis=(1, 2)).sum()) for bought in self._sample(prices))
            return buyers / self.size * min(self._scale, 1)
        parts = ((self.items.prices(prices[part]), self.customers[part]) for part in self._parts(self.size))
        return sum(float(self._expected(*part, self._scale)[:, :, 0].sum()) for part in parts) / self.size

    def _find_best_flat_price(self) -> None:
        price, earnings = _maximise(self._price, 1, lambda p: self._all_earn(p).mean(keepdims=True))
        self.best_flat_price, self.best_flat_earnings = float(price[0]), float(earnings[0])

    def _scale_to(self, conversion: float, price: float | None) -> None:
        """Once is enough to scale down. Scaling up can move the best price, as no chance may pass 1."""
        own = share = self.share_buying(price or self.best_flat_price)
        for _ in range(_RESCALINGS if own else 0):
            self._scale *= conversion / share
            self.flat_earnings.cache_clear()
            self.share_buying.cache_clear()
            if self._scale > 1:
                self._find_best_flat_price()
            else:
                self.best_flat_earnings = float(self.flat_earnings(self.best_flat_price).mean())
            share = self.share_buying(price or self.best_flat_price)
            if abs(share - conversion) <= conversion / 500:
                return
        raise SimulationError(
            f"the market's demand cannot be scaled from a conversion of {own:.3g} to {conversion:g}; give a lower one"
        )


def best_multiple(campaign: Campaign, market: Market, rng: np.random.Generator) -> float:
    """The multiple of today's list that would earn most if everyone paid it, to within about 1%."""
    demand = Demand(campaign, market)
    customers = demand.customers(rng, min(5000, demand.items.at_once))
    today = demand.items.prices(np.full(len(customers), campaign.price.starting_price))

    def earned(multiple: float) -> float:
        return float(demand.items.profit(multiple * today, demand.expected(multiple * today, customers)).mean())

    rough = max(1.1 ** np.arange(-25, 26), key=earned)
    return float(max(rough * 1.01 ** np.arange(-10, 11), key=earned))


def _maximise(price: PriceRange, count: int, earn: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """`count` best prices and their earnings: every level of a ladder, or a scan of a range and ever shorter steps."""
    best, most = np.zeros(count), np.full(count, -np.inf)

    def attempt(prices: Floats) -> None:
        earned = earn(prices)
        np.copyto(best, prices, where=earned > most)
        np.maximum(most, earned, out=most)

    if price.levels:
        for flat in price.at(np.arange(price.count)):
            attempt(np.array([flat]))
        return best, most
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
