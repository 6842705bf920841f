"""How commands reach the daemon: `reload` to hear its verdict, and `status` to ask whether it can commit.

They meet at one of Linux's abstract sockets, named for the settings file. That needs no writable folder, and leaves
nothing behind after a crash. Anyone on the machine can reach such a socket, so each side checks the other's user.
"""

import hashlib
import json
import logging
import os
import select
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from veilprice_aggregator.daemon.process import Process
from veilprice_aggregator.errors import AggregatorError

log = logging.getLogger(__name__)

START_SECONDS = 3
"""How long the command looks for a daemon, which may have only just been started."""
VERDICT_SECONDS = 60


def listen(settings: Path, process: Process) -> None:
    """Passes each request to `process`, for as long as it lives."""
    if sys.platform != "linux":
        return
    try:
        listeners = {
            answer: [socket.create_server(name, family=socket.AF_UNIX) for name in _names(settings, question)]
            for question, answer in (("reload", _reloaded), ("trouble", _trouble))
        }
    except OSError as error:
        text = "`veilprice reload` cannot reach this daemon, perhaps as another has the same settings file; use SIGHUP"
        log.warning(text, extra={"error": error.strerror})
    else:
        for answer, sockets in listeners.items():  # A thread for each, since a reload may wait for the store.
            threading.Thread(target=_serve, args=[sockets, answer, process], name="control", daemon=True).start()


def trouble(settings: Path) -> str | None:
    """Why the daemon that serves this file cannot commit. None if it can, or if none on this machine will say."""
    for name in _names(settings, "trouble") if sys.platform == "linux" else ():
        with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as daemon:
            daemon.settimeout(1)
            daemon.connect(name)
            if os.geteuid() in (0, _peer_user(daemon)):
                return str(json.loads(daemon.recv(65_536))["trouble"]) or None
    return None


def reload(settings: Path) -> str:
    """What the daemon that serves this file has reloaded. If it refused, raises its reason."""
    if sys.platform != "linux":
        raise AggregatorError("this command needs Linux; send the daemon SIGHUP, and read its verdict in its log")
    with _connect(settings) as daemon:
        if os.geteuid() not in (0, user := _peer_user(daemon)):
            raise AggregatorError(f"the daemon for {settings} runs as user {user}; run this as that user")
        daemon.settimeout(VERDICT_SECONDS)
        try:
            verdict = json.load(daemon.makefile("rb"))
        except TimeoutError:
            text = f"the daemon gave no verdict in {VERDICT_SECONDS} seconds; its store may be stuck. Watch its log"
            raise AggregatorError(text) from None
        except (OSError, ValueError):
            raise AggregatorError("the daemon stopped before it gave a verdict") from None
    if "error" in verdict:
        raise AggregatorError(f"the daemon refused: {verdict['error']}")
    return str(verdict["reloaded"])


def _names(settings: Path, question: str) -> list[bytes]:
    """Both as given and with links followed, since a link may be pointed elsewhere while the daemon runs."""
    paths = dict.fromkeys([settings.absolute(), Path(os.path.realpath(settings))])
    return [f"\0veilprice-{question}-1-{hashlib.sha256(os.fsencode(path)).hexdigest()}".encode() for path in paths]


def _peer_user(connection: socket.socket) -> int:
    credentials = struct.Struct("iII")
    return int(credentials.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, credentials.size))[1])


def _connect(settings: Path) -> socket.socket:
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        for name in _names(settings, "reload"):
            connection = socket.socket(socket.AF_UNIX)
            connection.settimeout(START_SECONDS)
            if connection.connect_ex(name) == 0:
                return connection
            connection.close()
        time.sleep(0.1)
    raise AggregatorError(f"no daemon on this machine is serving {settings}; `veilprice serve` starts one")


def _serve(listeners: list[socket.socket], answer: Callable[[Process], dict[str, str]], process: Process) -> None:
    while True:
        listener = select.select(listeners, [], [])[0][0]
        with suppress(OSError), listener.accept()[0] as command:
            if _peer_user(command) in (0, os.geteuid()):
                command.sendall(json.dumps(answer(process)).encode())


def _reloaded(process: Process) -> dict[str, str]:
    verdict: Future[str] = Future()
    process.reloads.put(verdict)
    return {"error": str(error)} if (error := verdict.exception()) else {"reloaded": verdict.result()}


def _trouble(process: Process) -> dict[str, str]:
    return {"trouble": (process.trouble or "")[:1000]}
