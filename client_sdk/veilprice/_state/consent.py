"""Consent. A customer's own choice outranks the choice made for everyone, which outranks the client's default.

Each function is a change to run inside a transaction. A customer of None is everyone. No change refunds a budget,
unless it is asked to.
"""

from veilprice._state.database import Connection, count, write_meta

_CHOOSE = """
    INSERT INTO customers (customer, consent) VALUES (?, ?)
    ON CONFLICT (customer) DO UPDATE SET consent = excluded.consent
"""


def give(connection: Connection, key: bytes | None) -> None:
    if key is None:
        write_meta(connection, "consent", 1)
    else:
        connection.execute(_CHOOSE, (key, 1))


def withdraw(connection: Connection, key: bytes | None) -> None:
    if key is None:
        write_meta(connection, "consent", 0)
        connection.execute("UPDATE customers SET consent = NULL WHERE consent = 1")
        _drop(connection, "withdrawn", "1")
    else:
        connection.execute(_CHOOSE, (key, 0))
        _drop(connection, "withdrawn", "customer = ?", key)


def start_without(connection: Connection) -> None:
    """Drops what an earlier run queued, but for customers who gave consent themselves."""
    connection.execute("DELETE FROM meta WHERE name = 'consent' AND value = 1")
    own_choice = "SELECT consent FROM customers AS own WHERE own.customer = dropped.customer"
    _drop(connection, "withdrawn", f"({own_choice}) IS NOT 1")


def forget(connection: Connection, key: bytes, keep_budget: bool) -> None:
    _drop(connection, "forgotten", "customer = ?", key)
    # A refusal is kept with the budget, or forgetting a customer would start reporting on them.
    connection.execute("UPDATE customers SET ends_at = NULL, consent = nullif(consent, 1) WHERE customer = ?", (key,))
    connection.execute(
        "DELETE FROM customers WHERE customer = ? AND (? OR (spent IS NULL AND consent IS NULL))",
        (key, not keep_budget),
    )


def _drop(connection: Connection, reason: str, condition: str, *values: bytes) -> None:
    erase = f"UPDATE customers AS dropped SET last_draw = NULL WHERE last_draw NOT NULL AND {condition}"
    connection.execute(erase, values)
    dropped = connection.execute(f"DELETE FROM visits AS dropped WHERE reports AND {condition}", values).rowcount
    dropped += connection.execute(f"DELETE FROM outbox AS dropped WHERE {condition}", values).rowcount
    connection.execute(f"DELETE FROM visits AS dropped WHERE {condition}", values)
    count(connection, f"dropped:{reason}", dropped)
