"""Reads a campaign's row in the store: its settings, its step and its safe price."""

import json
from decimal import Decimal

from pydantic import ValidationError

from veilprice.protocol.price_list import to_decimal
from veilprice_aggregator.errors import AggregatorError, SettingsError, StoreError
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.messages import describe
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.records import Pending, Record


def load(store: Store, name: str) -> tuple[Record, Pending]:
    if (loaded := store.load(name)) is None:
        raise AggregatorError(f"the store has no campaign {name!r}; it has {', '.join(store.heads()) or 'none'}")
    return loaded


def settings_of(record: Record) -> Campaign:
    """The settings that a daemon last started or reloaded the campaign with."""
    try:
        return with_running_step(Campaign.model_validate(json.loads(record.settings)), record)
    except (ValidationError, ValueError):
        raise StoreError(f"this release cannot read the stored settings of campaign {record.name!r}") from None


def with_running_step(campaign: Campaign, record: Record) -> Campaign:
    """Settings that give no step keep the default that the campaign started with, whatever the default is today."""
    price, identity = campaign.price, json.loads(record.identity)
    step = Decimal(identity["price.step"])
    if price.levels or "step" in price.model_fields_set or step == price.step:
        return campaign
    was = json.loads(record.settings)["price"]
    # A step of 0.01 may have been written out only because it was the default for every currency.
    if price.currency != identity["price.currency"] or "levels" in was or ("step" in was and step != Decimal("0.01")):
        return campaign
    table = campaign.model_dump(exclude_unset=True)
    try:
        return Campaign.model_validate(table | {"price": table["price"] | {"step": step}})
    except ValidationError as error:
        problem = describe(error, Campaign)[0]
        raise SettingsError(f"campaign {campaign.name!r} runs with a step of {step}; {problem}") from None


def is_over(record: Record) -> bool:
    """Whether it has had its last sheet. A campaign that retired at its learned prices goes on serving them."""
    return record.mode == "retired" and record.safe_price is not None


def safe_price_of(record: Record, campaign: Campaign) -> Decimal | None:
    """The one price of a campaign that is not running. The row holds it in units of the last decimal of its prices."""
    if record.safe_price is None:
        return None
    price = campaign.price
    return to_decimal(record.safe_price * 10 ** (price.decimals - price.exact_decimals), price.decimals)
