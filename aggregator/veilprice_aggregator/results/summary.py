"""What a campaign has learned so far, for `status`, `prices` and the status page."""

from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

from veilprice.protocol.price_list import to_decimal
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.campaigns.sheets import make_sheet, paused_sheet
from veilprice_aggregator.campaigns.stored import safe_price_of, settings_of
from veilprice_aggregator.daemon.intake.outcomes import COUNTED, DUPLICATE
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Estimates, Floats
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.results.gain import measured_gain, share_is_wrong
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.records import SalesTotals

Gain = tuple[float, float, float]

_LISTED_PRICES = 6


@dataclass(frozen=True)
class Summary:
    campaign: Campaign
    state: str
    """Running, paused, retired, or "not started"."""
    reports: int
    sheet_version: int
    sheet_valid_until: int | None
    round: int
    grid: Grid
    estimates: Estimates
    sheet: Sheet
    """The newest; before the first, and after a retired campaign's last, the one that would be made."""
    traffic: list[tuple[int, str, int]]
    sales: SalesTotals

    @cached_property
    def prices(self) -> list[Decimal]:
        """For each cell, what a customer outside the experiment pays today."""
        return [to_decimal(units, self.sheet.price_decimals) for units in self.sheet.best_prices]

    @cached_property
    def offered(self) -> list[list[Decimal]]:
        """For each cell, the prices that its customers are quoted today, experiments and control group included."""
        sheet = self.sheet
        control = [sheet.fallback_price] if sheet.control_per_million else []
        cells = zip(*(arm.prices for arm in sheet.arms), strict=True)
        return [[to_decimal(units, sheet.price_decimals) for units in sorted({*cell, *control})] for cell in cells]

    @property
    def offered_text(self) -> str:
        prices = sorted({price for cell in self.offered for price in cell})
        return ", ".join(map(str, prices)) if len(prices) <= _LISTED_PRICES else f"{prices[0]} to {prices[-1]}"

    def amounts(self, prices: Floats) -> list[Decimal]:
        """The nearest allowed prices."""
        price = self.campaign.price
        return [to_decimal(units, price.decimals) for units in price.units(prices).tolist()]

    @property
    def outcomes(self) -> Counter[str]:
        """The last day's reports."""
        totals: Counter[str] = Counter()
        for _, outcome, reports in self.traffic:
            totals[outcome] += reports
        return totals

    @property
    def rejections(self) -> dict[str, int]:
        return {o: n for o, n in self.outcomes.most_common() if o not in (COUNTED.label, DUPLICATE.label)}

    @property
    def estimated_gain(self) -> Gain | None:
        """The policy's own belief, unless it has nothing to go on or is still comparing the start with itself."""
        gain = self.estimates.gain_percent
        return gain if self.reports and gain and any(gain) else None

    @property
    def gain_text(self) -> str:
        if self.estimated_gain:
            return _gain_text(self.estimated_gain)
        if not self.reports:
            return "no data yet"
        return "still at the start" if self.estimates.gain_percent else "not estimated"

    @cached_property
    def measured_gain(self) -> Gain | None:
        return measured_gain(self.sales.control, self.sales.others, float(self.campaign.price.unit_cost))

    @property
    def measured_gain_text(self) -> str:
        if self.measured_gain:
            return _gain_text(self.measured_gain)
        if not self.campaign.control_percent:
            return "no control group"
        return "too few sales yet" if self.reports else "no data yet"

    @property
    def sales_first_percent(self) -> float | None:
        """The share of buyers whose order came before their report, which measures how many reports are blocked."""
        return 100 * self.sales.tickets_first / self.sales.tickets if self.sales.tickets else None

    @property
    def control_warning(self) -> str | None:
        inside, outside = self.sales.control.visits, self.sales.others.visits
        if not share_is_wrong(inside, outside, self.campaign.control_percent / 100):
            return None
        return (
            f"the control group has {inside / (inside + outside):.1%} of the reports, not the "
            f"{self.campaign.control_percent:g}% that was set. Some reports are lost or false, so the measured gain "
            "cannot be trusted"
        )

    def as_json(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "policy": self.campaign.policy,
            "epsilon": self.campaign.epsilon,
            "reports": self.reports,
            "sheet_version": self.sheet_version,
            "sheet_valid_until": self.sheet_valid_until,
            "round": self.round,
            "cells": self.grid.cells,
            "currency": self.campaign.price.currency,
            "starting_price": self.campaign.price.starting_price,
            "lowest_price": float(min(self.prices)),
            "highest_price": float(max(self.prices)),
            "gain_percent": _gain_json(self.estimated_gain),
            "sales": self.sales.orders,
            "sales_first_percent": self.sales_first_percent,
            "measured_gain_percent": _gain_json(self.measured_gain),
            "control_warning": self.control_warning,
            "too_little_signal": bool(self.estimates.too_little_signal),
            "last_day": dict(self.outcomes),
        }

    def cells(self) -> list[tuple[dict[str, str], Decimal, Decimal, Decimal, Decimal]]:
        """Each cell's features, today's price, the policy's best guess, and that guess's interval."""
        guesses = (self.amounts(p) for p in (self.estimates.prices, self.estimates.low, self.estimates.high))
        best, low, high = guesses
        return list(zip(self.grid.labels(), self.prices, best, low, high, strict=True))


def stored_summary(store: Store, name: str, now: float) -> Summary | None:
    if (loaded := store.load(name)) is None:
        return None
    record, pending = loaded
    campaign = settings_of(record)
    policy = make_policy(campaign, record.state)
    offer = policy.offer()
    if body := store.sheet(name, record.sheet_version):
        sheet = Sheet.decode(body)
    else:
        sheet = make_sheet(campaign, policy.grid, offer, version=1, now=now)
        if (safe_price := safe_price_of(record, campaign)) is not None:
            sheet = paused_sheet(sheet, int(safe_price.scaleb(sheet.price_decimals)))
    return Summary(
        campaign=campaign,
        state=record.mode,
        reports=record.observed + pending.reports,
        sheet_version=record.sheet_version,
        sheet_valid_until=sheet.valid_until if body else None,
        round=offer.round,
        grid=policy.grid,
        estimates=policy.estimates(),
        sheet=sheet,
        traffic=store.traffic(name, now),
        sales=store.sales_totals(name),
    )


def first_summary(campaign: Campaign) -> Summary:
    """A campaign as it would start."""
    policy = make_policy(campaign)
    sheet = make_sheet(campaign, policy.grid, policy.offer(), version=1, now=0)
    return Summary(campaign, "not started", 0, 0, None, 0, policy.grid, policy.estimates(), sheet, [], SalesTotals())


def summaries(store: Store | None, listed: dict[str, Campaign], now: float, only: str | None = None) -> list[Summary]:
    """The `listed` campaigns, and then any others that the store has."""
    names = [name for name in {**listed, **(store.heads() if store else {})} if only in (None, name)]
    return [(store and stored_summary(store, name, now)) or first_summary(listed[name]) for name in names]


def _gain_text(gain: Gain) -> str:
    low, estimate, high = gain
    return f"{estimate:+.1f}% ({low:+.1f}% to {high:+.1f}%)"


def _gain_json(gain: Gain | None) -> dict[str, float] | None:
    return gain and dict(zip(("low", "estimate", "high"), map(float, gain), strict=True))
