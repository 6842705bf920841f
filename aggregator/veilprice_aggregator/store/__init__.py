"""Everything that the daemon keeps. `Store` is the one contract; SQLite and PostgreSQL each supply a `Database`."""

from pathlib import Path

from veilprice_aggregator.errors import StoreError, require_extra
from veilprice_aggregator.settings.server import PostgresUrl
from veilprice_aggregator.store import migrations
from veilprice_aggregator.store.database import Database
from veilprice_aggregator.store.older import OlderStore
from veilprice_aggregator.store.sqlite import Sqlite
from veilprice_aggregator.store.store import BACKUP_TIME, Store

__all__ = ["Store", "connect", "open_existing", "open_store"]


def connect(location: Path | PostgresUrl, *, beside_daemon: bool = False) -> Database:
    if isinstance(location, Path):
        return Sqlite(location, checkpoints=not beside_daemon)
    require_extra("postgres", "psycopg")
    from veilprice_aggregator.store.postgres import Postgres

    return Postgres(location.text, standby_will_do=beside_daemon)


def open_store(location: Path | PostgresUrl) -> Store:
    """The store, made or brought up to this release's format if need be."""
    database = connect(location)
    try:
        if migrations.format_of(database):
            _refuse_backup(database)
        found = migrations.migrate(database)
    except BaseException:
        database.close()
        raise
    return Store(database, made=not found)


def open_existing(location: Path | PostgresUrl) -> Store | None:
    """The store, or None if nothing has been served yet. It never migrates: an older daemon may be running."""
    if isinstance(location, Path) and not location.exists():
        return None
    database = connect(location, beside_daemon=True)
    try:
        if found := migrations.format_of(database):
            _refuse_backup(database)
            return OlderStore(database, found) if found < Store.format else Store(database)
    except BaseException:
        database.close()
        raise
    database.close()
    return None


def _refuse_backup(database: Database) -> None:
    # Served as it is, a backup would give sheet versions that clients already hold to other prices.
    if Store(database).fact(BACKUP_TIME) is not None:
        raise StoreError(f"{database.name} is a backup, not a store; move it aside and use `veilprice restore`")
