"""A first forecast from two facts that every seller has: today's price, and how many visitors buy at it.

Nobody knows whether that price is right, so there is a case for too low, right and too high. Each is the mean over
several invented shapes of demand, which are scaled to agree with the two facts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import product

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.items import cost_share
from veilprice_aggregator.simulation.conditions import Conditions, check_number, check_whole
from veilprice_aggregator.simulation.demand import SimulationError
from veilprice_aggregator.simulation.markets import MARKETS, BuiltInMarket
from veilprice_aggregator.simulation.parallel import Tick, run_all
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.result import Result, list_percent, summarise
from veilprice_aggregator.simulation.runner import (
    MAX_RUNS,
    check_campaign,
    check_plans,
    generator,
    populations_for,
    run_once,
)
from veilprice_aggregator.simulation.variants import priced_at, shortened, with_open_prices, with_other_sales

SHAPES = ("logit", "bump", "skewed", "pivot", "rare", "wide")
CASES = {"too low": 0.7, "right": 1.0, "too high": 1.4}
"""Today's margin, as a multiple of the best flat price's."""
MOST_ITEMS = 20
"""This many of a list's items stand for all, so that a long list takes no longer than a short one."""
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
    failed_fits: int = 0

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
            "price_epsilon": campaign.price_epsilon,
            "best_flat_percent": list_percent(campaign, best_flat_price(campaign, self.case)),
            "failed_fits": self.failed_fits,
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

    A campaign with private prices is also tried without them. A list is tried with hidden sales only if it has one
    currency and no unit costs.

    conversion: the share of visitors who buy at today's price.
    price: today's; by default the campaign's start. If the campaign does not allow it, its prices are scaled to fit.
        A list takes none.
    runs: for each outcome, rounded up to share them among the shapes of demand. By default they fall with traffic.

    The other arguments are those of `simulate`.
    """
    check_campaign(campaign)
    check_number("conversion (a share: 0.03 is 3%)", conversion, 0, 1)
    if price is not None:
        check_number("price", float(price) if isinstance(price, Decimal) else price, 0, math.inf)
        campaign = priced_at(campaign, Decimal(str(price)))
    conditions = Conditions(conversion=conversion, swing=swing, sale_delay=sale_delay)
    campaigns = with_other_sales(with_open_prices([campaign]))
    return forecast_each(campaigns, conditions, runs=runs, seed=seed, workers=workers)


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
    today, cost = first.price.starting_price, _unit_cost(first)
    if today <= cost:
        raise SimulationError(
            "today's prices, added up, must be above the items' unit costs"
            if first.items
            else f"today's price must be above the unit cost of {first.price.unit_cost}, not {today:g}"
        )
    markets, tried = list(product(CASES, SHAPES)), [shortened(campaign, MOST_ITEMS) for campaign in campaigns]

    def task(index: int, tick: Tick) -> list[Result]:
        case, shape = markets[index]

        def population_for(campaign: Campaign) -> Population:
            market, start = _peaking(case, MARKETS[shape], campaign), campaign.price.starting_price
            return Population(campaign, market, generator(seed, 0), conditions.conversion, start, _POPULATION)

        results = []
        for campaign, population in zip(tried, populations_for(tried, population_for), strict=True):
            count, streams = campaign.expected_customers, (generator(seed, 2, index, run) for run in range(each))
            done = [run_once(campaign, count, population, conditions, rng, tick) for rng in streams]
            results.append(summarise(campaign, count, population, done))
        return results

    found = run_all(task, [customers * each] * len(markets), workers=workers, progress=None)
    return [
        _outcome(
            campaign, case, [results[index] for (its, _), results in zip(markets, found, strict=True) if its == case]
        )
        for index, campaign in enumerate(campaigns)
        for case in CASES
    ]


def best_flat_price(campaign: Campaign, case: str) -> float:
    """The best flat price in this case, which the campaign may well not allow."""
    cost = _unit_cost(campaign)
    return cost + (campaign.price.starting_price - cost) / CASES[case]


def _unit_cost(campaign: Campaign) -> float:
    """For a list, that of an even mix of its paid items. The list's own `unit_cost` is capped for the policy's sake."""
    paid = [item for item in campaign.listed_items.values() if item.today]
    return campaign.price.starting_price * float(cost_share(paid)) if paid else float(campaign.price.unit_cost)


def _peaking(case: str, shape: BuiltInMarket, campaign: Campaign) -> BuiltInMarket:
    """The shape over the campaign's features and items, with its prices scaled so that this case holds."""
    market, cost = shape.with_features_of(campaign), _unit_cost(campaign)
    customers, prices = market.customers(np.random.default_rng(0), 2000), np.linspace(*market.prices, 181)
    own_best = max(prices, key=lambda price: price * market.curve(np.full(len(customers), price), customers).mean())
    scale = own_best / (best_flat_price(campaign, case) - cost)
    return market.priced_by(campaign, lambda level: ((level - cost) * scale).clip(0, _FAR_PRICE))


def _outcome(campaign: Campaign, case: str, results: Sequence[Result]) -> Outcome:
    gains = np.concatenate([100 * each.leads / (each.starting_earnings * each.customers) for each in results])
    personalising = np.mean([result.personalising_percent or 0.0 for result in results])
    failed_fits = sum(result.failed_fits for result in results)
    return Outcome(campaign, campaign.sales, case, float(gains.mean()), float(personalising), gains, failed_fits)
