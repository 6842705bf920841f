"""`veilprice prices`."""

from pathlib import Path

import click

from veilprice_aggregator.cli.status import read_results
from veilprice_aggregator.results import tables
from veilprice_aggregator.results.documents import Document, level, status_document
from veilprice_aggregator.results.output import csv_text, json_text, printable, table_text
from veilprice_aggregator.results.summary import Cell, Summary
from veilprice_aggregator.results.wording import price_text
from veilprice_aggregator.settings import Campaign

_AMOUNTS = ("price", "best_guess", "low", "high")
_PERCENTS = ("percent", "best_guess_percent", "low_percent", "high_percent")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--campaign", metavar="NAME", help="Show this campaign only.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def prices(file: Path, campaign: str | None, as_json: bool, as_csv: bool) -> None:
    """Show today's price for each cell, with its interval."""
    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    with read_results(file, campaign) as results:
        found = results.summaries
    if as_json:
        documents = {
            each.campaign.name: status_document(each, results.daemon_warnings + results.warnings(each)) | _prices(each)
            for each in found
        }
        click.echo(json_text({"campaigns": documents}))
    elif as_csv:
        click.echo(_csv(found), nl=False)
    else:
        click.echo("\n\n".join(map(_table, found)))


def _amounts(campaign: Campaign, cell: Cell) -> Document:
    levels = [level(campaign, getattr(cell, key)) for key in _AMOUNTS]
    amounts = {key: each["price"] for key, each in zip(_AMOUNTS, levels, strict=True)}
    return amounts | {key: each["percent"] for key, each in zip(_PERCENTS, levels, strict=True) if campaign.items}


def _prices(summary: Summary) -> Document:
    campaign = summary.campaign
    cells = [
        {"cell": number, "features": cell.features, **_amounts(campaign, cell)}
        | {"offered": [level(campaign, price)["price"] for price in cell.offered]}
        for number, cell in enumerate(summary.cells)
    ]
    document: Document = {"interval": summary.estimates.interval, "prices": cells}
    if items := campaign.listed_items:
        document["levels"] = [
            {
                "percent": percent,
                "items": {n: {"price": i.prices[at], "currency": i.currency} for n, i in items.items()},
            }
            for at, percent in enumerate(sorted(campaign.price.percent or ()))
        ]
    return document


def _csv(found: list[Summary]) -> str:
    """A list has a row for each item in each cell."""
    features = list(dict.fromkeys(name for summary in found for name in summary.campaign.features))
    listed = ("item", "percent") if any(summary.campaign.items for summary in found) else ()
    rows = []
    for summary in found:
        campaign, weak = summary.campaign, str(bool(summary.estimates.too_little_signal)).lower()
        for number, cell in enumerate(summary.cells):
            start, amounts = (campaign.name, number, *map(cell.features.get, features)), cell[1:5]
            if not campaign.items:
                rows.append((*start, *amounts, campaign.price.currency, weak, *[None] * len(listed)))
                continue
            places, percent = campaign.price.position(list(map(float, amounts))), campaign.price.percent_at(cell.price)
            rows += [
                (*start, *(item.prices[round(place)] for place in places), item.currency, weak, name, percent)
                for name, item in campaign.listed_items.items()
            ]
    # The prefix keeps a feature named "price" apart from the price.
    names = (f"feature.{name}" for name in features)
    return csv_text(("campaign", "cell", *names, *_AMOUNTS, "currency", "too_little_signal", *listed), rows)


def _table(summary: Summary) -> str:
    campaign, stopped = summary.campaign, summary.sheet.paused
    keys = [key for key in _AMOUNTS if stopped or key != "best_guess"]
    header = (*campaign.features, "level" if campaign.items else "price", *(key.replace("_", " ") for key in keys[1:]))
    rows = [
        (*cell.features.values(), *(price_text(campaign, getattr(cell, key)) for key in keys)) for cell in summary.cells
    ]
    lines = [
        printable(f"{campaign.name}: {summary.state}, {summary.reports:,} reports, in {campaign.price.currency}"),
        table_text(header, rows),
        f"Low to high is {summary.estimates.interval}.",
        printable(summary.state_text or f"With the experiments, customers are quoted {summary.offered_text}."),
    ]
    if summary.present.gain:
        lines.append(f"Gain measured against the control group: {summary.present.gain_text}.")
    elif summary.estimated_gain:
        whose = "the model's figure for its best guesses, not a measurement"
        lines.append(f"Estimated gain over the starting price: {summary.estimated_gain_text}. That is {whose}.")
    if summary.estimates.too_little_signal:
        lines.append("There is too little signal so far: these prices are not yet known to beat the starting price.")
    if campaign.items:
        lines += ["", table_text(*tables.price_list(campaign))]
    return "\n".join(lines)
