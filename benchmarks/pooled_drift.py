"""How the pooled policy recovers when demand shifts halfway through, and what that costs when nothing shifts."""

from dataclasses import replace

from benchmarks.policies import CUSTOMERS, heading, mean_and_error, parser, row
from benchmarks.pooled_runs import in_stretches, population_of, repeat
from veilprice_aggregator.simulation.markets import MARKETS

SHIFTS = {"none": 1.0, "+40%": 1.4, "−30%": 0.7}
"""The factor on what every customer is willing to pay."""


def shifted(market, factor):
    return replace(market, curve=lambda prices, customers: market.curve(prices / factor, customers))


def regrets(campaign, before, after, options):
    """Each run's regret over its third quarter, its last quarter and the whole."""
    stretches = [(before, CUSTOMERS // 2), (after, CUSTOMERS // 4), (after, CUSTOMERS // 4)]
    return repeat(lambda rng: in_stretches(campaign, stretches, rng)[1][1:], CUSTOMERS, options)


def main():
    options = parser(__doc__, runs=24).parse_args()
    columns = "market", "shift", "follow_shifts", "third quarter", "last quarter", "whole run"
    heading("Regret at ε = 1, % ± standard error", *columns)
    for name in ("logit", "skewed"):
        market = MARKETS[name]
        before = population_of(market.campaign(), market, options)
        for shift, factor in SHIFTS.items():
            after = population_of(market.campaign(), shifted(market, factor), options)
            for follow in (True, False):
                found = regrets(market.campaign(pooled={"follow_shifts": follow}), before, after, options)
                row(name, shift, str(follow).lower(), *map(mean_and_error, found.T))


if __name__ == "__main__":
    main()
