"""Each policy's regret with hidden sales, on simulated customers of whom about half buy: tables of docs/results.md."""

import argparse
import math
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.more_markets import MORE_MARKETS
from veilprice_aggregator.simulation.conditions import Conditions
from veilprice_aggregator.simulation.markets import MARKETS, apples
from veilprice_aggregator.simulation.runner import simulate_each

CUSTOMERS = 62_500
POLICIES = {
    "lppq": ("lppq", {}, 2),
    "practical": ("lppq", {"lppq": {"preset": "practical"}}, 2),
    "cppq": ("cppq", {}, 0.1),
    "pooled": ("pooled", {}, 1),
    "known": ("pooled", {"sales": "known"}, 1),
}
"""A policy, its settings, and its multiple of --runs: LPPQ's runs differ most, and CPPQ's are slow and alike."""


def parser(description, runs):
    """The options that the policies' benchmarks share."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--runs", type=int, default=runs, help="for each figure (default: %(default)s)")
    options.add_argument("--seed", type=int, default=2612, help="the default was not used for tuning")
    options.add_argument("--workers", type=int, help="by default, one for each core")
    return options


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def mean_and_error(values, sign=""):
    return f"{np.mean(values):{sign}.1f} ± {np.std(values, ddof=1) / math.sqrt(len(values)):.1f}"


def geometric_mean_and_error(results):
    """Of the regrets of results whose runs are independent."""
    mean = geometric_mean(result.regret_percent for result in results)
    error = mean * math.hypot(*(result.standard_error / result.regret_percent for result in results)) / len(results)
    return f"{mean:.2f} ± {error:.2f}"


def measure(market, seed, options):
    """A result for each of the chosen policies."""
    results = []
    for policy, settings, multiple in map(POLICIES.get, options.policies):
        plan = market.campaign(policy, options.epsilon, options.customers, **settings), options.customers
        runs = max(round(options.runs * multiple), 2)
        results += simulate_each([plan], market, Conditions(), runs=runs, seed=seed, workers=options.workers)
    return results


def main():
    arguments = parser(__doc__, runs=16)
    arguments.add_argument("--policies", nargs="+", choices=POLICIES, default=["lppq", "practical", "cppq", "pooled"])
    arguments.add_argument("--epsilon", type=float, default=1.0)
    arguments.add_argument("--customers", type=int, default=CUSTOMERS)
    arguments.add_argument("--apples", type=Path, metavar="CSV", help="the survey's households; adds the eighth market")
    arguments.add_argument("--more", action="store_true", help="the markets of more_markets.py instead")
    options = arguments.parse_args()
    markets = MORE_MARKETS if options.more else MARKETS | ({"apples": apples(options.apples)} if options.apples else {})

    title = f"Regret, % ± standard error, at ε = {options.epsilon:g} and {options.customers:,} customers"
    heading(title, "market", "start", "best flat", *options.policies)
    found, flat = [], []
    for index, (name, market) in enumerate(markets.items()):
        found.append(results := measure(market, options.seed + index, options))
        flat.append((results[0].starting_price_regret_percent, results[0].best_flat_regret_percent))
        row(name, *(f"{regret:z.1f}" for regret in flat[-1]), *(mean_and_error(each.regrets) for each in results))
    if not options.more:  # Some of those leave a flat price no regret at all.
        means = (f"{geometric_mean(column):.2f}" for column in zip(*flat, strict=True))
        row("geometric mean", *means, *map(geometric_mean_and_error, zip(*found, strict=True)))


if __name__ == "__main__":
    main()
