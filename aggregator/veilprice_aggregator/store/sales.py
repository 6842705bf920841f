"""Orders, tickets and a campaign's totals. No buyer's price or report is kept, so events move sums by differences.

All of it is integer arithmetic, so that any order of events, with any repeats, gives exactly the same totals.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from fractions import Fraction
from typing import Any

from veilprice.protocol.limits import MAX_PRICE_DECIMALS
from veilprice_aggregator.results.gain import Group
from veilprice_aggregator.store.database import Row, Session, value_lists
from veilprice_aggregator.store.migrations import TABLES
from veilprice_aggregator.store.records import Sale, SaleResult, SalesTotals

_QUANTITY_UNIT = 10**12
_REVENUE_UNIT = _QUANTITY_UNIT * 10**MAX_PRICE_DECIMALS
_UNITS = (_QUANTITY_UNIT, _REVENUE_UNIT, _QUANTITY_UNIT**2, _QUANTITY_UNIT * _REVENUE_UNIT, _REVENUE_UNIT**2)
"""Of the sums in a Group, after its visits."""
_POLICY_BITS = 30


@dataclass
class _Totals:
    orders: int = 0
    tickets: int = 0
    tickets_first: int = 0
    groups: list[list[int]] = field(default_factory=lambda: [[0] * len(_UNITS), [0] * len(_UNITS)])
    """The sums outside the control group, and then inside it."""

    @classmethod
    def of(cls, orders: int, tickets: int, tickets_first: int, groups: str) -> "_Totals":
        return cls(orders, tickets, tickets_first, json.loads(groups))


@dataclass
class _Ticket:
    digest: bytes
    """Of the whole ticket. Only this very ticket can take back what it added to the sums."""
    expires: int
    net: str = "0"
    """Over its orders and before the clip, as digits: it may not fit 64 bits."""


@dataclass
class _Order:
    ticket: bytes
    expires: int
    sold: float = 0.0
    refunded: float = 0.0


def totals(session: Session, campaign: int, visits: int, control_visits: int) -> SalesTotals:
    rows = session.rows("SELECT orders, tickets, tickets_first, sums FROM sales WHERE campaign = ?", campaign)
    found = _Totals.of(*rows[0]) if rows else _Totals()
    others, control = (
        Group(count, *(total / unit for total, unit in zip(sums, _UNITS, strict=True)))
        for count, sums in zip((visits - control_visits, control_visits), found.groups, strict=True)
    )
    return SalesTotals(found.orders, found.tickets, found.tickets_first, control, others)


def record(session: Session, events: Sequence[Sale]) -> tuple[list[SaleResult], list[Row]]:
    """Each event's result, and rows of pending sums for the policy."""
    campaigns = {number: _lock_totals(session, number) for number in sorted({sale.campaign for sale in events})}
    # A ticket is known by its report's id, so that an edited copy cannot count beside the original.
    keys = [(_hash(sale.campaign, sale.report_id), _hash(sale.campaign, sale.order.encode())) for sale in events]
    tickets = {key: _Ticket(*rest) for key, *rest in _fetch(session, "tickets", {key for key, _ in keys})}
    orders = {key: _Order(*rest) for key, *rest in _fetch(session, "orders", {key for _, key in keys})}

    results: list[SaleResult] = []
    moved: dict[tuple[int, int, int], tuple[float, Any]] = {}
    for sale, (ticket_key, order_key) in zip(events, keys, strict=True):
        digest, expires = _hash(sale.campaign, sale.ticket.encode()), sale.terms.reports_until
        ticket = tickets.get(ticket_key) or _Ticket(digest, expires)
        order = orders.get(order_key) or _Order(ticket_key, expires)
        if ticket.digest != digest:
            results.append("edited_ticket")
        elif order.ticket != ticket_key:
            results.append("other_ticket")
        elif order_key in orders and sale.sold <= order.sold and sale.refunded <= order.refunded:
            results.append("duplicate")
        else:
            results.append("counted")
            if ticket_key not in tickets:
                campaigns[sale.campaign].tickets += 1
                campaigns[sale.campaign].tickets_first += sale.came_first
            tickets[ticket_key], orders[order_key] = ticket, order
            change = _apply(sale, order, ticket, campaigns[sale.campaign])
            # Even a change of 0 makes a row, since that is how replicas notice that the totals have moved.
            sold, sums = moved.get(place := (sale.campaign, sale.terms.round, sale.arm), (0.0, 0.0))
            moved[place] = sold + change, sums + change * sale.row

    if changed := [key for key, result in zip(keys, results, strict=True) if result == "counted"]:
        _put(session, "tickets", [(key, *astuple(tickets[key])) for key in {key for key, _ in changed}])
        _put(session, "orders", [(key, *astuple(orders[key])) for key in {key for _, key in changed}])
        _put(session, "sales", [_totals_row(number, found) for number, found in campaigns.items()])
    return results, [
        (*place, 0, bytes(sums.nbytes), 0, sold, sums.astype("<f8").tobytes()) for place, (sold, sums) in moved.items()
    ]


def _apply(sale: Sale, order: _Order, ticket: _Ticket, campaign: _Totals) -> float:
    """Moves the order, its ticket and the totals. Returns the change in the ticket's clipped quantity."""
    most = _units(sale.quantity_max)
    campaign.orders -= order.sold > order.refunded
    before = int(ticket.net)
    after = before - _net(order, most)
    order.sold, order.refunded = max(order.sold, sale.sold), max(order.refunded, sale.refunded)
    after += _net(order, most)
    ticket.net = str(after)
    campaign.orders += order.sold > order.refunded

    sums, change = campaign.groups[sale.arm == sale.terms.arms], 0.0
    # The policy's sums are doubles. Multiples of a power of two add up exactly, so a refund leaves nothing behind.
    step = math.ldexp(1, math.frexp(sale.quantity_max)[1] - _POLICY_BITS)
    for sign, quantity in ((-1, min(before, most)), (1, min(after, most))):
        revenue = quantity * sale.price
        for index, term in enumerate((quantity, revenue, quantity**2, quantity * revenue, revenue**2)):
            sums[index] += sign * term
        change += sign * round(quantity / _QUANTITY_UNIT / step) * step
    return change


def _net(order: _Order, most: int) -> int:
    return min(_units(order.sold) - _units(order.refunded), most) if order.sold > order.refunded else 0


def _units(quantity: float) -> int:
    return round(Fraction(quantity) * _QUANTITY_UNIT)


def _hash(campaign: int, data: bytes) -> bytes:
    return hashlib.sha256(campaign.to_bytes(8) + data).digest()[:16]


def _lock_totals(session: Session, campaign: int) -> _Totals:
    """Replicas take turns at a campaign's orders and tickets by holding this row."""
    query = f"SELECT orders, tickets, tickets_first, sums FROM sales WHERE campaign = ? {session.for_update}"
    while not (rows := session.rows(query, campaign)):
        session.run(
            "INSERT INTO sales VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING", *_totals_row(campaign, _Totals())
        )
    return _Totals.of(*rows[0])


def _totals_row(campaign: int, found: _Totals) -> Row:
    return campaign, found.orders, found.tickets, found.tickets_first, json.dumps(found.groups)


def _fetch(session: Session, table: str, keys: set[bytes]) -> list[Row]:
    rows = []
    for marks, parameters in value_lists([(key,) for key in keys]):
        rows += session.rows(f"SELECT {TABLES[table]} FROM {table} WHERE hash IN ({marks})", *parameters)
    return rows


def _put(session: Session, table: str, rows: list[Row]) -> None:
    """Adds or replaces rows, by their first column."""
    key, *others = TABLES[table].split(", ")
    updates = ", ".join(f"{column} = excluded.{column}" for column in others)
    for marks, parameters in value_lists(rows):
        session.run(f"INSERT INTO {table} VALUES {marks} ON CONFLICT ({key}) DO UPDATE SET {updates}", *parameters)
