"""The report's tables, as people read them in a terminal and on the page."""

from decimal import Decimal
from typing import NamedTuple

from veilprice.protocol.sales import Sales
from veilprice_aggregator.results.report import Report
from veilprice_aggregator.results.wording import day_text, money, percent_text, price_phrase
from veilprice_aggregator.settings.campaign import DAY, Campaign
from veilprice_aggregator.store.totals import ItemTotals, Totals

_UNDATED = "Before the upgrade"
"""Earlier releases kept totals, but not their days or prices."""
_ITEMS_NAMED = 3


class Table(NamedTuple):
    """The first column names each row."""

    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


def by_group(report: Report) -> Table:
    measured, campaign = report.measured, report.measured.campaign
    groups = {"Campaign's prices": measured.phase.others, "Starting prices (control)": measured.phase.control}
    rows = [
        (name, f"{totals.visits:,}", *_sales(report, totals), _per_visit(totals))
        for name, totals in (groups.items() if campaign.control_percent else [("Everyone", measured.totals)])
    ]
    return Table(("Group", "Visits", *_sales_header(report), f"{measured.earnings_word.capitalize()} a visit"), rows)


def by_day(report: Report) -> Table:
    days = [(day_text(day.day * DAY), day.control + day.others) for day in report.days]
    if (rest := _left_out(report, days)).visits > 0:
        days.insert(0, (_UNDATED, rest))
    rows = [(date, f"{totals.visits:,}", *_sales(report, totals)) for date, totals in days]
    return Table(("Day" if report.span == 1 else "Week from", "Visits", *_sales_header(report)), rows)


def by_level(report: Report) -> Table:
    bands = report.bands()
    if (rest := _left_out(report, bands)).orders > 0:
        bands.append((_UNDATED, rest))
    rows = [(name, f"{totals.orders:,}", *_money(report, totals)) for name, totals in bands]
    return Table(("Level" if report.measured.campaign.items else "Price", "Orders", *_sales_header(report)[1:]), rows)


def by_item(report: Report) -> Table:
    rows = [
        (name or "(no item named)", f"{each.orders:,}", *_money(report, each)) for name, each in report.items.items()
    ]
    return Table(("Item", "Orders", *_sales_header(report)[1:]), rows)


def by_phase(report: Report) -> Table:
    rows: list[tuple[str, ...]] = []
    for each in report.summary.phases:
        campaign, code = each.campaign, each.campaign.price.currency
        revenue = f"{money(campaign, each.totals.revenue)} {code}" if campaign.sales is Sales.KNOWN else "hidden"
        named = f"{each.phase.number}, from {day_text(each.phase.began_at)}"
        rows.append((named, _start(campaign), f"{each.totals.visits:,}", revenue, each.title, each.gain_text))
    return Table(("Phase", "Started at", "Visits", "Revenue", "Verdict", "Measured gain"), rows)


def price_list(campaign: Campaign) -> Table:
    """What each item of a list costs at each level."""
    rows = [
        (name, *(f"{price:,}" for price in item.prices), item.currency) for name, item in campaign.listed_items.items()
    ]
    return Table(("Item", *map(percent_text, sorted(campaign.price.percent or ())), "Currency"), rows)


def _start(campaign: Campaign) -> str:
    if not (items := list(campaign.listed_items.values())):
        return price_phrase(campaign, campaign.price.starting_price)
    return " / ".join([f"{item.today:,}" for item in items[:_ITEMS_NAMED]] + ["…"] * (len(items) > _ITEMS_NAMED))


def _left_out(report: Report, rows: list[tuple[str, Totals]]) -> Totals:
    """What the phase's totals hold beyond these rows."""
    keys = "visits", "buyers", "orders", "revenue", "profit"
    return Totals(*(getattr(report.measured.totals, key) - sum(getattr(t, key) for _, t in rows) for key in keys))


def _sales_header(report: Report) -> tuple[str, ...]:
    if report.measured.campaign.sales is Sales.HIDDEN:
        return ()
    return "Buyers", "Revenue", *["Profit"] * (report.measured.earnings_word == "profit")


def _sales(report: Report, totals: Totals) -> tuple[str, ...]:
    return (f"{totals.buyers:,}", *_money(report, totals)) if _sales_header(report) else ()


def _money(report: Report, totals: Totals | ItemTotals) -> list[str]:
    amounts = [totals.revenue, *[totals.profit] * (report.measured.earnings_word == "profit")]
    return [money(report.measured.campaign, amount) for amount in amounts]


def _per_visit(totals: Totals) -> str:
    each = totals.profit / totals.visits if totals.visits else Decimal(0)
    return f"{each:,.{max(0, 2 - each.adjusted()) if each else 0}f}"
