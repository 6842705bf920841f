"""The sheets that the audit serves, and the customers whom a sheet tells apart best."""

import math
import time
from dataclasses import replace

import numpy as np

from veilprice.protocol.cells import CategoryFeature, Feature, NumberFeature, find_cell
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Arm, Sheet
from veilprice.protocol.values import signal
from veilprice_aggregator.audit.stage import Customer
from veilprice_aggregator.policies.base import Floats

WINDOW_SECONDS = 1.0
SALE, NO_SALE, ELSEWHERE, EXTREME, INVALID = "sale", "no sale", "another cell", "huge quantity", "invalid features"
PAIRS = ((SALE, NO_SALE), (SALE, ELSEWHERE), (EXTREME, NO_SALE), (SALE, INVALID))

DAY = 86_400
LONG_WINDOW_SECONDS = 3600.0
"""For visits that must not end while the audit runs."""


def worst_sheet(epsilon: float, slots: int = 2, *, sales: Sales = Sales.HIDDEN) -> Sheet:
    """Lists one category, draws cell 1 around one distance, and has weights so large that only clipping bounds v."""
    features = NumberFeature("distance", (7.0, 7.001)), CategoryFeature("device", ("phone",))
    arms = tuple(Arm((price,) * 3, (1, 0, 1), (5.0,) * 3, (1.0, 1e6, 1.0)) for price in (1000, 2000))
    sheet = Sheet("audit", 1, epsilon, 1, 0, 1, 1, "USD", 2, 1500, 0, 1, slots, features, arms, (1500,) * 3)
    return for_now(replace(sheet, sales=sales, control_per_million=50_000) if sales is Sales.KNOWN else sheet)


def for_now(sheet: Sheet) -> Sheet:
    """The sheet with fresh dates, and a window short enough to wait for."""
    issued = int(time.time()) - 60
    dates = {"issued_at": issued, "valid_until": issued + 7 * DAY, "reports_until": issued + 14 * DAY}
    return replace(sheet, version=2, window_seconds=WINDOW_SECONDS, **dates)  # type: ignore[arg-type]


def worst_customers(sheet: Sheet) -> dict[str, Customer]:
    """By name. The first two share the cell that shows most. A sheet may allow only some of the others."""
    cells, most = range(len(sheet.best_prices)), sheet.quantity_max

    def shows(cell: int) -> tuple[float, float]:
        against = None if sheet.sales is Sales.KNOWN else cell  # With known sales, buying changes no report.
        return _distance(sheet, (cell, most), (against, 0)), max(abs(arm.weights[cell]) for arm in sheet.arms)

    cell = max(cells, key=shows)
    features = _features_of(sheet, cell)
    customers = {
        SALE: Customer(features, most),
        NO_SALE: Customer(features, 0),
        EXTREME: Customer(features, 1e9 * most),
    }
    if others := [(other, quantity) for other in cells if other != cell for quantity in (0, most)]:
        other, quantity = max(others, key=lambda visit: _distance(sheet, (cell, most), visit))
        customers[ELSEWHERE] = Customer(_features_of(sheet, other), quantity)
    if sheet.features:
        last = sheet.features[-1]
        unknown = max(last.values, key=len) + "?" if isinstance(last, CategoryFeature) else None
        customers[INVALID] = Customer({**features, last.name: unknown}, 0)
    # A list's level is at least its dearest item's price, so only that item gives a report's full range.
    item = max(sheet.price_list.items, key=lambda item: item.prices).name if sheet.price_list else None
    return {name: customer._replace(item=item) for name, customer in customers.items()}


def before_noise(sheet: Sheet, customer: Customer) -> Floats:
    """v × e_slot, with a row for each arm."""
    cell, _ = find_cell(sheet.features, customer.features)
    vectors = np.zeros((count_arms(sheet), sheet.slots))
    for arm, (slot, v) in enumerate(_signals(sheet, cell, customer.quantity)):
        vectors[arm, slot] = v
    return vectors


def count_arms(sheet: Sheet) -> int:
    """With the control group's."""
    return len(sheet.arms) + bool(sheet.control_per_million)


def _signals(sheet: Sheet, cell: int | None, quantity: float) -> list[tuple[int, float]]:
    every = (sheet.terms(sheet.assignment(arm), cell) for arm in range(count_arms(sheet)))
    return [(terms.slot, signal(terms, 1 if sheet.sales is Sales.KNOWN else quantity)) for terms in every]


def _distance(sheet: Sheet, one: tuple[int, float], other: tuple[int | None, float]) -> float:
    """In L1, added over the arms."""
    pairs = zip(_signals(sheet, *one), _signals(sheet, *other), strict=True)
    return sum(abs(v - w) if slot == theirs else abs(v) + abs(w) for (slot, v), (theirs, w) in pairs)


def _features_of(sheet: Sheet, cell: int) -> dict[str, object]:
    bins = np.unravel_index(cell, [feature.bins for feature in sheet.features]) if sheet.features else ()
    return {feature.name: _value_in(feature, int(i)) for feature, i in zip(sheet.features, bins, strict=True)}


def _value_in(feature: Feature, index: int) -> object:
    if isinstance(feature, CategoryFeature):
        return feature.values[index]
    if index:
        return feature.edges[index - 1]
    return math.nextafter(feature.edges[0], -math.inf) if feature.edges else 0.0
