"""`veilprice reproduce`."""

import json
from collections.abc import Sequence
from pathlib import Path

import click

from veilprice_aggregator.errors import require_extra
from veilprice_aggregator.results.output import table_text
from veilprice_aggregator.simulation import paper
from veilprice_aggregator.simulation.runner import MAX_RUNS


@click.command()
@click.option("--runs", type=click.IntRange(1, MAX_RUNS), default=30, show_default=True, help="Runs for each entry.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--quick", is_flag=True, help="Only the columns of 500 and 2,500 customers.")
@click.option("--workers", type=click.IntRange(1), help="Processes to use.  [default: one for each core]")
@click.option("--json", "as_json", is_flag=True, help="Print a list of the entries as JSON.")
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw regret and its slopes to this file."
)
def reproduce(runs: int, seed: int, quick: bool, workers: int | None, as_json: bool, plot: Path | None) -> None:
    """Rerun the paper's Tables 1 and 2.

    Each entry stands beside the published one. The customers are simulated.
    """
    if plot:
        require_extra("plot", "matplotlib")
        from veilprice_aggregator.simulation import plots

        plots.check_path(plot)
    rows = paper.rerun(runs, seed, paper.CUSTOMERS[:2] if quick else paper.CUSTOMERS, workers)
    click.echo(json.dumps([e.as_json() for row in rows for e in row], indent=2) if as_json else _text(rows, runs))
    if plot:
        plots.save(plots.paper_figure(rows), plot)
        click.echo(f"Drew {plot}", err=True)


def _text(rows: Sequence[Sequence[paper.Entry]], runs: int) -> str:
    entries = [entry for row in rows for entry in row]
    header = ["ε", *(f"T = {entry.result.customers:,}" for entry in rows[0]), "slope"]
    parts = [f"Regret in percent: mean ± standard error of {runs} simulated run{'s' * (runs > 1)} (the paper's value)."]
    for number, policy in enumerate(("cppq", "lppq"), 1):
        table = table_text(header, [_line(row) for row in rows if row[0].result.campaign.policy == policy])
        parts.append(
            f"Table {number}: {policy.upper()} (slope in theory: {paper.theory_slope(policy, 2):.2f})\n{table}"
        )
    agreeing = sum(entry.agrees for entry in entries)
    parts.append(
        f"Charging everyone the middle price has a regret of {entries[0].result.starting_price_regret_percent:.1f}%.\n"
        f"{agreeing} of {len(entries)} entries agree with the paper"
        + ("." if agreeing == len(entries) else "; the others are marked !. The tolerances are meant for --runs 100.")
    )
    return "\n\n".join(parts)


def _line(row: Sequence[paper.Entry]) -> list[str]:
    first = row[0].result
    cells = ["none" if first.epsilon is None else f"{first.epsilon:g}".ljust(4)]
    for entry in row:
        error = "" if entry.result.standard_error is None else f" ± {entry.result.standard_error:.1f}"
        cells.append(
            f"{entry.result.regret_percent:4.1f}{error} ({entry.published:4.1f}){'' if entry.agrees else ' !'}"
        )
    slope, _ = paper.fitted_line([entry.result for entry in row])
    published = f" ({paper.PUBLISHED_SLOPES[first.epsilon]})" if first.campaign.policy == "lppq" else ""
    return [*cells, f"{slope:.2f}{published}"]
