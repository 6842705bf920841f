"""The store's formats. Format N is what the first N migrations make; a released migration never changes."""

from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store.database import Database, Session

MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        "CREATE TABLE veilprice_migrations (number INTEGER PRIMARY KEY)",
        "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        # `revision` rises with each change to the row, which is made only if it has not moved since it was read.
        """CREATE TABLE campaigns (
            id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, revision BIGINT NOT NULL, mode TEXT NOT NULL,
            sheet_version BIGINT NOT NULL, renew_at BIGINT NOT NULL, observed BIGINT NOT NULL, wanted BIGINT NOT NULL,
            safe_price BIGINT, identity TEXT NOT NULL, settings TEXT NOT NULL, state {bytes} NOT NULL)""",
        # `body` is a PriceSheet message, compressed with zlib. It is signed when served, so that keys can change.
        """CREATE TABLE sheets (
            campaign INTEGER NOT NULL, version BIGINT NOT NULL, round BIGINT NOT NULL, arms INTEGER NOT NULL,
            slots INTEGER NOT NULL, reports_until BIGINT NOT NULL, body {bytes} NOT NULL,
            PRIMARY KEY (campaign, version))""",
        # No index on `expires`: it would double the cost of a report, and pruning can walk the table instead.
        """CREATE TABLE report_ids (
            campaign INTEGER NOT NULL, id {bytes} NOT NULL, expires BIGINT NOT NULL,
            PRIMARY KEY (campaign, id)) {clustered}""",
        # Sums that the policy has yet to observe, as little-endian doubles. Each commit adds rows of its own, so
        # replicas never wait for one another.
        """CREATE TABLE tallies (
            serial {serial} PRIMARY KEY, campaign INTEGER NOT NULL, round BIGINT NOT NULL, arm INTEGER NOT NULL,
            reports BIGINT NOT NULL, sums {bytes} NOT NULL)""",
        "CREATE INDEX tallies_by_campaign ON tallies (campaign, reports)",
        """CREATE TABLE history (
            campaign INTEGER NOT NULL, version BIGINT NOT NULL, issued_at BIGINT NOT NULL, reports BIGINT NOT NULL,
            lowest DOUBLE PRECISION NOT NULL, mean DOUBLE PRECISION NOT NULL, highest DOUBLE PRECISION NOT NULL,
            PRIMARY KEY (campaign, version))""",
        """CREATE TABLE traffic (
            campaign TEXT NOT NULL, minute BIGINT NOT NULL, outcome TEXT NOT NULL, reports BIGINT NOT NULL,
            PRIMARY KEY (campaign, minute, outcome)) {clustered}""",
    ),
)

TABLES = {
    "facts": "name, value",
    "campaigns": "id, name, revision, mode, sheet_version, renew_at, observed, wanted, safe_price, identity, "
    "settings, state",
    "sheets": "campaign, version, round, arms, slots, reports_until, body",
    "report_ids": "campaign, id, expires",
    "tallies": "campaign, round, arm, reports, sums",
    "history": "campaign, version, issued_at, reports, lowest, mean, highest",
    "traffic": "campaign, minute, outcome, reports",
}
"""The newest format's columns, but for those that the database fills in."""


def format_of(database: Database) -> int:
    """0 for an empty database. One from a newer release is refused."""
    with database.session("read") as session:
        return _format(database, session)


def migrate(database: Database) -> None:
    """Applies the missing migrations, all or none, once however many replicas start together."""
    if format_of(database) == len(MIGRATIONS):
        return
    with database.session("exclusive") as session:
        for index in range(_format(database, session), len(MIGRATIONS)):
            for statement in MIGRATIONS[index]:
                session.run(statement.format_map(database.types))
            session.run("INSERT INTO veilprice_migrations VALUES (?)", index + 1)


def _format(database: Database, session: Session) -> int:
    if not session.has_table("veilprice_migrations"):
        return 0
    [(found,)] = session.rows("SELECT coalesce(max(number), 0) FROM veilprice_migrations")
    if found > len(MIGRATIONS):
        raise StoreError(
            f"{database.name} has format {found}, from a newer Veilprice; this one reads up to {len(MIGRATIONS)}. "
            "Upgrade Veilprice, or restore a backup that this release made"
        )
    return int(found)
