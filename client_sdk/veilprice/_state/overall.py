"""The folder's one file for `overall_epsilon`: a copy of each customer's account in each campaign."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from veilprice._core.budget import Account
from veilprice._errors import StateError
from veilprice._state.database import Connection, connect, is_busy, read_meta, write_meta
from veilprice._state.folder import Folder, create_private
from veilprice._state.visit import checked, unchecked

FORMAT = 1

_SCHEMA = (
    "CREATE TABLE meta (name TEXT PRIMARY KEY, value) WITHOUT ROWID",
    """CREATE TABLE accounts (
        customer BLOB, campaign TEXT, spent TEXT, time REAL, uptime REAL, date INTEGER, PRIMARY KEY (customer, campaign)
    ) WITHOUT ROWID""",
    f"PRAGMA user_version = {FORMAT}",
)


class Accounts:
    """One customer's accounts, while no other process can read or change them."""

    def __init__(self, connection: Connection, key: bytes, campaign: str) -> None:
        self._connection = connection
        self._ours = (key, campaign)

    def elsewhere(self) -> list[Account]:
        query = "SELECT spent, time, uptime, date FROM accounts WHERE customer = ? AND campaign != ?"
        return [read_account(*row) for row in self._connection.execute(query, self._ours)]

    def write(self, account: Account) -> None:
        row = (*self._ours, str(account.spent), *account[1:])
        self._connection.execute("INSERT OR REPLACE INTO accounts VALUES (?, ?, ?, ?, ?, ?)", row)

    def erase(self) -> None:
        self._connection.execute("DELETE FROM accounts WHERE customer = ? AND campaign = ?", self._ours)


def read_account(spent: str, time: float, uptime: float, date: int) -> Account:
    try:
        return Account(int(spent), float(time), float(uptime), int(date))
    except (TypeError, ValueError, OverflowError):
        raise sqlite3.DatabaseError("a customer's account is damaged") from None


class Overall:
    """A companion of the campaign's database: it is used only inside that one's transactions, and under its lock.

    If this file is busy, the campaign's transaction is tried again.
    """

    def __init__(self, folder: Folder, campaign: str) -> None:
        self.connection: Connection | None = None
        self._folder = folder
        self._campaign = campaign
        self._key = b""

    @contextmanager
    def accounts(self, customer: bytes) -> Iterator[Accounts]:
        """This commits before the campaign does, so a crash between the two can overcharge and never undercharge."""
        with self._turn() as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            yield Accounts(
                connection, hashlib.blake2b(customer, key=self._key, digest_size=16).digest(), self._campaign
            )

    def sync(self) -> None:
        with suppress(StateError), self._turn() as connection:  # A file that cannot be read lets nothing be spent.
            _empty_log(connection)

    def disconnect(self) -> None:
        connection, self.connection = self.connection, None
        if connection:
            connection.close()
        self._folder.close()

    @contextmanager
    def _turn(self) -> Iterator[Connection]:
        try:
            self._folder.lock()
            yield self.connection or self._open()
        except (sqlite3.Error, OSError) as error:
            if is_busy(error):
                raise
            self.disconnect()
            raise StateError(f"the overall budgets in {self._folder.database} are unknown: {error}") from None
        finally:
            self._folder.unlock()

    def _open(self) -> Connection:
        create_private(self._folder.database)
        connection = connect(self._folder.database)
        try:
            connection.execute("PRAGMA synchronous = NORMAL")
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                self._key = _key(connection, self._folder)
            _empty_log(connection)
            create_private(self._folder.marker)
        except BaseException:
            connection.close()
            raise
        self.connection = connection
        return connection


def _empty_log(connection: Connection) -> None:
    connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()


def _key(connection: Connection, folder: Folder) -> bytes:
    (found,) = connection.execute("PRAGMA user_version").fetchone()
    if found > FORMAT:
        raise sqlite3.DatabaseError(f"its format is {found}, from a newer Veilprice. Upgrade this one")
    if found <= 0:
        if folder.marker.exists():
            raise sqlite3.DatabaseError("it was emptied or removed")
        for statement in _SCHEMA:
            connection.execute(statement)
        write_meta(connection, "key", checked(os.urandom(32)))
    if (key := unchecked(read_meta(connection, "key"))) is None:
        raise sqlite3.DatabaseError("its key is damaged")
    return key
