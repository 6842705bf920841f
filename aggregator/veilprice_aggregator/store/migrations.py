"""The store's formats. Format N is what the first N migrations make; a released migration never changes."""

from collections.abc import Callable

from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import format_2, pending
from veilprice_aggregator.store.database import Database, Session

MIGRATIONS: tuple[tuple[str | Callable[[Session], None], ...], ...] = (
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
    # A replica of the earlier release may still be running. Each rename waits for its commits, and without `tallies`
    # it can make no more: its callers are told to retry, and its health check fails.
    (
        # A sheet's ids lie together: new ones land in a part of the index that fits the cache, and old ones go at once.
        "ALTER TABLE report_ids RENAME TO report_ids_1",
        """CREATE TABLE report_ids (
            campaign INTEGER NOT NULL, id {bytes} NOT NULL, expires BIGINT NOT NULL,
            CONSTRAINT report_ids_by_expiry PRIMARY KEY (expires, campaign, id)) {clustered}""",
        "INSERT INTO report_ids (campaign, id, expires) SELECT campaign, id, expires FROM report_ids_1",
        "DROP TABLE report_ids_1",
        "ALTER TABLE campaigns ADD COLUMN revoked_before BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE campaigns ADD COLUMN first_version BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE campaigns ADD COLUMN observed_control BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE tallies RENAME TO pending",
        "ALTER TABLE pending ADD COLUMN control_reports BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE pending ADD COLUMN sold DOUBLE PRECISION NOT NULL DEFAULT 0",
        "ALTER TABLE pending ADD COLUMN sold_sums {bytes}",
        "ALTER TABLE sheets ADD COLUMN control INTEGER NOT NULL DEFAULT 0",
        # When its last quote ends. Format 1 took reports for seven days after that.
        "ALTER TABLE sheets ADD COLUMN quotes_until BIGINT NOT NULL DEFAULT 0",
        "UPDATE sheets SET quotes_until = reports_until - 604800",
        # `sums` is JSON, with integers of any size.
        """CREATE TABLE sales (
            campaign INTEGER PRIMARY KEY, orders BIGINT NOT NULL, tickets BIGINT NOT NULL,
            tickets_first BIGINT NOT NULL, sums TEXT NOT NULL)""",
        """CREATE TABLE tickets (
            hash {bytes} PRIMARY KEY, digest {bytes} NOT NULL, expires BIGINT NOT NULL,
            net TEXT NOT NULL) {clustered}""",
        "CREATE INDEX tickets_by_expiry ON tickets (expires)",
        """CREATE TABLE orders (
            hash {bytes} PRIMARY KEY, ticket {bytes} NOT NULL, expires BIGINT NOT NULL,
            sold DOUBLE PRECISION NOT NULL, refunded DOUBLE PRECISION NOT NULL) {clustered}""",
        "CREATE INDEX orders_by_expiry ON orders (expires)",
    ),
    # Without `control_reports` and `sales`, a replica of the earlier release can commit nothing, as above.
    (
        "ALTER TABLE campaigns ADD COLUMN phase INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE campaigns ADD COLUMN learning_phase INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE sheets ADD COLUMN phase INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE sheets ADD COLUMN settings_version BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE sheets ADD COLUMN replaced_at BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE sheets ADD COLUMN kept_until BIGINT NOT NULL DEFAULT 0",
        "UPDATE sheets SET replaced_at = quotes_until, kept_until = reports_until",
        # A row holds from its sheet `version` until the next row's. `began_at` is its phase's.
        """CREATE TABLE settings (
            campaign INTEGER NOT NULL, version BIGINT NOT NULL, phase INTEGER NOT NULL, began_at BIGINT NOT NULL,
            identity TEXT NOT NULL, settings TEXT NOT NULL, PRIMARY KEY (campaign, version))""",
        """INSERT INTO settings
        SELECT id, 0, 1, coalesce((SELECT min(issued_at) FROM history WHERE campaign = id), 0), identity, settings
        FROM campaigns""",
        "ALTER TABLE pending RENAME COLUMN control_reports TO control",
        "ALTER TABLE pending ADD COLUMN phase INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE pending ADD COLUMN day INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE pending ADD COLUMN sold_squares DOUBLE PRECISION",
        "ALTER TABLE pending ADD COLUMN price DOUBLE PRECISION",
        """UPDATE pending SET control = CASE WHEN control > 0 OR EXISTS (
            SELECT 1 FROM sheets s
            WHERE s.campaign = pending.campaign AND s.round = pending.round AND s.arms = pending.arm AND s.control = 1
        ) THEN 1 ELSE 0 END""",
        # Sales move `totals` as they are committed. `visits` has the same keys, and moves when the policy observes.
        """CREATE TABLE totals (
            kind TEXT NOT NULL, campaign INTEGER NOT NULL, phase INTEGER NOT NULL, name TEXT NOT NULL,
            control INTEGER NOT NULL, orders BIGINT NOT NULL, sums TEXT NOT NULL,
            PRIMARY KEY (kind, campaign, phase, name, control))""",
        """CREATE TABLE visits (
            kind TEXT NOT NULL, campaign INTEGER NOT NULL, phase INTEGER NOT NULL, name TEXT NOT NULL,
            control INTEGER NOT NULL, visits BIGINT NOT NULL,
            PRIMARY KEY (kind, campaign, phase, name, control)) {clustered}""",
        "ALTER TABLE tickets RENAME COLUMN net TO state",
        "UPDATE tickets SET expires = expires + 17280000",
        "DROP INDEX orders_by_expiry",
        "ALTER TABLE orders RENAME TO orders_2",
        """CREATE TABLE orders (
            hash {bytes} NOT NULL, ticket {bytes} NOT NULL, expires BIGINT NOT NULL, state TEXT NOT NULL,
            CONSTRAINT orders_by_hash PRIMARY KEY (hash)) {clustered}""",
        format_2.migrate,
        "DROP TABLE orders_2",
        "DROP TABLE sales",
        "CREATE INDEX orders_by_expiry ON orders (expires)",
        "CREATE INDEX orders_by_ticket ON orders (ticket)",
        """CREATE TABLE notes (
            campaign TEXT NOT NULL, code TEXT NOT NULL, detail TEXT NOT NULL, times BIGINT NOT NULL,
            first_at BIGINT NOT NULL, last_at BIGINT NOT NULL, PRIMARY KEY (campaign, code))""",
        "CREATE TABLE payments (hash {bytes} PRIMARY KEY, expires BIGINT NOT NULL, sealed {bytes} NOT NULL)",
        "CREATE INDEX payments_by_expiry ON payments (expires)",
        # The time by which the store prunes starts from its newest sheet, not from the clock of whoever upgrades it.
        "INSERT INTO facts SELECT 'clock', CAST(issued_at AS TEXT) FROM history ORDER BY issued_at DESC LIMIT 1",
    ),
)

_CAMPAIGN = "id, name, revision, mode, sheet_version, renew_at, observed, wanted, safe_price, identity, settings, state"
_IN_EVERY_FORMAT = {
    "facts": "name, value",
    "report_ids": "campaign, id, expires",
    "history": "campaign, version, issued_at, reports, lowest, mean, highest",
    "traffic": "campaign, minute, outcome, reports",
}
_FORMAT_1 = {
    "campaigns": _CAMPAIGN,
    "sheets": "campaign, version, round, arms, slots, reports_until, body",
    "tallies": "campaign, round, arm, reports, sums",
}
_FORMAT_2 = {
    "campaigns": f"{_CAMPAIGN}, revoked_before, first_version, observed_control",
    "sheets": "campaign, version, round, arms, slots, reports_until, control, quotes_until, body",
    "pending": "campaign, round, arm, reports, sums, control_reports, sold, sold_sums",
    "sales": "campaign, orders, tickets, tickets_first, sums",
    "tickets": "hash, digest, expires, net",
    "orders": "hash, ticket, expires, sold, refunded",
}
_FORMAT_3 = {
    "campaigns": f"{_CAMPAIGN}, revoked_before, first_version, phase, learning_phase",
    "sheets": "campaign, version, round, arms, slots, reports_until, control, phase, settings_version, replaced_at, "
    "kept_until, quotes_until, body",
    "settings": "campaign, version, phase, began_at, identity, settings",
    "pending": pending.COLUMNS,
    "totals": "kind, campaign, phase, name, control, orders, sums",
    "visits": "kind, campaign, phase, name, control, visits",
    "tickets": "hash, digest, expires, state",
    "orders": "hash, ticket, expires, state",
    "notes": "campaign, code, detail, times, first_at, last_at",
    "payments": "hash, expires, sealed",
}


def tables(format_: int) -> dict[str, str]:
    """Each table's columns, but for those that the database fills in."""
    return _IN_EVERY_FORMAT | (_FORMAT_1, _FORMAT_2, _FORMAT_3)[format_ - 1]


TABLES = tables(len(MIGRATIONS))


def format_of(database: Database) -> int:
    """0 for an empty database. One from a newer release is refused."""
    with database.session("read") as session:
        return _format(database, session)


def migrate(database: Database, target: int | None = None) -> int:
    """Applies the missing migrations, all or none, once however many replicas start. Returns the format it found."""
    wanted = MIGRATIONS[:target]
    if (found := format_of(database)) == len(wanted):
        return found
    with database.session("exclusive") as session:
        found = _format(database, session)
        for number, statements in enumerate(wanted[found:], found + 1):
            for statement in statements:
                if callable(statement):
                    statement(session)
                else:
                    session.run(statement.format_map(database.types))
            session.run("INSERT INTO veilprice_migrations VALUES (?)", number)
    return found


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
