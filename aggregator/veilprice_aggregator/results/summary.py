"""A campaign as it stands: what it quotes, what it has learned, and what it has earned."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from veilprice.protocol.price_list import to_decimal
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.campaigns.sheets import make_sheet, paused_sheet
from veilprice_aggregator.campaigns.stored import is_over, safe_price_of, settings_of
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Estimates
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.results.gain import Interval
from veilprice_aggregator.results.measurement import Measurement
from veilprice_aggregator.results.wording import gain_text, price_phrase, prices_text, span_text, time_text
from veilprice_aggregator.settings.campaign import DAY, Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.notes import Note
from veilprice_aggregator.store.totals import Phase, Totals

RUNNING, NOT_STARTED, NOT_SERVED = "running", "not started", "not served"
_RECENT_DAYS = 7


class Cell(NamedTuple):
    features: dict[str, str]
    price: Decimal
    """What a customer outside the experiments pays today."""
    best_guess: Decimal
    low: Decimal
    high: Decimal
    offered: list[Decimal]
    """All that its customers are quoted today, with the experiments and the control group."""


@dataclass(frozen=True)
class Summary:
    campaign: Campaign
    state: str
    """Running, paused, retired, not started or not served."""
    round: int
    grid: Grid
    estimates: Estimates
    sheet: Sheet
    """The newest; before the first, and after a retired campaign's last, the one that would be made."""
    phases: list[Measurement]
    """From the first to the present one."""
    now: float
    reports: int = 0
    sheet_version: int = 0
    sheet_valid_until: int | None = None
    earlier_quotes_until: float | None = None
    """While it is not running, when the last quote from before then ends; None if none stands."""
    traffic: list[tuple[int, str, int]] = field(default_factory=list)
    notes: Mapping[str, Note] = field(default_factory=dict)
    served: bool = False

    @property
    def present(self) -> Measurement:
        return self.phases[-1]

    @cached_property
    def totals(self) -> Totals:
        """Of all phases."""
        return sum((each.totals for each in self.phases), Totals())

    @cached_property
    def cells(self) -> list[Cell]:
        sheet, estimates, price = self.sheet, self.estimates, self.campaign.price
        best, low, high = (
            [to_decimal(units, price.decimals) for units in price.units(prices).tolist()]
            for prices in (estimates.prices, estimates.low, estimates.high)
        )
        always = {sheet.fallback_price} if sheet.control_per_million and not sheet.paused else set()
        if sheet.price_epsilon:  # A customer may draw any price of their arm.
            always.update(*(arm.prices for arm in sheet.arms))
        in_arms = zip(*(arm.prices for arm in sheet.arms), strict=True)
        offered = ([self._amount(units) for units in sorted(always.union(each))] for each in in_arms)
        return list(map(Cell, self.grid.labels(), map(self._amount, sheet.best_prices), best, low, high, offered))

    def _amount(self, units: int) -> Decimal:
        return to_decimal(units, self.sheet.price_decimals)

    @property
    def price_range(self) -> tuple[Decimal, Decimal]:
        return self._amount(min(self.sheet.best_prices)), self._amount(max(self.sheet.best_prices))

    @property
    def learned_range(self) -> tuple[Decimal, Decimal]:
        """Of the policy's best guesses, which a pause does not change."""
        prices, amount = self.estimates.prices, self.campaign.price.amount
        return amount(prices.min()), amount(prices.max())

    @property
    def quoting(self) -> bool:
        """Whether a new visitor gets its prices, or would once it starts."""
        return self.state == NOT_STARTED or (self.served and (self.sheet_valid_until or 0) > self.now)

    @property
    def offered_range(self) -> tuple[Decimal, Decimal]:
        control = [self.sheet.fallback_price] * bool(self.sheet.control_per_million and not self.sheet.paused)
        units = set(control).union(*(arm.prices for arm in self.sheet.arms))
        return self._amount(min(units)), self._amount(max(units))

    @property
    def offered_text(self) -> str:
        return prices_text(self.campaign, (price for cell in self.cells for price in cell.offered))

    @property
    def state_text(self) -> str | None:
        """What customers are quoted, unless the campaign is simply running."""
        if self.state == RUNNING:  # If its sheet has ended, a warning says so.
            return None
        if self.state == NOT_STARTED:
            return "This campaign has not started; `veilprice serve` starts it."
        ends = self.sheet_valid_until
        if ends is None or ends <= self.now:
            return f"This campaign is {self.state}. Its last price sheet has ended, so clients show their own fallback."
        if not self.served:
            held = f"Only clients that hold its price sheet use it, until {time_text(ends)}"
            return f"This campaign is {self.state}. {held}; the others show their own fallback."
        lowest, highest = self.price_range
        prices = price_phrase(self.campaign, lowest)
        if highest > lowest:
            prices = f"the learned prices, {span_text(self.campaign, lowest, highest)}"
        text = f"This campaign is {self.state}. New visitors are quoted {prices}."
        if until := self.earlier_quotes_until:
            command = "pause" if self.state == "paused" else "retire"
            text += (
                f" Earlier quotes, and clients that have not heard of this, can keep other prices until "
                f"{time_text(until)}. `veilprice {command} --revoke` stops checkouts from honouring them."
            )
        return text

    @property
    def outcomes(self) -> Counter[str]:
        """The last day's reports."""
        totals: Counter[str] = Counter()
        for _, outcome, reports in self.traffic:
            totals[outcome] += reports
        return totals

    @property
    def rejections(self) -> dict[str, int]:
        return {o: n for o, n in self.outcomes.most_common() if o not in ("counted", "duplicate")}

    @property
    def estimated_gain(self) -> Interval | None:
        """The policy's own belief, unless it has nothing to go on or is still comparing the start with itself."""
        gain = self.estimates.gain_percent
        return Interval(*gain) if self.reports and gain and any(gain) else None

    @property
    def estimated_gain_text(self) -> str:
        if self.estimated_gain:
            return gain_text(self.estimated_gain)
        if not self.reports:
            return "no data yet"
        return "still at the start" if self.estimates.gain_percent else "not estimated"

    @property
    def sales_first_percent(self) -> float | None:
        """The share of buyers whose order came before their report, which measures how many reports are blocked."""
        tickets = sum(each.phase.tickets for each in self.phases)
        return 100 * sum(each.phase.tickets_first for each in self.phases) / tickets if tickets else None


def stored_summary(store: Store, name: str, now: float, *, listed: bool = True) -> Summary | None:
    """`listed` says whether the settings file still has the campaign. The daemon serves no other."""
    if (loaded := store.load(name)) is None:
        return None
    record, pending = loaded
    campaign, notes = settings_of(record), store.notes(name)
    policy = make_policy(campaign, record.state)
    offer = policy.offer()
    if body := store.sheet(name, record.sheet_version):
        sheet = Sheet.decode(body)
    else:
        sheet = make_sheet(campaign, policy.grid, offer, version=1, now=now)
        if (safe_price := safe_price_of(record, campaign)) is not None:
            sheet = paused_sheet(sheet, int(safe_price.scaleb(sheet.price_decimals)))
    served = listed and "not_served" not in notes
    state = record.mode if served or is_over(record) else NOT_SERVED
    *earlier, present = (phase for phase in store.phases(name) if phase.number <= record.phase)
    pace = _visits_a_day(store, name, present, now) if state == RUNNING else 0.0
    return Summary(
        campaign=campaign,
        state=state,
        round=offer.round,
        grid=policy.grid,
        estimates=policy.estimates(),
        sheet=sheet,
        phases=[*(Measurement.of(store, name, phase) for phase in earlier), Measurement(campaign, present, pace)],
        now=now,
        reports=record.observed + pending.reports,
        sheet_version=record.sheet_version,
        sheet_valid_until=sheet.valid_until if body else None,
        earlier_quotes_until=_earlier_quotes_until(store, sheet, now) if sheet.paused else None,
        traffic=store.traffic(name, now),
        notes=notes,
        served=served,
    )


def _visits_a_day(store: Store, name: str, phase: Phase, now: float) -> float:
    first_day = int(now // DAY) - _RECENT_DAYS
    visits = sum(day.control.visits + day.others.visits for day in store.days(name, phase.number, since=first_day))
    return visits * DAY / max(now - max(first_day * DAY, phase.began_at), 1)


def _earlier_quotes_until(store: Store, newest: Sheet, now: float) -> float | None:
    for body in store.sheets(newest.campaign, newest.revoked_before - 1, newest.version, now):
        if (sheet := Sheet.decode(body)).best_prices != newest.best_prices or not sheet.paused:
            return sheet.valid_until + sheet.window_seconds
    return None


def first_summary(campaign: Campaign, now: float) -> Summary:
    """A campaign as it would start."""
    policy = make_policy(campaign)
    sheet = make_sheet(campaign, policy.grid, policy.offer(), version=1, now=now)
    phases = [Measurement(campaign, Phase(campaign.phase, int(now), 0))]
    return Summary(campaign, NOT_STARTED, 0, policy.grid, policy.estimates(), sheet, phases, now)
