"""What changed settings mean for a campaign that has started: nothing, a fresh start, a new phase, or a refusal."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum, auto
from statistics import geometric_mean

from veilprice.protocol.sales import Sales
from veilprice_aggregator.campaigns.stored import settings_of, with_running_step
from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.currency import minor_unit
from veilprice_aggregator.settings.items import ListedItem
from veilprice_aggregator.store.records import Record

_MOVED = "list_moved"
"""In a stored identity: today's list as a multiple of the phase's first, so that small changes add up."""
_SLACK = Decimal("0.05")
"""How far the price and cost that stand for a list may be from its items', as a share of that price."""


class Step(Enum):
    GO_ON = auto()
    START_AFRESH = auto()
    NEW_PHASE = auto()


@dataclass(frozen=True)
class Change:
    step: Step
    campaign: Campaign
    """As it is to run."""
    phase: int
    settings: str
    identity: str
    """These two are as the store keeps them."""
    same_prices: bool = True
    """Whether a level means what it did, so that what was learned of it may carry over."""


def first_phase(listed: Campaign) -> Change:
    campaign = _pinned(listed, listed.price.start, listed.price.unit_cost) if listed.items else listed
    return Change(Step.START_AFRESH, campaign, listed.phase, _stored(campaign), json.dumps(campaign.identity()))


def change_for(listed: Campaign, record: Record, *, has_reports: bool) -> Change:
    """Raises SettingsError if the campaign cannot take these settings."""
    was, identity = settings_of(record), json.loads(record.identity)
    moved, same_prices = 1.0, not (listed.items or was.items)
    if listed.items and was.items and record.mode == "retired":  # Its levels follow whatever today's list is.
        campaign = _pinned(listed, was.price.start, was.price.unit_cost)
    elif listed.items and was.items:
        campaign, moved, same_prices = _continued_list(listed, was, identity.get(_MOVED, 1.0))
    else:
        campaign = first_phase(listed).campaign if listed.items else with_running_step(listed, record)
    new_start = campaign.price.starting_price != was.price.starting_price or not same_prices
    # A row from before a key existed has that key's default.
    changes = _differences(json.loads(json.dumps(was.identity())) | identity, campaign)
    asked = listed.phase > was.phase and (bool(changes) or listed.phase > record.phase)
    settings = _stored(campaign if listed.items else listed)

    if record.mode == "retired":
        if changes:
            raise SettingsError(
                f"campaign {listed.name!r} is retired, which is final. Undo the change, or add a new one"
            )
    elif listed.phase < was.phase:
        raise SettingsError(f"campaign {listed.name!r}: phase was {was.phase}, and cannot go back to {listed.phase}")
    elif changes and not has_reports and not (asked and was.price.currency == listed.price.currency):
        fresh = first_phase(listed if listed.items else campaign)
        settings = fresh.settings if listed.items else settings
        return Change(Step.START_AFRESH, fresh.campaign, max(record.phase, listed.phase), settings, fresh.identity)
    elif was.price.currency != listed.price.currency or (changes and not asked):
        raise SettingsError(_refusal(listed, was, record, changes))
    elif asked or new_start:
        number = max(record.phase + 1, listed.phase)
        return Change(Step.NEW_PHASE, campaign, number, settings, json.dumps(campaign.identity()), same_prices)
    kept = json.dumps(identity | {_MOVED: moved}) if listed.items else record.identity
    return Change(Step.GO_ON, campaign, record.phase, settings, kept)


def _continued_list(listed: Campaign, was: Campaign, moved: float) -> tuple[Campaign, float, bool]:
    """The list with the price that stands for it, how far it has moved in this phase, and `Change.same_prices`."""
    start, cost, own = was.price.start, was.price.unit_cost, listed.price
    assert start is not None and own.start is not None
    if (last_move := _move(was.listed_items, listed.listed_items)) is None or listed.sales is not was.sales:
        return first_phase(listed).campaign, 1.0, False
    moved *= last_move
    if listed.phase > was.phase or _is_half_a_level(moved, was):
        unit = minor_unit(own.currency)
        start, moved = max((start * Decimal(moved)).quantize(unit), unit), 1.0
        if listed.sales is Sales.HIDDEN and own.start > start * (1 + _SLACK):  # Or its dearest item would be clipped.
            return first_phase(listed).campaign, 1.0, False
    # Any cost measures profit exactly, and the policy forgets its older rounds when the cost changes.
    if abs((true_cost := own.unit_cost * start / own.start) - cost) > _SLACK * start:
        cost = true_cost
    return _pinned(listed, start, cost), moved, True


def _move(before: Mapping[str, ListedItem], after: Mapping[str, ListedItem]) -> float | None:
    """The factor by which the items in both lists have moved, on average. None if they share none."""
    pairs = ((before[name], item) for name, item in after.items() if name in before)
    ratios = [
        float(new.today / old.today) for old, new in pairs if old.currency == new.currency and old.today * new.today
    ]
    return geometric_mean(ratios) if ratios else None


def _is_half_a_level(moved: float, campaign: Campaign) -> bool:
    """Of the nearest level in that direction, or else in the other."""
    gaps = [float(factor) - 1 for factor in campaign.price.factors if factor != 1]
    ahead = [gap for gap in gaps if gap * (moved - 1) > 0]
    half = min(map(abs, ahead or gaps)) / 2
    return abs(moved - 1) > half or math.isclose(abs(moved - 1), half)


def _pinned(listed: Campaign, reference: Decimal | None, unit_cost: Decimal) -> Campaign:
    table = listed.model_dump(exclude_unset=True)
    return Campaign.model_validate(table | {"price": table["price"] | {"reference": reference, "unit_cost": unit_cost}})


def _stored(campaign: Campaign) -> str:
    return json.dumps(campaign.model_dump(mode="json", exclude_unset=True))


def _differences(was: Mapping[str, object], campaign: Campaign) -> list[str]:
    now = json.loads(json.dumps(campaign.identity()))
    # The prices that stand for a list's levels follow its percentages and its start.
    derived = {"price.min", "price.max", "price.step", "price.levels"} if campaign.items else set()
    return [
        f"{key} was {json.dumps(was.get(key))[:300]} and is now {json.dumps(value)[:300]}"
        for key, value in now.items()
        if was.get(key) != value and key not in derived
    ]


def _refusal(listed: Campaign, was: Campaign, record: Record, changes: list[str]) -> str:
    if was.price.currency != listed.price.currency:
        remedy = "Its money is counted in one currency. Undo the change, or give the changed campaign a new name"
    else:
        remedy = f"Its stored reports would be misread. Set phase = {record.phase + 1} to begin a new phase, or undo it"
    return f"campaign {listed.name!r} has changed since it started: {'; '.join(changes)}. {remedy}"
