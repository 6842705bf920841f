"""A first forecast from two facts that every seller has: today's price, and how many visitors buy at it.

Nobody knows whether that price is right, so there is a case for too low, right and too high. Each is the mean over
several invented shapes of demand, which are scaled to agree with the two facts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import product

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.conditions import Conditions, check_number, check_whole
from veilprice_aggregator.simulation.demand import SimulationError
from veilprice_aggregator.simulation.markets import MARKETS, BuiltInMarket
from veilprice_aggregator.simulation.parallel import Tick, run_all
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.result import Result, summarise
from veilprice_aggregator.simulation.runner import MAX_RUNS, check_campaign, check_plans, generator, run_once
from veilprice_aggregator.simulation.variants import priced_at, with_other_sales

SHAPES = ("logit", "bump", "skewed", "pivot", "rare", "wide")
CASES = {"too low": 0.7, "right": 1.0, "too high": 1.4}
"""Today's margin, as a multiple of the best flat price's."""
_POPULATION = 5000  # Enough for a gain, and quick to make for each case and shape.
_FAR_PRICE = 500  # No shape sells at this price of its own, and a far higher one would overflow.


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one campaign earns in one case. Gains are percentages of what today's price earns, a run each."""

    campaign: Campaign = field(repr=False)
    sales: str
    case: str
    """Whether today's price is "too low", "right" or "too high"."""
    gain_percent: float
    """The mean of `gains`."""
    personalising_percent: float
    """The part of it that would be lost if each arm charged everyone its mean price."""
    gains: Floats = field(repr=False)

    @property
    def level_percent(self) -> float:
        """The rest, which comes from moving everyone's price."""
        return self.gain_percent - self.personalising_percent

    @property
    def spread(self) -> tuple[float, float]:
        """The 10th and 90th percentiles of the runs' gains."""
        low, high = np.percentile(self.gains, [10, 90])
        return float(low), float(high)

    def as_json(self) -> dict[str, object]:
        campaign = self.campaign
        return {
            "policy": campaign.policy,
            "sales": campaign.sales,
            "epsilon": campaign.epsilon,
            "customers": campaign.expected_customers,
            "runs": len(self.gains),
            "starting_price": campaign.price.starting_price,
            "case": self.case,
            "best_flat_price": best_flat_price(campaign, self.case),
            "gain_percent": self.gain_percent,
            "gain_percent_p10": self.spread[0],
            "gain_percent_p90": self.spread[1],
            "level_percent": self.level_percent,
            "personalising_percent": self.personalising_percent,
        }


def forecast(
    campaign: Campaign,
    *,
    conversion: float,
    price: float | Decimal | None = None,
    swing: float = 0.0,
    sale_delay: float = 0.0,
    runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> list[Outcome]:
    """What `campaign` earns if today's price is too low, right or too high; then pooled, with the other kind of sales.

    conversion: the share of visitors who buy at today's price.
    price: today's; by default the campaign's start. If the campaign does not allow it, its prices are scaled to fit.
    runs: for each outcome, rounded up to share them among the shapes of demand. By default they fall with traffic.

    The other arguments are those of `simulate`.
    """
    check_campaign(campaign)
    check_number("conversion (a share: 0.03 is 3%)", conversion, 0, 1)
    if price is not None:
        check_number("price", float(price) if isinstance(price, Decimal) else price, 0, math.inf)
        campaign = priced_at(campaign, Decimal(str(price)))
    conditions = Conditions(conversion=conversion, swing=swing, sale_delay=sale_delay)
    return forecast_each(with_other_sales([campaign]), conditions, runs=runs, seed=seed, workers=workers)


def forecast_each(
    campaigns: Sequence[Campaign], conditions: Conditions, *, runs: int | None, seed: int, workers: int | None
) -> list[Outcome]:
    """Each campaign in each case. They share their prices and features; today's price is their start.

    `conditions.conversion` holds at that price.
    """
    if runs is not None:
        check_whole("runs", runs, 1, MAX_RUNS)
    first, customers = campaigns[0], sum(campaign.expected_customers for campaign in campaigns)
    each = min(max(1_500_000 // customers, 1), 3) if runs is None else math.ceil(runs / len(SHAPES))
    check_plans([(campaign, campaign.expected_customers) for campaign in campaigns], conditions, each, seed, workers)
    today, cost = first.price.starting_price, first.price.unit_cost
    if today <= cost:
        raise SimulationError(f"today's price must be above the unit cost of {cost}, not {today:g}")
    markets = list(product(CASES, SHAPES))

    def task(index: int, tick: Tick) -> list[Result]:
        case, shape = markets[index]
        market = _peaking_at(best_flat_price(first, case), MARKETS[shape], first)
        population = Population(first, market, generator(seed, 0), conditions.conversion, today, _POPULATION)
        results = []
        for campaign in campaigns:
            count, streams = campaign.expected_customers, (generator(seed, 2, index, run) for run in range(each))
            done = [run_once(campaign, count, population, conditions, rng, tick) for rng in streams]
            results.append(summarise(campaign, count, population, done))
        return results

    found = run_all(task, [customers * each] * len(markets), workers=workers, progress=None)
    return [
        _outcome(case, [results[index] for (its, _), results in zip(markets, found, strict=True) if its == case])
        for index in range(len(campaigns))
        for case in CASES
    ]


def best_flat_price(campaign: Campaign, case: str) -> float:
    """The best flat price in this case, which the campaign may well not allow."""
    cost = float(campaign.price.unit_cost)
    return cost + (campaign.price.starting_price - cost) / CASES[case]


def _peaking_at(best: float, shape: BuiltInMarket, campaign: Campaign) -> BuiltInMarket:
    """The shape over the campaign's features, with its prices scaled so that the best flat one is `best`."""
    market, cost = shape.with_features_of(campaign), float(campaign.price.unit_cost)
    customers, prices = market.customers(np.random.default_rng(0), 2000), np.linspace(*market.prices, 181)
    own_best = max(prices, key=lambda price: price * market.curve(np.full(len(customers), price), customers).mean())
    scale = own_best / (best - cost)
    return replace(market, curve=lambda p, x: market.curve(((p - cost) * scale).clip(0, _FAR_PRICE), x))


def _outcome(case: str, results: Sequence[Result]) -> Outcome:
    gains = np.concatenate([100 * each.leads / (each.starting_earnings * each.customers) for each in results])
    personalising = np.mean([result.personalising_percent or 0.0 for result in results])
    campaign = results[0].campaign
    return Outcome(campaign, campaign.sales, case, float(gains.mean()), float(personalising), gains)
