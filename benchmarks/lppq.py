"""LPPQ's default constants beside the experiment's, on the built-in markets. The customers are simulated.

python -m benchmarks.lppq [--apples FILE.csv] [--epsilon E] [--customers N] [--runs N] [--seed N]
"""

import math
import statistics
from pathlib import Path

import click

from benchmarks.baseline import show
from veilprice_aggregator.output import table_text
from veilprice_aggregator.simulation import simulate
from veilprice_aggregator.simulation.markets import MARKETS, apples


@click.command()
@click.option("--apples", "households", type=click.Path(path_type=Path), help="Adds the eighth market.")
@click.option("--epsilon", default=1.0)
@click.option("--customers", default=62_500)
@click.option("--runs", default=200, type=click.IntRange(20))
@click.option("--seed", default=910_000)
@click.option("--workers", type=int)
def main(households: Path | None, epsilon: float, customers: int, runs: int, seed: int, workers: int | None) -> None:
    markets = [*MARKETS.values(), *([apples(households)] if households else [])]
    columns = {}
    # The experiment's constants step so often that a run takes many times as long.
    for preset, count in (("default", runs), ("experiment", runs // 5)):
        results = []
        for index, market in enumerate(markets):  # A seed each, so that the markets' errors are independent.
            campaign = market.campaign("lppq", epsilon, customers, lppq={"preset": preset})
            results.append(simulate(campaign, market, runs=count, seed=seed + index, workers=workers))
        columns[f"{preset}, {count} runs"] = [(result.regret_percent, result.standard_error) for result in results]
    columns["middle price"] = [(result.starting_price_regret_percent, 0) for result in results]
    columns["best flat"] = [(result.best_flat_regret_percent, 0) for result in results]

    for column in columns.values():
        mean = statistics.geometric_mean(regret for regret, _ in column)
        column.append((mean, mean * math.hypot(*(error / regret for regret, error in column)) / len(column)))
    texts = [[f"{regret:.1f}" + (f" ± {error:.1f}" if error else "") for regret, error in c] for c in columns.values()]
    names = [*(market.name for market in markets), "geometric mean"]
    print(table_text(["regret %", *columns], zip(names, *texts, strict=True)))
    if households and (epsilon, customers) == (1, 62_500):
        show("the default's geometric mean", columns[f"default, {runs} runs"][-1][0], at_most=18.5)


if __name__ == "__main__":
    main()
