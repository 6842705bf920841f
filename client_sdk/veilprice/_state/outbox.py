"""Seals ended visits, once each, and keeps their reports until the aggregator has settled them."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from veilprice._core.report import seal
from veilprice._log import Warnings
from veilprice._state.database import Connection, Database, count
from veilprice._state.visit import Visit, checked, unchecked
from veilprice.v1 import aggregator_pb2 as pb

BATCH_REPORTS = 1024
BATCH_BYTES = 1024 * 1024
MAX_BYTES = 64 * 1024 * 1024

_NO_LIMIT = 2**63 - 1


class Queued(NamedTuple):
    number: int
    report: pb.Report


class Outbox:
    """Each method raises StateError if the state cannot be used."""

    def __init__(self, database: Database, campaign: str, max_reports: int, warnings: Warnings) -> None:
        self._database = database
        self._campaign = campaign
        self._max_reports = max_reports
        self._warnings = warnings

    def ends(self) -> tuple[float, float] | None:
        """When the first and the last of the open visits end."""
        with self._database.transaction() as connection:
            first, last = connection.execute(
                "SELECT (SELECT min(ends_at) FROM visits), (SELECT max(ends_at) FROM visits)"
            ).fetchone()
        return None if first is None else (first, last)

    def seal(self, earliest: float, latest: float) -> int:
        """Seals up to one batch of the visits that end between these times, and returns how many it took.

        The report replaces its visit in one durable commit, so no crash can lead to a second version.
        """
        with self._database.transaction(durable=True) as connection:
            rows = connection.execute(
                "SELECT ends_at, customer, reports, visit FROM visits WHERE ends_at BETWEEN ? AND ? "
                "ORDER BY ends_at, customer LIMIT ?",
                (earliest, latest, min(BATCH_REPORTS, self._max_reports)),
            ).fetchall()
            sealed, size, taken = [], 0, 0
            for ends_at, customer, reports, stored in rows:
                taken += 1
                if (visit := Visit.unpack(self._campaign, stored, ends_at, reports)) is None:
                    count(connection, "dropped:damaged", bool(reports))
                elif reports:
                    sealed.append((customer, checked(seal(visit.envelope, visit.terms, visit.quantity))))
                    if (size := size + len(sealed[-1][1])) >= BATCH_BYTES:
                        break
            connection.executemany(
                "DELETE FROM visits WHERE ends_at = ? AND customer = ?", (row[:2] for row in rows[:taken])
            )
            connection.executemany("INSERT INTO outbox (customer, report) VALUES (?, ?)", sealed)
            dropped = self._trim(connection)
        if dropped:
            self._warnings.warn("the outbox is full, so its oldest reports are being dropped")
        return taken

    def newest(self) -> int:
        """The number of the latest report in the outbox; 0 if it is empty."""
        with self._database.transaction() as connection:
            return int(connection.execute("SELECT coalesce(max(number), 0) FROM outbox").fetchone()[0])

    def batch(self, reports: int, up_to: int | None) -> list[Queued]:
        """The oldest reports, sorted by their random ids so that their order tells nothing."""
        batch, damaged, size = [], [], 0
        with self._database.transaction() as connection:
            rows = connection.execute(
                "SELECT number, report FROM outbox WHERE number <= ? ORDER BY number",
                (_NO_LIMIT if up_to is None else up_to,),
            )
            for number, stored in rows:
                if (data := unchecked(stored)) is None:
                    damaged.append((number, "dropped:damaged"))
                    continue
                batch.append(Queued(number, pb.Report.FromString(data)))
                if (size := size + len(data)) >= BATCH_BYTES or len(batch) >= reports:
                    break
            rows.close()
            _remove(connection, damaged)
        return sorted(batch, key=lambda queued: queued.report.id)

    def settle(self, outcomes: Iterable[tuple[int, str]]) -> None:
        """Removes reports by number, each into the counter that is named with it."""
        with self._database.transaction() as connection:
            _remove(connection, outcomes)

    def counters(self) -> Counter[str]:
        with self._database.transaction() as connection:
            counters = Counter(dict(connection.execute("SELECT name, value FROM counters").fetchall()))
            (counters["open"],) = connection.execute("SELECT count(*) FROM visits WHERE reports").fetchone()
        return counters

    def _trim(self, connection: Connection) -> int:
        totals = dict(connection.execute("SELECT name, value FROM counters"))
        reports, size, oldest = totals["queued"], totals["queued_bytes"], []
        rows = connection.execute("SELECT number, length(report) FROM outbox ORDER BY number")
        for number, length in rows:
            if reports <= self._max_reports and size <= MAX_BYTES:
                break
            reports, size = reports - 1, size - length
            oldest.append((number, "dropped:outbox_full"))
        rows.close()
        _remove(connection, oldest)
        return len(oldest)


def _remove(connection: Connection, outcomes: Iterable[tuple[int, str]]) -> None:
    # Counted by the rows that go, since another process may have settled some of them already.
    removed: Counter[str] = Counter()
    for number, counter in outcomes:
        removed[counter] += connection.execute("DELETE FROM outbox WHERE number = ?", (number,)).rowcount
    for counter, amount in removed.items():
        count(connection, counter, amount)
