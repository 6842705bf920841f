"""The folder's one file for `overall_epsilon`: a copy of each customer's account in each campaign."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from veilprice._core.budget import Account
from veilprice._errors import StateError
from veilprice._state.database import Connection, is_busy, read_meta, write_meta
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


@contextmanager
def accounts(folder: Folder, campaign: str, customer: bytes) -> Iterator[Accounts]:
    """Use it inside a transaction of the campaign's own, which is tried again if this file is busy.

    This one commits first, and durably, so a crash between the two can overcharge and never undercharge. The file is
    open only meanwhile, so no fork inherits it, and it has a rollback journal, which needs no lock but SQLite's own.
    """
    try:
        folder.database.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        create_private(folder.database)
        with closing(sqlite3.connect(folder.database, timeout=0, isolation_level=None)) as connection:
            for pragma in "secure_delete = ON", "synchronous = EXTRA", "fullfsync = ON":
                connection.execute(f"PRAGMA {pragma}")
            with connection:
                connection.execute("BEGIN EXCLUSIVE")
                key = hashlib.blake2b(customer, key=_key(connection, folder), digest_size=16).digest()
                yield Accounts(connection, key, campaign)
        create_private(folder.marker)
    except (sqlite3.Error, OSError) as error:
        if is_busy(error):
            raise
        raise StateError(f"the overall budgets in {folder.database} are unknown: {error}") from None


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
