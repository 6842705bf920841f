"""`veilprice status`."""

import json
import time
from contextlib import nullcontext
from pathlib import Path

import click

from veilprice_aggregator.daemon.overview import Overview, overviews
from veilprice_aggregator.output import table_text
from veilprice_aggregator.settings import load_settings
from veilprice_aggregator.store import open_existing


def read_overviews(file: Path, only: str | None = None) -> list[Overview]:
    settings = load_settings(file)
    with open_existing(settings.server.store_location()) or nullcontext() as store:
        return overviews(store, settings.campaigns, time.time(), only)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def status(file: Path, as_json: bool) -> None:
    """Show each campaign's progress, with or without a daemon running."""
    found = read_overviews(file)
    if as_json:
        click.echo(json.dumps({"campaigns": {each.campaign.name: each.summary() for each in found}}, indent=2))
        return
    header = ("campaign", "state", "policy", "reports", "rejected (24 h)", "sheet", "prices", "gain over start", "")
    click.echo(table_text(header, map(_row, found)))


def _row(overview: Overview) -> tuple[object, ...]:
    lowest, highest = min(overview.prices), max(overview.prices)
    return (
        overview.campaign.name,
        overview.state,
        overview.campaign.policy,
        f"{overview.reports:,}",
        f"{sum(overview.rejections.values()):,}",
        overview.sheet_version or None,
        f"{lowest}{f' to {highest}' if highest > lowest else ''} {overview.campaign.price.currency}",
        overview.gain_text,
        "too little signal" if overview.estimates.too_little_signal else None,
    )
