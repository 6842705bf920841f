"""Backups. One is a SQLite file in the store's own format, whichever database it came from or goes to."""

import os
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.settings.server import PostgresUrl
from veilprice_aggregator.store import migrations, open_store
from veilprice_aggregator.store.database import Database, Session
from veilprice_aggregator.store.pruning import CLOCK
from veilprice_aggregator.store.sqlite import Sqlite
from veilprice_aggregator.store.store import BACKUP_TIME, VERSION_FLOOR, Store


def back_up(store: Store, path: Path, now: float) -> None:
    """Writes the store as it was at one moment, while it goes on serving. The file appears whole or not at all."""
    if os.path.lexists(path):
        raise StoreError(f"{path} exists already; a backup never overwrites a file")
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".veilprice-backup-") as folder:
            draft = Path(folder, "backup")
            with closing(Sqlite(draft)) as copy:
                migrations.migrate(copy, store.format)  # So that the release which is running can restore it.
                with copy.session("write") as session:
                    _copy(store, session)
                    session.run("INSERT INTO facts VALUES (?, ?)", BACKUP_TIME, repr(now))
            # Closing moves the log into the file, and says nothing if the disk is too full for that.
            if Path(f"{draft}-wal").exists():
                raise StoreError(f"cannot finish the backup {path}; is its disk full?")
            draft.rename(path)
        _sync_folder(path.parent)
    except OSError as error:
        raise StoreError(f"cannot write the backup {path}: {error.strerror}") from None


def restore(path: Path, location: Path | PostgresUrl, now: float) -> None:
    """Fills an empty store from a backup, all or nothing. The backup itself is only read."""
    with tempfile.TemporaryDirectory(prefix="veilprice-restore-") as folder:
        try:
            scratch = shutil.copyfile(path, Path(folder, "backup"))
        except OSError as error:
            raise StoreError(f"cannot read the backup {path}: {error.strerror}") from None
        with closing(Sqlite(scratch)) as source:
            source.name = str(path)
            taken_at = _check(source)
            migrations.migrate(source)
            with open_store(location) as store, store.database.session("exclusive") as session:
                if session.rows("SELECT 1 FROM campaigns LIMIT 1"):
                    raise StoreError(
                        f"{store.database.name} already holds campaigns, and a restore never overwrites them. "
                        "Stop the daemon, and set server.store to a new file or an empty database"
                    )
                for table in migrations.TABLES:
                    session.run(f"DELETE FROM {table}")
                _copy(Store(source), session)
                _skip_lost_versions(session, taken_at, now)


def adopt(store: Store, now: float) -> None:
    """Makes a store that was put back by other means, such as a disk snapshot, as safe to serve as a restored one."""
    with store.database.session("exclusive") as session:
        _skip_lost_versions(session, now, now)
        session.run("DELETE FROM facts WHERE name = ?", CLOCK)  # The next daemon's clock is taken at its word.


def _check(source: Database) -> float:
    """When the backup was taken."""
    taken_at = Store(source).fact(BACKUP_TIME) if migrations.format_of(source) else None
    if taken_at is None:
        raise StoreError(f"{source.name} is not a backup; make one with `veilprice backup`")
    with source.session("read") as session:
        if session.rows("PRAGMA integrity_check(1)") != [("ok",)]:
            raise StoreError(f"the backup {source.name} is damaged; use another")
    return float(taken_at)


def _copy(source: Store, target: Session) -> None:
    with source.database.session("snapshot") as session:
        for table, columns in migrations.tables(source.format).items():
            for rows in session.stream(f"SELECT {columns} FROM {table}"):
                target.insert(table, columns, rows)


def _skip_lost_versions(session: Session, taken_at: float, now: float) -> None:
    """Clients may hold sheets made after the backup. Versions go on from the clock's microseconds, which no count of
    sheets can catch up with, so those numbers are never given to other prices."""
    [(newest,)] = session.rows("SELECT coalesce(max(sheet_version), 0) FROM campaigns")
    floor = max(int(max(now, taken_at) * 1e6), newest + 1)
    session.run("DELETE FROM facts WHERE name IN (?, ?)", BACKUP_TIME, VERSION_FLOOR)
    session.run("INSERT INTO facts VALUES (?, ?)", VERSION_FLOOR, str(floor))
    session.run("UPDATE campaigns SET renew_at = 0, revision = revision + 1 WHERE mode <> 'retired'")


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
