"""What the store needs from a database. Statements are SQL that both accept, with ? for each parameter."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, Protocol

Row = tuple[Any, ...]

Access = Literal["read", "snapshot", "write", "exclusive"]
"""read: each statement stands alone. snapshot: all see one moment. write: one durable transaction.
exclusive: the same, and no other exclusive transaction runs beside it."""


class Session(Protocol):
    """One connection, for the length of a `with` block."""

    def rows(self, statement: str, *parameters: object) -> list[Row]: ...

    def run(self, statement: str, *parameters: object) -> int:
        """The number of rows changed."""

    def stream(self, statement: str, *parameters: object) -> Iterator[list[Row]]:
        """A long result, a part at a time. It needs a snapshot or a transaction."""

    def insert(self, table: str, columns: str, rows: Sequence[Row]) -> None: ...

    def has_table(self, table: str) -> bool: ...

    def claim(self, campaign: int, ids: Sequence[bytes], expires: int) -> set[bytes]:
        """Stores the distinct, sorted report `ids`, and returns those that were already there."""

    def sweep(self, start: Any, cutoff: int) -> tuple[Any, int]:
        """Drops the ids that expired before `cutoff` from one stretch of their table, in the order that it has on disk.

        Returns where the next stretch starts, and the number dropped. None stands for both ends of the table.
        """


class Database(Protocol):
    """Threads may share it. Every failure of the database is raised as a StoreError."""

    name: str
    """For messages; it holds no secret."""
    types: Mapping[str, str]
    """Its words for the placeholders in migrations."""

    def session(self, access: Access) -> AbstractContextManager[Session]: ...

    def close(self) -> None: ...
