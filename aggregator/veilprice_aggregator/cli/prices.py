"""`veilprice prices`."""

import json
from pathlib import Path

import click

from veilprice_aggregator.cli.status import read_summaries
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.results.output import csv_text, printable, table_text
from veilprice_aggregator.results.summary import Summary

_AMOUNTS = ("price", "best_guess", "low", "high")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--campaign", metavar="NAME", help="Show this campaign only.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def prices(file: Path, campaign: str | None, as_json: bool, as_csv: bool) -> None:
    """Show today's price for each cell, with its interval."""
    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    if not (found := read_summaries(file, campaign)):
        raise AggregatorError(f"there is no campaign {campaign!r}; `veilprice status` lists them")
    if as_json:
        click.echo(json.dumps({"campaigns": {each.campaign.name: _document(each) for each in found}}, indent=2))
    elif as_csv:
        click.echo(_csv(found), nl=False)
    else:
        click.echo("\n\n".join(map(_table, found)))


def _document(summary: Summary) -> dict[str, object]:
    cells = [
        {"cell": cell, "features": labels, **dict(zip(_AMOUNTS, map(float, amounts), strict=True))}
        | {"offered": [float(price) for price in summary.offered[cell]]}
        for cell, (labels, *amounts) in enumerate(summary.cells())
    ]
    return {**summary.as_json(), "interval": summary.estimates.interval, "prices": cells}


def _csv(found: list[Summary]) -> str:
    features = list(dict.fromkeys(name for summary in found for name in summary.campaign.features))
    rows = [
        (
            *(summary.campaign.name, cell, *map(labels.get, features), *amounts),
            *(summary.campaign.price.currency, str(bool(summary.estimates.too_little_signal)).lower()),
        )
        for summary in found
        for cell, (labels, *amounts) in enumerate(summary.cells())
    ]
    # The prefix keeps a feature named "price" apart from the price.
    header = ("campaign", "cell", *(f"feature.{name}" for name in features), *_AMOUNTS, "currency", "too_little_signal")
    return csv_text(header, rows)


def _table(summary: Summary) -> str:
    campaign, stopped = summary.campaign, summary.state in ("paused", "retired")
    header = (*campaign.features, "price", *(["best guess"] if stopped else []), "low", "high")
    rows = [
        (*labels.values(), price, *([best] if stopped else []), low, high)
        for labels, price, best, low, high in summary.cells()
    ]
    lines = [
        printable(f"{campaign.name}: {summary.state}, {summary.reports:,} reports, in {campaign.price.currency}"),
        table_text(header, rows),
        f"Low to high is {summary.estimates.interval}.",
    ]
    if not stopped:
        lines.append(f"With the experiments, customers are quoted {summary.offered_text}.")
    if summary.estimated_gain is not None:
        lines.append(f"Estimated gain over the starting price: {summary.gain_text}.")
    if summary.estimates.too_little_signal:
        lines.append("There is too little signal so far: these prices are not yet known to beat the starting price.")
    return "\n".join(lines)
