"""The store in PostgreSQL, which any number of replicas may share."""

import functools
import itertools
import logging
import math
import os
import socket
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from veilprice.protocol.limits import ID_BYTES
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store.database import Access, IdRange, Row, Session, id_lists

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 6
WAIT_SECONDS = 3
GIVE_UP_SECONDS = 30.0
"""For a commit or a short session, which a frozen server or an absent standby would hold for good."""
_SHORT = ("read", "write")
MANY_IDS = 512
_EXCLUSIVE_LOCK = int.from_bytes(b"veilpric")

# The URL may override these. They turn a vanished server into an error, where the default is a long hang.
_DEFAULTS = {
    "application_name": "veilprice",
    "client_encoding": "UTF8",
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
}
# They are set for each transaction: a pooler may give the next one to another session, and a session follows any
# later change to the server's own defaults. The timeouts keep a frozen replica from holding the others up for long.
_TIMEOUTS = "SET LOCAL idle_in_transaction_session_timeout = '60s'; SET LOCAL lock_timeout = '30s'"
_BEGIN_WRITE = f"""BEGIN ISOLATION LEVEL READ COMMITTED; {_TIMEOUTS}; SET LOCAL client_min_messages = warning;
    SELECT set_config('synchronous_commit',
        CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true)"""
_BEGIN = {
    "read": ";",
    "snapshot": f"BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY; {_TIMEOUTS}",
    "write": _BEGIN_WRITE,
    "exclusive": f"{_BEGIN_WRITE}; SELECT pg_advisory_xact_lock({_EXCLUSIVE_LOCK})",
}
"""Each also shows whether an idle connection is still alive."""
_INSERT_IDS = f"""
    INSERT INTO report_ids SELECT campaign, substr(?, at, {ID_BYTES}), expires
    FROM (VALUES {{}}) given(expires, campaign, first, last),
        generate_series(first::integer, last::integer, {ID_BYTES}) at"""
_INSERT_FRESH_IDS = f"""
    WITH fresh AS ({_INSERT_IDS} ON CONFLICT DO NOTHING RETURNING *)
    SELECT expires, campaign, string_agg(id, '') FROM fresh GROUP BY 1, 2"""

_Connection = psycopg.Connection[Row]


class Postgres:
    """It connects to a server that takes writes. With `standby_will_do`, it falls back on any other in the URL."""

    def __init__(self, url: str, *, standby_will_do: bool = False) -> None:
        self.types: Mapping[str, str] = {
            "bytes": "BYTEA",
            "serial": "BIGINT GENERATED ALWAYS AS IDENTITY",
            "clustered": "",
        }
        try:
            given = conninfo_to_dict(url)
        except (psycopg.Error, ValueError):
            given = None  # The parser's own message quotes the URL.
        # An unescaped @ or / in a password moves part of it into another field, which errors then quote.
        if given is None or any("@" in str(given.get(key, "")) for key in ("host", "port", "dbname")):
            raise StoreError("server.store is not a valid PostgreSQL URL; percent-encode any @, / or % in its password")
        hosts, ports = (str(given.get(key, "")).split(",") for key in ("host", "port"))
        servers = [f"{host}:{port}".rstrip(":") for host, port in zip(hosts, itertools.cycle(ports))]
        self.name = f"the PostgreSQL store {','.join(servers)}/{given.get('dbname', '')}".rstrip(" /")
        self._fails_over = len(servers) > 1
        self._warned: set[str] = set()
        self._password = str(given.get("password") or os.environ.get("PGPASSWORD", ""))
        self._options: dict[str, Any] = _DEFAULTS | given | {"target_session_attrs": "read-write"}
        self._standby_will_do = standby_will_do
        self._room = threading.Semaphore(MAX_CONNECTIONS)
        self._lock = threading.Lock()
        self._idle: list[_Connection] = []
        self._deadlines: dict[_Connection, float] = {}
        """Of the connections in use."""
        self._closed = threading.Event()
        with self.session("read"):
            threading.Thread(target=self._enforce_deadlines, name="deadlines", daemon=True).start()

    @contextmanager
    def session(self, access: Access) -> Iterator[Session]:
        with self._borrow(access) as connection:
            yield _Session(connection)
            if access != "read":
                self._deadlines[connection] = time.monotonic() + GIVE_UP_SECONDS
                self._commit(connection)

    def abort(self) -> None:
        self._closed.set()
        self._cut()

    def close(self) -> None:
        self._closed.set()
        self._drop_idle()

    @contextmanager
    def _borrow(self, access: Access) -> Iterator[_Connection]:
        if not self._room.acquire(timeout=WAIT_SECONDS):
            raise StoreError(f"{self.name}: all {MAX_CONNECTIONS} connections stayed busy for {WAIT_SECONDS} s")
        connection = None
        try:
            with self._lock:
                connection = self._idle.pop() if self._idle else None
            if connection is None or not self._resume(connection, access):
                self._begin(connection := self._connect(), access)
            yield connection
            with self._lock:
                del self._deadlines[connection]
                self._idle.append(connection)
        except BaseException as error:
            overdue = False
            if connection:
                with self._lock:
                    overdue = self._deadlines.pop(connection, math.inf) < time.monotonic()
                connection.close()  # Rolls back, whatever state the failure left it in.
            if not isinstance(error, psycopg.Error):
                raise
            self._drop_idle()  # After a restart or a failover, they lead nowhere either.
            text = f"no answer in {GIVE_UP_SECONDS:g} s" if overdue else str(error).partition("\n")[0]
            raise StoreError(
                f"{self.name}: {text.replace(self._password, '***') if self._password else text}"
            ) from None
        finally:
            self._room.release()

    def _resume(self, connection: _Connection, access: Access) -> bool:
        """False if the server, a pooler or a firewall has closed this idle connection. Nothing has been done on it."""
        try:
            self._begin(connection, access)
        except psycopg.Error:
            with self._lock:
                if not connection.broken or self._closed.is_set() or self._deadlines[connection] < time.monotonic():
                    raise
                del self._deadlines[connection]
            connection.close()
            self._drop_idle()
            return False
        return True

    def _begin(self, connection: _Connection, access: Access) -> None:
        with self._lock:
            self._deadlines[connection] = time.monotonic() + (GIVE_UP_SECONDS if access in _SHORT else math.inf)
        if self._closed.is_set():
            raise StoreError(f"{self.name} is closed")
        connection.execute(_BEGIN[access], prepare=False)

    def _connect(self) -> _Connection:
        try:
            connection = psycopg.connect(autocommit=True, **self._options)
        except psycopg.OperationalError:
            if not self._standby_will_do:
                raise
            options: dict[str, Any] = self._options | {"target_session_attrs": "any"}
            connection = psycopg.connect(autocommit=True, **options)
        try:
            # A pooler makes up the process id that it announces. Behind one, prepared statements go missing.
            if connection.execute("SELECT pg_backend_pid()").fetchall() != [(connection.info.backend_pid,)]:
                connection.prepare_threshold = None
            if not self._standby_will_do:
                self._warn_of_risks(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _warn_of_risks(self, connection: _Connection) -> None:
        """These settings are the server's own, so no session can mend them."""
        query = "SELECT current_setting('fsync'), current_setting('synchronous_standby_names')"
        [(fsync, standbys)] = connection.execute(query)
        risks = set()
        if fsync == "off":
            risks.add("PostgreSQL's fsync is off, so a power cut can lose acknowledged reports and sales")
        if self._fails_over and not standbys:
            risks.add("PostgreSQL has no synchronous standby, so a failover can lose acknowledged reports and sales")
        for risk in risks - self._warned:
            log.warning(risk, extra={"store": self.name})
        self._warned = risks

    def _commit(self, connection: _Connection) -> None:
        # When its wait for the standby is cancelled, by us or by an administrator, COMMIT succeeds with a warning.
        sources: list[str | None] = []

        def note(notice: psycopg.errors.Diagnostic) -> None:
            sources.append(notice.source_function)

        connection.add_notice_handler(note)
        connection.commit()
        connection.remove_notice_handler(note)
        if "SyncRepWaitForLSN" in sources:
            raise StoreError(f"{self.name}: the synchronous standby did not confirm a commit; is it running?")

    def _enforce_deadlines(self) -> None:
        while not self._closed.wait(GIVE_UP_SECONDS / 30):
            if min(self._deadlines.copy().values(), default=math.inf) < time.monotonic():
                self._cut()

    def _cut(self) -> None:
        """Ends every session in progress, since they all wait for the same server."""
        with self._lock:
            for connection in self._deadlines:
                # A backend that waits for its standby would outlive the socket, and use up a connection there.
                with suppress(psycopg.Error):
                    connection.cancel_safe(timeout=0.5)
                with suppress(psycopg.Error, OSError), socket.socket(fileno=socket.dup(connection.fileno())) as copy:
                    copy.shutdown(socket.SHUT_RDWR)

    def _drop_idle(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()


@functools.lru_cache(256)
def _numbered(statement: str) -> bytes:
    """With $1, $2 and so on for its question marks."""
    first, *rest = statement.split("?")
    return "".join([first, *(f"${number}{part}" for number, part in enumerate(rest, 1))]).encode()


class _Session:
    def __init__(self, connection: _Connection) -> None:
        self._connection = connection
        self._cursor = psycopg.RawCursor(connection)  # The usual cursor parses a long statement afresh each time.

    def rows(self, statement: str, *parameters: object) -> list[Row]:
        return self._cursor.execute(_numbered(statement), parameters, binary=True).fetchall()

    def run(self, statement: str, *parameters: object) -> int:
        return self._cursor.execute(_numbered(statement), parameters).rowcount

    def stream(self, statement: str, *parameters: object) -> Iterator[list[Row]]:
        with self._connection.cursor("part", binary=True) as cursor:
            cursor.execute(statement.replace("?", "%s"), parameters)
            while rows := cursor.fetchmany(500):
                yield rows

    def insert(self, table: str, columns: str, rows: Sequence[Row]) -> None:
        with self._connection.cursor() as cursor, cursor.copy(f"COPY {table} ({columns}) FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)

    def has_table(self, table: str) -> bool:
        return bool(self.rows("SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = ?", table))

    def lock(self, table: str) -> None:
        self.run("SET LOCAL lock_timeout = '3s'")  # Commits queue behind this wait, which a backup could make long.
        self.run(f"LOCK TABLE {table}")

    def take_turns(self, key: int) -> None:
        self.run("SELECT pg_advisory_xact_lock(?)", key)

    def claim(self, ids: Mapping[IdRange, Sequence[bytes]]) -> dict[IdRange, set[bytes]]:
        parts = list(id_lists(ids))
        if sum(map(len, ids.values())) >= MANY_IDS:  # ON CONFLICT doubles the cost of a row, and repeats are rare.
            self.run("SAVEPOINT ids")
            try:
                for marks, parameters, blob in parts:
                    self.run(_INSERT_IDS.format(marks), blob, *parameters)
                return {}
            except psycopg.errors.UniqueViolation:
                self.run("ROLLBACK TO ids")
        fresh = {
            (expires, campaign): joined
            for marks, parameters, blob in parts
            for expires, campaign, joined in self.rows(_INSERT_FRESH_IDS.format(marks), blob, *parameters)
        }
        return {
            key: set(given).difference(joined[at : at + ID_BYTES] for at in range(0, len(joined), ID_BYTES))
            for key, given in ids.items()
            if len(joined := fresh.get(key, b"")) < ID_BYTES * len(given)
        }
