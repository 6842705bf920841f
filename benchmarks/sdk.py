"""A quote against an empty gRPC call, its cost with a million customers on record, and the time to import the SDK.

Every quote is a new simulated customer's, which is the costliest kind.
"""

import compileall
import itertools
import multiprocessing
import os
import sqlite3
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import veilprice
from benchmarks.baseline import empty_call, seconds_each, show
from veilprice_aggregator.demo.local_daemon import local_daemon

CAMPAIGN = """
[campaigns.plan]
policy = "lppq"
epsilon = 1.0
expected_customers = 62500
price = { min = 5, max = 50 }
features = { distance = { min = 0, max = 40, bins = 8 }, device = { values = ["phone", "desktop"] } }
"""
DEPENDENCIES = "numpy, grpc, google.protobuf.descriptor_pool, cryptography.hazmat.primitives.asymmetric.ed25519"
IMPORTS = """
from time import perf_counter
start = perf_counter()
import {}
middle = perf_counter()
{}
print((perf_counter() - start) / (middle - start))
"""
QUOTES, ROUNDS = 3000, 9
"""A round is long enough to include one of SQLite's checkpoints, which a median of short ones would hide."""

_customers = itertools.count()


def quoting(address: str, folder: Path | None) -> Callable[[], object]:
    client = veilprice.Client(address, campaign="plan", max_epsilon=1, state_dir=folder, insecure=True)
    client.flush()

    def quote() -> None:
        assert client.quote({"distance": 7, "device": "phone"}, customer=f"{os.getpid()} {next(_customers)}").reported

    return quote


def with_customers(address: str, folder: Path, customers: int) -> Path:
    """A folder in which so many customers have spent their budget. All but the first are copies under other keys."""
    with veilprice.Client(address, campaign="plan", max_epsilon=1, state_dir=folder, insecure=True) as client:
        client.quote({"distance": 7, "device": "phone"}, customer="first")
        client.flush()
    with closing(sqlite3.connect(next(folder.glob("*.sqlite")))) as connection, connection:
        connection.execute("PRAGMA cache_size = -200000")
        _, *record = connection.execute("SELECT * FROM customers").fetchone()
        copies = ((os.urandom(16), *record) for _ in range(customers - 1))
        connection.executemany(f"INSERT INTO customers VALUES (?{', ?' * len(record)})", copies)
    return folder


def peak_megabytes(address: str, folder: Path) -> float:
    quote = quoting(address, folder)
    for _ in range(QUOTES * ROUNDS):
        quote()
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def quotes(address: str, scratch: Path) -> None:
    folders = [with_customers(address, scratch / str(n), n) for n in (1000, 1_000_000)]
    os.sync()  # Or the disk would still be busy with the set-up.
    with empty_call() as call:
        calls = call, quoting(address, None), *(quoting(address, folder) for folder in folders)
        empty, memory, few, many = seconds_each(*calls, count=QUOTES, rounds=ROUNDS)
    print(f"µs: empty call {empty * 1e6:.0f}, memory {memory * 1e6:.0f}, folder {few * 1e6:.0f}, full {many * 1e6:.0f}")
    show("a quote in memory, in empty calls", memory / empty, at_most=0.15)
    show("a quote with a state folder, in empty calls", few / empty, at_most=0.3)
    show("a quote with a million customers on record, over one with a thousand", many / few, at_most=1.5)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = (pool.apply(peak_megabytes, (address, folder)) for folder in folders)
    show(f"peak memory with a million ({large:.0f} MB) over a thousand", large / small, at_most=1.1)


def importing() -> None:
    """The package loads each class when it is first named, so the second figure is what an app pays in all."""

    def ratio_of(statement: str) -> float:
        """The time for the dependencies and the statement, over that for the dependencies alone."""
        code = IMPORTS.format(DEPENDENCIES, statement)
        return float(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout)

    # As an install does, and did for the dependencies. A checkout may have no bytecode.
    compileall.compile_dir(Path(veilprice.__file__).parent, quiet=1)
    for statement in ("import veilprice", "from veilprice import Client"):
        ratio = statistics.median(ratio_of(statement) for _ in range(31))
        show(f"{statement}, over the four dependencies", ratio, at_most=1.15)


if __name__ == "__main__":
    importing()
    with tempfile.TemporaryDirectory() as folder, local_daemon(CAMPAIGN) as daemon:
        quotes(daemon.address, Path(folder))
