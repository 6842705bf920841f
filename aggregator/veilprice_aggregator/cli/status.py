"""`veilprice status`."""

import json
import time
from collections.abc import Iterator
from pathlib import Path

import click

from veilprice.protocol.sales import Sales
from veilprice_aggregator.cli.stores import existing_store
from veilprice_aggregator.results.output import printable, table_text
from veilprice_aggregator.results.summary import Summary, summaries
from veilprice_aggregator.settings import load_settings


def read_summaries(file: Path, only: str | None = None) -> list[Summary]:
    settings = load_settings(file)
    with existing_store(settings) as store:
        return summaries(store, settings.campaigns, time.time(), only)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def status(file: Path, as_json: bool) -> None:
    """Show each campaign's progress, with or without a daemon running."""
    found = read_summaries(file)
    if as_json:
        click.echo(json.dumps({"campaigns": {each.campaign.name: each.as_json() for each in found}}, indent=2))
        return
    header = ("campaign", "state", "policy", "reports", "rejected (24 h)", "sheet", "prices", "estimated gain", "")
    click.echo(table_text(header, map(_row, found)))
    for each in found:
        for line in _about_sales(each):
            click.echo(printable(f"{each.campaign.name}: {line}"))


def _about_sales(summary: Summary) -> Iterator[str]:
    if summary.campaign.sales is not Sales.KNOWN:
        return
    first = summary.sales_first_percent
    early = "" if first is None else f"; {first:.1f}% of buyers' reports came only with their order"
    yield f"{summary.sales.orders:,} sale{'s' * (summary.sales.orders != 1)}{early}"
    yield f"gain measured against the control group, with its 90% interval: {summary.measured_gain_text}"
    if summary.control_warning:
        yield f"warning: {summary.control_warning}"


def _row(summary: Summary) -> tuple[object, ...]:
    lowest, highest = min(summary.prices), max(summary.prices)
    return (
        summary.campaign.name,
        summary.state,
        summary.campaign.policy,
        f"{summary.reports:,}",
        f"{sum(summary.rejections.values()):,}",
        summary.sheet_version or None,
        f"{lowest}{f' to {highest}' if highest > lowest else ''} {summary.campaign.price.currency}",
        summary.gain_text,
        "too little signal" if summary.estimates.too_little_signal else None,
    )
