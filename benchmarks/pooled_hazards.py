"""Pooled among robots, by day and night, between two peaks and on a ladder. The customers are simulated."""

from dataclasses import dataclass, field, replace
from functools import partial
from types import SimpleNamespace

import numpy as np

from benchmarks.more_markets import MORE_MARKETS
from benchmarks.policies import CUSTOMERS, heading, mean_and_error, parser, row
from benchmarks.pooled_runs import Trial, in_stretches, population_of, repeat
from veilprice_aggregator.simulation import simulate
from veilprice_aggregator.simulation.markets import MARKETS, BuiltInMarket

ROBOT_SHARE, ROBOT = 0.3, 0.3
"""Each of a robot's features has the second value."""
BLOCK = 2000


def with_robots(market, share=ROBOT_SHARE):
    """They never buy, and so earn nothing at any price: regret is that among people."""

    def draw(rng, count):
        return np.where(rng.random((count, 1)) < share, ROBOT, market.draw(rng, count))

    return replace(market, draw=draw, curve=lambda p, x: market.curve(p, x) * (x != ROBOT).any(1))


@dataclass(frozen=True)
class _DayAndNight(BuiltInMarket):
    served: list = field(default_factory=lambda: [0])

    def demand(self, rng, prices, customers):
        night = (self.served[0] + np.arange(len(prices))) // BLOCK % 2
        self.served[0] += len(prices)
        return 1.0 * (rng.random(len(prices)) < self.curve(prices, customers) / (1 + night))


def day_and_night(market):
    """Sales are halved in every other block of customers. It counts them, so make one for each run."""
    return _DayAndNight(**vars(market))


def by_day_and_night(market, options):
    campaign, uneven = market.campaign(), day_and_night(market)
    population = population_of(campaign, uneven, options)

    def run(rng):
        uneven.served[0] = 0
        return Trial(campaign, rng).serve(population, CUSTOMERS)

    return repeat(run, CUSTOMERS, options)


def crawler(options):
    """Half of the third week's visits are from one cell, and never buy. People's visits stay the same."""
    heading("Regret, %, over eight weeks on skewed", "sales", "start", "no crawler", "a crawler", "runs that warn")
    for sales, week, scale in (("known", 12_500, 0.04), ("hidden", CUSTOMERS // 8, 1)):
        skewed = MARKETS["skewed"]
        market = replace(skewed, curve=lambda p, x, scale=scale, curve=skewed.curve: scale * curve(p, x))
        campaign = market.campaign(customers=8 * week, sales=sales, price={"min": 10, "max": 60, "start": 27.5})
        people, crawled = (population_of(campaign, each, options) for each in (market, with_robots(market, 0.5)))

        def run(rng, third, campaign=campaign, people=people, week=week):
            policy, regrets = in_stretches(campaign, [(people, 2 * week), third, (people, 5 * week)], rng)
            return regrets[-1], bool(policy.estimates().robot_cells)

        thirds = (people, week), (crawled, 2 * week)
        without, with_ = (repeat(partial(run, third=third), 8 * week, options).T for third in thirds)
        start = 100 * (1 - people.starting_earnings.mean() / people.best_earnings.mean())
        warned = f"{without[1].sum():.0f} and {with_[1].sum():.0f} of {options.runs}"
        row(sales, f"{start:.1f}", mean_and_error(without[0]), mean_and_error(with_[0]), warned)


def ladders(run):
    levels = [14, 19, 25, 32, 40]
    heading(f"Regret, %, on the levels {levels}", "market", "sales", "any price", "five levels", "what rounding costs")
    for name in ("logit", "bump", "skewed"):
        market = MARKETS[name]
        kept = _kept(market, levels)  # The simulator's regret is against each customer's best level.
        for conditions in ({"sales": "hidden"}, {"sales": "known", "conversion": 0.03, "customers": 100_000}):
            free = run(market, price={"min": 5, "max": 50, "start": levels[2]}, **conditions)
            ladder = run(market, price={"levels": levels, "start": levels[2]}, **conditions)
            regrets = mean_and_error(free.regrets), mean_and_error(100 - (100 - ladder.regrets) * kept)
            row(name, conditions["sales"], *regrets, f"{100 - 100 * kept:.1f}")


def _kept(market, levels):
    """The share of the best earnings that each customer's best level would earn."""
    customers = market.customers(np.random.default_rng(0), 20_000)

    def best(prices):
        return np.max([price * market.curve(np.full(len(customers), price), customers) for price in prices], 0).mean()

    return best(levels) / best(np.linspace(*market.prices, 451))


def main():
    options = parser(__doc__, runs=16).parse_args()

    def run(market, customers=CUSTOMERS, conversion=None, **settings):
        campaign = market.campaign("pooled", 1.0, customers, **settings)
        return simulate(campaign, market, conversion=conversion, **vars(options))

    def show(name, result):
        row(name, f"{result.starting_price_regret_percent:.1f}", mean_and_error(result.regrets))

    skewed, bump, peaks = MARKETS["skewed"], MARKETS["bump"], MORE_MARKETS["two-peaks"]
    heading("Regret, %", "case", "start", "pooled")
    show("skewed, with robots", run(with_robots(skewed)))
    show("bump, at three quarters of its sales", run(replace(bump, curve=lambda p, x: 0.75 * bump.curve(p, x))))
    row("bump, by day and night", "", mean_and_error(by_day_and_night(bump, options)))
    for sales in ("hidden", "known"):
        show(f"two-peaks, {sales} sales", run(peaks, sales=sales))
    show("two-peaks, known sales, 3% of 100,000 buy", run(peaks, 100_000, 0.03, sales="known"))
    crawler(SimpleNamespace(**vars(options) | {"runs": 3 * options.runs}))
    ladders(run)


if __name__ == "__main__":
    main()
