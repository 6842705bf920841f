"""Drives the pooled policy against simulated customers, a round at a time."""

import numpy as np

from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.summaries import summarise
from veilprice_aggregator.simulation.reports import fast_reports


class Shop:
    """A policy and its market. `market` may be replaced between rounds."""

    def __init__(self, market, epsilon=4.0, customers=62_500, seed=0, **settings):
        self.market, self.rng = market, np.random.default_rng(seed)
        self.campaign = market.campaign("pooled", epsilon, customers, **settings)
        self.policy = make_policy(self.campaign)
        self.served = 0

    def tallies(self, count=None):
        """Serves `count` customers, or as many as the policy wants, and returns their reports undelivered."""
        count, offer, rng = count or self.policy.wanted(), self.policy.offer(), self.rng
        customers = self.market.customers(rng, count)
        arms, cells = rng.integers(len(offer.prices), size=count), self.policy.grid.cells_of(customers)
        quantities = self.market.demand(rng, offer.prices[arms, cells], customers)
        rows = summarise(self.campaign, fast_reports(rng, self.campaign, offer, arms, cells, quantities))
        self.served += count
        sold = quantities * (self.campaign.sales == "known")
        parts = {arm: arms == arm for arm in np.unique(arms).tolist()}
        return [
            Tally(offer.round, arm, int(part.sum()), rows[part].sum(0), sold[part].sum(), sold[part] @ rows[part])
            for arm, part in parts.items()
        ]

    def step(self):
        return deliver(self.policy, self.tallies())

    def offers(self, until):
        """The present offer and each later one, until so many customers have been served."""
        yield self.policy.offer()
        while self.served < until:
            assert self.step(), "a fit failed"
            yield self.policy.offer()

    def run(self, until):
        list(self.offers(until))
        return self

    def regret(self):
        """The percentage of the best earnings that the present best guesses give up."""
        price = self.campaign.price
        customers = self.market.customers(np.random.default_rng(0), 2000)

        def earnings(prices):
            return (prices - float(price.unit_cost)) * self.market.expected_demand(prices, customers)

        tried = np.linspace(float(price.min), float(price.max), 91)
        best = np.max([earnings(np.full(len(customers), each)) for each in tried], axis=0)
        guesses = self.policy.offer().best_prices[self.policy.grid.cells_of(customers)]
        return 100 * (1 - earnings(guesses).mean() / best.mean())


def deliver(policy, tallies):
    for tally in tallies:
        policy.observe(tally)
    return policy.update()


def same_offer(one, other):
    return all(np.array_equal(value, getattr(other, name)) for name, value in vars(one).items())


def extreme_tallies(policy, rng):
    """A round of reports that no market would send: each arm's are all -1, all 1, or anything between."""
    offer, count = policy.offer(), policy.wanted()
    means = rng.choice([-1, 1, rng.uniform(-1, 1)], len(offer.prices))
    return [Tally(offer.round, arm, count, np.array([count * mean])) for arm, mean in enumerate(means)]
