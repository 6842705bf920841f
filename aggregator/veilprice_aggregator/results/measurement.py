"""What the control group shows of one phase: the gain, the verdict and the days left, in figures and in words."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from veilprice.protocol.sales import Sales
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.results.gain import Comparison, Interval
from veilprice_aggregator.results.verdict import Verdict, judge, loses_more_than, visits_left
from veilprice_aggregator.results.wording import counted, gain_text, rough_money
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.totals import Phase, Totals


@dataclass(frozen=True)
class Measurement:
    campaign: Campaign
    """The phase's last settings."""
    phase: Phase
    visits_a_day: float = 0.0
    """Lately. It is 0 unless the phase is still taking visits."""

    @classmethod
    def of(cls, store: Store, name: str, phase: Phase) -> Self:
        record = store.record_at(name, phase.last_version)
        assert record is not None, "a phase's last settings are never pruned"
        return cls(settings_of(record), phase)

    @cached_property
    def totals(self) -> Totals:
        return self.phase.control + self.phase.others

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison.of(self.phase.control, self.phase.others)

    @cached_property
    def gain(self) -> Interval | None:
        return self.comparison.gain_percent()

    @property
    def extra_money(self) -> Interval | None:
        return self.gain and self.comparison.extra_money(self.gain)

    @property
    def verdict(self) -> Verdict:
        return judge(self.gain, self.totals.visits, self.campaign.expected_customers)

    @cached_property
    def days_left(self) -> int | None:
        """0 once there is a verdict. None if it cannot be told, or no verdict is coming."""
        if self.verdict is not Verdict.TOO_EARLY:
            return 0
        visits = visits_left(self.comparison, self.campaign.expected_customers) if self.visits_a_day else None
        return None if visits is None else math.ceil(visits / self.visits_a_day)

    @property
    def earnings_word(self) -> str:
        costs = self.campaign.price.unit_cost or self.totals.profit != self.totals.revenue
        return "profit" if costs else "revenue"

    @property
    def gain_text(self) -> str:
        if self.gain:
            return gain_text(self.gain)
        if not self.campaign.control_percent:
            return "no control group"
        return "too few sales yet" if self.totals.visits else "no data yet"

    @property
    def title(self) -> str:
        return self.verdict.capitalize() if self.campaign.control_percent else "Not measured"

    @property
    def headline(self) -> str:
        """The answer to "are we earning more?"."""
        if self.campaign.sales is Sales.HIDDEN:
            return (
                "Sales are hidden in this campaign, so it cannot count money or measure a gain. Your own books show "
                "what it earned."
            )
        if not self.campaign.control_percent:
            return (
                "No visitors are kept at the starting prices, so there is nothing to compare the earnings with. To "
                "measure the gain, set control_percent and raise phase."
            )
        if (extra := self.extra_money) is None:
            if self.comparison.control.total < 0:
                return "The control group has made a loss, so the gain cannot be given as a share of its profit."
            return "There are too few sales yet to compare." if self.totals.visits else "There is no data yet."
        amount = f"{rough_money(abs(extra.estimate), '-')} {self.campaign.price.currency}"
        difference = f"{amount} {'more' if extra.estimate >= 0 else 'less'} {self.earnings_word}"
        if self.verdict in (Verdict.GAINING, Verdict.LOSING):
            return f"The campaign has earned about {difference} than the starting prices would have."
        if self.verdict is Verdict.NO_CLEAR_DIFFERENCE:
            return "The campaign earns about as much as the starting prices would have."
        return f"So far it shows {difference} than the starting prices, but that could still be chance."

    @property
    def days_left_text(self) -> str:
        if self.days_left is None:
            return "not known yet" if self.visits_a_day else "not known"
        if not self.days_left:
            return "none"
        return "over a year" if self.days_left > 365 else f"about {counted(self.days_left, 'day')}"

    @property
    def caveats(self) -> list[str]:
        """What a reader must know to take the measured gain rightly."""
        if not (self.campaign.control_percent and self.totals.visits):
            return []
        lines = [
            f"The gain compares {self.earnings_word} per visit, experiments included, with that of the "
            f"{counted(self.phase.control.visits, 'visit')} chosen at random to keep the starting prices. Ranges are "
            "90% intervals, which hold however often you look."
        ]
        if capped := self.comparison.capped:
            lines.append(
                f"The gain caps the earnings of {counted(capped, 'unusually large buyer')}, by one rule for both "
                "groups. The totals are exact."
            )
        if days := self.campaign.value_days:
            lines.append(
                f"Payments count for {days:g} days after a visit, and the gain compares only those that have arrived. "
                "If a price changes how long subscribers stay, the gain will move as their renewals come in."
            )
        return lines


def stop_loss_reached(store: Store, name: str) -> str | None:
    """Why the campaign must pause, if the whole interval of its present phase shows a larger loss than it allows."""
    if not (phases := store.phases(name)):
        return None
    gain = Comparison.of(phases[-1].control, phases[-1].others).gain_percent()
    if gain is None or not loses_more_than(gain, 0):  # Nearly always, so the settings are seldom read.
        return None
    limit = Measurement.of(store, name, phases[-1]).campaign.stop_loss_percent
    if limit is None or not loses_more_than(gain, limit):
        return None
    return f"the measured gain was {gain_text(gain)}, a larger loss than stop_loss_percent = {limit:g} allows"
