"""`veilprice pause`, `resume` and `retire`. They change the store, where every replica sees them."""

import time
from decimal import Decimal, InvalidOperation
from pathlib import Path

import click

from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.campaigns.stored import safe_price_of, settings_of
from veilprice_aggregator.cli.stores import existing_store
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.settings import load_settings
from veilprice_aggregator.store.records import Mode


def _amount(text: str) -> Decimal:
    try:
        return Decimal(text)
    except InvalidOperation:
        raise ValueError(f"{text!r} is not a number") from None


_file = click.argument("file", type=click.Path(path_type=Path))
_campaign = click.argument("campaign")
_price = click.option("--price", type=_amount, metavar="AMOUNT", help="The safe price; by default the starting price.")
_revoke = click.option("--revoke", is_flag=True, help="Have checkouts refuse every quote made so far.")


@click.command()
@_file
@_campaign
@_price
@_revoke
def pause(file: Path, campaign: str, price: Decimal | None, revoke: bool) -> None:
    """Stop experimenting, and quote everyone one safe price."""
    _set_mode(file, campaign, "paused", price, revoke)


@click.command()
@_file
@_campaign
def resume(file: Path, campaign: str) -> None:
    """Go on with a paused campaign from where it stopped."""
    _set_mode(file, campaign, "running", None)


@click.command()
@_file
@_campaign
@_price
@_revoke
def retire(file: Path, campaign: str, price: Decimal | None, revoke: bool) -> None:
    """End a campaign for good, with a last sheet at one safe price."""
    _set_mode(file, campaign, "retired", price, revoke)


def _set_mode(file: Path, name: str, mode: Mode, price: Decimal | None, revoke: bool = False) -> None:
    with existing_store(load_settings(file)) as store:
        if store is None:
            raise AggregatorError("no campaign has started yet; `veilprice serve` starts them")
        record = lifecycle.set_mode(store, name, mode, price, time.time(), revoke=revoke)
    campaign = settings_of(record)
    at = "" if record.safe_price is None else f" at {safe_price_of(record, campaign)} {campaign.price.currency}"
    click.echo(f"{name} is {mode}{at}, from sheet version {record.sheet_version}. Clients follow at their next fetch.")
    if mode != "running":
        click.echo("Earlier quotes are revoked." if revoke else "Earlier quotes still stand; --revoke would end them.")
