"""What the store needs from a database. Statements are SQL that both accept, with ? for each parameter."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, Protocol

Row = tuple[Any, ...]

Access = Literal["read", "snapshot", "write", "exclusive"]
"""read: each statement stands alone. snapshot: all see one moment. write: one durable transaction.
exclusive: the same, and no other exclusive transaction runs beside it."""

IdRange = tuple[int, int]
"""A sheet's `reports_until` and its campaign. They lead the index of ids, so each sheet has a small part to itself."""

MAX_PARAMETERS = 990
"""For the rows of one statement. SQLite before 3.32 takes 999 in all."""


class Session(Protocol):
    """One connection, for the length of a `with` block."""

    def rows(self, statement: str, *parameters: object) -> list[Row]: ...

    def run(self, statement: str, *parameters: object) -> int:
        """The number of rows changed."""

    def stream(self, statement: str, *parameters: object) -> Iterator[list[Row]]:
        """A long result, a part at a time. It needs a snapshot or a transaction."""

    def insert(self, table: str, columns: str, rows: Sequence[Row]) -> None: ...

    def has_table(self, table: str) -> bool: ...

    def lock(self, table: str) -> None:
        """Waits for the writers that have read the table, and keeps others out until the commit."""

    def take_turns(self, key: int) -> None:
        """Waits for any other transaction that has asked with this 63-bit key, and holds the next until the commit."""

    def claim(self, ids: Mapping[IdRange, Sequence[bytes]]) -> dict[IdRange, set[bytes]]:
        """Stores report ids, which are distinct and sorted, as are their ranges. Returns those already there."""


class Database(Protocol):
    """Threads may share it. Every failure of the database is raised as a StoreError."""

    name: str
    """For messages; it holds no secret."""
    types: Mapping[str, str]
    """Its words for the placeholders in migrations."""

    def session(self, access: Access) -> AbstractContextManager[Session]: ...

    def abort(self) -> None:
        """From any thread: ends the sessions that are waiting for a server, and refuses all later ones."""

    def close(self) -> None: ...


def value_lists(rows: Sequence[Row]) -> Iterator[tuple[str, list[Any]]]:
    """Texts such as "(?,?),(?,?)" and their parameters, in parts that fit a statement."""
    if rows:
        marks, most = f"({','.join('?' * len(rows[0]))})", MAX_PARAMETERS // len(rows[0])
        for start in range(0, len(rows), most):
            part = rows[start : start + most]
            yield ",".join([marks] * len(part)), [value for row in part for value in row]


def put(session: Session, table: str, key: Sequence[str], others: Sequence[str], rows: Sequence[Row]) -> None:
    """Adds or replaces rows, which hold the key's columns and then the others."""
    columns, updates = ", ".join([*key, *others]), ", ".join(f"{column} = excluded.{column}" for column in others)
    for marks, parameters in value_lists(rows):
        conflict = f"ON CONFLICT ({', '.join(key)}) DO UPDATE SET {updates}"
        session.run(f"INSERT INTO {table} ({columns}) VALUES {marks} {conflict}", *parameters)


def id_lists(ids: Mapping[IdRange, Sequence[bytes]]) -> Iterator[tuple[str, list[Any], bytes]]:
    """Value lists of (expires, campaign, first byte, last byte), each with the blob of ids that it points into.

    A parameter for each id would cost more than storing it.
    """
    ranges, most = list(ids), MAX_PARAMETERS // 4
    for start in range(0, len(ranges), most):
        rows, blob = [], bytearray()
        for key in ranges[start : start + most]:
            first = len(blob) + 1
            blob += b"".join(ids[key])
            rows.append((*key, first, len(blob)))
        for marks, parameters in value_lists(rows):
            yield marks, parameters, bytes(blob)
