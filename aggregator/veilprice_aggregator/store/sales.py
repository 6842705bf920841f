"""Applies sales and refunds: to their orders, to their tickets, to the totals and to the policy's pending sums.

What an order or a ticket adds to the totals is a function of its row. So an event takes the old row's share out and
puts the new one's in, and any order of events gives the same totals. No report is kept: each event brings its own.
"""

import hashlib
import json
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from veilprice_aggregator.policies import weights
from veilprice_aggregator.store import format_2, totals
from veilprice_aggregator.store.database import Row, Session, put, value_lists
from veilprice_aggregator.store.orders import PRICE_UNIT, QUANTITY_UNIT, Order, to_money
from veilprice_aggregator.store.pending import PendingRow
from veilprice_aggregator.store.records import Sale, SaleResult
from veilprice_aggregator.store.totals import DAY, NO_DAY, Place, Sums, buyers_by_size

_LOCKS = int.from_bytes(b"sale") << 32
"""Replicas take turns at a campaign's orders, tickets and totals, under this key plus its id."""
_WEIGHT_BITS = 30


@dataclass
class _Ticket:
    digest: bytes
    """Of the whole ticket. Only this very ticket can take back what it added to the sums."""
    format_2_net: int | None = None
    """Its net quantity, until the first event since the store had format 2."""
    first_day: int | None = None
    """The day of its first payment."""
    counts_until: float = math.inf
    """Later payments add nothing."""
    units: int = 0
    revenue: int = 0
    cost: int = 0
    weight: float = 0.0
    """What the policy has been told that it weighs."""

    @classmethod
    def decode(cls, digest: bytes, state: str) -> "_Ticket":
        values = json.loads(state)
        return cls(digest, values) if isinstance(values, int) else cls(digest, None, *values)

    def encode(self) -> str:
        values = self.first_day, self.counts_until, self.units, self.revenue, self.cost, self.weight
        return json.dumps(values, separators=(",", ":"))


def record(
    session: Session, events: Sequence[Sale], reports: Sequence[PendingRow]
) -> tuple[list[SaleResult], list[PendingRow]]:
    """Each event's result, and rows of pending sums for the policy. `reports` are those of the same commit."""
    for campaign in sorted({sale.campaign for sale in events}):
        session.take_turns(_LOCKS + campaign)
    # A ticket is known by its report's id, so that an edited copy cannot count beside the original.
    keys = [(_hash(sale.campaign, sale.report_id), _hash(sale.campaign, sale.order.encode())) for sale in events]
    books = _Books(session, {key for key, _ in keys}, {key for _, key in keys})
    results = [books.apply(sale, *pair) for sale, pair in zip(events, keys, strict=True)]
    return results, books.write(reports)


class _Books:
    """The tickets and orders that one commit touches, and its changes to the totals."""

    def __init__(self, session: Session, tickets: Collection[bytes], orders: Collection[bytes]) -> None:
        self._session = session
        self._tickets = {key: _Ticket.decode(*row) for key, *row in _fetch(session, "digest", "tickets", tickets)}
        self._orders = {key: (ticket, state) for key, ticket, state in _fetch(session, "ticket", "orders", orders)}
        """Each one's ticket and state."""
        self._changed_tickets: dict[bytes, Sale] = {}
        self._changed_orders: dict[bytes, Row] = {}
        self._changes: defaultdict[tuple[int, int, int, int, int], Sums] = defaultdict(dict)
        """By campaign, phase, group, level and day. With NO_DAY, they have no level either."""
        self._item_changes: defaultdict[Place, Sums] = defaultdict(dict)
        self._sold_at: dict[tuple[int, int], int] = {}

    def apply(self, sale: Sale, ticket_key: bytes, order_key: bytes) -> SaleResult:
        digest = _hash(sale.campaign, sale.ticket.encode())
        ticket = self._tickets.get(ticket_key) or _Ticket(digest)
        owner, state = self._orders.get(order_key, (ticket_key, None))
        if ticket.digest != digest:
            return "edited_ticket"
        if owner != ticket_key:
            return "other_ticket"
        before = _decode(state, sale) if state else Order()
        if (after := before.merge(sale.event)) == before:
            return "duplicate"

        self._count_ticket(sale, ticket, -1)
        new = ticket_key not in self._tickets
        self._move(sale, NO_DAY, {"tickets": int(new), "tickets_first": int(new and sale.came_first)}, 1)
        if ticket.format_2_net is not None:
            self._convert(sale, ticket_key, ticket)
        if (paid_at := sale.event.paid_at) is not None:
            self._note_payment(sale, ticket_key, ticket, paid_at)
            self._sold_at[sale.campaign, sale.terms.phase] = sale.received_at
        self._count_order(sale, ticket, before, -1)
        self._count_order(sale, ticket, after, 1)
        self._count_ticket(sale, ticket, 1)

        self._tickets[ticket_key], self._changed_tickets[ticket_key] = ticket, sale
        self._keep(sale, ticket_key, order_key, after)
        return "past_value_days" if paid_at is not None and paid_at > ticket.counts_until else "counted"

    def write(self, reports: Sequence[PendingRow]) -> list[PendingRow]:
        if not (changed := self._changed_tickets):
            return []
        groups = {key[:2]: [Place("phase", *key[:2], "", control) for control in (0, 1)] for key in self._changes}
        last_sales = {phase: {"at": at, "visits": 0} for phase, at in self._sold_at.items()}
        for row in reports:
            if last_sale := last_sales.get((row.campaign, row.phase)):
                last_sale["visits"] += row.reports
        unmoved = {place: Sums() for both in groups.values() for place in both}  # Both groups' buyers set the cap.
        rows = totals.add(self._session, unmoved | self._changes_by_place(), last_sales)
        caps = {
            phase: weights.cap(Counter(buyers_by_size(rows[others])) + Counter(buyers_by_size(rows[control])))
            for phase, (others, control) in groups.items()
        }
        sold: defaultdict[Row, list[tuple[Sale, float, float]]] = defaultdict(list)
        for key, sale in changed.items():
            ticket, price = self._tickets[key], sale.level / PRICE_UNIT if sale.rules.private_prices else None
            before, ticket.weight = ticket.weight, _capped_weight(sale, ticket, caps[sale.campaign, sale.terms.phase])
            sold[sale.campaign, sale.terms.phase, sale.terms.round, sale.arm, price].append(
                (sale, before, ticket.weight)
            )
        tickets = [
            (k, (t := self._tickets[k]).digest, sale.terms.kept_until, t.encode()) for k, sale in changed.items()
        ]
        put(self._session, "tickets", ("hash",), ("digest", "expires", "state"), tickets)
        put(self._session, "orders", ("hash",), ("ticket", "expires", "state"), list(self._changed_orders.values()))
        # Even a change of 0 makes a row, since that is how replicas notice that the totals have moved.
        return [_pending_row(moves, price) for (*_, price), moves in sold.items()]

    def _keep(self, sale: Sale, ticket_key: bytes, order_key: bytes, order: Order) -> None:
        self._orders[order_key] = ticket_key, (state := order.encode())
        self._changed_orders[order_key] = order_key, ticket_key, sale.terms.kept_until, state

    def _orders_of(self, sale: Sale, ticket_key: bytes) -> Iterator[tuple[bytes, Order]]:
        states = {
            row[0]: row[1] for row in self._session.rows("SELECT hash, state FROM orders WHERE ticket = ?", ticket_key)
        }
        states.update((key, state) for key, (owner, state) in self._orders.items() if owner == ticket_key)
        return ((key, _decode(state, sale)) for key, state in states.items())

    def _note_payment(self, sale: Sale, ticket_key: bytes, ticket: _Ticket, paid_at: int) -> None:
        """A ticket has no time, so its quote is taken to be as late as all that is known of it allows."""
        had_payments = ticket.first_day is not None
        ticket.first_day = min(sale.event.day, ticket.first_day or sale.event.day)
        if sale.rules.value_seconds is None:
            return
        quoted_at = max(sale.issued_at, min(paid_at, sale.terms.replaced_at, sale.received_at))
        if (counts_until := quoted_at + sale.rules.value_seconds) < ticket.counts_until:
            for _, order in self._orders_of(sale, ticket_key) if had_payments else ():
                if order.paid_at is not None and order.paid_at > counts_until:
                    self._count_order(sale, ticket, order, -1)
            ticket.counts_until = counts_until

    def _convert(self, sale: Sale, ticket_key: bytes, ticket: _Ticket) -> None:
        """Counts a ticket of format 2 afresh, now that an event has brought its price."""
        assert ticket.format_2_net is not None
        orders = dict(self._orders_of(sale, ticket_key))
        group, item, ticket.weight = format_2.share_of(sale, ticket.format_2_net, orders.values())
        self._move(sale, NO_DAY, group, -1)
        self._move_item(sale, sale.rules.name, item, -1)
        ticket.format_2_net = None
        ticket.first_day = sale.issued_at // DAY if any(order.sold for order in orders.values()) else None
        for key, order in orders.items():
            self._count_order(sale, ticket, order, 1)
            self._keep(sale, ticket_key, key, order)

    def _count_order(self, sale: Sale, ticket: _Ticket, order: Order, sign: int) -> None:
        if order.paid_at is None or order.paid_at > ticket.counts_until or not (lines := order.net()):
            return
        revenue = cost = 0
        for line in lines:
            sums = {"units": line.units, "orders": 1, "revenue": line.revenue, "profit": line.revenue - line.cost}
            self._move_item(sale, line.item, sums, sign)
            revenue, cost = revenue + line.revenue, cost + line.cost
            ticket.units += sign * line.units
        ticket.revenue += sign * revenue
        ticket.cost += sign * cost
        self._move(sale, order.day, {"orders": 1, "revenue": revenue, "profit": revenue - cost}, sign)

    def _count_ticket(self, sale: Sale, ticket: _Ticket, sign: int) -> None:
        if ticket.first_day is None:
            return
        sums = {"buyers": int(ticket.revenue > 0)}
        if weight := abs(_weight(sale, ticket)):
            profit, limit = ticket.revenue - ticket.cost, sale.rules.weight_limit
            margin = round(profit / weight)
            earnings = round(margin * limit) if weight > limit else profit
            values = 1, int(weight > limit), earnings, earnings**2, margin, margin**2
            sums.update(zip(totals.size_names(weights.size_class(min(weight, limit))), values, strict=True))
        self._move(sale, ticket.first_day, sums, sign)

    def _move(self, sale: Sale, day: int, sums: Sums, sign: int) -> None:
        _add(self._changes[sale.campaign, sale.terms.phase, sale.control, sale.level, day], sums, sign)

    def _move_item(self, sale: Sale, name: str, sums: Sums, sign: int) -> None:
        _add(self._item_changes[Place("item", sale.campaign, sale.terms.phase, name, 0)], sums, sign)

    def _changes_by_place(self) -> dict[Place, Sums]:
        changes = defaultdict[Place, Sums](dict, self._item_changes)
        for (campaign, phase, control, level, day), sums in self._changes.items():
            for kind, name in totals.periods(day):
                _add(changes[Place(kind, campaign, phase, name, control)], sums, 1)
            if day != NO_DAY:
                place = Place("level", campaign, phase, f"{to_money(level * QUANTITY_UNIT):f}", 0)
                _add(changes[place], {name: value for name, value in sums.items() if ":" not in name}, 1)
        return changes


def _add(total: Sums, sums: Sums, sign: int) -> None:
    for name, value in sums.items():
        total[name] = total.get(name, 0) + sign * value


def _weight(sale: Sale, ticket: _Ticket) -> float:
    level, unit_cost = sale.level * QUANTITY_UNIT, sale.rules.unit_cost * QUANTITY_UNIT
    return weights.weight(ticket.revenue, ticket.cost, level, unit_cost, ticket.units / QUANTITY_UNIT)


def _capped_weight(sale: Sale, ticket: _Ticket, cap: float) -> float:
    """The cap of the moment applies, and stays until the ticket's next event: its report is not kept to correct it."""
    most = min(cap, sale.rules.weight_limit)
    # The policy's sums are doubles. Multiples of a power of two add up exactly, so a refund leaves nothing behind.
    step = math.ldexp(1, math.frexp(min(most, 1))[1] - _WEIGHT_BITS)
    return round(min(max(_weight(sale, ticket), -most), most) / step) * step


def _pending_row(moves: Sequence[tuple[Sale, float, float]], price: float | None) -> PendingRow:
    """For tickets of one round and arm, each with its weight before and after."""
    sale, changes = moves[0][0], np.array([after - before for _, before, after in moves])
    return PendingRow(
        campaign=sale.campaign,
        phase=sale.terms.phase,
        round=sale.terms.round,
        arm=sale.arm,
        control=sale.control,
        sums=bytes(sale.row.nbytes),
        sold=float(changes.sum()),
        sold_sums=(changes @ np.array([each.row for each, _, _ in moves])).astype("<f8").tobytes(),
        sold_squares=sum(after**2 - before**2 for _, before, after in moves),
        price=price,
    )


def _decode(state: str, sale: Sale) -> Order:
    return format_2.order(state, sale) if state.startswith(format_2.ORDER_MARK) else Order.decode(state)


def _hash(campaign: int, data: bytes) -> bytes:
    return hashlib.sha256(campaign.to_bytes(8) + data).digest()[:16]


def _fetch(session: Session, column: str, table: str, keys: Collection[bytes]) -> list[Row]:
    rows = []
    for marks, parameters in value_lists([(key,) for key in keys]):
        rows += session.rows(f"SELECT hash, {column}, state FROM {table} WHERE hash IN ({marks})", *parameters)
    return rows
