"""A daemon in a process of its own, on loopback, with a store that is thrown away."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.settings import Settings, load_settings

_SERVER = '[server]\nlisten = "127.0.0.1:0"\nstore = "veilprice.db"\n'


@dataclass(frozen=True)
class LocalDaemon:
    address: str
    settings: Settings


@contextmanager
def local_daemon(campaigns: str) -> Iterator[LocalDaemon]:
    """Serves these `[campaigns]` tables, given as TOML."""
    with tempfile.TemporaryDirectory(prefix="veilprice-") as folder:
        path, log = Path(folder, "veilprice.toml"), Path(folder, "daemon.log")
        path.write_text(_SERVER + campaigns, encoding="utf-8")
        settings = load_settings(path)
        command = [sys.executable, "-m", "veilprice_aggregator", "serve", str(path)]
        environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}  # The customers need the other cores.
        with (
            log.open("wb") as errors,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True, env=environment) as process,
        ):
            try:
                assert process.stdout is not None
                if not (line := process.stdout.readline()).startswith("listening on "):
                    raise AggregatorError(f"the daemon did not start: {log.read_text(errors='replace').strip()}")
                yield LocalDaemon(line.split()[-1], settings)
            finally:
                process.terminate()
