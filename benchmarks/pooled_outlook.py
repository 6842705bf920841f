"""What a seller with known sales can expect, on generated markets that played no part in tuning."""

import numpy as np

from benchmarks.policies import heading, mean_and_error, parser, row
from veilprice_aggregator.simulation.generated import generated
from veilprice_aggregator.simulation.parallel import run_all
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.runner import generator, serve
from veilprice_aggregator.simulation.sellers import LocalSeller

VISITORS = (30_000, 100_000, 300_000, 1_000_000)
CONVERSION, MONTHLY_VISITORS, PROFIT_PER_ORDER = 0.03, 25_000, 50
NEAR = 0.1
"""Today's price is nearly right if it is within this share of the best flat one."""


def outcomes(number, seed):
    """For each of VISITORS: whether the start was near, and the gain over it in the whole run and at its end, in %."""
    drawn = generated("published", number)
    campaign, found = drawn.market.campaign(), []
    start = campaign.price.starting_price
    population = Population(campaign, drawn.market, generator(seed, 0, number), CONVERSION, start, size=10_000)
    for visitors in VISITORS:
        campaign, rng = drawn.market.campaign(customers=visitors), generator(seed, 1, number, visitors)
        seller = LocalSeller(campaign, visitors, drawn.conditions, rng)
        run = serve(seller, campaign, visitors, population, drawn.conditions, rng)
        learned = population.everyone_earns(seller.best_prices()[population.cells(seller.grid)])
        gains = run.earned[-1] / run.starting[-1], learned.mean() / population.starting_earnings.mean()
        found.append([abs(drawn.traits["start"] - 1) <= NEAR, *(100 * (gain - 1) for gain in gains)])
    return found


def main():
    options = parser(__doc__, runs=80).parse_args()
    sizes = [sum(VISITORS)] * options.runs
    found = np.array(run_all(lambda n, _: outcomes(n, options.seed), sizes, workers=options.workers, progress=False))
    columns = "visitors", "orders", "months", "mean gain, %", "median", "one in ten is below", "money", "at the end, %"
    for near, title in ((1, "nearly right"), (0, "further off")):
        chosen = found[found[:, 0, 0] == near]
        heading(f"{len(chosen)} markets, each run once, in which today's price is {title}", *columns)
        for visitors, (_, gains, ends) in zip(VISITORS, chosen.transpose(1, 2, 0), strict=True):
            orders, (low, median) = visitors * CONVERSION, np.percentile(gains, [10, 50])
            money = f"{median / 100 * orders * PROFIT_PER_ORDER:+,.0f}"
            size = f"{visitors:,}", f"{orders:,.0f}", f"{visitors / MONTHLY_VISITORS:.0f}"
            row(*size, mean_and_error(gains, "+"), f"{median:+.1f}", f"{low:+.1f}", money, f"{np.median(ends):+.1f}")


if __name__ == "__main__":
    main()
