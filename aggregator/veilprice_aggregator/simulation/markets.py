"""The built-in markets, each with the campaign that fits it. docs/simulation.md lists them."""

import csv
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.demand import SimulationError, one_or_none
from veilprice_aggregator.simulation.items import Items

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class BuiltInMarket:
    """A market given by formulas. Each customer buys one item or none, unless `jitter` is set.

    `curve` gives the chance of that, in the shape that `Market` describes.
    """

    name: str
    prices: Span
    features: Mapping[str, Span]
    draw: Callable[[np.random.Generator, int], Floats]
    curve: Callable[[Floats, Floats], Floats]
    jitter: float | None = None
    """The half-width of uniform noise about the expected demand."""
    settings: Mapping[str, object] = field(default_factory=dict)
    """What else its campaign needs."""
    usual_customers: int = 62_500
    today: tuple[float, ...] | None = None
    """For a list, its items' usual prices."""
    payment_days: tuple[float, ...] | None = None
    order_sizes: Mapping[float, float] = field(default_factory=lambda: {1: 1})
    """The share of buyers who take each quantity."""

    def customers(self, rng: np.random.Generator, n: int) -> Floats:
        return self.draw(rng, n)

    def expected_demand(self, prices: Floats, customers: Floats) -> Floats:
        return self.curve(prices, customers) * sum(size * share for size, share in self.order_sizes.items())

    def demand(self, rng: np.random.Generator, prices: Floats, customers: Floats) -> Floats:
        mean, n = self.curve(prices, customers), len(prices)
        if self.jitter is not None:
            return mean + rng.uniform(-self.jitter, self.jitter, mean.shape)
        bought = one_or_none(rng.random(n), mean.reshape(n, -1, len(self.payment_days or (0,))))
        if list(self.order_sizes) != [1]:
            bought *= rng.choice(list(self.order_sizes), (n, 1, 1), p=list(self.order_sizes.values()))
        return bought.reshape(mean.shape)

    def campaign(
        self, policy: str = "pooled", epsilon: float = 1.0, customers: int | None = None, **settings: object
    ) -> Campaign:
        """A campaign with this market's prices and features. `settings` are further keys, such as `lppq={…}`.

        With hidden sales, a list has no unit costs.
        """
        hidden = settings.get("sales", "known" if policy == "pooled" else "hidden") == "hidden"
        own: dict[str, Any] = {k: v for k, v in self.settings.items() if not (hidden and k in ("sales", "value_days"))}
        if hidden and "items" in own:
            own["items"] = {name: {**item, "unit_cost": 0} for name, item in own["items"].items()}
        return Campaign.model_validate(
            {
                "name": self.name,
                "policy": policy,
                "epsilon": epsilon,
                "expected_customers": self.usual_customers if customers is None else customers,
                "price": {"min": self.prices[0], "max": self.prices[1]},
                "features": {name: {"min": low, "max": high} for name, (low, high) in self.features.items()},
                **own,
                **settings,
            }
        )

    def stretched(self, campaign: Campaign) -> Self:
        """The same shape of demand over another campaign's prices and features.

        One product's range of prices is laid over the campaign's. A shop's usual list stands for the campaign's start.
        """
        prices, start = (float(campaign.price.min), float(campaign.price.max)), campaign.price.starting_price
        own = np.array(self.today or ())
        market = self.with_features_of(campaign).priced_by(
            campaign,
            lambda level: np.outer(level / (start or 1), own) if self.today else np.interp(level, prices, self.prices),
        )
        return replace(market, prices=prices)

    def priced_by(self, campaign: Campaign, own_prices: Callable[[Floats], Floats]) -> Self:
        """The same demand for another campaign's items. `own_prices` turns its levels into this market's prices.

        Demand follows the total of the campaign's prices. Its paid items share the orders evenly; if this market has
        several items too, cheap ones stand for cheap ones.
        """
        items, start = Items(campaign), campaign.price.starting_price
        today = items.values(np.array([start]))[0] if campaign.items else np.ones(1)
        to_level = items.rates * (start / today.sum() if campaign.items else 1)
        shares = _shares(np.array(self.today or (1,)), today)
        payments = (len(self.payment_days),) if self.payment_days else ()

        def curve(p: Floats, x: Floats) -> Floats:
            own = self.curve(own_prices(p.reshape(len(p), -1) @ to_level), x).reshape(len(p), len(shares), -1)
            return np.asarray(np.einsum("nop,oi->nip", own, shares)).reshape(p.shape + payments)

        return replace(self, curve=curve, today=tuple(today) if campaign.items else None)

    def with_features_of(self, campaign: Campaign) -> Self:
        """The same demand over another campaign's features, taken in order.

        Features past the market's own have no effect; those that the campaign lacks are held at their middle.
        """
        spans = {name: feature.span for name, feature in campaign.features.items()}
        ours, theirs = list(self.features.values()), list(spans.values())
        shared = range(min(len(ours), len(theirs)))

        def draw(rng: np.random.Generator, n: int) -> Floats:
            own, shares = self.draw(rng, n), rng.random((n, len(theirs)))
            for i in shared:
                shares[:, i] = np.interp(own[:, i], ours[i], (0, 1))
            for i, feature in enumerate(campaign.features.values()):
                if feature.values is None:
                    shares[:, i] = np.interp(shares[:, i], (0, 1), theirs[i])
                else:
                    shares[:, i] = np.minimum(np.floor(shares[:, i] * len(feature.values)), theirs[i][1])
            return shares

        def curve(p: Floats, x: Floats) -> Floats:
            own: Floats = np.tile(np.mean(ours, axis=1), (len(x), 1))
            for i in shared:
                own[:, i] = np.interp(x[:, i], theirs[i], ours[i])
            return self.curve(p, own)

        return replace(self, features=spans, draw=draw, curve=curve)


def _shares(own: Floats, theirs: Floats) -> Floats:
    """How each of one list's items (rows) shares its orders among another's paid items (columns), by rank of price."""
    paid = np.argsort(theirs)[np.sort(theirs) > 0]
    overlap = np.kron(np.eye(len(own)), np.ones(len(paid))).reshape(len(own), len(paid), len(own)).sum(axis=2)
    shares = np.zeros((len(own), len(theirs)))
    shares[np.ix_(np.argsort(own), paid)] = overlap / len(paid)
    return shares


def sigmoid(z: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-z)))


def _uniform(name: str, d: int, curve: Callable[[Floats, Floats], Floats], prices: Span = (5, 50)) -> BuiltInMarket:
    return BuiltInMarket(
        name, prices, {f"x{i + 1}": (0, 1) for i in range(d)}, lambda rng, n: rng.random((n, d)), curve
    )


def _bump(p: Floats, x: Floats) -> Floats:
    return sigmoid((18 + 26 * np.exp(-((x[:, 0] - 0.35) ** 2 + (x[:, 1] - 0.6) ** 2) / 0.12) - p) / 5)


MARKETS: Mapping[str, BuiltInMarket] = {
    market.name: market
    for market in (
        replace(
            _uniform("paper", 2, lambda p, x: 0.4 + 0.6 * (x[:, 0] + x[:, 1]) - 0.2 * p, (0.5, 4.5)),
            jitter=0.1,
            settings={"quantity": {"min": -0.6, "max": 1.6}, "max_revenue": 3.7},
        ),
        _uniform("logit", 2, lambda p, x: sigmoid((8 + 14 * x[:, 0] + 10 * x[:, 1] - p) / 4)),
        _uniform("bump", 2, _bump),
        replace(
            _uniform("skewed", 2, lambda p, x: sigmoid((20 + 30 * x[:, 0] + 15 * x[:, 1] - p) / 6)),
            draw=lambda rng, n: rng.beta(2, 5, (n, 2)),
        ),
        _uniform("pivot", 2, lambda p, x: sigmoid(-0.5 - (p - 27.5) * (0.02 + 0.2 * x[:, 0]))),
        _uniform("rare", 2, lambda p, x: 0.3 * np.exp(-p / (8 + 25 * x[:, 0]))),
        _uniform("wide", 5, lambda p, x: sigmoid((10 + 20 * x[:, 0] + 10 * x[:, 3] - p) / 5)),
    )
}
"""The markets that need no argument, by name."""


def apples(path: str | PathLike[str]) -> BuiltInMarket:
    """A logit calibrated to Blend and van Ravenswaay's survey, over the households in the CSV file at `path`."""
    features = {"regular_price": (0.59, 1.19), "education": (8.0, 20.0)}
    households = _read_columns(Path(path), list(features))
    return BuiltInMarket(
        "apples",
        (0.59, 1.59),
        features,
        lambda rng, n: households[rng.integers(len(households), size=n)],
        lambda p, x: sigmoid(-0.129 - 3.671 * p + 3.240 * x[:, 0] + 0.126 * x[:, 1]),
    )


def lower_bound(epsilon: float = 1.0, customers: int = 62_500, features: int = 2, seed: int = 0) -> BuiltInMarket:
    """The instance that proves the paper's lower bound at this ε and T. `seed` draws ν: which cells hide a bump."""
    bins = math.ceil((epsilon * math.sqrt(features * customers) / 8) ** (1 / (features + 2)))  # 1 / h
    nu = np.random.default_rng(seed).integers(2, size=(bins,) * features)

    def curve(p: Floats, x: Floats) -> Floats:
        cell = np.clip((x * bins).astype(np.intp), 0, bins - 1)
        within = x * bins - cell
        # Only the cell that holds x counts; the paper's sum, read literally, takes the distance to every cell.
        to_border = np.minimum(within, 1 - within).min(axis=1) / bins
        demand: Floats = 2 / 3 - p / 2 + nu[tuple(cell.T)] * (1 / 3 - p / 2) * to_border
        return demand

    market = _uniform("lower-bound", features, curve, (0, 1))
    return replace(market, settings={"price": {"min": 0, "max": 1, "step": 0.0001}})


def _read_columns(path: Path, names: list[str]) -> Floats:
    rows = []
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file, restval="")
            for row in reader:
                rows.append([_number(row, name, f"{path}, row {reader.line_num}") for name in names])
    except (OSError, UnicodeDecodeError, csv.Error) as error:
        raise SimulationError(f"cannot read {path} as CSV in UTF-8: {error}") from error
    if not rows:
        raise SimulationError(f"{path} has no households; it needs rows with the columns {' and '.join(names)}")
    return np.array(rows)


def _number(row: Mapping[str, str], name: str, where: str) -> float:
    if name not in row:
        raise SimulationError(f"{where}: there is no column {name!r}; the header must name it, between commas")
    try:
        if math.isfinite(number := float(row[name])):
            return number
    except ValueError:
        pass
    raise SimulationError(f"{where}, column {name!r}: {row[name][:40]!r} is not a number")
