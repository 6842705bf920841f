"""The status page: one campaign's price map, price history, traffic and rejections, as HTML with inline SVG."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from veilprice_aggregator.daemon.intake.outcomes import COUNTED, DUPLICATE
from veilprice_aggregator.daemon.intake.reports import UNKNOWN
from veilprice_aggregator.results.summary import Summary, stored_summary
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.records import PricePoint

WIDTH, HEIGHT = 420, 150
MINUTES = 60
MAX_COLUMNS = 16


@dataclass(frozen=True)
class _Tile:
    price: Decimal
    low: Decimal
    high: Decimal
    offered: list[Decimal]
    shade: float


def render(store: Store, name: str | None, now: float) -> str | None:
    """The page of one campaign, by default the first; None if there is no such campaign."""
    heads = store.heads()
    name = next(iter(heads), None) if name is None else name
    if name is None or name not in heads or (summary := stored_summary(store, name, now)) is None:
        return None
    return _template().render(
        heads=heads.values(),
        summary=summary,
        campaign=summary.campaign,
        price_map=_price_map(summary),
        history=_history(store.history(name), summary),
        traffic=_traffic(summary, now),
        strays=sum(reports for _, _, reports in store.traffic(UNKNOWN, now)),
        now=now,
        width=WIDTH,
        height=HEIGHT,
    )


@cache
def _template() -> Template:
    environment = Environment(loader=PackageLoader(__package__ or ""), autoescape=True, undefined=StrictUndefined)
    environment.filters["count"] = "{:,}".format
    environment.filters["when"] = lambda seconds: f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"
    return environment.get_template("status.html")


def _price_map(summary: Summary) -> dict[str, object]:
    """The last feature runs across, if it fits, and the others down."""
    cells, features = summary.cells(), summary.grid.features
    across = features[-1] if features and features[-1].bins <= MAX_COLUMNS else None
    down = [feature.name for feature in features if feature is not across]
    columns = across.bins if across else 1
    lowest, span = min(summary.prices), max(summary.prices) - min(summary.prices)
    tiles = [
        _Tile(price, low, high, offered, float((price - lowest) / span) if span else 0)
        for (_, price, _, low, high), offered in zip(cells, summary.offered, strict=True)
    ]
    return {
        "across": across.name if across else None,
        "columns": [cell[0][across.name] for cell in cells[:columns]] if across else ["price"],
        "down": down,
        "rows": [
            ([cells[start][0][name] for name in down], tiles[start : start + columns])
            for start in range(0, len(cells), columns)
        ],
    }


def _history(points: list[PricePoint], summary: Summary) -> dict[str, object]:
    """Steps over the number of reports, since reports and not time move prices."""
    price = summary.campaign.price
    bottom, top = float(price.min), float(price.max)
    first, last = points[0].reports, max(summary.reports, points[-1].reports)
    edges = [WIDTH * (point.reports - first) / max(last - first, 1) for point in points] + [WIDTH]

    def level(value: float) -> float:
        return round(HEIGHT * (top - value) / (top - bottom), 1)

    def steps(values: list[float]) -> list[str]:
        return [f"{x:.1f},{level(value)}" for index, value in enumerate(values) for x in edges[index : index + 2]]

    return {
        "mean": " ".join(steps([point.mean for point in points])),
        "band": " ".join(steps([p.highest for p in points]) + steps([p.lowest for p in points])[::-1]),
        "start": level(price.starting_price),
        "first": first,
        "last": last,
        "since": points[0].issued_at,
    }


def _traffic(summary: Summary, now: float) -> dict[str, object]:
    counted: Counter[int] = Counter()
    rejected: Counter[int] = Counter()
    for minute, outcome, reports in summary.traffic:
        if outcome != DUPLICATE.label:
            (counted if outcome == COUNTED.label else rejected)[minute] += reports
    minutes = range(int(now // 60) - MINUTES + 1, int(now // 60) + 1)
    peak = max(counted[minute] + rejected[minute] for minute in minutes)
    scale = HEIGHT / max(peak, 1)
    bars = [(WIDTH * i / MINUTES, counted[m] * scale, rejected[m] * scale) for i, m in enumerate(minutes)]
    return {"peak": peak, "bars": [bar for bar in bars if bar[1] or bar[2]], "bar_width": WIDTH / MINUTES - 1}
