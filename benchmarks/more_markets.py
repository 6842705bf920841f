"""Simulated markets that each break one of the pooled policy's assumptions, or use one of its options."""

from dataclasses import dataclass, replace

import numpy as np

from veilprice_aggregator.simulation.markets import BuiltInMarket


@dataclass(frozen=True)
class Baskets(BuiltInMarket):
    """Each visit buys a Poisson number of units."""

    def demand(self, rng, prices, customers):
        return rng.poisson(self.curve(prices, customers)).astype(float)


@dataclass(frozen=True)
class Packs(BuiltInMarket):
    """Each visit buys three units or none."""

    def demand(self, rng, prices, customers):
        return 3.0 * (rng.random(len(prices)) < self.curve(prices, customers) / 3)


def sigmoid(z):
    return 1 / (1 + np.exp(-z))


def market(name, features, curve, kind=BuiltInMarket, **settings):
    spans = {f"x{i + 1}": (0, 1) for i in range(features)}
    return kind(name, (5, 50), spans, lambda rng, n: rng.random((n, features)), curve, settings=settings)


def segments(p, x):
    return sigmoid((22 + 16 * (x[:, 0] > 0.6) + 8 * ((x[:, 0] < 0.3) & (x[:, 1] > 0.45)) - p) / 4)


def by_category(p, x):
    region, device = x[:, 0].astype(int), x[:, 1].astype(int)
    return sigmoid((np.array([22, 36, 27, 42, 18, 30])[region] + np.array([0, 6, -3])[device] - p) / 6)


def draw_categories(rng, n):
    regions = rng.choice(6, n, p=[0.35, 0.25, 0.15, 0.12, 0.08, 0.05])
    return np.column_stack([regions, rng.choice(3, n, p=[0.6, 0.3, 0.1])]).astype(float)


def draw_correlated(rng, n):
    return sigmoid(rng.normal(size=(n, 1)) + 0.5 * rng.normal(size=(n, 3)))


CATEGORIES = {"region": {"values": list("ABCDEF")}, "device": {"values": ["phone", "desktop", "tablet"]}}
MORE_MARKETS = {
    each.name: each
    for each in (
        market("segments", 2, segments),
        replace(market("categories", 2, by_category), draw=draw_categories, settings={"features": CATEGORIES}),
        # No feature matters and the starting price is the best, so every experiment and every move loses.
        market("settled", 3, lambda p, x: sigmoid((33.6 - p) / 7)),
        replace(market("correlated", 3, lambda p, x: sigmoid((16 + 30 * x[:, 0] - p) / 5)), draw=draw_correlated),
        market("edge", 2, lambda p, x: sigmoid((55 + 25 * x[:, 0] - p) / 12)),
        # Those who buy most are the most sensitive to price: the opposite of what the policy first expects.
        market("contrary", 2, lambda p, x: (0.95 - 0.6 * x[:, 0]) * sigmoid((22 + 22 * x[:, 0] - p) / 5)),
        # Some customers buy far more often than others, but the same price is best for all.
        market("keen", 2, lambda p, x: (0.25 + 0.7 * x[:, 0]) * sigmoid((30 - p) / 7)),
        market("crossed", 2, lambda p, x: sigmoid((31 + 56 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5) - p) / 5)),
        # Bargain hunters and loyal customers share every cell, so earnings have two peaks.
        market("two-peaks", 2, lambda p, x: 0.6 * sigmoid((17 - p) / 2) + 0.3 * sigmoid((34 + 14 * x[:, 0] - p) / 3)),
        market(
            "costly", 2, lambda p, x: sigmoid((24 + 20 * x[:, 0] - p) / 6), price={"min": 5, "max": 50, "unit_cost": 15}
        ),
        market("baskets", 2, lambda p, x: 2.5 * sigmoid((14 + 20 * x[:, 0] - p) / 7), Baskets, quantity={"max": 12}),
        market("packs", 2, lambda p, x: 3 * sigmoid((14 + 20 * x[:, 0] - p) / 7), Packs, quantity={"max": 6}),
        market("scarce", 2, lambda p, x: 0.06 * sigmoid((22 + 20 * x[:, 0] - p) / 6)),
        market("sixteen", 16, lambda p, x: sigmoid((14 + 18 * x[:, 2] + 8 * x[:, 7] - p) / 5)),
    )
}
