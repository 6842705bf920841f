"""The sales of format 2, in today's terms.

That format kept quantities and no prices: for each group, five sums over its tickets, each clipped to `quantity.max`.
The migration turns those sums into totals. A ticket and its orders are converted by their next event, which brings
their price.
"""

import json
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal

from veilprice.protocol.limits import MAX_MAGNITUDE
from veilprice_aggregator.store import totals
from veilprice_aggregator.store.database import Session
from veilprice_aggregator.store.orders import (
    PRICE_UNIT,
    QUANTITY_SO_FAR,
    QUANTITY_UNIT,
    RATE_UNIT,
    Line,
    Order,
    Refund,
    Sold,
    in_units,
    split,
)
from veilprice_aggregator.store.records import DISPUTE_SECONDS, Sale
from veilprice_aggregator.store.totals import DAY, NO_DAY, Place, Sums

ORDER_MARK = "{"
"""How the state of an order that has yet to be converted begins."""


def migrate(session: Session) -> None:
    """The part of migration 3 that needs more than SQL."""
    for number, name, settings, observed, control in session.rows(
        "SELECT id, name, settings, observed, observed_control FROM campaigns"
    ):
        totals.add_visits(session, number, {(1, NO_DAY, 1): control, (1, NO_DAY, 0): observed - control})
        others, inside, item = sums_of(session, number, settings)
        changes = {Place("phase", number, 1, "", 0): others, Place("phase", number, 1, "", 1): inside}
        # The time of its last sale was not kept, so that of its newest sheet stands in.
        [(newest,)] = session.rows("SELECT coalesce(max(issued_at), 0) FROM history WHERE campaign = ?", number)
        last_sales = {(number, 1): {"at": newest, "visits": 0}} if item else {}
        totals.add(session, changes | {Place("item", number, 1, name, 0): item}, last_sales)
        if json.loads(settings).get("sales") == "known":
            session.run("UPDATE sheets SET kept_until = kept_until + ? WHERE campaign = ?", DISPUTE_SECONDS, number)
    for part in session.stream("SELECT hash, ticket, expires, sold, refunded FROM orders_2"):
        rows = [
            (key, ticket, expires + DISPUTE_SECONDS, json.dumps({"sold": sold, "refunded": refunded}))
            for key, ticket, expires, sold, refunded in part
        ]
        session.insert("orders", "hash, ticket, expires, state", rows)


def sums_of(session: Session, campaign: int, settings: str) -> tuple[Sums, Sums, Sums]:
    """The totals outside the control group, those inside it, and the item's.

    Money is exact. Buyers were not counted, nor orders by group, so those are inferred: exactly, if each buyer took
    one unit in one order.
    """
    rows = session.rows("SELECT orders, tickets, tickets_first, sums FROM sales WHERE campaign = ?", campaign)
    if not rows:
        return {}, {}, {}
    [(orders, tickets, tickets_first, text)] = rows
    groups = json.loads(text)
    unit_cost = in_units(Decimal(json.loads(settings)["price"].get("unit_cost", 0)), PRICE_UNIT)
    buyers = [-(-(quantity**2) // squares) if squares else 0 for quantity, _, squares, _, _ in groups]
    if any(squares != quantity * QUANTITY_UNIT for quantity, _, squares, _, _ in groups):
        more = split(max(0, min(orders, tickets) - sum(buyers)), buyers)
        buyers = [least + extra for least, extra in zip(buyers, more, strict=True)]
    others, control = (
        _group(sums, unit_cost, *counts) for sums, *counts in zip(groups, buyers, split(orders, buyers), strict=True)
    )
    item = {key: others[key] + control[key] for key in ("orders", "revenue", "profit")}
    others |= {"tickets": tickets, "tickets_first": tickets_first}
    return others, control, item | {"units": groups[0][0] + groups[1][0]}


def order(state: str, sale: Sale) -> Order:
    """An order of this sale's ticket. It is taken to have been paid when its sheet was made."""
    old = json.loads(state)
    units, refunded = (in_units(min(old[key], MAX_MAGNITUDE), QUANTITY_UNIT) for key in ("sold", "refunded"))
    whole = old["refunded"] > 1e300  # The largest double stood for a full refund.
    refunds = {QUANTITY_SO_FAR: Refund(whole=True) if whole else Refund(units=refunded)} if refunded else {}
    if not units:
        return Order(refunds=refunds)
    line = Line(sale.rules.name, units, units * sale.level, units * sale.rules.unit_cost)
    return Order(Sold(False, line.revenue, (line,), RATE_UNIT), sale.issued_at, refunds, sale.issued_at // DAY)


def share_of(sale: Sale, net: int, orders: Iterable[Order]) -> tuple[Sums, Sums, float]:
    """What this sale's ticket had added to its group's totals, to its item's, and to the policy's sums."""
    most = sale.rules.weight_limit
    quantity = min(net, in_units(most, QUANTITY_UNIT))
    revenue = quantity * sale.level
    sums = quantity, revenue, quantity**2, quantity * revenue, revenue**2
    group = _group(sums, sale.rules.unit_cost, int(quantity > 0), sum(bool(each.net()) for each in orders))
    item = {key: group[key] for key in ("orders", "revenue", "profit")} | {"units": quantity}
    step = math.ldexp(1, math.frexp(most)[1] - 30)
    return group, item, round(quantity / QUANTITY_UNIT / step) * step


def _group(sums: Sequence[int], unit_cost: int, buyers: int, orders: int) -> Sums:
    """All go in the smallest size class, which is never capped."""
    quantity, revenue, quantity_squares, products, revenue_squares = sums
    profit = revenue - unit_cost * quantity
    squares = revenue_squares - 2 * unit_cost * products + unit_cost**2 * quantity_squares
    sizes = {"0:buyers": buyers, "0:earnings": profit, "0:squares": squares}
    return {"orders": orders, "buyers": buyers, "revenue": revenue, "profit": profit} | sizes
