"""`veilprice pause`, `resume` and `retire`. They change the store, where every replica sees them."""

import time
from decimal import Decimal, InvalidOperation
from pathlib import Path

import click

from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.campaigns.stored import load, safe_price_of, settings_of
from veilprice_aggregator.cli.stores import existing_store
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.settings import Campaign, read_settings
from veilprice_aggregator.store.records import Mode


def _amount(text: str) -> Decimal:
    try:
        return Decimal(text)
    except InvalidOperation:
        raise ValueError(f"{text!r} is not a number") from None


_file = click.argument("file", type=click.Path(path_type=Path))
_campaign = click.argument("campaign")
_price = click.option(
    "--price",
    type=_amount,
    metavar="AMOUNT",
    help="The price for everyone. By default it is the one that the campaign is paused at, or else the starting price.",
)
_percent = click.option("--percent", type=_amount, metavar="P", help="The same for a list: one of its percentages.")
_revoke = click.option("--revoke", is_flag=True, help="Have checkouts refuse every quote made so far.")


@click.command()
@_file
@_campaign
@_price
@_percent
@_revoke
def pause(file: Path, campaign: str, price: Decimal | None, percent: Decimal | None, revoke: bool) -> None:
    """Stop experimenting, and quote everyone one safe price."""
    _set_mode(file, campaign, "paused", price, percent, revoke=revoke)


@click.command()
@_file
@_campaign
def resume(file: Path, campaign: str) -> None:
    """Go on with a paused campaign from where it stopped."""
    _set_mode(file, campaign, "running")


@click.command()
@_file
@_campaign
@_price
@_percent
@click.option("--learned", is_flag=True, help="Go on serving the learned prices, with no experiments or reports.")
@_revoke
def retire(
    file: Path, campaign: str, price: Decimal | None, percent: Decimal | None, learned: bool, revoke: bool
) -> None:
    """End a campaign for good, at one price or at the learned ones."""
    if learned and (price, percent) != (None, None):
        raise click.UsageError("give --learned or one price, not both")
    _set_mode(file, campaign, "retired", price, percent, revoke=revoke, learned=learned)


def _set_mode(
    file: Path,
    name: str,
    mode: Mode,
    price: Decimal | None = None,
    percent: Decimal | None = None,
    *,
    revoke: bool = False,
    learned: bool = False,
) -> None:
    with existing_store(read_settings(file)[0]) as store:
        if store is None:
            raise AggregatorError("no campaign has started yet; `veilprice serve` starts them")
        campaign = settings_of(load(store, name)[0])
        price = _level(campaign, price, percent)
        record = lifecycle.set_mode(store, name, mode, price, time.time(), revoke=revoke, learned=learned)
    at = "" if mode == "running" else f" at {_describe(campaign, safe_price_of(record, campaign))}"
    click.echo(f"{name} is {mode}{at}, from sheet version {record.sheet_version}. Clients follow at their next fetch.")
    if mode != "running":
        click.echo("Earlier quotes are revoked." if revoke else "Earlier quotes still stand; --revoke would end them.")
    if learned:
        click.echo("Keep it in the settings for as long as these prices are to be served.")
    if learned and campaign.items:
        click.echo("They are percentages of the list in the settings, so they follow any change to its prices.")


def _level(campaign: Campaign, price: Decimal | None, percent: Decimal | None) -> Decimal | None:
    """The price that was asked for, or the one that stands for a list's percentage."""
    allowed = sorted(campaign.price.percent or ())
    if not allowed and percent is not None:
        raise AggregatorError(f"campaign {campaign.name!r} has one product; give --price, not --percent")
    if allowed and (price is not None or not (percent is None or (percent.is_finite() and percent in allowed))):
        raise AggregatorError(
            f"campaign {campaign.name!r} is a list; give --percent with {', '.join(map(str, allowed))}"
        )
    return price if percent is None else (campaign.price.levels or ())[allowed.index(percent)]


def _describe(campaign: Campaign, price: Decimal | None) -> str:
    if price is None:
        return "its learned prices"
    if not campaign.items:
        return f"{price} {campaign.price.currency}"
    return f"today's list {percent:+}%" if (percent := campaign.price.percent_at(price)) else "today's list"
