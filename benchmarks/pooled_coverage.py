"""How often the pooled policy's 90% intervals hold the truth, on generated markets that played no part in tuning."""

import numpy as np

from benchmarks.policies import heading, mean_and_error, parser, row
from veilprice.protocol.sales import Sales
from veilprice_aggregator.simulation.generated import generated
from veilprice_aggregator.simulation.parallel import run_all
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.runner import generator, serve
from veilprice_aggregator.simulation.sellers import LocalSeller


def best_by_cell(campaign, population, cells):
    """The one allowed price that earns the most from each cell's customers."""
    tried = np.unique(campaign.price.at(np.rint(np.linspace(0, campaign.price.count - 1, 150))))
    return tried[np.argmax([np.bincount(cells, population.everyone_earns(price)) for price in tried], axis=0)]


def outcome(draw, number, sales, seed):
    """Percentages after one run: the regret at the start and under the policy, the customers whose cell's best price
    is covered, and whether the gain is covered, and whether one is claimed that is not there."""
    drawn, rng = generated(draw, number, sales), generator(seed, 1, number)
    campaign, conditions = drawn.market.campaign(), drawn.conditions
    population = Population(campaign, drawn.market, generator(seed, 0, number), conditions.conversion, size=10_000)
    seller = LocalSeller(campaign, campaign.expected_customers, conditions, rng)
    run = serve(seller, campaign, campaign.expected_customers, population, conditions, rng)
    estimates, cells = seller.policy.estimates(), population.cells(seller.grid)
    best = best_by_cell(campaign, population, cells)[cells]
    gain = 100 * (population.everyone_earns(estimates.prices[cells]).mean() / population.starting_earnings.mean() - 1)
    low, _, high = estimates.gain_percent
    covered = (estimates.low[cells] <= best) & (best <= estimates.high[cells])
    regrets = 1 - np.array([run.starting[-1], run.earned[-1]]) / run.best[-1]
    return 100 * np.array([*regrets, covered.mean(), low - 1e-9 <= gain <= high + 1e-9, gain <= 0 < low])


def main():
    arguments = parser(__doc__, runs=80)
    arguments.add_argument("--draw", choices=("published", "tuning"), default="published")
    options = arguments.parse_args()
    columns = "sales", "regret at the start", "regret", "best price covered", "gain covered", "false claim of gain"
    heading(f"Percentages over {options.runs} markets, each run once", *columns)
    for sales in (Sales.KNOWN, Sales.HIDDEN):

        def task(number, _, sales=sales):
            return outcome(options.draw, number, sales, options.seed)

        found = run_all(task, [100_000] * options.runs, workers=options.workers, progress=False)
        row(sales.value, *map(mean_and_error, np.transpose(found)))


if __name__ == "__main__":
    main()
