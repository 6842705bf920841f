"""The page's charts. Shapes are laid out in a square of 100 that the page stretches, and labels stay at text size."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

from veilprice.protocol.sales import Sales
from veilprice_aggregator.results.gain import Interval
from veilprice_aggregator.results.report import Report
from veilprice_aggregator.results.wording import day_text, money
from veilprice_aggregator.settings.campaign import DAY

_GAIN_POINTS = 14
_FEWEST_DAYS = 7
_STEPS_IN_TIME = (60, 300, 1200, 3600, 3 * 3600, 6 * 3600, DAY, 2 * DAY, 4 * DAY, 7 * DAY, 14 * DAY, 28 * DAY, 91 * DAY)


class Tick(NamedTuple):
    place: float
    label: str


class Bar(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    kind: str
    title: str


class Scale:
    """A range of values with round ends. It places the lowest at 100, since a page counts downwards."""

    def __init__(self, low: float, high: float, least_step: float = 0.0) -> None:
        rough = max((high - low) / 4, least_step) or abs(high) / 10 or 1
        power = 10 ** math.floor(math.log10(rough))
        self._step = next(power * n for n in (1, 2, 5, 10) if power * n >= rough * (1 - 1e-9))
        self._first = math.floor(low / self._step + 1e-9)
        self._count = max(math.ceil(high / self._step - 1e-9) - self._first, 1)

    def __call__(self, value: float) -> float:
        return round(100 - 100 * min(max((value / self._step - self._first) / self._count, -1), 2), 2)

    def ticks(self, label: Callable[[float], str]) -> list[Tick]:
        values = [(self._first + n) * self._step for n in range(self._count, -1, -1)]
        return [Tick(self(value), label(value)) for value in values]


@dataclass
class Chart:
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    line: str = ""
    band: str = ""
    rule: float | None = None
    """The height of a dashed line to compare with."""
    bars: list[Bar] = field(default_factory=list)


class Timeline:
    def __init__(self, start: float, end: float) -> None:
        self._start, self._length = start, max(end - start, 60)

    def __call__(self, seconds: float) -> float:
        return round(100 * (seconds - self._start) / self._length, 2)

    def ticks(self) -> list[Tick]:
        """At most four, so that they fit a phone."""
        step = next((each for each in _STEPS_IN_TIME if self._length <= 4 * each), DAY * (self._length // DAY // 3))
        unit = min(step, DAY)
        times = [math.ceil(self._start / unit) * unit + n * step for n in range(4)]
        return [Tick(self(time), self._label(time, step)) for time in times if self(time) <= 92]

    def _label(self, seconds: float, step: float) -> str:
        if step < DAY:
            return f"{datetime.fromtimestamp(seconds, UTC):%H:%M}"
        return day_text(seconds) if self._length > 200 * DAY else day_text(seconds).rpartition(" ")[0]

    def steps(self, points: Iterable[tuple[float, float, float]]) -> list[str]:
        """The corners of a line that keeps each height from one time to another."""
        return [f"{self(time)},{height}" for start, end, height in points for time in (start, end)]


def gain_over_time(report: Report) -> Chart | None:
    dated = report.gains(_GAIN_POINTS)
    ends = [(day + report.span) * DAY for day, _ in dated]
    starts = [day.day * DAY for day in report.days[:1]] + ends[:-1]
    spans = [(start, end, gain) for start, end, (_, gain) in zip(starts, ends, dated, strict=True) if gain]
    if not spans:
        return None
    # The first intervals are very wide. They are cut off, or the latest could not be read.
    recent = [value for *_, gain in spans[len(spans) // 3 :] for value in gain if math.isfinite(value)]
    lowest, highest = min(0, *recent), max(0, *recent)
    least = max(min(gain.low for *_, gain in spans), lowest - (highest - lowest) / 2)
    time, scale = _days(report), Scale(min(least, lowest), highest)
    low, estimate, high = (time.steps((start, end, scale(gain[n])) for start, end, gain in spans) for n in range(3))
    return Chart(time.ticks(), scale.ticks(_percent), " ".join(estimate), " ".join(high + low[::-1]), scale(0))


def money_by_day(report: Report) -> Chart | None:
    """Revenue, with the control group's on top; with hidden sales, visits."""
    campaign, code = report.measured.campaign, report.measured.campaign.price.currency
    columns = []
    for day in report.days:
        if campaign.sales is Sales.KNOWN:
            parts = float(day.others.revenue), float(day.control.revenue)
            amount = f"{money(campaign, day.others.revenue + day.control.revenue)} {code}"
        else:
            parts, amount = (day.others.visits, 0), f"{day.others.visits:,} visits"
        columns.append((day.day * DAY, *parts, f"{day_text(day.day * DAY)}: {amount}"))
    return stacked_bars(_days(report), report.span * DAY, columns, "second") if columns else None


def stacked_bars(
    time: Timeline, seconds: float, columns: Sequence[tuple[float, float, float, str]], upper: str
) -> Chart:
    """Each column has its start, its two parts and its title. `upper` is the kind of the part on top."""
    scale = Scale(0, max((first + second for _, first, second, _ in columns), default=0), least_step=1)
    bars = []
    for start, first, second, title in columns:
        left, width = time(start), time(start + seconds) - time(start)
        for kind, bottom, top in ("first", 0, first), (upper, first, first + second):
            if (height := round(scale(bottom) - scale(top), 2)) > 0:
                bars.append(Bar(round(left + 0.1 * width, 2), scale(top), round(0.8 * width, 2), height, kind, title))
    return Chart(time.ticks(), scale.ticks(short_number), bars=bars)


def prices_over_time(report: Report) -> Chart | None:
    # A renewed sheet has the prices of the one before.
    if not (points := [next(same) for _, same in groupby(report.history, lambda p: (p.lowest, p.mean, p.highest))]):
        return None
    campaign, start = report.measured.campaign, report.measured.campaign.price.starting_price

    def shown(price: float) -> float:
        return 100 * (price / start - 1) if campaign.items else price

    end = max(report.summary.now if report.is_present else 0, report.history[-1].issued_at + 1)
    times = [point.issued_at for point in points] + [end]
    lowest, highest = min(0.95 * start, *(p.lowest for p in points)), max(1.05 * start, *(p.highest for p in points))
    time, scale = Timeline(times[0], end), Scale(shown(lowest), shown(highest))
    low, mean, high = (
        time.steps(zip(times, times[1:], (scale(shown(getattr(point, key))) for point in points), strict=False))
        for key in ("lowest", "mean", "highest")
    )
    ticks = scale.ticks(_percent if campaign.items else short_number)
    return Chart(time.ticks(), ticks, " ".join(mean), " ".join(high + low[::-1]), scale(shown(start)))


def interval_bar(gain: Interval) -> dict[str, float]:
    """Where the interval's three values and 0 lie along a bar, in percent of its length."""
    finite = [value for value in gain if math.isfinite(value)]
    low, high = min(0, *finite), max(0, *finite)
    margin = 0.12 * (high - low)
    places = {"zero": 0.0, **gain._asdict()}
    return {key: round(min(100 * (v - low + margin) / (high - low + 2 * margin), 100), 1) for key, v in places.items()}


def short_number(value: float) -> str:
    for size, letter in (1e12, "T"), (1e9, "B"), (1e6, "M"):
        if abs(value) >= size:
            return f"{value / size:,.6g}{letter}"
    return f"{value:,.6g}"


def _percent(value: float) -> str:
    return f"{value:+,.6g}%" if value else "0%"


def _days(report: Report) -> Timeline:
    """The present phase runs up to today, so that days without visits show."""
    first, end = report.days[0].day, report.days[-1].day + report.span
    if report.is_present and not report.summary.sheet.paused:
        end = max(end, int(report.summary.now // DAY) + 1)
    return Timeline(first * DAY, max(end, first + _FEWEST_DAYS) * DAY)
