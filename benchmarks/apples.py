"""The real SDK and daemon, on simulated customers calibrated to survey data: `python -m benchmarks.apples CSV [RUNS]`.

The file holds the households of Blend and van Ravenswaay's survey; docs/simulation.md says where to get it.
"""

import sys

import numpy as np

from veilprice_aggregator.demo.crowd import send_crowd
from veilprice_aggregator.demo.local_daemon import local_daemon
from veilprice_aggregator.simulation.markets import apples
from veilprice_aggregator.simulation.population import Population

CUSTOMERS = 62_500
CAMPAIGN = """
[campaigns.apples]
policy = "{policy}"
epsilon = 1.0
expected_customers = {customers}
price = {{ min = 0.59, max = 1.59 }}
features = {{ regular_price = {{ min = 0.59, max = 1.19 }}, education = {{ min = 8, max = 20 }} }}
"""


def main(path: str, runs: str = "3") -> None:
    market, rng = apples(path), np.random.default_rng()
    population = Population(market.campaign(), market, rng)
    best = population.best_earnings.mean()
    print(f"regret of the starting price: {1 - population.starting_earnings.mean() / best:.1%}")
    print(f"regret of the best flat price: {1 - population.best_flat_earnings / best:.1%}")
    for policy in ("lppq", "pooled"):
        for _ in range(int(runs)):
            chosen = rng.integers(len(population.customers), size=CUSTOMERS)
            with local_daemon(CAMPAIGN.format(policy=policy, customers=CUSTOMERS)) as daemon:
                campaign = daemon.settings.campaigns["apples"]
                earned = send_crowd(daemon.address, campaign, population, population.customers[chosen], rng)
            print(f"regret of {policy}: {1 - earned.overall / population.best_earnings[chosen].mean():.1%}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
