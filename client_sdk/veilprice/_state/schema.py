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
    (
        # Each aggregator's address, with the last sheet that it served. Format 1's sheet stays in `meta` until then.
        # `meta` also gains 'doubted_until': the end of the last sheet that came dated ahead of this machine's clock.
        "CREATE TABLE addresses (number INTEGER PRIMARY KEY, address TEXT UNIQUE, fetched_at REAL, sheet BLOB)",
        # `origin` is the address that a row's sheet came from; NULL, for format 1's rows, stands for any.
        "ALTER TABLE visits ADD COLUMN origin INTEGER",
        "ALTER TABLE visits ADD COLUMN known_sales INTEGER",
        # A customer has one visit for each aggregator, and `customers.ends_at` finds only the latest.
        "ALTER TABLE visits ADD COLUMN earlier INTEGER",
        "CREATE INDEX earlier_visits ON visits (customer) WHERE earlier",
        "ALTER TABLE outbox ADD COLUMN origin INTEGER",
        "ALTER TABLE outbox ADD COLUMN id BLOB",
        "UPDATE outbox SET id = randomblob(16)",
        # A report that was sealed at its quote is held until this uptime.
        "ALTER TABLE outbox ADD COLUMN held_until REAL",
        "CREATE INDEX held ON outbox (held_until) WHERE held_until IS NOT NULL",
        "CREATE INDEX ready ON outbox (id) WHERE held_until IS NULL",
        # Format 1 counted uptime without sleep.
        "UPDATE customers SET monotonic = monotonic + :slept WHERE :slept > 1",
    ),
    (
        # The price lists of open visits, each stored once. From here on `customers.sheet_valid_until` holds the date of
        # the first spend; earlier rows keep a later date, which can only delay a renewal.
        "CREATE TABLE lists (digest BLOB PRIMARY KEY, list BLOB NOT NULL)",
        "ALTER TABLE visits ADD COLUMN list BLOB",
        # The private price that the customer last drew.
        "ALTER TABLE customers ADD COLUMN last_draw BLOB",
    ),
)
FORMAT = len(MIGRATIONS)
