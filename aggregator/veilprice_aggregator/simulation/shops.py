"""The built-in markets with known sales: three shops that each sell a list, and a subscription with a free trial.

In each, about 3% of the visitors pay at the starting prices. docs/simulation.md describes them.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.simulation.markets import BuiltInMarket, sigmoid

PERCENT = (-40, -30, -20, -10, 0, 12, 25, 40, 60)
_BINS = 8
_FEATURES = {"x1": (0.0, 1.0), "x2": (0.0, 1.0)}
_CATALOGUE = np.round(np.geomspace(8, 120, 12))
_TRIAL_DAYS, _PAYMENTS = 14, 13


def choice_shares(utilities: Floats) -> Floats:
    """The multinomial logit: the chance of choosing each item (last axis), where buying nothing has a utility of 0."""
    odds = np.exp(utilities)
    return np.asarray(odds / (1 + odds.sum(axis=-1, keepdims=True)))


def _plans(p: Floats, x: Floats) -> Floats:
    """Three tiers. Visitors differ in a keenness that no feature shows, and the keenest value a better tier most."""
    keenness = np.exp(0.5 * np.array([-1.28, -0.52, 0, 0.52, 1.28])[:, None] + (x - 0.5) @ (0.7, 0.4))
    return np.asarray(0.03626 * choice_shares((keenness[:, :, None] * (16, 38, 72) - p) / 6).mean(axis=0))


def _substitutes(p: Floats, x: Floats) -> Floats:
    return 0.03997 * choice_shares((np.outer(1 + (x - 0.5) @ (0.5, 0.3), (34, 33, 31, 30)) - p) / 5)


def _catalogue(p: Floats, x: Floats) -> Floats:
    """Each visitor wants one of twelve unrelated products."""
    worth = np.outer(np.exp((x - 0.5) @ (0.6, 0.3)), _CATALOGUE)
    return 0.05053 / len(_CATALOGUE) * sigmoid((1.1 - p / worth) / 0.25)


def _subscription(p: Floats, x: Floats) -> Floats:
    """The chance of each payment. A tenth of subscribers leave each month at a price of 20, and three tenths at 31."""
    relative = p / np.exp((x - 0.5) @ (0.4, 0.2))
    first, staying = 0.042 * sigmoid((36 - relative) / 9), np.exp(-0.105 * (relative / 20) ** 2.8)
    return np.asarray(first[:, None] * staying[:, None] ** np.arange(_PAYMENTS))


def _shop(
    name: str,
    curve: Callable[[Floats, Floats], Floats],
    prices: Sequence[float],
    costs: Sequence[float],
    names: Sequence[str] = (),
) -> BuiltInMarket:
    """`prices` are the best flat level. Customers are the middles of the campaign's 8 by 8 cells."""
    names = names or [f"item-{number + 1}" for number in range(len(prices))]
    items = {
        item: {"price": round(price, 2), "unit_cost": round(cost, 2)}
        for item, price, cost in zip(names, prices, costs, strict=True)
    }
    features = {feature: {"min": 0, "max": 1, "bins": _BINS} for feature in _FEATURES}
    return BuiltInMarket(
        name,
        (min(prices), max(prices)),
        _FEATURES,
        lambda rng, n: (rng.integers(_BINS, size=(n, 2)) + 0.5) / _BINS,
        curve,
        settings={"sales": "known", "price": {"percent": PERCENT}, "items": items, "features": features},
        usual_customers=100_000,
        today=tuple(prices),
    )


SHOPS: Mapping[str, BuiltInMarket] = {
    shop.name: shop
    for shop in (
        _shop("plans", _plans, (8.79, 28.32, 77.15), (1, 3, 20), ("basic", "pro", "team")),
        _shop("substitutes", _substitutes, (34.45, 33.30, 31.00, 29.85), (8, 8, 8, 8)),
        _shop("catalogue", _catalogue, (0.9765 * _CATALOGUE).tolist(), (0.3 * _CATALOGUE).tolist()),
    )
}
"""The markets that sell a list, by name."""

SUBSCRIPTION = BuiltInMarket(
    "subscription",
    (15, 39),
    _FEATURES,
    lambda rng, n: rng.random((n, 2)),
    _subscription,
    settings={
        "sales": "known",
        "value_days": 180,
        "price": {"levels": (15, 17, 19, 21, 24, 27, 31, 35, 39), "start": 27},
    },
    usual_customers=100_000,
    payment_days=tuple(_TRIAL_DAYS + 30 * month for month in range(_PAYMENTS)),
)
"""A trial of 14 days, and then a year of monthly payments."""
