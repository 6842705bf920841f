"""One phase's results in detail: by group, day, level and item. Every form of the report is made from this."""

import math
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from veilprice_aggregator.results.advice import Notice
from veilprice_aggregator.results.gain import Comparison, Earnings, Interval, cap_for
from veilprice_aggregator.results.measurement import Measurement
from veilprice_aggregator.results.summary import Summary
from veilprice_aggregator.results.wording import span_text
from veilprice_aggregator.settings.campaign import DAY
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.records import PricePoint
from veilprice_aggregator.store.totals import Day, ItemTotals, Totals

_MOST_DAYS = 42
"""People read a longer phase by the week."""
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Report:
    summary: Summary
    measured: Measurement
    warnings: list[Notice]
    span: int
    """The days in each of `days`."""
    days: list[Day]
    levels: dict[Decimal, Totals]
    items: dict[str, ItemTotals]
    """Those that brought most come first. The name "" holds orders that named no item."""
    history: list[PricePoint]

    @property
    def is_present(self) -> bool:
        return self.measured is self.summary.present

    def gains(self, most: int) -> list[tuple[int, Interval | None]]:
        """Some of the days, evenly spread and with the last, and the gain up to the end of each, under today's cap."""
        if not self.days:
            return []
        cap = cap_for(self.measured.phase.control, self.measured.phase.others)
        sums = np.cumsum([Comparison.of(day.control, day.others, cap)[:2] for day in self.days], axis=0)
        undated = np.array(self.measured.comparison[:2]) - sums[-1]  # What a released daemon counted.
        if undated[:, 0].any():
            sums += undated
        rows = sums.tolist()
        return [
            (self.days[n].day, Comparison(Earnings(*rows[n][0]), Earnings(*rows[n][1])).gain_percent())
            for n in range(len(sums) - 1, -1, -math.ceil(len(sums) / most))[::-1]
        ]

    def bands(self) -> list[tuple[str, Totals]]:
        """The levels with their names. Where they are many, neighbours are put together."""
        prices = sorted(self.levels)
        width = (prices[-1] - prices[0]) / _MOST_LEVELS if len(prices) > _MOST_LEVELS else None
        bands: defaultdict[int, list[Decimal]] = defaultdict(list)
        for index, price in enumerate(prices):
            bands[min(int((price - prices[0]) / width), _MOST_LEVELS - 1) if width else index].append(price)
        return [(span_text(self.measured.campaign, band[0], band[-1]), self._sold(band)) for band in bands.values()]

    def _sold(self, prices: list[Decimal]) -> Totals:
        """A range can have thousands of levels, so this adds up only what the tables show."""
        parts = [self.levels[price] for price in prices]
        revenue, profit = (sum((getattr(part, key) for part in parts), Decimal(0)) for key in ("revenue", "profit"))
        return Totals(orders=sum(part.orders for part in parts), revenue=revenue, profit=profit)


def make_report(
    store: Store | None, summary: Summary, measured: Measurement, warnings: list[Notice], *, daily: bool = False
) -> Report:
    """With `daily`, even a long phase has a row for each day."""
    name, phase, campaign = summary.campaign.name, measured.phase, measured.campaign
    if store is None or not summary.sheet_version:
        return Report(summary, measured, warnings, 1, [], {}, {}, [])
    span = 1 if daily or summary.now - phase.began_at <= _MOST_DAYS * DAY else 7
    sold, price = store.levels(name, phase.number), campaign.price
    exponent = Decimal(1).scaleb(-price.decimals)
    levels = {level.quantize(exponent): sold.get(level, Totals()) for level in sorted({*sold, *(price.levels or ())})}
    items = {item: ItemTotals(0, 0, Decimal(0), Decimal(0)) for item in campaign.listed_items} | store.items(
        name, phase.number
    )
    end = min((each.phase.began_at for each in summary.phases if each.phase.number > phase.number), default=math.inf)
    return Report(
        summary,
        measured,
        warnings,
        span,
        store.days(name, phase.number, span=span),
        levels,
        dict(sorted(items.items(), key=lambda pair: -pair[1].revenue)),
        [point for point in store.history(name) if phase.began_at <= point.issued_at < end],
    )
