"""The store in one SQLite file."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from veilprice.protocol.limits import ID_BYTES
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store.database import Access, IdRange, Row, Session, id_lists, value_lists

BUSY_SECONDS = 10
CHECKPOINT_PAGES = 10_000
OLDEST_VERSION = (3, 26)
"""It has upserts, and renames a table together with what refers to it."""

# One statement for all the ids: one for each would give up and retake the interpreter's lock every time.
_GIVEN = f"""
    WITH RECURSIVE ranges AS (VALUES {{}}), given(expires, campaign, at, last) AS (
        SELECT * FROM ranges
        UNION ALL SELECT expires, campaign, at + {ID_BYTES}, last FROM given WHERE at + {ID_BYTES} < last)"""
_NEW_ROWS = f"INTO report_ids (campaign, id, expires) SELECT campaign, substr(?, at, {ID_BYTES}), expires FROM given"
_KNOWN = f"""
    SELECT r.expires, r.campaign, r.id FROM given CROSS JOIN report_ids r
    WHERE r.expires = given.expires AND r.campaign = given.campaign AND r.id = substr(?, at, {ID_BYTES})"""


class Sqlite:
    """One connection writes, so that this process's writers queue on a lock instead of polling the file.

    Only one process may make `checkpoints`. Before 3.51.3, SQLite could lose a commit if two did so while either wrote:
    see https://sqlite.org/wal.html#walresetbug.
    """

    def __init__(self, path: Path, *, checkpoints: bool = True) -> None:
        if sqlite3.sqlite_version_info < OLDEST_VERSION:
            raise StoreError(
                f"this Python has SQLite {sqlite3.sqlite_version}, and the store needs "
                f"{'.'.join(map(str, OLDEST_VERSION))} or later; use a newer Python, or PostgreSQL"
            )
        self.name = str(path)
        self.types: Mapping[str, str] = {"bytes": "BLOB", "serial": "INTEGER", "clustered": "WITHOUT ROWID"}
        self._path = path
        self._checkpoint_pages = CHECKPOINT_PAGES if checkpoints else 0
        self._write_lock = threading.Lock()
        self._writers: list[sqlite3.Connection] = []
        self._readers: list[sqlite3.Connection] = []
        self._aborted = False
        try:
            # It may hold a signing key. An existing file is left unopened: closing it would drop this process's locks.
            with suppress(FileExistsError):
                os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        except OSError as error:
            raise StoreError(f"cannot make the store {path}: {error.strerror}") from None

    @contextmanager
    def session(self, access: Access) -> Iterator[Session]:
        try:
            if access in ("read", "snapshot"):
                with self._borrow(self._readers, "BEGIN" if access == "snapshot" else None) as session:
                    yield session
            else:
                with self._write_lock, self._borrow(self._writers, "BEGIN IMMEDIATE") as session:
                    yield session
        except sqlite3.Error as error:
            damaged = getattr(error, "sqlite_errorname", "").startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT"))
            advice = "; check the path, or restore a backup" if damaged else ""
            raise StoreError(f"{self.name}: {error}{advice}") from error

    def abort(self) -> None:
        self._aborted = True

    def close(self) -> None:
        for idle in (self._readers, self._writers):
            while idle:
                idle.pop().close()

    @contextmanager
    def _borrow(self, idle: list[sqlite3.Connection], begin: str | None) -> Iterator[Session]:
        if self._aborted:
            raise StoreError(f"{self.name} is closed")
        try:
            connection = idle.pop()
        except IndexError:
            connection = self._connect(writer=idle is self._writers)
        try:
            if begin:
                connection.execute(begin)
            yield _Session(connection)
            connection.commit()
        except BaseException:
            connection.close()  # Rolls back, whatever state the failure left it in.
            raise
        idle.append(connection)

    def _connect(self, *, writer: bool) -> sqlite3.Connection:
        url = f"{self._path.absolute().as_uri()}?mode=rw"
        connection = sqlite3.connect(url, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True)
        try:
            if writer:
                _use_log(connection)
                connection.executescript(
                    f"""PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY;
                    PRAGMA cache_size = -8192; PRAGMA wal_autocheckpoint = {self._checkpoint_pages};
                    PRAGMA journal_size_limit = 67108864"""
                )
        except BaseException:
            connection.close()
            raise
        return connection


def _use_log(connection: sqlite3.Connection) -> None:
    """Turns on the write-ahead log. When processes start together, SQLite refuses this statement without waiting."""
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


class _Session:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def rows(self, statement: str, *parameters: object) -> list[Row]:
        return self._connection.execute(statement, parameters).fetchall()

    def run(self, statement: str, *parameters: object) -> int:
        return self._connection.execute(statement, parameters).rowcount

    def stream(self, statement: str, *parameters: object) -> Iterator[list[Row]]:
        cursor = self._connection.execute(statement, parameters)
        while rows := cursor.fetchmany(500):
            yield rows

    def insert(self, table: str, columns: str, rows: Sequence[Row]) -> None:
        for marks, parameters in value_lists(rows):
            self.run(f"INSERT INTO {table} ({columns}) VALUES {marks}", *parameters)

    def has_table(self, table: str) -> bool:
        return bool(self.rows("SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ?", table))

    def lock(self, table: str) -> None:
        """A writer holds the whole file already."""

    def take_turns(self, key: int) -> None:
        """Writers take turns already."""

    def claim(self, ids: Mapping[IdRange, Sequence[bytes]]) -> dict[IdRange, set[bytes]]:
        known: dict[IdRange, set[bytes]] = {}
        for marks, parameters, blob in id_lists(ids):
            given = _GIVEN.format(marks)
            try:
                self.run(f"{given} INSERT {_NEW_ROWS}", *parameters, blob)
            except sqlite3.IntegrityError:  # The statement has been undone.
                for expires, campaign, report_id in self.rows(f"{given} {_KNOWN}", *parameters, blob):
                    known.setdefault((expires, campaign), set()).add(report_id)
                self.run(f"{given} INSERT OR IGNORE {_NEW_ROWS}", *parameters, blob)
        return known
