"""Drops what has expired."""

from collections.abc import Iterator

from veilprice_aggregator.store import notes
from veilprice_aggregator.store.database import Database, Row, Session, put

CLOCK = "clock"
TRAFFIC_SECONDS = 86_400
ID_GRACE_SECONDS = 600
"""Ids outlive their sheet by this long, for a retry that was checked just before the sheet expired."""
PRUNE_ROWS = 20_000

_EXPIRING = {"report_ids": "expires, campaign, id", "orders": "expires", "tickets": "expires", "payments": "expires"}
"""Tables whose rows expire, and the columns of an index that has them in that order."""


def move_clock(session: Session, now: float, elapsed: float) -> float:
    [(last,)] = session.rows("SELECT value FROM facts WHERE name = ?", CLOCK) or [(now,)]
    moved = min(max(now, float(last) - 2 * elapsed), float(last) + 2 * elapsed)
    put(session, "facts", ("name",), ("value",), [(CLOCK, repr(moved))])
    return min(moved, now)


def prune(database: Database, now: float) -> Iterator[int]:
    """It works in short transactions, and after each yields the number of rows dropped."""
    cutoff = int(now) - ID_GRACE_SECONDS
    with database.session("write") as session:
        # Sheets go first, or stop taking reports, so that a clock set back cannot revive one whose ids are gone.
        session.run("DELETE FROM sheets WHERE kept_until < ?", cutoff)
        session.run("UPDATE sheets SET reports_until = -reports_until WHERE reports_until BETWEEN 1 AND ?", cutoff - 1)
        session.run(
            """DELETE FROM settings
            WHERE NOT EXISTS (
                SELECT 1 FROM sheets WHERE sheets.campaign = settings.campaign AND settings_version = settings.version)
            AND version < (
                SELECT max(version) FROM settings s WHERE (s.campaign, s.phase) = (settings.campaign, settings.phase)
            )"""
        )
        session.run("DELETE FROM traffic WHERE minute <= ?", int(now - TRAFFIC_SECONDS) // 60)
    with database.session("write") as session:
        notes.drop_excess(session)
    for table, key in _EXPIRING.items():
        marks = ",".join("?" * len(key.split()))
        where = f"FROM {table} WHERE expires < {cutoff}"
        start: Row = ()
        while True:
            # From where the last stretch ended, since PostgreSQL's index holds dropped rows until a vacuum.
            rest = f"{where} AND ({key}) > ({marks})" if start else where
            with database.session("write") as session:
                ends = session.rows(f"SELECT {key} {rest} ORDER BY {key} LIMIT 1 OFFSET ?", *start, PRUNE_ROWS - 1)
                if ends:
                    dropped = session.run(f"DELETE {rest} AND ({key}) <= ({marks})", *start, *ends[0])
                else:
                    dropped = session.run(f"DELETE {rest}", *start)
            yield dropped
            if not ends:
                break
            start = ends[0]
