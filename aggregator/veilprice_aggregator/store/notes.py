"""Conditions that an operator should hear of, such as refused sales. Every replica and command sees the same ones."""

from collections import defaultdict
from typing import NamedTuple

from veilprice_aggregator.store.database import Session

MAX_NOTES = 10_000
MAX_DETAIL_LENGTH = 1000


class Note(NamedTuple):
    code: str
    detail: str
    """Of the latest time that it happened."""
    count: int  # type: ignore[assignment]
    first_at: int
    last_at: int


def add(session: Session, name: str, code: str, detail: str, now: float, count: int) -> None:
    # PostgreSQL refuses a NUL in text, and both refuse a lone surrogate.
    detail = detail[:MAX_DETAIL_LENGTH].replace("\0", "").encode(errors="replace").decode()
    session.run(
        """INSERT INTO notes VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (campaign, code)
        DO UPDATE SET detail = excluded.detail, times = notes.times + excluded.times, last_at = excluded.last_at""",
        *(name, code, detail, count, int(now), int(now)),
    )


def read(session: Session, name: str | None) -> dict[str, dict[str, Note]]:
    where, parameters = ("", ()) if name is None else ("WHERE campaign = ?", (name,))
    query = f"SELECT campaign, code, detail, times, first_at, last_at FROM notes {where} ORDER BY campaign, code"
    found: defaultdict[str, dict[str, Note]] = defaultdict(dict)
    for campaign, *row in session.rows(query, *parameters):
        found[campaign][row[0]] = Note(*row)
    return dict(found)


def drop_excess(session: Session) -> None:
    session.run(
        "DELETE FROM notes WHERE last_at < (SELECT last_at FROM notes ORDER BY last_at DESC LIMIT 1 OFFSET ?)",
        MAX_NOTES - 1,
    )
