"""A real PostgreSQL on loopback, from the system's own binaries."""

import copy
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.daemons import spare_port, until

# Popen's own `user=` needs a full fork, which is not safe while gRPC's threads are running.
_AS_NOBODY = """
import os, pwd, sys
user = pwd.getpwnam("nobody")
os.setgroups([]), os.setgid(user.pw_gid), os.setuid(user.pw_uid)
os.execv(sys.argv[1], sys.argv[1:])"""


def _binaries():
    """The folder of the initdb on PATH, or else of the newest that Debian keeps off it. With neither, it skips."""
    debian = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[4]), default=None)
    if (initdb := shutil.which("initdb") or debian) is None:
        pytest.skip("PostgreSQL is not installed")
    return Path(initdb).resolve().parent


class PostgresServer:
    _data, _settings, _initdb_options = "data", (), ()

    def __enter__(self):
        self._binaries = _binaries()
        self.port, self.password = spare_port(), secrets.token_hex(12)
        as_root = os.geteuid() == 0  # PostgreSQL refuses to run as root, and root's own folders may be private.
        self._folder = Path(tempfile.mkdtemp(prefix="veilprice-postgres-", dir="/tmp" if as_root else None))
        self._options = {"cwd": self._folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        (self._folder / "password").write_text(self.password)
        (self._folder / "password").chmod(0o644)  # The folder is private.
        self._prefix = [sys.executable, "-S", "-c", _AS_NOBODY] if as_root else []
        if as_root:
            shutil.chown(self._folder, "nobody")
        options = ["-U", "veilprice", "--pwfile=password", "--auth=password", "--no-sync", "-E", "UTF8", "--no-locale"]
        self._run("initdb", "-D", self._data, *options, *self._initdb_options)
        self.start()
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)

    def start(self):
        options = ["-h", "127.0.0.1", "-p", str(self.port), "-k", "", *self._settings]
        self._process = subprocess.Popen(
            [*self._prefix, self._binaries / "postgres", "-D", self._data, *options], **self._options
        )
        until(self._answers)

    def crash(self):
        """Stops with no checkpoint, so that the next start has to recover from the log."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def restart(self):
        self.crash()
        self.start()

    def execute(self, statement):
        """The rows, if it has any."""
        with psycopg.connect(self.url(), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def url(self, database="postgres"):
        return f"postgresql://veilprice:{self.password}@127.0.0.1:{self.port}/{database}"

    def new_store(self):
        """The URL of an empty schema, which is much quicker to make than a database."""
        name = f"store_{secrets.token_hex(6)}"
        self.execute(f"CREATE SCHEMA {name}")
        return f"{self.url()}?options=-csearch_path%3D{name}"

    def dump(self):
        """The default schema, as SQL that fills whichever schema is current."""
        command = [self._binaries / "pg_dump", "--inserts", "--no-owner", "--no-privileges", self.url()]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
        kept = (line for line in lines if line and not line.startswith(("--", "\\", "SET ", "SELECT pg_catalog.set_c")))
        return "\n".join(kept).replace("public.", "") + "\n"

    @contextmanager
    def pooler(self):
        """The URL of a PgBouncer in transaction mode, which hands its sessions out in turn."""
        if (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")) is None:
            pytest.skip("PgBouncer is not installed")
        port, database = spare_port(), f"pooled_{secrets.token_hex(6)}"
        self.execute(f"CREATE DATABASE {database}")
        (settings := self._folder / "pgbouncer.ini").write_text(
            f"[databases]\n{database} = host=127.0.0.1 port={self.port} user=veilprice password={self.password}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
            "pool_mode = transaction\nserver_round_robin = 1\n"
        )
        settings.chmod(0o644)
        url = f"postgresql://veilprice@127.0.0.1:{port}/{database}"
        with subprocess.Popen([*self._prefix, program, settings], **self._options) as process:
            try:
                until(lambda: _accepts(url))
                yield url
            finally:
                process.kill()

    def _run(self, program, *arguments):
        subprocess.run([*self._prefix, self._binaries / program, *arguments], check=True, **self._options)

    def _answers(self):
        assert self._process.poll() is None, "PostgreSQL did not start"
        return _accepts(self.url())


def _accepts(url):
    try:
        psycopg.connect(url).close()
    except psycopg.OperationalError:
        return False
    return True


class _Member(PostgresServer):
    _initdb_options = ("--wal-segsize=1",)
    _settings = (
        "--synchronous_standby_names=standby",
        "--wal_keep_size=256MB",
        "--wal_retrieve_retry_interval=50ms",
        "--shared_buffers=16MB",
    )

    def twin(self):
        twin = copy.copy(self)
        twin.port, twin._data = spare_port(), "twin"
        return twin

    def follow(self, primary):
        """Starts as a standby, from a fresh copy of the primary."""
        shutil.rmtree(self._folder / self._data, ignore_errors=True)
        source = f"{primary.url()}?application_name=standby"
        self._run("pg_basebackup", "-d", source, "-D", self._data, "-R", "-c", "fast", "--no-slot", "--no-sync")
        self.start()


class Cluster:
    """A primary and its synchronous standby. No commit ends while the standby is away."""

    def __enter__(self):
        with ExitStack() as stack:
            self.primary = stack.enter_context(_Member())
            self.standby = self.primary.twin()
            self.standby.follow(self.primary)
            stack.callback(self.standby.crash)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def new_store(self):
        """A URL that lists the standby first."""
        return self.primary.new_store().replace("@", f"@127.0.0.1:{self.standby.port},")

    @contextmanager
    def standby_away(self):
        self.standby.crash()
        try:
            yield
        finally:
            self.standby.start()

    def promote(self):
        """Loses the primary with all its data, promotes the standby, and gives that a new standby."""
        self.primary.crash()
        self.standby._run("pg_ctl", "promote", "-D", self.standby._data)  # Recovery may cancel a pg_promote() query.
        self.primary, self.standby = self.standby, self.primary
        self.standby.follow(self.primary)

    def waiting_commits(self):
        return [pid for (pid,) in self.primary.execute("SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'")]
