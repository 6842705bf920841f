"""One campaign's SQLite database, in the state folder or in memory. SQLite's errors are translated here."""

import hashlib
import os
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from veilprice._clock import uptime
from veilprice._errors import StateError
from veilprice._forks import ForkAware
from veilprice._state.folder import Folder, create_private
from veilprice._state.schema import FORMAT, MIGRATIONS
from veilprice._state.visit import checked, unchecked

Connection = sqlite3.Connection
_Result = TypeVar("_Result")

_BUSY_SECONDS = 5.0
_ADVICE = "Nothing is reported, since budgets are unknown. Deleting the folder starts afresh, and refills them"
_PRAGMAS = (
    "page_size = 1024",  # A quote rewrites two pages, so small ones make it cheap.
    "secure_delete = ON",
    "temp_store = MEMORY",
    "wal_autocheckpoint = 8000",
    "fullfsync = ON",  # Without these two, macOS leaves a commit in the disk's cache.
    "checkpoint_fullfsync = ON",
    "journal_mode = WAL",
)

_inherited: list[Connection] = []
"""Connections that a fork caught in use. Closing one could wait for a thread that the child does not have."""


class Companion(Protocol):
    """A second file, whose changes must be durable no later than this database's."""

    connection: Connection | None

    def sync(self) -> None: ...

    def disconnect(self) -> None: ...


class Database(ForkAware):
    """Opens on first use, and again after a failure, so that a client recovers when its disk does.

    Its lock is the client's only one. It is taken by `with` alone, which no interrupt can split, and is never held
    during a wait: SQLite is told not to wait, and a busy file is tried again.
    """

    def __init__(self, folder: Folder | None, address: str, companion: Companion | None = None) -> None:
        self.folder = folder
        self.ever_opened = False
        self.here = 0
        """The number of the client's address. Read it inside a transaction."""
        self._address = address
        self._companion = companion
        self._lock = threading.RLock()
        self._user: int | None = None
        self._connection: Connection | None = None
        self._key = b""
        self._owed: list[Callable[[Connection], None]] = []
        self._unscrubbed = True
        self._stuck = False
        """Whether one call has waited in vain for the file, so that the next ones need not."""
        self._refusal = ""
        self.watch_forks()

    @property
    def interrupted(self) -> bool:
        """Whether the caller is a signal handler, or the like, that has cut into its own thread's transaction."""
        return self._user == threading.get_ident()

    def hashed(self, customer: bytes) -> bytes:
        """The only form in which a customer's key is stored. Call it inside a transaction."""
        return hashlib.blake2b(customer, key=self._key, digest_size=16).digest()

    def run(self, work: Callable[..., _Result], *arguments: Any, durable: bool = False) -> _Result:
        """`work(connection, *arguments)`, atomic and safe from a kill. If durable, it also survives a power cut."""
        self.check_fork()
        deadline = None
        while True:
            with self._lock:
                if self._user is not None:
                    raise StateError("the state is in use by the call that this one interrupted")
                try:
                    self._user = threading.get_ident()
                    result, self._stuck = self._attempt(work, arguments, durable), False
                    return result
                except (sqlite3.Error, OSError, UnicodeDecodeError, StateError) as error:
                    deadline = deadline or time.monotonic() + _BUSY_SECONDS
                    self._stuck = is_busy(error) and (self._stuck or time.monotonic() > deadline)
                    if self._stuck or not is_busy(error):
                        raise self._failure(error) from None
                finally:
                    self._user = None
            time.sleep(0.0005)

    def owe(self, change: Callable[[Connection], None]) -> None:
        """No later transaction runs before this change is stored. For withdrawals, which must outlast a full disk."""
        self._owed.append(change)

    def scrub(self) -> None:
        """Finishes an erasure that a crash or a reader cut short."""
        if self._unscrubbed:
            self.sync()

    def sync(self) -> None:
        """Stores what is owed, and makes every earlier commit survive a power cut."""
        self.run(lambda _: None, durable=True)

    def close(self) -> None:
        self.check_fork()
        self._refusal = "the client is closed"
        with self._lock:
            if self._user is None:
                self._disconnect()

    def _attempt(self, work: Callable[..., _Result], arguments: tuple[Any, ...], durable: bool) -> _Result:
        if self._refusal:
            raise StateError(self._refusal)
        if self.folder is None:
            return self._commit(self._connection or self._open(), work, arguments, durable)
        try:
            self.folder.lock()
            result = self._commit(self._connection or self._open(), work, arguments, durable)
            self.folder.unlock()
        except BaseException:  # Not `finally`, which an interrupt could cut short with nothing to follow it.
            self.folder.unlock()
            raise
        return result

    def _commit(
        self, connection: Connection, work: Callable[..., _Result], arguments: tuple[Any, ...], durable: bool
    ) -> _Result:
        if self._owed:
            changes = self._owed[:]
            self._durably(connection, lambda _: [change(connection) for change in changes], ())
            del self._owed[: len(changes)]
        return self._durably(connection, work, arguments) if durable else _transaction(connection, work, arguments)

    def _durably(self, connection: Connection, work: Callable[..., _Result], arguments: tuple[Any, ...]) -> _Result:
        self._unscrubbed = True
        if self._companion:
            self._companion.sync()
        try:
            connection.execute("PRAGMA synchronous = FULL")
            result = _transaction(connection, work, arguments)
        finally:
            connection.execute("PRAGMA synchronous = NORMAL")
        # Emptying the write-ahead log erases old rows from it, and leaves no spend that damage to the log could undo.
        with suppress(sqlite3.OperationalError):
            self._unscrubbed = bool(connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0])
        return result

    def _failure(self, error: Exception) -> StateError:
        self._disconnect()
        cause = "another process keeps it locked" if is_busy(error) else error
        advice = f". {_ADVICE}" if type(error) is sqlite3.DatabaseError else ""
        return StateError(f"cannot use {self.folder.database if self.folder else 'the state'}: {cause}{advice}")

    def _disconnect(self) -> None:
        if self._companion:
            self._companion.disconnect()
        if self.folder:
            connection, self._connection = self._connection, None
            if connection:
                connection.close()
            self.folder.close()

    def _open(self) -> Connection:
        if self.folder:
            self.folder.adopt()
            create_private(self.folder.database)
        connection = connect(self.folder.database if self.folder else ":memory:")
        try:
            self._key, self.here = self._durably(connection, self._migrate, ())
            if self.folder:
                create_private(self.folder.marker)
        except BaseException:
            connection.close()
            raise
        self._connection, self.ever_opened = connection, True
        return connection

    def _migrate(self, connection: Connection) -> tuple[bytes, int]:
        (found,) = connection.execute("PRAGMA user_version").fetchone()
        if found > FORMAT:
            raise StateError(f"its format is {found}, from a newer Veilprice; this one reads {FORMAT}. Upgrade it")
        if found <= 0 and self.folder and self.folder.marker.exists():
            raise sqlite3.DatabaseError("it was emptied or removed")
        for version, statements in enumerate(MIGRATIONS[found:], start=found + 1):
            for statement in (*statements, f"PRAGMA user_version = {version}"):
                connection.execute(statement, {"slept": uptime() - time.monotonic()})
        if not found:
            write_meta(connection, "key", checked(os.urandom(32)))
        key = unchecked(read_meta(connection, "key"))
        if key is None:
            raise sqlite3.DatabaseError("its key is damaged")
        connection.execute("INSERT OR IGNORE INTO addresses (address) VALUES (?)", (self._address,))
        return key, connection.execute("SELECT number FROM addresses WHERE address = ?", (self._address,)).fetchone()[0]

    def before_fork(self) -> None:
        self._lock.acquire()
        if self._user is None:
            self._disconnect()  # SQLite's locks do not pass to a child, though the connection would believe so.

    def after_fork_in_parent(self) -> None:
        self._lock.release()

    def after_fork_in_child(self) -> None:
        if self._user is not None:
            _inherited.extend(filter(None, [self._connection]))
            self._connection = None
            if self._companion:
                _inherited.extend(filter(None, [self._companion.connection]))
                self._companion.connection = None
            self._refusal = "this process was forked in the middle of a transaction; make the client after the fork"
        self._lock, self._user = threading.RLock(), None
        self._disconnect()
        if self._connection:  # In memory. Budgets stay spent, but the visits are the parent's to seal and send.
            self._connection.executescript("DELETE FROM visits; DELETE FROM outbox; UPDATE counters SET value = 0")


def connect(path: str | os.PathLike[str]) -> Connection:
    connection = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
    try:
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}").fetchall()
    except BaseException:
        connection.close()
        raise
    return connection


def read_meta(connection: Connection, name: str) -> object:
    return connection.execute("SELECT (SELECT value FROM meta WHERE name = ?)", (name,)).fetchone()[0]


def write_meta(connection: Connection, name: str, value: object) -> None:
    connection.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (name, value))


def count(connection: Connection, name: str, amount: int) -> None:
    if amount:
        connection.execute(
            "INSERT INTO counters VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = value + excluded.value",
            (name, amount),
        )


def _transaction(connection: Connection, work: Callable[..., _Result], arguments: tuple[Any, ...]) -> _Result:
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        return work(connection, *arguments)


def is_busy(error: Exception) -> bool:
    return isinstance(error, BlockingIOError) or getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
