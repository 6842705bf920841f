"""The store's contract, written once for both databases."""

import dataclasses
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Self

from veilprice.protocol.limits import MAX_VERSION
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import notes, pending, pruning, sheets, totals
from veilprice_aggregator.store.counting import Counting
from veilprice_aggregator.store.database import Database, Row, Session, value_lists
from veilprice_aggregator.store.migrations import MIGRATIONS, TABLES
from veilprice_aggregator.store.notes import Note
from veilprice_aggregator.store.records import Batch, Head, Pending, PricePoint, Record, Sheets
from veilprice_aggregator.store.totals import Day, ItemTotals, Phase, Totals

SIGNING_KEY = "signing_key"
BACKUP_TIME = "backup_time"
VERSION_FLOOR = "version_floor"

SHEETS_AT_ONCE = 32


class Store:
    """Each method is atomic, and durable when it returns. Threads may share a store, and processes a database."""

    format = len(MIGRATIONS)
    # An older format has other SQL for these.
    _record_columns = TABLES["campaigns"]
    _pending = "pending"
    _quotes_until = "quotes_until"
    _orders = "(SELECT campaign, sum(orders) AS orders FROM totals WHERE kind = 'phase' GROUP BY campaign)"

    def __init__(self, database: Database, *, made: bool = False) -> None:
        self.database = database
        self.made = made
        """Whether there was no store until it was opened."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()

    def fact(self, name: str) -> str | None:
        with self.database.session("read") as session:
            rows = session.rows("SELECT value FROM facts WHERE name = ?", name)
        return rows[0][0] if rows else None

    def settle_fact(self, name: str, value: str) -> str:
        """Stores `value` unless the fact has one already. Returns the one that stands."""
        with self.database.session("write") as session:
            session.run("INSERT INTO facts VALUES (?, ?) ON CONFLICT DO NOTHING", name, value)
            return str(session.rows("SELECT value FROM facts WHERE name = ?", name)[0][0])

    def heads(self) -> dict[str, Head]:
        with self.database.session("read") as session:
            rows = session.rows(
                f"""SELECT name, mode, sheet_version, renew_at, observed, wanted,
                    CAST(coalesce(reports, 0) AS BIGINT), coalesce(parts, 0), CAST(coalesce(orders, 0) AS BIGINT)
                FROM campaigns LEFT JOIN {self._orders} o ON o.campaign = id
                LEFT JOIN (
                    SELECT campaign, sum(reports) AS reports, count(*) AS parts FROM {self._pending} p GROUP BY campaign
                ) p ON p.campaign = id ORDER BY id"""
            )
        return {row[0]: Head(*row) for row in rows}

    def stamp(self) -> Row:
        """Changes whenever `heads` does, and is far quicker to read when there are many."""
        with self.database.session("read") as session:
            return session.rows("SELECT count(*), sum(revision), (SELECT count(*) FROM pending) FROM campaigns")[0]

    def load(self, name: str) -> tuple[Record, Pending] | None:
        """A campaign and its pending sums, as they were at one moment."""
        with self.database.session("snapshot") as session:
            if not (rows := session.rows(f"SELECT {self._record_columns} FROM campaigns WHERE name = ?", name)):
                return None
            record = Record(*rows[0])
            query = f"SELECT serial, {pending.COLUMNS} FROM {self._pending} p WHERE campaign = ? ORDER BY serial"
            return record, pending.add_up(session.stream(query, record.id), record.learning_phase)

    def record_at(self, name: str, version: int) -> Record | None:
        """The campaign's row, with the settings, identity and phase that this sheet was made under, and no state.

        They are kept as long as the sheet is, and the latest of each phase for good.
        """
        with self.database.session("read") as session:
            rows = session.rows(
                """SELECT id, name, revision, mode, sheet_version, renew_at, observed, wanted, safe_price, s.identity,
                    s.settings, revoked_before, first_version, s.phase, learning_phase
                FROM campaigns JOIN settings s ON campaign = id
                WHERE name = ? AND version <= ? ORDER BY version DESC LIMIT 1""",
                *(name, min(version, MAX_VERSION)),
            )
        columns = [column for column in TABLES["campaigns"].split(", ") if column != "state"]
        return Record(**dict(zip(columns, rows[0], strict=True)), state=b"") if rows else None

    def phases(self, name: str) -> list[Phase]:
        """Oldest first. Like all totals, they include what the policy has yet to observe."""
        with self.database.session("snapshot") as session:
            return totals.phases(session, _id_of(session, name))

    def days(self, name: str, phase: int, span: int = 1, since: int = 0) -> list[Day]:
        """The days on which anything happened, or with a `span` of 7 the weeks, from the day `since` on."""
        with self.database.session("snapshot") as session:
            return totals.days(session, _id_of(session, name), phase, "week" if span == 7 else "day", since)

    def levels(self, name: str, phase: int) -> dict[Decimal, Totals]:
        with self.database.session("read") as session:
            return totals.levels(session, _id_of(session, name), phase)

    def items(self, name: str, phase: int) -> dict[str, ItemTotals]:
        with self.database.session("read") as session:
            return totals.items(session, _id_of(session, name), phase)

    def note(self, name: str, code: str, detail: str, now: float, count: int = 1) -> None:
        """Counts a condition of a campaign, or with the name "" of the daemon. It stands until it is cleared."""
        with self.database.session("write") as session:
            notes.add(session, name, code, detail, now, count)

    def clear_note(self, name: str, code: str) -> None:
        with self.database.session("write") as session:
            session.run("DELETE FROM notes WHERE campaign = ? AND code = ?", name, code)

    def notes(self, name: str) -> dict[str, Note]:
        """By code."""
        with self.database.session("read") as session:
            return notes.read(session, name).get(name, {})

    def all_notes(self) -> dict[str, dict[str, Note]]:
        """By campaign and code."""
        with self.database.session("read") as session:
            return notes.read(session, None)

    def add(self, record: Record, sheet: Sheet, round_: int) -> bool:
        """Starts a campaign with its first sheet, and gives it an id. False if the name is taken."""
        with self.database.session("exclusive") as session:
            if session.rows("SELECT 1 FROM campaigns WHERE name = ?", record.name):
                return False
            [(number,)] = session.rows("SELECT coalesce(max(id), 0) + 1 FROM campaigns")
            record = dataclasses.replace(record, id=number)
            session.insert("campaigns", TABLES["campaigns"], [dataclasses.astuple(record)])
            sheets.add(session, record, sheet, round_)
        return True

    def save(self, record: Record, observed: Pending, sheet: Sheet | None, round_: int) -> bool:
        """Replaces a campaign's row, drops the sums that it has `observed`, and adds its new sheet, if any.

        False, with nothing changed, if anyone else has saved since `record.revision` was loaded.
        """
        with self.database.session("write") as session:
            return _save(session, record, observed, sheet, round_)

    def restart(self, record: Record, sheet: Sheet, round_: int) -> bool:
        """As `save`, for settings under which reports mean something else. Earlier sheets take no more reports.

        False, with nothing changed, also if any report has been counted.
        """
        with self.database.session("write") as session:
            session.lock("campaigns")
            query = "SELECT 1 FROM campaigns WHERE id = ? AND (observed > 0 OR id IN (SELECT campaign FROM pending))"
            if session.rows(query, record.id):
                return False
            return _save(session, dataclasses.replace(record, first_version=sheet.version), Pending(), sheet, round_)

    def sheet(self, name: str, version: int) -> bytes | None:
        """The serialised sheet, unless it was never made or has been pruned."""
        if version > MAX_VERSION:
            return None
        with self.database.session("read") as session:
            query = "SELECT body FROM sheets JOIN campaigns ON campaign = id WHERE name = ? AND version = ?"
            rows = session.rows(query, name, version)
        return _unpack(name, version, rows[0][0]) if rows else None

    def sheets(self, name: str, after: int, before: int, quoted_at: float) -> Iterator[bytes]:
        """The serialised sheets strictly between two versions whose quotes last until `quoted_at`, newest first."""
        highest = min(before - 1, MAX_VERSION)
        while after < highest:
            with self.database.session("read") as session:
                rows = session.rows(
                    f"""SELECT version, body FROM sheets WHERE campaign = (SELECT id FROM campaigns WHERE name = ?)
                    AND version > ? AND version <= ? AND {self._quotes_until} >= ? ORDER BY version DESC LIMIT ?""",
                    *(name, after, highest, int(quoted_at), SHEETS_AT_ONCE),
                )
            yield from (_unpack(name, *row) for row in rows)
            highest = rows[-1][0] - 1 if len(rows) == SHEETS_AT_ONCE else after

    def terms(self, asked: Collection[tuple[str, int]]) -> dict[str, Sheets]:
        """As `Counting.sheets`, outside a transaction."""
        with self.database.session("read") as session:
            return Counting(session).sheets(asked)

    @contextmanager
    def counting(self) -> Iterator[Counting]:
        """A transaction for reports and sales. Once it has ended, what it wrote and what it read are both durable."""
        with self.database.session("write") as session:
            yield (counting := Counting(session))
            counting.finish()

    def count(self, batches: Sequence[Batch]) -> list[list[int]]:
        """A commit of reports alone; see `Counting.count`. With none, it waits until all before it is durable."""
        with self.counting() as counting:
            return counting.count(batches)

    def history(self, name: str) -> list[PricePoint]:
        with self.database.session("read") as session:
            rows = session.rows(
                """SELECT version, issued_at, reports, lowest, mean, highest
                FROM history JOIN campaigns ON campaign = id WHERE name = ? ORDER BY version""",
                name,
            )
        return [PricePoint(*row) for row in rows]

    def add_traffic(self, counts: Mapping[tuple[str, str], int], now: float) -> None:
        """Adds numbers of reports, by campaign and outcome, to this minute's."""
        rows = [(name, int(now // 60), outcome, reports) for (name, outcome), reports in sorted(counts.items())]
        with self.database.session("write") as session:
            for marks, parameters in value_lists(rows):
                session.run(
                    f"""INSERT INTO traffic VALUES {marks} ON CONFLICT (campaign, minute, outcome)
                    DO UPDATE SET reports = traffic.reports + excluded.reports""",
                    *parameters,
                )

    def traffic(self, name: str, now: float) -> list[tuple[int, str, int]]:
        """The last day's minutes since 1970, outcomes and numbers of reports."""
        with self.database.session("read") as session:
            query = "SELECT minute, outcome, reports FROM traffic WHERE campaign = ? AND minute > ?"
            return session.rows(query, name, int(now - pruning.TRAFFIC_SECONDS) // 60)

    def trusted_time(self, now: float, elapsed: float) -> float:
        """The time to prune by. It follows the clock, but no faster than twice the seconds that have really elapsed.

        So a clock that jumps does no lasting harm, and after a long stop the time catches up in as long again.
        """
        with self.database.session("write") as session:
            return pruning.move_clock(session, now, elapsed)

    def prune(self, now: float) -> Iterator[int]:
        """Drops what has expired, in short transactions. After each it yields the number of rows dropped."""
        return pruning.prune(self.database, now)


def _id_of(session: Session, name: str) -> int:
    """0 if there is no such campaign."""
    return next((row[0] for row in session.rows("SELECT id FROM campaigns WHERE name = ?", name)), 0)


def _unpack(name: str, version: int, body: bytes) -> bytes:
    try:
        return zlib.decompress(body)
    except zlib.error:
        raise StoreError(f"sheet {version} of campaign {name!r} is damaged; restore a backup") from None


def _save(session: Session, record: Record, observed: Pending, sheet: Sheet | None, round_: int) -> bool:
    values = vars(record) | {"revision": record.revision + 1}
    del values["id"], values["name"], values["observed"]
    update = f"UPDATE campaigns SET {''.join(f'{key} = ?, ' for key in values)}observed = observed + ?"
    where = "WHERE id = ? AND revision = ?"
    if not session.run(f"{update} {where}", *values.values(), observed.reports, record.id, record.revision):
        return False
    # By name, not by range: in PostgreSQL a lower serial may commit later.
    for start in range(0, len(observed.serials), 500):
        session.run(
            f"DELETE FROM pending WHERE serial IN ({','.join(map(str, observed.serials[start : start + 500]))})"
        )
    totals.add_visits(session, record.id, observed.visits)
    if sheet is not None:
        sheets.add(session, record, sheet, round_)
    return True
