"""Where a campaign's files are, and the lock that processes take turns with."""

import hashlib
import os
import sqlite3
import sys
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from veilprice import _arguments as arguments
from veilprice._log import logger

if TYPE_CHECKING:
    from pathlib import Path

if sys.platform != "win32":
    import fcntl


def create_private(path: "Path") -> None:
    """Makes a file for its owner alone, unless it exists. SQLite gives its other files the same permissions.

    An existing file is left unopened: closing any descriptor of it would drop this process's SQLite locks.
    """
    with suppress(FileExistsError):
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))


def file_name(campaign: str) -> str:
    return hashlib.sha256(campaign.encode()).hexdigest()[:16]


class Folder:
    def __init__(self, written: "Path", stem: str) -> None:
        name = f"{stem}.sqlite"
        self._literal = written.absolute() / name
        self.database = _private(arguments.expanded(written) / name)
        self.marker = self.database.with_suffix(".made")
        """It tells a new folder from one whose database was emptied or removed."""
        self._gate: int | None = None

    def lock(self) -> None:
        """Raises BlockingIOError while another process has its turn.

        SQLite's own locks let one process write while another checkpoints, and before 3.51.3 that can corrupt the file.
        """
        if self._gate is None:
            self.database.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._gate = os.open(self.database.with_suffix(".lock"), os.O_CREAT | os.O_RDWR, 0o600)
        if sys.platform != "win32":
            fcntl.flock(self._gate, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def unlock(self) -> None:
        if self._gate is not None and sys.platform != "win32":
            fcntl.flock(self._gate, fcntl.LOCK_UN)

    def close(self) -> None:
        """In a forked child this leaves the parent's lock alone, as `unlock` would not."""
        gate, self._gate = self._gate, None
        if gate is not None:
            os.close(gate)

    def adopt(self) -> None:
        """Moves in a database from a folder that is really called `~`, as format 1's clients made. Hold the lock."""
        old = self._literal
        if old == self.database or not old.with_suffix(".made").exists():
            return
        if self.database.exists():
            if not old.parent.samefile(self.database.parent):
                logger.warning("%s is in use, so the budgets and choices in %s are not", self.database, old)
            return
        copy = self.database.with_suffix(".moving")
        os.close(os.open(copy, os.O_CREAT | os.O_TRUNC | os.O_WRONLY, 0o600))
        with closing(sqlite3.connect(old)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
        self.marker.touch(0o600)  # So that an emptied database stays known as one.
        copy.replace(self.database)
        for suffix in (".made", ".sqlite", ".sqlite-wal", ".sqlite-shm"):
            with suppress(OSError):
                old.with_suffix(suffix).unlink()


def _private(database: "Path") -> "Path":
    """Windows ignores a file's mode, but honours a new folder's. So there, new files go into a folder of ours."""
    if sys.platform == "win32" and not database.with_suffix(".made").exists():
        return database.parent / "private" / database.name
    return database
