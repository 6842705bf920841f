"""The state's format. A change adds a migration; a released one is never edited."""

MIGRATIONS = (
    (
        # 'key' (for hashing customers), 'sheet' (the last one) and 'consent' (the choice made for everyone).
        "CREATE TABLE meta (name TEXT PRIMARY KEY, value) WITHOUT ROWID",
        "CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID",
        "INSERT INTO counters VALUES ('queued', 0), ('queued_bytes', 0)",
        # `spent` is a decimal integer too large for SQLite's own. `ends_at` finds the latest visit.
        """CREATE TABLE customers (
            customer BLOB PRIMARY KEY, consent INTEGER, ends_at REAL,
            spent TEXT, time REAL, monotonic REAL, sheet_valid_until INTEGER
        ) WITHOUT ROWID""",
        # Kept in order of their ends, which no purchase changes.
        """CREATE TABLE visits (
            ends_at REAL, customer BLOB, reports INTEGER NOT NULL, visit BLOB NOT NULL, PRIMARY KEY (ends_at, customer)
        ) WITHOUT ROWID""",
        """CREATE TABLE outbox (
            number INTEGER PRIMARY KEY AUTOINCREMENT, customer BLOB NOT NULL, report BLOB NOT NULL
        )""",
        """CREATE TRIGGER queued AFTER INSERT ON outbox BEGIN
            UPDATE counters SET value = value + 1 WHERE name = 'queued';
            UPDATE counters SET value = value + length(new.report) WHERE name = 'queued_bytes';
        END""",
        """CREATE TRIGGER unqueued AFTER DELETE ON outbox BEGIN
            UPDATE counters SET value = value - 1 WHERE name = 'queued';
            UPDATE counters SET value = value - length(old.report) WHERE name = 'queued_bytes';
        END""",
    ),
)
FORMAT = len(MIGRATIONS)
