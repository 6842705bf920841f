"""`veilprice check`."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import click

from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.campaigns.phases import Step
from veilprice_aggregator.cli.stores import existing_store
from veilprice_aggregator.daemon import keys
from veilprice_aggregator.daemon.setup import Setup
from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.results import advice, warnings
from veilprice_aggregator.results.output import printable, table_text
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.messages import shortened


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--no-store", is_flag=True, help="Do not compare the campaigns with those in the store.")
def check(file: Path, no_store: bool) -> None:
    """Check settings, keys and campaigns, changing nothing."""
    setup = Setup.read(file)
    server, listed = setup.settings.server, setup.settings.campaigns
    changes, refused = [], list(setup.unread.values())
    with nullcontext() if no_store else existing_store(setup.settings) as store:
        for campaign in listed.values():
            try:
                changes.append(lifecycle.check(store, campaign))
            except SettingsError as error:
                refused.append(str(error))
        if refused:
            raise SettingsError("\n".join(shortened(refused)))
        signers = keys.signing_keys(server, store)
        running = {change.campaign.name: change.campaign for change in changes}
        warned = setup.warnings() + warnings.for_check(store, running, time.time())
    click.echo(f"{file} is valid, with {len(listed):,} campaign{'s' * (len(listed) != 1)}.")
    for key in signers:
        click.echo(f"public key: {keys.public_hex(key)}")
    if setup.certificate:
        ended = setup.certificate.expires.timestamp() < time.time()
        click.echo(f"the certificate {'EXPIRED' if ended else 'expires'} on {setup.certificate.expires:%Y-%m-%d}")
    for change in changes:
        click.echo(printable(advice.what_a_price_tells(change.campaign)))
        if change.campaign.items:
            click.echo(_price_table(change.campaign))
        if change.step is Step.NEW_PHASE:
            click.echo(printable(f"at the next reload, campaign {change.campaign.name!r} begins phase {change.phase}"))
    for line in warned:
        click.echo(printable(f"warning: {line}"), err=True)


def _price_table(campaign: Campaign) -> str:
    def rows() -> Iterator[tuple[object, ...]]:
        for name, item in campaign.listed_items.items():
            yield name, item.currency, *(f"{amount:f}" for amount in (*item.prices, item.unit_cost))

    levels = (f"{percent:+}%" if percent else "today" for percent in sorted(campaign.price.percent or ()))
    return table_text(("item", "currency", *levels, "unit cost"), rows())
