"""Pooled at a web shop's conversion, beside flat prices, and the most that it loses. The customers are simulated."""

from functools import cache
from statistics import geometric_mean

import numpy as np

from benchmarks.policies import geometric_mean_and_error, heading, mean_and_error, parser, row
from veilprice_aggregator.simulation import simulate
from veilprice_aggregator.simulation.conditions import DAYS, Conditions
from veilprice_aggregator.simulation.forecasts import SHAPES
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.runner import generator

VISITORS, CONVERSION = 100_000, 0.03
STARTS = {"the range's middle": None, "0.7 × best flat": 0.7, "best flat": 1.0, "1.4 × best flat": 1.4}
PARTS = ("starts", "million", "harm")
THOMPSON_PRICES, THOMPSON_BATCH = 8, 500


@cache
def pooled(sales, conditions, visitors, runs, seed, workers):
    """A result for each market. Each has a seed of its own, so that their errors are independent."""
    options = {"runs": runs, "workers": workers, **vars(conditions)}
    return [
        simulate(MARKETS[name].campaign("pooled", 1.0, visitors, sales=sales), MARKETS[name], seed=seed + i, **options)
        for i, name in enumerate(SHAPES)
    ]


@cache
def population_of(name, seed):
    return Population(MARKETS[name].campaign(), MARKETS[name], generator(seed, 0), CONVERSION)


def thompson(name, seed, conditions, visitors, run):
    """One run's regret under Thompson sampling over flat prices: no privacy, no features, and no starting price."""
    population, rng = population_of(name, seed), generator(seed, 1, run)
    prices = np.linspace(*MARKETS[name].prices, THOMPSON_PRICES + 2)[1:-1]
    rates = np.array([population.share_buying(price) for price in prices])
    levels = conditions.daily_levels(rng) if conditions.swing else np.ones(DAYS)
    arriving = -np.expm1(-THOMPSON_BATCH / conditions.sale_delay) if conditions.sale_delay else 1
    shown, waiting, sold = np.zeros((3, len(prices)), int)
    for served in range(0, visitors, THOMPSON_BATCH):
        # Its prior expects the conversion that these markets have, which pooled is not told.
        beliefs = rng.beta(1 + sold, 1 / CONVERSION - 1 + shown - sold, (THOMPSON_BATCH, len(prices)))
        counts = np.bincount((beliefs * prices).argmax(axis=1), minlength=len(prices))
        waiting += rng.binomial(counts, rates * levels[served * DAYS // visitors])
        arrived = rng.binomial(waiting, arriving)
        shown, waiting, sold = shown + counts, waiting - arrived, sold + arrived
    return 100 * (1 - shown @ (prices * rates) / shown.sum() / population.best_earnings.mean())


@cache
def thompson_regrets(swing, sale_delay, visitors, runs, seed):
    conditions = Conditions(swing=swing, sale_delay=sale_delay)
    return [
        [thompson(name, seed + i, conditions, visitors, run) for run in range(runs)] for i, name in enumerate(SHAPES)
    ]


def regret_table(options):
    cases = []
    if "starts" in options.parts:
        cases += [(name, VISITORS, {"start_multiple": start}) for name, start in STARTS.items()]
        cases += [("the middle, with swings and late sales", VISITORS, {"swing": 0.2, "sale_delay": 2000})]
    if "million" in options.parts:
        cases += [("best flat, a million visitors", 10 * VISITORS, {"start_multiple": 1.0})]
    columns = "start", "staying there", "best flat", "Thompson", "pooled, known sales", *SHAPES
    heading(f"Regret, %, where {CONVERSION:.0%} buy: the geometric mean, then pooled's on each market", *columns)
    for name, visitors, given in cases:
        conditions, runs = Conditions(conversion=CONVERSION, **given), options.runs
        runs = runs if visitors == VISITORS else options.few_runs
        results = pooled("known", conditions, visitors, runs, options.seed, options.workers)
        flat = [[r.starting_price_regret_percent for r in results], [r.best_flat_regret_percent for r in results]]
        flat += [np.mean(thompson_regrets(conditions.swing, conditions.sale_delay, visitors, runs, options.seed), 1)]
        each = [f"{result.regret_percent:.1f}" for result in results]
        row(name, *(f"{geometric_mean(f):.1f}" for f in flat), geometric_mean_and_error(results), *each)
    row("best flat on each market", *[""] * 4, *(f"{result.best_flat_regret_percent:.1f}" for result in results))


def harm(sales, conditions, runs, options):
    """An entry of the table of losses."""
    results = pooled(sales, conditions, VISITORS, runs, options.seed, options.workers)
    worst = max(results, key=lambda result: result.regret_percent - result.starting_price_regret_percent)
    losses = worst.regrets - worst.starting_price_regret_percent
    mean = geometric_mean(result.regret_percent for result in results)
    return f"{mean_and_error(losses, '+')} {worst.campaign.name} ({mean:.1f})"


def harm_table(options):
    title = "The worst market's regret less the start's"
    heading(f"{title}; in brackets, the geometric mean regret", "sales", "conversion", *STARTS)
    for sales in ("known", "hidden"):
        for conversion in (0.01, CONVERSION, 0.1):
            measured = (sales, conversion) == ("known", CONVERSION) and "starts" in options.parts
            runs = options.runs if measured else options.few_runs
            cases = (Conditions(conversion=conversion, start_multiple=start) for start in STARTS.values())
            row(sales, f"{conversion:.0%}", *(harm(sales, conditions, runs, options) for conditions in cases))


def main():
    arguments = parser(__doc__, runs=30)
    arguments.add_argument("--few-runs", type=int, default=10, help="for a million visitors, and for the losses")
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="the figures to make")
    options = arguments.parse_args()
    if {"starts", "million"} & set(options.parts):
        regret_table(options)
    if "harm" in options.parts:
        harm_table(options)


if __name__ == "__main__":
    main()
