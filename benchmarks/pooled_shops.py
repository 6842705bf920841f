"""Regret on price lists, on a subscription and under private prices. The customers are simulated."""

from statistics import geometric_mean

import numpy as np

from benchmarks.policies import geometric_mean_and_error, heading, mean_and_error, parser, row
from benchmarks.pooled_runs import population_of
from veilprice_aggregator.simulation import simulate
from veilprice_aggregator.simulation.forecasts import SHAPES
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.shops import PERCENT, SHOPS, SUBSCRIPTION

STARTS = (0.75, 1.0, 1.35)
FIVE = (-20, -10, 0, 10, 20)
PRIVATE = (
    (PERCENT, 100_000, None),
    (PERCENT, 100_000, 3.0),
    (PERCENT, 100_000, 1.0),
    (FIVE, 100_000, 3.0),
    (PERCENT, 1_000_000, 3.0),
)
"""The levels around the best flat price, the visitors and the price ε."""


def lists(options):
    heading("Regret, %, with known sales", "shop", "start", "staying there", "best flat", "pooled")
    results = []
    for name, shop in SHOPS.items():
        for start in STARTS:
            result = simulate(shop.campaign(), shop, start_multiple=start, **_each(options, len(results)))
            flat = result.starting_price_regret_percent, result.best_flat_regret_percent
            row(name, start, *(f"{regret:.1f}" for regret in flat), mean_and_error(result.regrets))
            results.append(result)
    row("geometric mean", "", *_flat_means(results), geometric_mean_and_error(results))


def hidden_lists(options):
    heading("Regret, %, with hidden sales, if 30% buy and the start is 1.35 × best", "shop", "staying there", "pooled")
    for index, (name, shop) in enumerate(SHOPS.items()):
        given = _each(options, index, 2)
        result = simulate(shop.campaign(sales="hidden"), shop, conversion=0.3, start_multiple=1.35, **given)
        row(name, f"{result.starting_price_regret_percent:.1f}", mean_and_error(result.regrets))


def subscription(options):
    first = population_of(SUBSCRIPTION.campaign(value_days=20), SUBSCRIPTION, options).best_flat_price
    result = simulate(SUBSCRIPTION.campaign(), SUBSCRIPTION, **_each(options, 0))
    best, ends = result.best_flat_price, result.learned_prices.mean(1)
    columns = "best for first payments", "best over value_days", "mean last price", "runs that end nearer that"
    heading("A subscription", *columns, "regret at the start", "regret")
    nearer = f"{(np.abs(ends - best) < np.abs(ends - first)).sum()} of {len(ends)}"
    regrets = f"{result.starting_price_regret_percent:.1f}", mean_and_error(result.regrets)
    row(first, best, mean_and_error(ends), nearer, *regrets)


def private_prices(options):
    columns = "levels", "visitors", "price ε", "staying there", "pooled", *SHAPES
    heading("Regret, %, where 3% buy, from a start at the best flat price", *columns)
    flats = {name: population_of(MARKETS[name].campaign(), MARKETS[name], options).best_flat_price for name in SHAPES}
    for percent, visitors, epsilon in PRIVATE:
        results = []
        for index, (name, flat) in enumerate(flats.items()):
            price = {"levels": [round(flat * (1 + each / 100), 2) for each in percent], "start": flat}
            campaign = MARKETS[name].campaign(customers=visitors, sales="known", price=price, price_epsilon=epsilon)
            given = _each(options, index, 1 if (percent, visitors, epsilon) == PRIVATE[1] else 3)
            results.append(simulate(campaign, MARKETS[name], conversion=0.03, **given))
        each = (f"{result.regret_percent:.1f}" for result in results)
        means = _flat_means(results)[0], geometric_mean_and_error(results)
        row(len(percent), f"{visitors:,}", epsilon or "no limit", *means, *each)


def _each(options, index, fewer=1):
    """Each case has a seed of its own, so that their errors are independent."""
    return {"runs": max(options.runs // fewer, 2), "seed": options.seed + index, "workers": options.workers}


def _flat_means(results):
    flat = ((result.starting_price_regret_percent, result.best_flat_regret_percent) for result in results)
    return [f"{geometric_mean(column):.1f}" for column in zip(*flat, strict=True)]


def main():
    parts = {part.__name__: part for part in (lists, hidden_lists, subscription, private_prices)}
    arguments = parser(__doc__, runs=18)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = arguments.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
