"""Customers: their budgets and their open visits. It stores what `choose` decides."""

import math
import sqlite3
import struct
from typing import NamedTuple

from veilprice import _arguments as arguments
from veilprice._clock import SystemClock
from veilprice._core.budget import SKEW_SECONDS, Account, Budget, Moment
from veilprice._core.choice import Choice, LastDraw, OpenVisit, Standing, choose
from veilprice._core.report import noisy_values, serialise
from veilprice._state import consent as choices
from veilprice._state.database import Connection, Database
from veilprice._state.lists import Lists
from veilprice._state.origins import Origins
from veilprice._state.outbox import enqueue
from veilprice._state.overall import Overall, read_account
from veilprice._state.visit import Arrival, Held, Quoted, Visit
from veilprice.protocol.limits import MAX_MAGNITUDE
from veilprice.protocol.price_list import Items
from veilprice.protocol.sales import Sales
from veilprice.protocol.tickets import TicketReport
from veilprice.protocol.values import Terms

_CUSTOMER = """
    SELECT coalesce(consent, (SELECT value FROM meta WHERE name = 'consent'), ?),
           ends_at, last_draw, spent, time, monotonic, sheet_valid_until
    FROM (SELECT ? AS customer) LEFT JOIN customers USING (customer)
"""
_VISITS = """
    SELECT origin, visit, ends_at, reports FROM visits WHERE ends_at = ? AND customer = ?
    UNION ALL SELECT origin, visit, ends_at, reports FROM visits WHERE customer = ? AND earlier
"""
# A NULL is passed as 0, since Python takes several microseconds to bind None.
_SPEND = """
    INSERT INTO customers (customer, ends_at, last_draw, spent, time, monotonic, sheet_valid_until)
    VALUES (?, ?, nullif(?, 0), ?, ?, ?, ?)
    ON CONFLICT (customer) DO UPDATE SET ends_at = coalesce(excluded.ends_at, ends_at), last_draw = excluded.last_draw,
        spent = excluded.spent, time = excluded.time, monotonic = excluded.monotonic,
        sheet_valid_until = excluded.sheet_valid_until
"""
_STAY = """
    INSERT INTO customers (customer, ends_at) VALUES (?, ?)
    ON CONFLICT (customer) DO UPDATE SET ends_at = excluded.ends_at
"""
_OPEN = """
    INSERT INTO visits (ends_at, customer, reports, visit, origin, known_sales, list)
    VALUES (?, ?, ?, ?, ?, ?, nullif(?, 0))
"""
_CHANGE = "UPDATE visits SET visit = ?, list = nullif(?, 0) WHERE ends_at = ? AND customer = ?"
_LAST_DRAW = struct.Struct("<Q?")
_REPLICA_LAG_SECONDS = 2.0
"""Another process may have had a sheet this much sooner than the replica that this one asked."""


class Entry(NamedTuple):
    """A quote with its items, and the stored visit that it belongs to, if any."""

    quoted: Quoted
    items: Items
    ends_at: float
    visit: Visit | None = None

    def as_open(self, held: Held | None) -> OpenVisit:
        q = self.quoted
        predates = held is not None and (
            q.quoted_at + _REPLICA_LAG_SECONDS < held.fetched_at or (q.issued_at or math.inf) < held.sheet.issued_at
        )
        return OpenVisit(q.version, q.issued_at, q.control, q.discarded or not self.items, predates)


Expected = dict[Arrival, Entry | None]
"""The arrivals whose features are being read, each with its entry once it has one."""


class Record(NamedTuple):
    key: bytes
    consents: bool
    account: Account | None
    last: LastDraw | None
    entry: Entry | None
    """The open visit with this client's aggregator."""
    foreign: list[tuple[int | None, Visit]]
    """Open visits from other addresses, each with its origin."""
    elsewhere: tuple[Account, ...] = ()
    """The customer's accounts in other campaigns, if they count."""


def unstored(arrival: Arrival, choice: Choice) -> Entry:
    return Entry(Quoted.of(arrival, choice), arrival.held.sheet.items_at(choice.price), arrival.ends_at)


class Ledger:
    """Each method that reads or writes is one transaction, and raises StateError if that fails."""

    def __init__(
        self,
        database: Database,
        origins: Origins,
        overall: Overall | None,
        campaign: str,
        budget: Budget,
        clock: SystemClock,
        consent: bool,
    ) -> None:
        self._database = database
        self._origins = origins
        self._campaign = campaign
        self.budget = budget
        self._clock = clock
        self._consent = consent
        self._lists = Lists(campaign)
        self._overall = overall

    def look(self, customer: bytes, *, budget: bool = False) -> Record:
        """It has `elsewhere` only if the `budget` is asked for."""
        return self._database.run(self._find_everywhere if budget else self._find, customer)

    def needs_features(self, record: Record, arrival: Arrival) -> bool:
        choice, _ = self._choose(record, arrival, None)
        return bool(choice and choice.reads_features)

    def left(self, record: Record, held: Held | None) -> int:
        return self.budget.left(record.account, record.elsewhere, self._now(held))

    def enter(self, arrival: Arrival, cell: int | None, expected: Expected) -> tuple[Entry | None, bool]:
        """The arrival's quote, paid for in the same commit, and whether this call made it.

        Two threads may enter one arrival. `expected` changes only inside the transaction, so the first decides.
        """
        entry, choice = self._database.run(self._enter, arrival, cell, expected)
        if choice and choice.cost and choice.unreported:  # No report follows, whose sealing would make it durable.
            self._database.sync()
        return entry, choice is not None

    def purchase(self, customer: bytes, quantity: float, item: object, visit_id: bytes | None) -> Visit | None:
        """Adds to the open visit, if it has this id or none is given. Returns the visit, or None if it has ended."""
        return self._database.run(self._purchase, customer, quantity, item, visit_id)

    def discard(self, connection: Connection, customer: bytes, ticket: str | None) -> None:
        """A change to run inside a transaction."""
        record = self._find(connection, customer)
        if record.entry and (visit := record.entry.visit) and ticket in (None, visit.quoted.ticket):
            _change(connection, record.key, visit._replace(quoted=visit.quoted._replace(discarded=True)))

    def forget(self, connection: Connection, customer: bytes, keep_budget: bool) -> None:
        """A change to run inside a transaction."""
        choices.forget(connection, self._database.hashed(customer), keep_budget)
        if self._overall and not keep_budget:
            with self._overall.accounts(customer) as accounts:
                accounts.erase()
            self._overall.sync()

    def _enter(
        self, connection: Connection, arrival: Arrival, cell: int | None, expected: Expected
    ) -> tuple[Entry | None, Choice | None]:
        if arrival not in expected or ((entry := expected.get(arrival)) and entry.visit):
            return expected.get(arrival), None
        record = self._find(connection, arrival.customer)
        if self._overall and record.consents:
            with self._overall.accounts(arrival.customer) as accounts:
                choice, account = self._choose(record._replace(elsewhere=tuple(accounts.elsewhere())), arrival, cell)
                if account:
                    accounts.write(account)
        else:
            choice, account = self._choose(record, arrival, cell)
        if choice is None:
            entry = record.entry
        elif choice.stored:
            entry = self._store(connection, record, arrival, choice, cell, account)
        else:
            entry = unstored(arrival, choice)
        expected[arrival] = entry
        return entry, choice

    def _choose(self, record: Record, arrival: Arrival, cell: int | None) -> tuple[Choice | None, Account | None]:
        """The choice, and the account after paying for it, if it costs anything."""
        held, budget, now = arrival.held, self.budget, self._now(arrival.held)
        visit = record.entry.as_open(held) if record.entry else None
        left = budget.left(record.account, record.elsewhere, now)
        standing = Standing(True, record.consents, visit, budget.most, left, record.last)
        choice = choose(held.sheet, standing, arrival.assignment, cell)
        return choice, budget.charge(record.account, choice.cost, now) if choice and choice.cost else None

    def _store(
        self,
        connection: Connection,
        record: Record,
        arrival: Arrival,
        choice: Choice,
        cell: int | None,
        account: Account | None,
    ) -> Entry:
        key, new_end = record.key, None
        if price_list := arrival.held.sheet.price_list:
            self._lists.keep(connection, price_list)
        if record.entry and (visit := record.entry.visit):
            _change(connection, key, visit := visit._replace(quoted=Quoted.of(arrival, choice)))
        else:
            new_end = _make_room(connection, record, arrival.ends_at)
            visit = self._open(connection, key, arrival, choice, cell, new_end)
        if account:
            last = _LAST_DRAW.pack(*choice.last) if choice.last else 0
            connection.execute(_SPEND, (key, new_end, last, str(account.spent), *account[1:]))
        elif new_end is not None:
            connection.execute(_STAY, (key, new_end))
        return self._entry(connection, visit)

    def _open(
        self, connection: Connection, key: bytes, arrival: Arrival, choice: Choice, cell: int | None, ends_at: float
    ) -> Visit:
        sheet, envelope, reported, report = arrival.held.sheet, arrival.envelope, not choice.unreported, None
        # The report is made from the table's entry, whatever price was drawn.
        terms = sheet.terms(arrival.assignment, cell if reported else None)
        if reported and sheet.sales is Sales.KNOWN:
            values = noisy_values(envelope, terms, 1.0)
            enqueue(connection, key, envelope.id, serialise(envelope, values), self._database.here, arrival.due)
            report = TicketReport(envelope.arm, envelope.id, values)
            terms = Terms(choice.price, sheet.price_decimals, 0, 0.0, 0.0, 0.0, 0.0)  # Nothing is left to seal.
        visit = Visit(envelope, terms, 0.0, ends_at, sheet.sales, reported, Quoted.of(arrival, choice, report))
        known, digest = int(sheet.sales is Sales.KNOWN), visit.quoted.price_list or 0
        connection.execute(_OPEN, (ends_at, key, int(visit.unsealed), visit.pack(), self._database.here, known, digest))
        return visit

    def _purchase(
        self, connection: Connection, customer: bytes, quantity: float, item: object, visit_id: bytes | None
    ) -> Visit | None:
        record = self._find(connection, customer)
        # After a move, a sale cannot wait until the new address has been looked into.
        undecided = (visit for origin, visit in record.foreign if origin not in self._origins.same)
        visit = record.entry.visit if record.entry else next(undecided, None)
        if visit is None or visit_id not in (None, visit.envelope.id):
            return None
        quoted = visit.quoted
        if visit.sales is Sales.KNOWN or not (items := self._lists.items(connection, quoted)):
            return visit
        bought = arguments.item(item, items)
        if quoted.price_list:  # A list's quantity is the visit's revenue divided by its level.
            quantity *= float(bought.price) * 10**quoted.price_decimals / quoted.price
        if visit.unsealed:
            visit = visit._replace(quantity=min(max(visit.quantity + quantity, -MAX_MAGNITUDE), MAX_MAGNITUDE))
            _change(connection, record.key, visit)
        return visit

    def _now(self, held: Held | None) -> Moment:
        time, uptime = self._clock.time(), self._clock.monotonic()
        if held is None:
            return Moment(time, uptime)
        ahead = held.sheet.issued_at > time + SKEW_SECONDS
        return Moment(time, uptime, held.sheet.issued_at, max(held.doubted_until, ahead * held.sheet.valid_until))

    def _entry(self, connection: Connection, visit: Visit) -> Entry:
        return Entry(visit.quoted, self._lists.items(connection, visit.quoted), visit.ends_at, visit)

    def _find_everywhere(self, connection: Connection, customer: bytes) -> Record:
        record = self._find(connection, customer)
        if self._overall is None:
            return record
        with self._overall.accounts(customer) as accounts:
            return record._replace(elsewhere=tuple(accounts.elsewhere()))

    def _find(self, connection: Connection, customer: bytes) -> Record:
        key = self._database.hashed(customer)
        consents, latest, drawn, *spending = connection.execute(_CUSTOMER, (int(self._consent), key)).fetchone()
        account = None if spending[0] is None else read_account(*spending)
        entry, foreign = None, []
        try:
            last = None if drawn is None else LastDraw(*_LAST_DRAW.unpack(drawn))
            rows = () if latest is None else connection.execute(_VISITS, (latest, key, key)).fetchall()
            for origin, stored, ends_at, unsealed in rows:
                if self._clock.time() < ends_at and (visit := Visit.unpack(self._campaign, stored, ends_at, unsealed)):
                    if not self._origins.is_ours(origin):
                        foreign.append((origin, visit))
                    elif entry is None:
                        entry = self._entry(connection, visit)
        except (TypeError, ValueError, struct.error):
            raise sqlite3.DatabaseError("a customer's record is damaged") from None
        return Record(key, consents == 1, account, last, entry, foreign)


def _change(connection: Connection, key: bytes, visit: Visit) -> None:
    connection.execute(_CHANGE, (visit.pack(), visit.quoted.price_list or 0, visit.ends_at, key))


def _make_room(connection: Connection, record: Record, ends_at: float) -> float:
    """Keeps the customer's visits from other addresses findable, and returns an end that none of them has."""
    if ends := [other.ends_at for _, other in record.foreign]:
        while ends_at in ends:
            ends_at = math.nextafter(ends_at, math.inf)
        mark = "UPDATE visits SET earlier = 1 WHERE ends_at = ? AND customer = ?"
        connection.executemany(mark, [(end, record.key) for end in ends])
    return ends_at
