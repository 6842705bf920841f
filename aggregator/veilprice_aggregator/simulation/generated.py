"""Markets drawn at random, so that a policy can be tuned on some and judged on others.

Constants are tuned on the draw "tuning" alone. Published figures come from the draw "published".
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.simulation.conditions import Conditions
from veilprice_aggregator.simulation.markets import BuiltInMarket, sigmoid
from veilprice_aggregator.simulation.shops import PERCENT

Draw = Literal["tuning", "published"]

_SEEDS: Mapping[Draw, int] = {"tuning": 1, "published": 2}
_SHAPES: Mapping[str, Callable[[Floats, float], Floats]] = {
    "logit": lambda r, width: sigmoid((1 - r) / width),
    "exponential": lambda r, width: np.exp(-r),
    "linear": lambda r, width: np.clip(0.5 + (1 - r) / (5 * width), 0, 1),
    "weibull": lambda r, width: np.exp(-(r ** (0.6 / width))),
    "long tail": lambda r, width: 1 / (1 + r ** (1.2 + 0.6 / width)),
    "two segments": lambda r, width: 0.7 * sigmoid((1 - r) / width) + 0.3 * sigmoid((1 - r / 1.8) / width),
}
"""The share who buy at r times a customer's usual valuation. A smaller width makes it fall more sharply."""
_PATTERNS: Mapping[str, Callable[[Floats, Floats], Floats]] = {
    "linear": lambda x, c: x @ (c - 0.3),
    "one feature": lambda x, c: x[:, 0],
    "bump": lambda x, c: np.exp(-((x - c)[:, :2] ** 2).sum(axis=1) / 0.12),
    "step": lambda x, c: 1.0 * (x[:, 0] > 0.3 + 0.4 * c[0]),
    "product": lambda x, c: x[:, 0] * x[:, -1],
    "none": lambda x, c: np.zeros(len(x)),
}
"""How features from 0 to 1 move demand, given a random point c."""
_ORDER_SIZES: tuple[Mapping[float, float], ...] = (
    {1: 1},
    {1: 0.6, 2: 0.25, 3: 0.1, 5: 0.05},
    {1: 0.8, 2: 0.15, 6: 0.046, 40: 0.004},
)
_SAMPLE = 1000


@dataclass(frozen=True, eq=False)
class Generated:
    """Run it with `simulate_each([(market.campaign(…), customers)], market, conditions, …)`."""

    market: BuiltInMarket
    conditions: Conditions
    traits: Mapping[str, object]
    """What was drawn, for grouping results. "start" is today's price as a multiple of the best flat one."""


def generated(draw: Draw, number: int, sales: Sales = Sales.KNOWN) -> Generated:
    """The market with this number, which is always the same one.

    With known sales, 1% to 8% of visitors buy, orders vary in size, and demand may swing from day to day. Hidden sales
    teach too little for that, so there a fifth to two thirds buy, one unit each, with no unit costs.
    """
    known = Sales(sales) is Sales.KNOWN
    rng = np.random.default_rng([_SEEDS[draw], number, known])
    features, customers, spans = _features(rng)
    sample = customers(rng, _SAMPLE)
    shape, pattern = (str(rng.choice(list(kinds))) for kinds in (_SHAPES, _PATTERNS))
    worth = _effect(rng, pattern, rng.uniform(0.1, 0.3), sample, spans)
    interest = _effect(rng, str(rng.choice(["linear", "step", "none"])), rng.uniform(0.1, 0.4), sample, spans)
    width, keen = rng.uniform(0.15, 0.4), rng.uniform(0.55, 0.9)

    count = int(rng.integers(2, 13)) if rng.random() < (0.4 if known else 0.15) else 1
    usual = _log_uniform(rng, 8, 120) * np.exp(rng.uniform(0, 1.2) * np.linspace(-1, 1, count) * (count > 1))
    popularity, trading_down = rng.normal(0, 0.5, count) - np.log(usual) / 2, rng.choice([0, 0.8])

    def curve(p: Floats, x: Floats) -> Floats:
        level = p.reshape(len(p), count).sum(axis=1) / usual.sum() / worth(x)
        buying = np.minimum(keen * interest(x), 1) * _SHAPES[shape](level, width)
        mix = np.exp(popularity - trading_down * np.outer(np.log(level), np.log(usual / usual[0])))
        return np.asarray(buying[:, None] * mix / mix.sum(axis=1, keepdims=True)).reshape(p.shape)

    costs = usual * rng.uniform(0.1, 0.35) * (known and rng.random() < 0.5)
    best = max(
        np.geomspace(0.3, 4, 130),
        key=lambda level: (curve(np.tile(level * usual, (_SAMPLE, 1)), sample) @ (level * usual - costs)).sum(),
    )
    start = 1.0 if rng.random() < 0.25 else _log_uniform(rng, 0.62, 1.65)
    today = np.round(start * best * usual, 2)
    sizes = _ORDER_SIZES[rng.choice(3, p=[0.6, 0.25, 0.15])] if known else _ORDER_SIZES[0]
    kind, allowed = _prices(rng, today.tolist(), np.round(costs, 2).tolist())
    settings = {"sales": Sales(sales).value, "features": features, **allowed}
    if count == 1:
        settings["quantity"] = {"max": float(max(sizes))}
    market = BuiltInMarket(
        f"{draw}-{number}",
        (today.min(), today.max()),
        {name: (0, span) for name, span in zip(features, spans.tolist(), strict=True)},
        customers,
        curve,
        settings=settings,
        usual_customers=100_000 if known else 62_500,
        today=tuple(today) if count > 1 else None,
        order_sizes=sizes,
    )
    conversion, swing = _log_uniform(rng, 0.01, 0.08), float(rng.choice([0, 0.1, 0.25]))
    traits = {"shape": shape, "pattern": pattern, "features": len(features), "prices": kind, "items": count}
    return Generated(
        market,
        Conditions(conversion=conversion, swing=swing) if known else Conditions(),
        {**traits, "start": round(start, 2), "largest order": max(sizes), "costs": bool(costs.any())},
    )


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _features(
    rng: np.random.Generator,
) -> tuple[dict[str, object], Callable[[np.random.Generator, int], Floats], Floats]:
    """Their settings, a way to draw customers, and each one's highest value. Some are skewed, and some categories."""
    count = rng.choice([1, 2, 3, 5], p=[0.25, 0.45, 0.2, 0.1])
    values = np.where(rng.random(count) < 0.3, rng.integers(2, 5, count), 0) * (np.arange(count) < 2)
    alpha, beta = np.array([(1, 1), (1, 1), (2, 5), (3, 3)])[rng.integers(4, size=count)].T

    def customers(rng: np.random.Generator, n: int) -> Floats:
        shares = rng.beta(alpha, beta, (n, count))
        return np.where(values, np.floor(shares * values), shares)

    settings: dict[str, object] = {
        f"x{index + 1}": {"values": list("abcd"[:size])} if size else {"min": 0, "max": 1}
        for index, size in enumerate(values.tolist())
    }
    return settings, customers, np.maximum(values - 1.0, 1)


def _effect(
    rng: np.random.Generator, pattern: str, deviation: float, sample: Floats, spans: Floats
) -> Callable[[Floats], Floats]:
    """A factor for each customer, whose log has this standard deviation, unless the features make no difference."""
    point, sign = rng.random(len(spans)), rng.choice([-1, 1])
    seen = _PATTERNS[pattern](sample / spans, point)
    centre, slope = seen.mean(), sign * deviation / max(seen.std(), 0.1)
    return lambda x: np.exp(slope * (_PATTERNS[pattern](x / spans, point) - centre))


def _prices(rng: np.random.Generator, today: list[float], costs: list[float]) -> tuple[str, dict[str, object]]:
    """A list, a ladder or a range around today's prices, and its settings."""
    percent = (PERCENT, PERCENT, (-30, -20, -10, 0, 10, 20, 35), (-20, -10, 0, 10, 20))[rng.integers(4)]
    if len(today) > 1:
        pairs = enumerate(zip(today, costs, strict=True), 1)
        items = {f"item-{index}": {"price": price, "unit_cost": cost} for index, (price, cost) in pairs}
        return "list", {"price": {"percent": percent}, "items": items}
    shared = {"start": today[0], "unit_cost": costs[0]}
    if rng.random() < 0.4:
        return "ladder", {"price": {"levels": [round(today[0] * (1 + each / 100), 2) for each in percent], **shared}}
    low, high = round(today[0] * rng.uniform(0.2, 0.6), 2), round(today[0] * rng.uniform(1.5, 2.2), 2)
    return "range", {"price": {"min": low, "max": high, **shared}}
