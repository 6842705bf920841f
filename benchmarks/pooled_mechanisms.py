"""What each of the pooled policy's mechanisms earns: the regret that is added by turning it off, on generated markets.

The differences are far smaller than a run's luck. So this draws each round's sums directly, from normal approximations,
and gives every variant the same random numbers. Orders have one weight, with the spread of the market's, and demand has
no swings.
"""

import math
from dataclasses import dataclass

import numpy as np

from benchmarks.policies import heading, parser, row
from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies.base import Floats, Tally
from veilprice_aggregator.policies.pooled import Pooled
from veilprice_aggregator.policies.pooled.estimator.likelihood import HiddenSales
from veilprice_aggregator.policies.pooled.tuning import Tuning
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.generated import generated
from veilprice_aggregator.simulation.parallel import run_all
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.runner import generator

WITHOUT = {
    "the link": {"link": 0, "link_deviation": 1e-3, "usual_link_odds": 0},
    "the spike at the usual link": {"usual_link_odds": 0},
    "the spike at the start": {"right_start_odds": 0, "hidden_start_odds": 0},
    "learning which features matter": {"prior_terms": 1e9},
    "the tests for shifts and crowds": {"shift_log_odds": math.inf, "crowd_log_odds": math.inf},
    "the search for a second peak": {"search_orders": math.inf, "window": math.inf},
}
MOST_ARMS = 6


@dataclass(frozen=True)
class Cells:
    """A market as the policy's cells see it. `demand` has a row for each of `prices`, and is in weight per visit."""

    campaign: Campaign
    prices: Floats
    demand: Floats
    shares: Floats
    weight: float
    best_earnings: float

    @classmethod
    def of(cls, drawn, rng):
        campaign, sizes = drawn.market.campaign(), drawn.market.order_sizes
        population, grid = (
            Population(campaign, drawn.market, rng, drawn.conditions.conversion, size=5000),
            Pooled(campaign).grid,
        )
        cells, price = population.cells(grid), campaign.price
        counts, prices = (
            np.bincount(cells, minlength=grid.cells),
            np.unique(price.snap(np.linspace(float(price.min), float(price.max), 50))),
        )
        earned = np.array([np.bincount(cells, population.everyone_earns(each), grid.cells) for each in prices])
        demand = np.abs(earned) / np.maximum(counts, 1) / (np.abs(prices - float(price.unit_cost))[:, None] + 1e-9)
        weight = np.average(list(sizes), weights=[size * share for size, share in sizes.items()])
        return cls(campaign, prices, demand, counts / counts.sum(), weight, population.best_earnings.mean())

    def demand_at(self, prices):
        places = np.interp(prices, self.prices, np.arange(len(self.prices)))
        below, cells = np.minimum(places.astype(int), len(self.prices) - 2), np.arange(len(self.shares))
        return self.demand[below, cells] * (below + 1 - places) + self.demand[below + 1, cells] * (places - below)


def tallies(market, offer, counts, noise):
    """One round's. `noise` has three standard normal numbers for each arm and cell."""
    channel, demand = HiddenSales(market.campaign, Tuning()), market.demand_at(offer.prices)
    sale, none = ((offer.weights * (revenue - offer.baselines)).clip(-1, 1) for revenue in (offer.prices, 0))

    def summed(counts, shares, v, noise):
        mean = (shares * v).sum(1)
        errors = np.sqrt(counts * (channel.variance - mean**2)) * (np.sqrt(shares) * sale * noise).sum(1)
        return (channel.gain * (counts * mean + errors)).clip(-counts, counts)[:, None]

    if market.campaign.sales is Sales.HIDDEN:
        sums = summed(counts, market.shares, none + (sale - none) * demand, noise[0])
        return [Tally(offer.round, arm, int(count), sums[arm]) for arm, count in enumerate(counts)]
    rates = demand @ market.shares + 1e-12
    buyers, expected = demand * market.shares / rates[:, None], counts * rates / market.weight
    luck = (np.sqrt(buyers) * noise[1]).sum(1)
    orders = np.rint(expected + np.sqrt(expected) * luck + (luck**2 - 1) / 6 * np.minimum(expected, 1)).clip(0)
    sums, sold_sums = summed(counts, market.shares, sale, noise[0]), summed(orders, buyers, sale, noise[2])
    return [
        Tally(offer.round, arm, int(counts[arm]), sums[arm], sold, market.weight * sold_sums[arm], sold * market.weight)
        for arm, sold in enumerate(market.weight * orders)
    ]


def regret(market, tuning, rng):
    campaign, policy, earned = market.campaign, Pooled(market.campaign, tuning=tuning), 0.0
    left = campaign.expected_customers
    while left:
        offer, reports = policy.offer(), min(policy.wanted(), left)
        counts = (reports + np.arange(len(offer.prices))) // len(offer.prices)
        noise = rng.standard_normal((3, MOST_ARMS + 1, len(market.shares)))[:, : len(counts)]
        for tally in tallies(market, offer, counts, noise):
            policy.observe(tally)
        policy.update()
        earned += (
            counts @ (market.demand_at(offer.prices) * (offer.prices - float(campaign.price.unit_cost))) @ market.shares
        )
        left -= reports
    return 100 * (1 - earned / campaign.expected_customers / market.best_earnings)


def main():
    arguments = parser(__doc__, runs=120)
    arguments.add_argument("--draw", choices=("published", "tuning"), default="published")
    options, columns = arguments.parse_args(), []
    tunings = [Tuning(), *(Tuning(**changes) for changes in WITHOUT.values())]
    for sales in (Sales.KNOWN, Sales.HIDDEN):

        def task(number, _, sales=sales):
            market = Cells.of(generated(options.draw, number, sales), generator(options.seed, 0, number))
            return [regret(market, tuning, generator(options.seed, 1, number)) for tuning in tunings]

        regrets = np.array(run_all(task, [10**6] * options.runs, workers=options.workers, progress=False)).T
        errors = (regrets[1:] - regrets[0]).std(1, ddof=1) / math.sqrt(options.runs)
        added = zip((regrets[1:] - regrets[0]).mean(1), errors, strict=True)
        columns.append([f"{regrets[0].mean():.2f}", *(f"{mean:+.2f} ± {error:.2f}" for mean, error in added)])
    heading(f"Points of regret, over {options.runs} markets", "without", "known sales", "hidden sales")
    for cells in zip(["(the regret with all)", *WITHOUT], *columns, strict=True):
        row(*cells)


if __name__ == "__main__":
    main()
