"""`veilprice prices`."""

import json
from pathlib import Path

import click

from veilprice_aggregator.cli.status import read_overviews
from veilprice_aggregator.daemon.overview import Overview
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.output import csv_text, printable, table_text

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
    if not (found := read_overviews(file, campaign)):
        raise AggregatorError(f"there is no campaign {campaign!r}; `veilprice status` lists them")
    if as_json:
        click.echo(json.dumps({"campaigns": {each.campaign.name: _document(each) for each in found}}, indent=2))
    elif as_csv:
        click.echo(_csv(found), nl=False)
    else:
        click.echo("\n\n".join(map(_table, found)))


def _document(overview: Overview) -> dict[str, object]:
    cells = [
        {"cell": cell, "features": labels, **dict(zip(_AMOUNTS, map(float, amounts), strict=True))}
        for cell, (labels, *amounts) in enumerate(overview.cells())
    ]
    return {**overview.summary(), "interval": overview.estimates.interval, "prices": cells}


def _csv(found: list[Overview]) -> str:
    features = list(dict.fromkeys(name for overview in found for name in overview.campaign.features))
    rows = [
        (
            *(overview.campaign.name, cell, *map(labels.get, features), *amounts),
            *(overview.campaign.price.currency, str(bool(overview.estimates.too_little_signal)).lower()),
        )
        for overview in found
        for cell, (labels, *amounts) in enumerate(overview.cells())
    ]
    # The prefix keeps a feature named "price" apart from the price.
    header = ("campaign", "cell", *(f"feature.{name}" for name in features), *_AMOUNTS, "currency", "too_little_signal")
    return csv_text(header, rows)


def _table(overview: Overview) -> str:
    campaign, stopped = overview.campaign, overview.state in ("paused", "retired")
    header = (*campaign.features, "price", *(["best guess"] if stopped else []), "low", "high")
    rows = [
        (*labels.values(), price, *([best] if stopped else []), low, high)
        for labels, price, best, low, high in overview.cells()
    ]
    lines = [
        printable(f"{campaign.name}: {overview.state}, {overview.reports:,} reports, in {campaign.price.currency}"),
        table_text(header, rows),
        f"Low to high is {overview.estimates.interval}.",
    ]
    if overview.estimates.gain_percent is not None:
        lines.append(f"Estimated gain over the starting price: {overview.gain_text}.")
    if overview.estimates.too_little_signal:
        lines.append("There is too little signal so far: these prices are not yet known to beat the starting price.")
    return "\n".join(lines)
