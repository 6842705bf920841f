"""Runs that `simulate` does not offer: a market that changes, and false reports."""

import numpy as np

from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.summaries import summarise
from veilprice_aggregator.simulation.conditions import Conditions
from veilprice_aggregator.simulation.parallel import run_all
from veilprice_aggregator.simulation.population import SIZE, Population
from veilprice_aggregator.simulation.reports import fast_reports
from veilprice_aggregator.simulation.runner import serve
from veilprice_aggregator.simulation.sellers import LocalSeller

BLOCK = 100
"""The fewest customers between two updates, as a daemon takes reports in batches."""


def population_of(campaign, market, options):
    return Population(campaign, market, np.random.default_rng([options.seed, 0]))


def repeat(run, customers, options):
    """`run(rng)` for each run. Every call gives its runs the same seeds."""

    def task(index, tick):
        outcome = run(np.random.default_rng([options.seed, 1, index]))
        tick(customers)
        return outcome

    return np.array(run_all(task, [customers] * options.runs, workers=options.workers, progress=None))


def in_stretches(campaign, stretches, rng):
    """One seller meets each (population, customers) in turn. Returns the policy, and the regret in each and in all."""
    seller = LocalSeller(campaign, sum(customers for _, customers in stretches), Conditions(), rng)
    runs = [serve(seller, campaign, customers, population, Conditions(), rng) for population, customers in stretches]
    earned, best = np.array([(run.earned[-1], run.best[-1]) for run in runs]).T
    return seller.policy, 100 * (1 - np.append(earned, earned.sum()) / np.append(best, best.sum()))


class Trial:
    """One policy, served a stretch of customers at a time."""

    def __init__(self, campaign, rng):
        self.campaign, self.rng, self.policy = campaign, rng, make_policy(campaign)

    def serve(self, population, customers, tamper=None):
        """Returns the regret in percent. `tamper(policy, arms, values)` may change the reports in place."""
        policy, rng, earned, best = self.policy, self.rng, 0.0, 0.0
        while customers:
            offer, count = policy.offer(), min(max(policy.wanted(), BLOCK), customers)
            who, arms = rng.integers(SIZE, size=count), rng.integers(len(offer.prices), size=count)
            visitors = population.customers[who]
            cells = policy.grid.cells_of(visitors)
            prices = offer.prices[arms, cells]
            values = fast_reports(rng, self.campaign, offer, arms, cells, population.quantities(rng, prices, visitors))
            if tamper:
                tamper(policy, arms, values)
            rows = summarise(self.campaign, values)
            for arm in np.unique(arms).tolist():
                policy.observe(Tally(offer.round, arm, int((arms == arm).sum()), rows[arms == arm].sum(0)))
            if not policy.wanted():
                policy.update()
            earned += population.earnings(prices, visitors).sum()
            best += population.best_earnings[who].sum()
            customers -= count
        return 100 * (1 - earned / best)

    def best_prices(self, population):
        """The present best guess for each of the population's customers."""
        return self.policy.offer().best_prices[self.policy.grid.cells_of(population.customers)]
