"""Feeds a campaign's pending sums to its policy, and makes its next sheet.

Each change loads the campaign, works outside any transaction, and saves only if nobody else has saved meanwhile.
That is all the coordination that replicas and commands need.
"""

import logging
from dataclasses import replace

from veilprice.protocol.limits import MAX_TIME, MAX_VERSION
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.campaigns.sheets import make_sheet, paused_sheet
from veilprice_aggregator.campaigns.stored import is_over, load, safe_price_of, settings_of
from veilprice_aggregator.policies import FitError, make_policy
from veilprice_aggregator.policies.base import Policy
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.records import Pending, Record
from veilprice_aggregator.store.store import VERSION_FLOOR

log = logging.getLogger(__name__)


def advance(store: Store, name: str, now: float, *, renew: bool = True, outgrown: int | None = None) -> bool:
    """Feeds the pending sums to the policy, and makes a sheet if prices moved or the last one is old or `outgrown`.

    False if another replica got there first. After a failed fit it stores what it can, and raises FitError.
    """
    record, pending = load(store, name)
    due = now >= record.renew_at or record.sheet_version == outgrown
    return save(store, record, pending, now, publish=renew and due)


def policy_after(campaign: Campaign, record: Record, pending: Pending) -> Policy:
    """The stored policy, once it has observed the pending sums."""
    policy = make_policy(campaign, record.state)
    for tally in pending.tallies:
        policy.observe(tally)
    return policy


def save(store: Store, record: Record, pending: Pending, now: float, *, publish: bool) -> bool:
    """Stores the record with its pending sums observed, and a new sheet if `publish` or its policy calls for one."""
    campaign = settings_of(record)
    policy = policy_after(campaign, record, pending)
    # Pausing and starting never wait for a refit, so neither a slow one nor a failing one can hold them up.
    refit = not publish and record.mode != "retired" and policy.wanted() == 0
    try:
        moved = refit and policy.update()
    except FitError as error:
        if store.save(with_policy(record, policy, pending.reports), pending, None, 0):
            store.note(record.name, "fit_failed", str(error), now)
        raise
    record = with_policy(record, policy, pending.reports)
    if moved and "fit_failed" in store.notes(record.name):
        store.clear_note(record.name, "fit_failed")
    if not (publish or (moved and record.mode == "running")):
        return store.save(record, pending, None, 0)
    record, sheet, round_ = next_sheet(store, record, campaign, policy, now)
    if saved := store.save(record, pending, sheet, round_):
        details = {"campaign": record.name, "version": sheet.version, "reports": record.observed}
        log.debug("made a sheet", extra=details)
    return saved


def with_policy(record: Record, policy: Policy, reports: int = 0) -> Record:
    """The record with this policy's state, which has taken in so many more reports."""
    wanted = MAX_VERSION if record.mode == "retired" else min(policy.wanted(), MAX_VERSION)
    return replace(record, state=policy.dump(), observed=record.observed + reports, wanted=wanted)


def next_sheet(
    store: Store, record: Record, campaign: Campaign, policy: Policy, now: float
) -> tuple[Record, Sheet, int]:
    version = max(record.sheet_version + 1, int(store.fact(VERSION_FLOOR) or 0))
    offer = policy.offer()
    sheet = make_sheet(campaign, policy.grid, offer, version=version, now=now)
    if record.mode != "running":
        price = safe_price_of(record, campaign)
        sheet = paused_sheet(sheet, None if price is None else int(price.scaleb(sheet.price_decimals)))
    sheet = replace(sheet, revoked_before=min(record.revoked_before, version))
    # Early, so that a client which fetches just before an outage has most of a sheet's life left.
    renew_at = MAX_TIME if is_over(record) else sheet.issued_at + max(1, campaign.sheet_valid_seconds // 4)
    record = replace(record, sheet_version=version, renew_at=renew_at, revoked_before=sheet.revoked_before)
    return record, sheet, offer.round
