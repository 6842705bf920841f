"""The report as one HTML page that needs no other file. The status page extends it."""

from decimal import Decimal
from functools import cache, partial
from typing import NamedTuple

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined, Template

from veilprice.protocol.sales import Sales
from veilprice_aggregator.results import charts, suggestions, tables, wording
from veilprice_aggregator.results.report import Report
from veilprice_aggregator.results.summary import Summary

MAX_COLUMNS = 16


class _Tile(NamedTuple):
    price: str
    learned: str
    offered: str
    shade: int
    """From 0 for the lowest price to 100 for the highest."""


def render(report: Report, page: Template | None = None, **more: object) -> str:
    """`page` is a template that extends report.html, and `more` is what else it needs."""
    campaign = report.measured.campaign
    return (page or template("report.html")).render(
        report=report,
        summary=report.summary,
        measured=report.measured,
        campaign=campaign,
        counts_money=campaign.sales is Sales.KNOWN,
        currency=campaign.price.currency,
        price_map=_price_map(report.summary),
        **more,
    )


@cache
def template(name: str, package: str = __name__) -> Template:
    loaders = [PackageLoader(each.rpartition(".")[0]) for each in (package, __name__)]
    environment = Environment(
        loader=ChoiceLoader(loaders),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters["count"] = "{:,}".format
    environment.globals.update(charts=charts, suggestions=suggestions, tables=tables, wording=wording)
    return environment.get_template(name)


def _price_map(summary: Summary) -> dict[str, object]:
    """The last feature runs across, if it fits, and the others down."""
    cells, features, campaign = summary.cells, summary.grid.features, summary.campaign
    across = features[-1] if features and features[-1].bins <= MAX_COLUMNS else None
    down = [feature.name for feature in features if feature is not across]
    columns = across.bins if across else 1
    lowest, highest = summary.price_range
    text, span = cache(partial(wording.price_text, campaign)), cache(partial(wording.span_text, campaign))

    @cache
    def offered(*prices: Decimal) -> str:
        return wording.prices_text(campaign, prices)

    tiles = [
        _Tile(
            text(cell.price),
            f"learned best {text(cell.best_guess)}" if summary.sheet.paused else f"best in {span(cell.low, cell.high)}",
            offered(*cell.offered),
            round(100 * (cell.price - lowest) / (highest - lowest)) if highest > lowest else 0,
        )
        for cell in cells
    ]
    return {
        "across": across.name if across else None,
        "columns": [cell.features[across.name] for cell in cells[:columns]] if across else ["everyone" * (not down)],
        "down": down,
        "rows": [
            ([cells[start].features[name] for name in down], tiles[start : start + columns])
            for start in range(0, len(cells), columns)
        ],
    }
