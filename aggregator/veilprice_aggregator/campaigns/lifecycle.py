"""What an operator does to a campaign: start it, change its settings, pause it and retire it."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal

from veilprice.protocol.errors import VeilpriceError
from veilprice.protocol.limits import MAX_VERSION
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.campaigns.phases import Change, Step, change_for, first_phase
from veilprice_aggregator.campaigns.sheets import make_sheet
from veilprice_aggregator.campaigns.stored import is_over, load, safe_price_of, settings_of
from veilprice_aggregator.campaigns.updates import next_sheet, policy_after, save, with_policy
from veilprice_aggregator.errors import AggregatorError, StoreError
from veilprice_aggregator.policies import FitError, carry_over, make_policy
from veilprice_aggregator.results.measurement import stop_loss_reached
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.records import Mode, Pending, Record

log = logging.getLogger(__name__)


def check(store: Store | None, listed: Campaign) -> Change:
    """What `enrol` would do. It raises what `enrol` would, and changes nothing."""
    loaded = store and store.load(listed.name)
    change = _change(listed, *loaded) if loaded else first_phase(listed)
    if change.step is not Step.GO_ON:
        policy = make_policy(change.campaign)
        make_sheet(change.campaign, policy.grid, policy.offer(), version=1, now=0)
    return change


def enrol(store: Store, campaign: Campaign, now: float) -> None:
    """Starts the campaign, or takes up its changed settings. Afterwards it has a fresh sheet."""
    while not _enrol(store, campaign, now):
        pass


def enrol_all(store: Store, listed: Mapping[str, Campaign], unread: Mapping[str, str], now: float) -> dict[str, str]:
    """Enrols each that can be. The rest, with those that could not be read, go on as they were: it returns why."""
    refused = dict(unread)
    for name, campaign in listed.items():
        try:
            enrol(store, campaign, now)
        except StoreError:
            raise
        except (VeilpriceError, ValueError) as error:
            refused[name] = str(error)
    heads, notes = store.heads(), store.all_notes()
    absent = [name for name, head in heads.items() if name not in {*listed, *refused} and head.mode != "retired"]
    unserved = dict.fromkeys(absent, "it is not in the settings, so clients keep their last sheet until it ends")
    for code, causes in ("settings_refused", refused), ("not_served", unserved):
        for name, cause in causes.items():
            store.note(name, code, cause, now)
        for name in notes.keys() - causes.keys():
            if code in notes[name]:
                store.clear_note(name, code)
    return refused


def set_mode(
    store: Store,
    name: str,
    mode: Mode,
    price: Decimal | None,
    now: float,
    *,
    revoke: bool = False,
    learned: bool = False,
) -> Record:
    """Pauses, resumes or retires a campaign. Without `price`, it stops at its last safe price, or else its start.

    With `learned` it retires at each cell's best price instead. With `revoke`, checkouts stop honouring the quotes of
    every sheet before the one that this makes.
    """
    while True:
        record, pending = load(store, name)
        only_revokes = revoke and price is None and not learned
        if record.mode == "retired" and (mode != "retired" or (is_over(record) and not only_revokes)):
            raise AggregatorError(f"campaign {name!r} is retired, which is final; add a campaign with a new name")
        if mode == "running" and record.mode == "paused" and (loss := _loss(store, record)):
            raise AggregatorError(
                f"campaign {name!r} would pause again at once: {loss}. Raise its phase to measure afresh, or its "
                "stop_loss_percent; then reload and resume"
            )
        safe_price = None if mode == "running" or learned else _safe_price(record, price)
        revoked_before = MAX_VERSION if revoke else record.revoked_before  # The new sheet lowers it to its version.
        changed = replace(record, mode=mode, safe_price=safe_price, revoked_before=revoked_before)
        if changed == record:
            return record
        if save(store, changed, pending, now, publish=True):
            if mode == "running":
                store.clear_note(name, "stop_loss")
            return load(store, name)[0]


def stop_if_losing(store: Store, name: str, now: float) -> None:
    """Pauses a running campaign at its start once it has reached its stop-loss."""
    record, pending = load(store, name)
    if record.mode == "running" and (loss := _loss(store, record)):
        paused = replace(record, mode="paused", safe_price=_safe_price(record, None))
        if save(store, paused, pending, now, publish=True):
            store.note(name, "stop_loss", loss, now)


def _loss(store: Store, record: Record) -> str | None:
    # Asked after every update, so a campaign without the key is spared the parsing of its settings.
    return stop_loss_reached(store, record.name) if "stop_loss_percent" in json.loads(record.settings) else None


def _change(listed: Campaign, record: Record, pending: Pending) -> Change:
    return change_for(listed, record, has_reports=bool(record.observed or pending.reports or pending.tallies))


def _enrol(store: Store, listed: Campaign, now: float) -> bool:
    """False if another replica got there first."""
    if (loaded := store.load(listed.name)) is None:
        change = first_phase(listed)
        blank = Record(0, listed.name, 0, "running", 0, 0, 0, 0, None, "", "", b"")
        return store.add(*_begin(store, blank, change, None, now))
    record, pending = loaded
    change = _change(listed, record, pending)
    if change.step is Step.START_AFRESH:
        return store.restart(*_begin(store, record, change, None, now))
    # A sheet that is due later than a new one would be was made under a wrong clock.
    fresh = now < record.renew_at <= now + change.campaign.sheet_valid_seconds
    if change.step is Step.GO_ON and (is_over(record) or (fresh and record.settings == change.settings)):
        return True
    # The pending reports were made under the old settings, and are read under them.
    was = settings_of(record)
    record = with_policy(record, policy_after(was, record, pending), pending.reports)
    if change.step is Step.GO_ON:
        record = replace(record, settings=change.settings, identity=change.identity)
        policy = make_policy(change.campaign, record.state)
        record, sheet, round_ = next_sheet(store, with_policy(record, policy), change.campaign, policy, now)
    else:
        record, sheet, round_ = _begin(store, record, change, _learned(was, record, change), now)
    if (saved := store.save(record, pending, sheet, round_)) and change.step is Step.NEW_PHASE:
        details = {"campaign": record.name, "phase": record.phase, "learning_since_phase": record.learning_phase}
        log.info("began a new phase", extra=details)
        store.clear_note(record.name, "stop_loss")  # It told of the last phase. The pause stays until `resume`.
    return saved


def _learned(was: Campaign, record: Record, change: Change) -> bytes | None:
    try:
        return carry_over(was, record.state, change.campaign) if change.same_prices else None
    except FitError as error:
        log.warning("the new phase learns afresh", extra={"campaign": record.name, "error": str(error)})
        return None


def _begin(store: Store, record: Record, change: Change, state: bytes | None, now: float) -> tuple[Record, Sheet, int]:
    """The record and the first sheet of a phase, whose policy starts from `state`."""
    policy = make_policy(change.campaign, state)
    record = replace(
        record,
        settings=change.settings,
        identity=change.identity,
        safe_price=_carried_safe_price(record, change.campaign),
        phase=change.phase,
        learning_phase=record.learning_phase if state else change.phase,
    )
    return next_sheet(store, with_policy(record, policy), change.campaign, policy, now)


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
    """A paused campaign's price under new settings: their start, unless another was chosen and they allow it."""
    if record.safe_price is None:
        return None
    before, prices = settings_of(record), campaign.price
    price = safe_price_of(record, before)
    assert price is not None
    follows_start = float(price) == before.price.starting_price
    if follows_start or before.price.currency != prices.currency or not prices.allows(price):
        price = prices.amount(prices.starting_price)
    return int(price.scaleb(prices.exact_decimals))
