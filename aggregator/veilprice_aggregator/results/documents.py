"""The results for programs and spreadsheets. docs/verdict.md documents the keys, so they must stay."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from veilprice.protocol.sales import Sales
from veilprice_aggregator.results import suggestions
from veilprice_aggregator.results.advice import Notice
from veilprice_aggregator.results.gain import Interval
from veilprice_aggregator.results.measurement import Measurement
from veilprice_aggregator.results.output import csv_text
from veilprice_aggregator.results.report import Report
from veilprice_aggregator.results.summary import Summary
from veilprice_aggregator.results.warnings import control_share
from veilprice_aggregator.settings.campaign import DAY, Campaign
from veilprice_aggregator.store.totals import Totals

Document = dict[str, Any]
"""Its amounts are Decimals, which `output.json_text` writes as numbers."""

_COLUMNS = (
    *("section", "campaign", "phase", "date", "group", "price", "percent", "item"),
    *("visits", "buyers", "orders", "units", "revenue", "profit", "currency"),
)


def status_document(summary: Summary, warnings: Sequence[Notice]) -> Document:
    campaign, (lowest, highest), gain = summary.campaign, summary.price_range, summary.present.gain
    prices = {"starting": campaign.price.amount(campaign.price.starting_price), "lowest": lowest, "highest": highest}
    prices["lowest_learned"], prices["highest_learned"] = summary.learned_range
    money = _totals(campaign, summary.totals)
    return {
        "state": summary.state,
        "phase": summary.present.phase.number,
        "policy": campaign.policy,
        "epsilon": campaign.epsilon,
        "reports": summary.reports,
        "sheet_version": summary.sheet_version,
        "sheet_valid_until": summary.sheet_valid_until,
        "round": summary.round,
        "cells": summary.grid.cells,
        "currency": campaign.price.currency,
        **{f"{name}_{key}": value for name, price in prices.items() for key, value in level(campaign, price).items()},
        "sales": summary.totals.orders,
        **{key: money[key] for key in ("buyers", "revenue", "profit")},
        "sales_first_percent": summary.sales_first_percent,
        "verdict": summary.present.verdict,
        "days_left": summary.present.days_left,
        # Programs written for earlier releases expect three numbers here.
        "measured_gain_percent": _interval(gain) if gain and math.isfinite(gain.high) else None,
        "capped_buyers": summary.present.comparison.capped,
        "gain_percent": _interval(summary.estimated_gain),
        "control_warning": control_share(summary),
        "too_little_signal": bool(summary.estimates.too_little_signal),
        "warnings": [notice._asdict() for notice in warnings],
        "last_day": dict(summary.outcomes),
    }


def level(campaign: Campaign, price: Decimal) -> dict[str, Decimal]:
    """A price. For a list it is the first item's, as in a quote, and the level's percentage goes with it."""
    if not campaign.items:
        return {"price": price}
    first = next(iter(campaign.listed_items.values()))
    number = round(float(campaign.price.position(float(price))))
    return {"price": first.prices[number], "percent": campaign.price.percent_at(price)}


def report_document(report: Report) -> Document:
    summary, measured, campaign = report.summary, report.measured, report.measured.campaign
    flat = suggestions.best_flat_price(summary)
    model = {
        "best_flat": None if flat is None else level(campaign, campaign.price.amount(flat)),
        "personal_gain_percent": _interval(suggestions.personal_gain(summary)),
        "text": suggestions.model_lines(summary),
    }
    return {
        "campaign": campaign.name,
        "state": summary.state,
        **_phase(measured),
        "days_left": measured.days_left,
        "headline": measured.headline,
        "model": model if report.is_present else None,
        "warnings": [notice._asdict() for notice in report.warnings],
        "days": [
            {"date": _date(day.day * DAY), **_totals(campaign, day.control + day.others)}
            | {"groups": _groups(campaign, day.control, day.others), "measured_gain_percent": _interval(gain)}
            for day, (_, gain) in zip(report.days, report.gains(len(report.days)), strict=True)
        ],
        "levels": [
            level(campaign, price) | _totals(campaign, totals, visits=False) for price, totals in report.levels.items()
        ],
        "items": [{"item": name, **_if_known(campaign, each._asdict())} for name, each in report.items.items()],
        "phases": list(map(_phase, summary.phases)),
    }


def report_csv(report: Report) -> str:
    """One table. Its sections each divide the same money in another way."""
    document = report_document(report)
    shared = {key: document[key] for key in ("campaign", "phase", "currency")}
    return csv_text(_COLUMNS, ([(shared | row).get(column) for column in _COLUMNS] for row in _rows(document)))


def _rows(document: Document) -> Iterator[Document]:
    for group, totals in document["groups"].items():
        yield {"section": "group", "group": group, **totals}
    for day in document["days"]:
        for group, totals in day["groups"].items():
            yield {"section": "day", "date": day["date"], "group": group, **totals}
    for section in "level", "item":
        yield from ({"section": section, **row} for row in document[f"{section}s"])
    yield from ({"section": "phase", "date": row["began"], **row} for row in document["phases"])


def _phase(measured: Measurement) -> Document:
    campaign, phase = measured.campaign, measured.phase
    return {
        "phase": phase.number,
        "began": _date(phase.began_at),
        "currency": campaign.price.currency,
        "starting_price": level(campaign, campaign.price.amount(campaign.price.starting_price))["price"],
        "verdict": measured.verdict,
        "measured_gain_percent": _interval(measured.gain),
        "extra_profit": _interval(measured.extra_money),
        "capped_buyers": measured.comparison.capped,
        **_totals(campaign, measured.totals),
        "groups": _groups(campaign, phase.control, phase.others),
    }


def _groups(campaign: Campaign, control: Totals, others: Totals) -> Document:
    return {"control": _totals(campaign, control), "others": _totals(campaign, others)}


def _totals(campaign: Campaign, totals: Totals, *, visits: bool = True) -> Document:
    sales = {"buyers": totals.buyers, "orders": totals.orders, "revenue": totals.revenue, "profit": totals.profit}
    return ({"visits": totals.visits} if visits else {}) | _if_known(campaign, sales)


def _if_known(campaign: Campaign, sales: Document) -> Document:
    """Hidden sales are unknown, which is not the same as none."""
    return sales if campaign.sales is Sales.KNOWN else dict.fromkeys(sales)


def _interval(interval: Interval | None) -> dict[str, float | None] | None:
    if interval is None:
        return None
    return {key: float(value) if math.isfinite(value) else None for key, value in interval._asdict().items()}


def _date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).date().isoformat()
