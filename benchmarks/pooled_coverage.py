"""How often the pooled policy's 90% intervals hold the truth, on simulated customers."""

import numpy as np

from benchmarks.more_markets import MORE_MARKETS
from benchmarks.policies import CUSTOMERS, heading, parser, row
from benchmarks.pooled_runs import Trial, population_of, repeat
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.simulation.markets import MARKETS

STOPS = (2_500, CUSTOMERS)
CHOSEN = MARKETS | {name: MORE_MARKETS[name] for name in ("segments", "categories", "settled", "contrary", "two-peaks")}


def best_by_cell(campaign, population, cells):
    """The one price that earns the most from each cell's customers."""
    tried = np.linspace(float(campaign.price.min), float(campaign.price.max), 226)
    earned = [np.bincount(cells, population.earnings(np.full(len(cells), p), population.customers)) for p in tried]
    return tried[np.argmax(earned, axis=0)]


def coverage(market, epsilon, options):
    """At each stop, the shares of: customers whose cell's best price is covered, runs whose gain is covered, runs
    that claim a gain and have none, and runs that say that there is too little signal."""
    campaign = market.campaign("pooled", epsilon)
    population = population_of(campaign, market, options)
    cells = make_policy(campaign).grid.cells_of(population.customers)
    best = best_by_cell(campaign, population, cells)[cells]

    def look(estimates):
        earned = population.earnings(estimates.prices[cells], population.customers).mean()
        gain, (low, _, high) = 100 * (earned / population.starting_earnings.mean() - 1), estimates.gain_percent
        covered = (estimates.low[cells] <= best) & (best <= estimates.high[cells])
        return covered.mean(), low <= gain <= high, gain <= 0 < low, estimates.too_little_signal

    def run(rng):
        trial, looks = Trial(campaign, rng), []
        for customers in np.diff([0, *STOPS]).tolist():
            trial.serve(population, customers)
            looks.append(look(trial.policy.estimates()))
        return looks

    return repeat(run, CUSTOMERS, options).mean(0)


def main():
    arguments = parser(__doc__, runs=50)
    arguments.add_argument("--epsilon", type=float, default=1.0)
    options = arguments.parse_args()
    title = f"Percentages at ε = {options.epsilon:g}, after {' / '.join(f'{stop:,}' for stop in STOPS)} reports"
    heading(title, "market", "price covered", "gain covered", "false claim of gain", "too little signal")

    def show(name, shares):
        row(name, *(" / ".join(f"{100 * share:.0f}" for share in column) for column in shares.T))

    found = []
    for name, market in CHOSEN.items():
        found.append(coverage(market, options.epsilon, options))
        show(name, found[-1])
    show("mean", np.mean(found, axis=0))


if __name__ == "__main__":
    main()
