"""Customers: their budgets and their open visits."""

import math
import sqlite3
from dataclasses import dataclass
from typing import NamedTuple

from veilprice._clock import SystemClock
from veilprice._core.report import Envelope, noisy_values, serialise
from veilprice._state.budget import Account, Budget
from veilprice._state.database import Connection, Database
from veilprice._state.origins import Origins
from veilprice._state.outbox import enqueue
from veilprice._state.visit import Visit, plain_ticket
from veilprice.protocol.limits import MAX_MAGNITUDE
from veilprice.protocol.sales import CONTROL, Sales
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice.protocol.values import Terms

_CUSTOMER = """
    SELECT coalesce(consent, (SELECT value FROM meta WHERE name = 'consent'), ?),
           ends_at, spent, time, monotonic, sheet_valid_until
    FROM (SELECT ? AS customer) LEFT JOIN customers USING (customer)
"""
_VISITS = """
    SELECT origin, visit, ends_at, reports FROM visits WHERE ends_at = ? AND customer = ?
    UNION ALL SELECT origin, visit, ends_at, reports FROM visits WHERE customer = ? AND earlier
"""
_SPEND = """
    INSERT INTO customers (customer, ends_at, spent, time, monotonic, sheet_valid_until) VALUES (?, ?, ?, ?, ?, ?)
    ON CONFLICT (customer) DO UPDATE SET ends_at = excluded.ends_at, spent = excluded.spent, time = excluded.time,
        monotonic = excluded.monotonic, sheet_valid_until = excluded.sheet_valid_until
"""
_STAY = """
    INSERT INTO customers (customer, ends_at) VALUES (?, ?)
    ON CONFLICT (customer) DO UPDATE SET ends_at = excluded.ends_at
"""
_OPEN = "INSERT INTO visits (ends_at, customer, reports, visit, origin, known_sales) VALUES (?, ?, ?, ?, ?, ?)"


@dataclass(eq=False, slots=True, repr=False)
class Arrival:
    """A visit that has been drawn, and is not stored yet. All but its cell is fixed before any feature is read."""

    customer: bytes
    sheet: Sheet
    date: float
    """The sheet's date, if it may be a witness that a budget's period has passed."""
    envelope: Envelope
    ends_at: float
    due: float
    """The uptime at which its report is to be sent on its way."""
    cell: int | None = None
    visit: Visit | None = None


class _Record(NamedTuple):
    key: bytes
    consents: bool
    account: Account | None
    visits: list[tuple[int | None, Visit]]
    """Those that are still open, each with its origin."""


class Ledger:
    """Each method is one transaction, and raises StateError if that fails."""

    def __init__(
        self, database: Database, origins: Origins, campaign: str, budget: Budget, clock: SystemClock, consent: bool
    ) -> None:
        self._database = database
        self._origins = origins
        self._campaign = campaign
        self._budget = budget
        self._clock = clock
        self._consent = consent

    def open_visit(self, customer: bytes) -> Visit | None:
        return self._ours(self._database.run(self._find, customer))

    def would_report(self, arrival: Arrival) -> bool:
        record = self._database.run(self._find, arrival.customer)
        return record.consents and not arrival.sheet.paused and self._spend(record, arrival) is not None

    def enter(self, arrival: Arrival) -> Visit | None:
        """The customer's open visit, or a new one, paid for in the same commit. None if nothing may be stored."""
        return self._database.run(self._enter, arrival)

    def purchase(self, customer: bytes, quantity: float, visit_id: bytes | None) -> Visit | None:
        """Adds to the open visit, if it has this id or none is given. Returns the visit, or None if it has ended."""
        return self._database.run(self._purchase, customer, quantity, visit_id)

    def budget_left(self, customer: bytes, date: float) -> int:
        account = self._database.run(self._find, customer).account
        return self._budget.left(self._budget.standing(account, self._clock.time(), self._clock.monotonic(), date))

    def consents(self, customer: bytes) -> bool:
        return self._database.run(self._find, customer).consents

    def _enter(self, connection: Connection, arrival: Arrival) -> Visit | None:
        if arrival.visit:  # Its report fell due while its features were being read.
            return arrival.visit
        record, sheet, ends_at = self._find(connection, arrival.customer), arrival.sheet, arrival.ends_at
        if (visit := self._ours(record)) or sheet.paused or not record.consents:
            return visit
        if record.visits:
            ends = [other.ends_at for _, other in record.visits]
            while ends_at in ends:
                ends_at = math.nextafter(ends_at, math.inf)
            mark = "UPDATE visits SET earlier = 1 WHERE ends_at = ? AND customer = ?"
            connection.executemany(mark, [(end, record.key) for end in ends])
        if account := self._spend(record, arrival):
            connection.execute(_SPEND, (record.key, ends_at, str(account.spent), *account[1:]))
            visit = self._reported(connection, record.key, arrival, ends_at)
        else:
            connection.execute(_STAY, (record.key, ends_at))
            visit = unreported(sheet, arrival.envelope, arrival.cell, ends_at)
        row = (ends_at, record.key, int(visit.unsealed), visit.pack(), self._database.here, int(visit.known_sales))
        connection.execute(_OPEN, row)
        arrival.visit = visit
        return visit

    def _reported(self, connection: Connection, key: bytes, arrival: Arrival, ends_at: float) -> Visit:
        sheet, envelope = arrival.sheet, arrival.envelope
        terms = sheet.terms(sheet.assignment(envelope.arm), arrival.cell)
        price = terms.price_units
        if sheet.sales is Sales.KNOWN:
            values = noisy_values(envelope, terms, 1.0)
            enqueue(connection, key, envelope.id, serialise(envelope, values), self._database.here, arrival.due)
            report = TicketReport(envelope.arm, envelope.id, values)
            terms, ticket = _price_alone(sheet, price), Ticket(sheet.campaign, sheet.version, price, report).encode()
        else:
            ticket = plain_ticket(sheet.campaign, sheet.version, price)
        arm = sheet.assignment(envelope.arm)
        personalised, control = sheet.personalised(arm, price), arm is CONTROL
        return Visit(
            envelope,
            terms,
            0.0,
            sheet.currency,
            ends_at,
            True,
            personalised,
            control,
            sheet.sales is Sales.KNOWN,
            ticket,
        )

    def _spend(self, record: _Record, arrival: Arrival) -> Account | None:
        clock = self._clock
        return self._budget.spend(record.account, clock.time(), clock.monotonic(), arrival.date, arrival.sheet)

    def _purchase(
        self, connection: Connection, customer: bytes, quantity: float, visit_id: bytes | None
    ) -> Visit | None:
        record = self._find(connection, customer)
        # After a move, a sale cannot wait until the new address has been looked into.
        undecided = (visit for origin, visit in record.visits if origin not in self._origins.same)
        visit = self._ours(record) or next(undecided, None)
        if visit is None or visit_id not in (None, visit.envelope.id):
            return None
        if visit.unsealed:
            visit = visit._replace(quantity=min(max(visit.quantity + quantity, -MAX_MAGNITUDE), MAX_MAGNITUDE))
            connection.execute(
                "UPDATE visits SET visit = ? WHERE ends_at = ? AND customer = ?",
                (visit.pack(), visit.ends_at, record.key),
            )
        return visit

    def _ours(self, record: _Record) -> Visit | None:
        for origin, visit in record.visits:
            if self._origins.is_ours(origin):
                return visit
        return None

    def _find(self, connection: Connection, customer: bytes) -> _Record:
        key = self._database.hashed(customer)
        consents, latest, spent, *since = connection.execute(_CUSTOMER, (int(self._consent), key)).fetchone()
        visits = []
        try:
            account = None if spent is None else Account(int(spent), float(since[0]), float(since[1]), int(since[2]))
            if latest is not None:
                for origin, stored, ends_at, unsealed in connection.execute(_VISITS, (latest, key, key)).fetchall():
                    if self._clock.time() < ends_at and (
                        visit := Visit.unpack(self._campaign, stored, ends_at, unsealed)
                    ):
                        visits.append((origin, visit))
        except (TypeError, ValueError):
            raise sqlite3.DatabaseError("a customer's record is damaged") from None
        return _Record(key, consents == 1, account, visits)


def unreported(sheet: Sheet, envelope: Envelope, cell: int | None, ends_at: float) -> Visit:
    """A visit that yields no report, at the best guess for its cell."""
    price = sheet.best_price(cell)
    terms, ticket = _price_alone(sheet, price), plain_ticket(sheet.campaign, sheet.version, price)
    personalised = sheet.personalised(None, price)
    return Visit(
        envelope, terms, 0.0, sheet.currency, ends_at, False, personalised, False, sheet.sales is Sales.KNOWN, ticket
    )


def _price_alone(sheet: Sheet, price: int) -> Terms:
    """For a visit with nothing left to seal, which need not keep its slot."""
    return Terms(price, sheet.price_decimals, 0, 0.0, 0.0, sheet.quantity_min, sheet.quantity_max)
