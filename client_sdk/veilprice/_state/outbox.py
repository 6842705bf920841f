"""Seals ended visits, once each, and keeps their reports until the aggregator has settled them."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import NamedTuple

from veilprice._core.report import seal
from veilprice._log import Warnings
from veilprice._state.database import Connection, Database, count
from veilprice._state.origins import Origins
from veilprice._state.visit import Visit, checked, unchecked
from veilprice.v1 import aggregator_pb2 as pb

BATCH_REPORTS = 1024
BATCH_BYTES = 512 * 1024  # By default, nginx refuses a megabyte.
MAX_BYTES = 64 * 1024 * 1024

_NO_LIMIT = 2**63 - 1


class Queued(NamedTuple):
    number: int
    report: pb.Report


class Agenda(NamedTuple):
    """Each is infinite if there is no such visit or report."""

    first_end: float = math.inf
    last_end: float = -math.inf
    first_hold: float = math.inf
    last_hold: float = -math.inf


class Outbox:
    """Each method raises StateError if the state cannot be used."""

    def __init__(
        self, database: Database, origins: Origins, campaign: str, max_reports: int, warnings: Warnings
    ) -> None:
        self.crowded = False
        """Whether sealing another batch might drop reports."""
        self._database = database
        self._origins = origins
        self._campaign = campaign
        self._max_reports = max_reports
        self._warnings = warnings

    def agenda(self) -> Agenda:
        held = "(held_until) FROM outbox WHERE held_until IS NOT NULL"
        query = f"""
            SELECT (SELECT min(ends_at) FROM visits), (SELECT max(ends_at) FROM visits),
                   (SELECT min{held}), (SELECT max{held})
        """
        found = self._database.run(lambda connection: connection.execute(query).fetchone())
        return Agenda._make(n if isinstance(n, float) else none for n, none in zip(found, Agenda(), strict=True))

    def seal(self, earliest: float, latest: float, *, hidden_only: bool = False) -> int:
        """Seals up to one batch of the visits that end between these times, and returns how many it took.

        The report replaces its visit in one durable commit, so no crash can lead to a second version.
        """
        return self._add(self._seal, earliest, latest, hidden_only)

    def release(self, up_to: float, stale_from: float = math.inf) -> int:
        """Frees held reports for sending. The commit is durable, and so makes their spends durable."""
        change = "UPDATE outbox SET held_until = NULL WHERE held_until IS NOT NULL AND held_until NOT BETWEEN ? AND ?"
        return self._add(lambda c: c.execute(change, (math.nextafter(up_to, math.inf), stale_from)).rowcount)

    def newest(self) -> int:
        """The number of the latest report in the outbox; 0 if it is empty."""
        return int(self._database.run(lambda c: c.execute("SELECT max(number) FROM outbox").fetchone()[0]) or 0)

    def batch(self, size: int, up_to: int | None) -> list[Queued]:
        """Our aggregator's first reports by their random ids, so that no order or split tells whose came first."""
        return sorted(self._database.run(self._batch, size, up_to), key=lambda queued: queued.report.id)

    def settle(self, outcomes: Iterable[tuple[int, str]]) -> None:
        """Removes reports by number, each into the counter that is named with it."""
        self._database.run(_remove, outcomes)

    def counters(self) -> Counter[str]:
        query = "SELECT name, value FROM counters UNION ALL SELECT 'open', count(*) FROM visits WHERE reports"
        return Counter(dict(self._database.run(lambda connection: connection.execute(query).fetchall())))

    def _add(self, work: Callable[..., int], *arguments: object) -> int:
        added, dropped = self._database.run(lambda c: (work(c, *arguments), self._trim(c)), durable=True)
        if dropped:
            self._warnings.warn("the outbox is full, so its oldest reports are being dropped")
        return added

    def _seal(self, connection: Connection, earliest: float, latest: float, hidden_only: bool) -> int:
        rows = connection.execute(
            "SELECT ends_at, customer, reports, visit, origin FROM visits WHERE ends_at BETWEEN ? AND ? "
            "AND NOT (? AND known_sales IS 1) ORDER BY ends_at, customer LIMIT ?",
            (earliest, latest, hidden_only, min(BATCH_REPORTS, self._max_reports)),
        ).fetchall()
        size = taken = 0
        for ends_at, customer, unsealed, stored, origin in rows:
            taken += 1
            connection.execute("DELETE FROM visits WHERE ends_at = ? AND customer = ?", (ends_at, customer))
            if (visit := Visit.unpack(self._campaign, stored, ends_at, unsealed)) is None:
                count(connection, "dropped:damaged", bool(unsealed))
            elif visit.unsealed:
                report = seal(visit.envelope, visit.terms, visit.quantity)
                enqueue(connection, customer, visit.envelope.id, report, origin)
                if (size := size + len(report)) >= BATCH_BYTES:
                    break
        return taken

    def _batch(self, connection: Connection, room: int, up_to: int | None) -> list[Queued]:
        query = f"""
            SELECT number, report FROM outbox INDEXED BY ready
            WHERE held_until IS NULL AND number <= ? AND {self._origins.condition()} ORDER BY id
        """
        batch: list[Queued] = []
        damaged = []
        with closing(connection.execute(query, (_NO_LIMIT if up_to is None else up_to,))) as rows:
            for number, stored in rows:
                if (data := unchecked(stored)) is None:
                    damaged.append((number, "dropped:damaged"))
                elif batch and (len(data) > room or len(batch) == BATCH_REPORTS):
                    break
                else:
                    batch.append(Queued(number, pb.Report.FromString(data)))
                    room -= len(data)
        _remove(connection, damaged)
        return batch

    def _trim(self, connection: Connection) -> int:
        totals = dict(connection.execute("SELECT name, value FROM counters").fetchall())
        reports, size, oldest = totals["queued"], totals["queued_bytes"], []
        self.crowded = reports + BATCH_REPORTS > self._max_reports or size + 2 * BATCH_BYTES > MAX_BYTES
        with closing(connection.execute("SELECT number, length(report) FROM outbox ORDER BY number")) as rows:
            for number, length in rows:
                if reports <= self._max_reports and size <= MAX_BYTES:
                    break
                reports, size = reports - 1, size - length
                oldest.append((number, "dropped:outbox_full"))
        _remove(connection, oldest)
        return len(oldest)


def enqueue(
    connection: Connection,
    customer: bytes,
    report_id: bytes,
    report: bytes,
    origin: int | None,
    held_until: float | None = None,
) -> None:
    connection.execute(
        "INSERT INTO outbox (customer, id, report, origin, held_until) VALUES (?, ?, ?, ?, ?)",
        (customer, report_id, checked(report), origin, held_until),
    )


def _remove(connection: Connection, outcomes: Iterable[tuple[int, str]]) -> None:
    # Counted by the rows that go, since another process may have settled some of them already.
    removed: Counter[str] = Counter()
    for number, counter in outcomes:
        removed[counter] += connection.execute("DELETE FROM outbox WHERE number = ?", (number,)).rowcount
    for counter, amount in removed.items():
        count(connection, counter, amount)
