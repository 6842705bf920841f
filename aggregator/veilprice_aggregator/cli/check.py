"""`veilprice check`."""

import time
from contextlib import nullcontext
from pathlib import Path

import click

from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.cli.stores import existing_store
from veilprice_aggregator.daemon import keys
from veilprice_aggregator.daemon.setup import Setup
from veilprice_aggregator.results import advice
from veilprice_aggregator.results.output import printable


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--no-store", is_flag=True, help="Do not compare the campaigns with those in the store.")
def check(file: Path, no_store: bool) -> None:
    """Check settings, keys and campaigns, changing nothing."""
    setup = Setup.read(file)
    server, listed = setup.settings.server, setup.settings.campaigns
    with nullcontext() if no_store else existing_store(setup.settings) as store:
        campaigns = lifecycle.check(store, listed.values())
        signers = keys.signing_keys(server, store)
    click.echo(f"{file} is valid, with {len(listed):,} campaign{'s' * (len(listed) != 1)}.")
    for key in signers:
        click.echo(f"public key: {keys.public_hex(key)}")
    if setup.certificate:
        ended = setup.certificate.expires.timestamp() < time.time()
        click.echo(f"the certificate {'EXPIRED' if ended else 'expires'} on {setup.certificate.expires:%Y-%m-%d}")
    for campaign in campaigns:
        click.echo(printable(advice.what_a_price_tells(campaign)))
        for warning in advice.warnings_for(campaign):
            click.echo(printable(f"warning: {warning}"), err=True)
