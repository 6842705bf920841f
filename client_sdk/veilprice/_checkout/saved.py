"""A checkout's sheets in its state folder, so that shoppers can still buy when it restarts during an outage."""

import hashlib
import sqlite3
import zlib
from collections.abc import Callable, Collection, Sequence
from contextlib import closing, suppress
from typing import TYPE_CHECKING, TypeVar

from veilprice._checkout.archive import Packed, unpack
from veilprice._forks import fork_lock
from veilprice._log import Warnings
from veilprice._state.folder import Folder, create_private, file_name
from veilprice.protocol.errors import SheetError
from veilprice.protocol.sheet import Sheet

if TYPE_CHECKING:
    from pathlib import Path

FORMAT = 1

_Result = TypeVar("_Result")
_BUSY_SECONDS = 5
_SCHEMA = (
    # `keys` are those that were pinned when its signature was checked, in hex.
    """CREATE TABLE sheets (
        version INTEGER PRIMARY KEY, issued_at INTEGER, revoked_before INTEGER, stands_until REAL,
        keys TEXT, list BLOB, tables BLOB
    )""",
    "CREATE TABLE lists (digest BLOB PRIMARY KEY, list BLOB)",
    f"PRAGMA user_version = {FORMAT}",
)
_READ = "SELECT keys, tables, digest, lists.list FROM sheets JOIN lists ON digest = sheets.list WHERE version = ?"
_PRUNE = """
    DELETE FROM sheets WHERE stands_until <= ? OR version <= ?
        OR (version > ? AND issued_at < ?)  -- From a store that has been replaced.
"""


class SavedSheets:
    """Processes may share the file. A failure is logged and never raised, since the aggregator has every sheet too."""

    def __init__(self, folder: "Path", campaign: str, keys: Collection[bytes], warnings: Warnings) -> None:
        self._path = Folder(folder, f"{file_name(campaign)}-checkout").database
        self._keys = {key.hex() for key in keys}
        self._warnings = warnings

    def read(self, version: int) -> tuple[Sheet | None, int]:
        """This version if it is here, and the lowest version that has not been revoked."""

        def read(connection: sqlite3.Connection) -> tuple[Sheet | None, int] | None:
            found = connection.execute(_READ, (version,)).fetchone()
            newest = connection.execute("SELECT revoked_before FROM sheets ORDER BY version DESC").fetchone()
            with suppress(SheetError, TypeError, zlib.error):  # There is no such row, or it is damaged.
                keys, tables, digest, price_list = found
                if self._trusts(keys) and digest == _digest(price_list):
                    return unpack(tables, price_list), int(newest[0])
            return None

        return self._run(read) or (None, 0)

    def write(self, sheets: Sequence[Packed], newest: Sheet | None, now: float, dropped_up_to: int) -> None:
        digests = {price_list: _digest(price_list) for price_list in {sheet.price_list for sheet in sheets}}
        keys = " ".join(self._keys)
        rows = [
            (s.version, s.issued_at, s.revoked_before, s.stands_until, keys, digests[s.price_list], s.tables)
            for s in sheets
        ]
        version, issued_at = (newest.version, newest.issued_at) if newest else (0, 0)

        def write(connection: sqlite3.Connection) -> None:
            connection.executemany("INSERT OR REPLACE INTO lists (list, digest) VALUES (?, ?)", digests.items())
            connection.executemany("INSERT OR REPLACE INTO sheets VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            connection.execute(_PRUNE, (now, dropped_up_to, version, issued_at))
            connection.execute("DELETE FROM lists WHERE digest NOT IN (SELECT list FROM sheets)")

        self._run(write)

    def _trusts(self, keys: str) -> bool:
        return not self._keys or (bool(keys) and self._keys.issuperset(keys.split()))

    def _run(self, work: Callable[[sqlite3.Connection], _Result]) -> _Result | None:
        """The file is open only meanwhile, and a fork waits for that, so no child inherits its locks."""
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with fork_lock():
                create_private(self._path)
                connection = sqlite3.connect(self._path, timeout=_BUSY_SECONDS, isolation_level=None)
                with closing(connection), connection:
                    connection.execute("BEGIN IMMEDIATE")
                    (found,) = connection.execute("PRAGMA user_version").fetchone()
                    if found > FORMAT:
                        raise sqlite3.DatabaseError(f"its format is {found}, from a newer Veilprice")
                    for statement in () if found else _SCHEMA:
                        connection.execute(statement)
                    return work(connection)
        except (sqlite3.Error, OSError) as error:
            self._warnings.warn(f"the checkout cannot keep its sheets in {self._path}: {error}. It is safe to delete")
            return None


def _digest(price_list: bytes) -> bytes:
    return hashlib.sha256(price_list).digest()
