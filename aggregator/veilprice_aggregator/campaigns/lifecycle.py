"""What an operator does to a campaign: start it, change its settings, pause it and retire it."""

import json
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal

from veilprice.protocol.limits import MAX_VERSION
from veilprice_aggregator.campaigns.sheets import make_sheet
from veilprice_aggregator.campaigns.stored import load, safe_price_of, settings_of, with_running_step
from veilprice_aggregator.campaigns.updates import next_sheet, policy_after, save
from veilprice_aggregator.errors import AggregatorError, SettingsError
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.records import Mode, Pending, Record


def check(store: Store | None, campaigns: Iterable[Campaign]) -> list[Campaign]:
    """The campaigns as they would run. Refuses any that cannot, or whose stored reports would change their meaning."""
    checked = []
    for campaign in campaigns:
        if loaded := store and store.load(campaign.name):
            campaign = with_running_step(campaign, loaded[0])
        if not loaded or _starts_again(campaign, *loaded):
            policy = make_policy(campaign)
            make_sheet(campaign, policy.grid, policy.offer(), version=1, now=0)
        checked.append(campaign)
    return checked


def enrol(store: Store, campaign: Campaign, now: float) -> None:
    """Starts the campaign, or takes up its changed settings. Afterwards it has a fresh sheet."""
    while not _enrol(store, campaign, now):
        pass


def set_mode(store: Store, name: str, mode: Mode, price: Decimal | None, now: float, *, revoke: bool = False) -> Record:
    """Pauses, resumes or retires a campaign. Without `price`, it stops at its last safe price, or else its start.

    With `revoke`, checkouts stop honouring the quotes of every sheet before the one that this makes.
    """
    while True:
        record, pending = load(store, name)
        if record.mode == "retired" and not (revoke and mode == "retired" and price is None):
            raise AggregatorError(f"campaign {name!r} is retired, which is final; add a campaign with a new name")
        safe_price = None if mode == "running" else _safe_price(record, price)
        revoked_before = MAX_VERSION if revoke else record.revoked_before  # The new sheet lowers it to its version.
        changed = replace(record, mode=mode, safe_price=safe_price, revoked_before=revoked_before)
        if changed == record:
            return record
        if save(store, changed, pending, now, publish=True):
            return load(store, name)[0]


def _enrol(store: Store, listed: Campaign, now: float) -> bool:
    """False if another replica got there first."""
    settings = json.dumps(listed.model_dump(mode="json", exclude_unset=True))
    if (loaded := store.load(listed.name)) is None:
        blank = Record(0, listed.name, 0, "running", 0, 0, 0, 0, None, "", settings, b"")
        return store.add(*next_sheet(store, _fresh(blank, listed), listed, make_policy(listed), now))
    record, pending = loaded
    campaign = with_running_step(listed, record)
    if _starts_again(campaign, record, pending):
        fresh = replace(_fresh(record, campaign), settings=settings, safe_price=_carried_safe_price(record, campaign))
        return store.restart(*next_sheet(store, fresh, campaign, make_policy(campaign), now))
    if now < record.renew_at and (record.settings == settings or record.mode == "retired"):
        return True
    # The pending reports were made under the old settings, and are read under them.
    state = policy_after(settings_of(record), record, pending).dump()
    record = replace(record, settings=settings, state=state, observed=record.observed + pending.reports)
    return save(store, record, replace(pending, tallies=()), now, publish=True)


def _fresh(record: Record, campaign: Campaign) -> Record:
    policy = make_policy(campaign)
    wanted = min(policy.wanted(), MAX_VERSION)
    return replace(record, wanted=wanted, identity=json.dumps(campaign.identity()), state=policy.dump())


def _starts_again(campaign: Campaign, record: Record, pending: Pending) -> bool:
    """Whether the settings would give reports another meaning. Only a campaign that has none may change so."""
    # A row from before a key existed has that key's default.
    was = json.loads(json.dumps(settings_of(record).identity())) | json.loads(record.identity)
    changes = [
        f"{key} was {json.dumps(was.get(key))[:300]} and is now {json.dumps(value)[:300]}"
        for key, value in json.loads(json.dumps(campaign.identity())).items()
        if was.get(key) != value
    ]
    if changes and (record.observed or pending.tallies or record.mode == "retired"):
        raise SettingsError(
            f"campaign {campaign.name!r} has changed since it started: {'; '.join(changes)}. Its stored reports "
            "would be misread. Undo the change, or give the changed campaign a new name and retire this one"
        )
    return bool(changes)


def _safe_price(record: Record, price: Decimal | None) -> int:
    campaign = settings_of(record)
    prices = campaign.price
    if price is None:
        price = safe_price_of(record, campaign)
    if price is None:
        price = prices.amount(prices.starting_price)
    if not prices.allows(price):
        raise AggregatorError(f"the price {price} must be {prices.describe()}")
    return int(price.scaleb(prices.exact_decimals))


def _carried_safe_price(record: Record, campaign: Campaign) -> int | None:
    """A paused campaign's price under mended settings: the same if they allow it, and otherwise their start."""
    before, prices = settings_of(record), campaign.price
    if (price := safe_price_of(record, before)) is None:
        return None
    if before.price.currency != prices.currency or not prices.allows(price):
        price = prices.amount(prices.starting_price)
    return int(price.scaleb(prices.exact_decimals))
