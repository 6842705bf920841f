"""Puts the daemon together, and runs it from start through reloads to its drain."""

import gc
import logging
import math
import os
import queue
import threading
import time
import zlib
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.daemon import control, keys, logs
from veilprice_aggregator.daemon.api.grpc_listener import GrpcListener
from veilprice_aggregator.daemon.api.service import Service
from veilprice_aggregator.daemon.intake.committer import Committer
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.daemon.maintenance import Maintenance
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.daemon.process import Process, room_for_connections
from veilprice_aggregator.daemon.publisher import Publisher
from veilprice_aggregator.daemon.setup import Setup
from veilprice_aggregator.daemon.status.http_server import StatusServer
from veilprice_aggregator.daemon.status.watch import Watch
from veilprice_aggregator.errors import AggregatorError, SettingsError
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.messages import shortened
from veilprice_aggregator.settings.reader import missing_sales_token
from veilprice_aggregator.settings.server import Limits
from veilprice_aggregator.store import Store, open_store

if TYPE_CHECKING:
    from veilprice_aggregator.daemon.api.web_listener import WebListener

log = logging.getLogger(__name__)

WATCH_SECONDS = 0.1
DRAIN_SECONDS = 5.0
"""How long the store gets to finish its work, once the daemon is told to stop."""
REPLY_SECONDS = 2.0
"""After the last commit, how long replies get to reach their callers."""
COMMIT_SHARE = 0.75
"""The share of `limits.calls` that may wait for a commit, so that sheets are served while the store stalls."""
_STATUS_PORTS = range(61_000, 65_536)
"""Above those that Linux hands out."""


def serve(path: Path, process: Process, say: Callable[[str], None]) -> None:
    """Runs until `process` is told to stop. `say` gets the addresses once calls are answered."""
    setup = Setup.read(path)
    server = setup.settings.server
    logs.start()
    logs.set_level(server.log_level)
    limits = _within_open_files(server.limits, listeners=2 if server.web else 1)
    # The ports come first: a second daemon, started by mistake, must stop before it makes or upgrades a store.
    grpc, web = GrpcListener(server.listen, limits, setup.certificate), None
    if server.web:
        from veilprice_aggregator.daemon.api.web_listener import WebListener  # aiohttp is slow to import.

        web = WebListener(server.web.listen, limits, setup.web_tls)
    control.listen(path, process)
    with open_store(server.store_location()) as store:
        if store.made:
            text = "made a new, empty store; if you expected an existing one, stop and check server.store"
            log.warning(text, extra={"store": store.database.name})
        _Daemon(path, setup, store, process, grpc, web).run(say)
    log.info("stopped")


def _within_open_files(limits: Limits, listeners: int) -> Limits:
    connections = room_for_connections(listeners * limits.connections) // listeners
    if connections < limits.connections:
        log.info("lowered server.limits.connections to fit the limit on open files", extra={"connections": connections})
    return limits.model_copy(update={"connections": connections})


class _Daemon:
    def __init__(
        self, path: Path, setup: Setup, store: Store, process: Process, grpc: GrpcListener, web: "WebListener | None"
    ) -> None:
        self._path, self._setup, self._store, self._process = path, setup, store, process
        self._grpc, self._web = grpc, web
        self._fixed = setup.fixed()
        self._metrics = metrics = Metrics()
        self._publisher = Publisher(store, metrics)
        self._warnings = Watch(store, metrics)
        self._intake = Intake(store)
        calls = setup.settings.server.limits.calls
        max_waiting = math.ceil(COMMIT_SHARE * calls)
        self._committer = Committer(self._intake, metrics, self._publisher.reports_arrived, max_waiting)
        self._service = Service(store, setup.access, self._committer, self._publisher, metrics, calls)
        metrics.queue_bytes.set_function(lambda: self._committer.queued_bytes)
        metrics.can_commit.set_function(lambda: self._process.trouble is None)
        metrics.sheet_ends = lambda: {n: s.valid_until for n, s in self._publisher.newest.items() if not s.retired}

    def run(self, say: Callable[[str], None]) -> None:
        maintenance, stop = Maintenance(self._store, self._metrics), threading.Event()
        chores = [self._publisher.run, self._keep_reloading, self._service.notes.keep_saving]
        chores += [maintenance.keep_saving_traffic, maintenance.keep_pruning, self._warnings.run]
        status_listen = self._setup.settings.server.status_listen
        with (
            _status_server(self._path, status_listen, self._store, self._metrics, self._warnings) as status,
            ThreadPoolExecutor(len(chores) + 2, "chore") as threads,
        ):
            self._apply(self._setup)
            gc.freeze()  # Or each full collection would hold up every call, to walk the libraries' objects.
            workers = [writer := threads.submit(self._committer.run)]
            try:
                workers += [threads.submit(chore, stop) for chore in chores]
                self._report_health()
                self._grpc.start(self._service)
                if self._web:
                    workers.append(threads.submit(self._web.run, self._service))
                self._announce(status.url, say)
                self._watch(workers)
            finally:
                self._drain(writer, workers, stop)

    def _announce(self, status_page: str, say: Callable[[str], None]) -> None:
        address, web, store = self._grpc.address, self._web and self._web.url, self._store.database.name
        details = {"listen": address, "status_page": status_page, "store": store} | ({"web": web} if web else {})
        log.info("serving", extra=details | {"public_keys": [keys.public_hex(key) for key in self._publisher.keys]})
        lines = [f"listening on {address}", *([f"web listener on {web}"] if web else [])]
        lines += [
            f"status page on {status_page}",
            f"{'made a new' if self._store.made else 'using the'} store: {store}",
        ]
        say("\n".join(lines))

    def _watch(self, workers: Collection[Future[None]]) -> None:
        """Until told to stop. A worker's crash stops the daemon too, where it would otherwise limp on."""
        while not self._process.stopping.wait(WATCH_SECONDS):
            self._report_health()
            self._grpc.drop_slow_callers()
            for worker in workers:
                if worker.done():
                    worker.result()

    def _report_health(self) -> None:
        """The process ("") stays healthy without its store, since it can still serve sheets."""
        trouble = self._committer.trouble()
        if trouble and not self._process.trouble:
            log.error("cannot commit", extra={"error": trouble})
        elif self._process.trouble and not trouble:
            log.info("can commit again")
        self._process.trouble = self._warnings.trouble = trouble
        self._grpc.set_health(process=True, service=self._publisher.store_answers and not trouble)

    def _drain(self, writer: Future[None], workers: Collection[Future[None]], stop: threading.Event) -> None:
        self._process.stop()
        deadline = time.monotonic() + DRAIN_SECONDS
        self._committer.drain()
        self._grpc.set_health(process=False, service=False)
        log.info("draining")
        self._finish([writer], deadline)
        stop.set()
        if self._web:
            self._web.stop(REPLY_SECONDS)
        self._grpc.stop(REPLY_SECONDS)
        self._finish(workers, deadline)

    def _finish(self, workers: Collection[Future[None]], deadline: float) -> None:
        if wait(workers, max(WATCH_SECONDS, deadline - time.monotonic())).not_done:
            log.warning("giving up on the store; callers will send again what was not acknowledged")
            self._committer.abandon()

    def _keep_reloading(self, stop: threading.Event) -> None:
        """On a thread of its own, since it may wait for the store."""
        while not stop.is_set():
            try:
                verdict = self._process.reloads.get(timeout=WATCH_SECONDS)
            except queue.Empty:
                continue
            try:
                verdict.set_result(self._reload())
            except Exception as error:  # The settings in use stay.
                self._metrics.reload_ok.set(False)
                self._metrics.failed("reload", error, trace=not isinstance(error, AggregatorError))
                verdict.set_exception(error)

    def _reload(self) -> str:
        setup = Setup.read(self._path)
        if changed := [key for key, value in setup.fixed().items() if value != self._fixed[key]]:
            raise SettingsError(f"a change of server.{changed[0]} needs a restart; nothing was reloaded")
        if refused := self._apply(setup):
            outcome = "These campaigns go on as they were. The rest of the file was reloaded."
            raise SettingsError("\n".join([*shortened(list(refused.values())), outcome]))
        count = len(setup.settings.campaigns)
        log.info("reloaded", extra={"campaigns": count})
        return f"the daemon reloaded {self._path}, with {count:,} campaign{'s' * (count != 1)}"

    def _apply(self, setup: Setup) -> dict[str, str]:
        """Returns why some campaigns were refused. Whatever can fail comes before any change to who may call."""
        signers = keys.signing_keys(setup.settings.server, self._store, make=True)
        running, refused = self._enrol(setup)
        self._intake.prepare()
        self._publisher.serve(frozenset(running), signers)
        self._warnings.serve(running)
        if setup.certificate and setup.certificate != self._setup.certificate:
            self._grpc.use_certificate(setup.certificate)
        if self._web:
            self._web.tls = setup.web_tls
        self._setup, self._service.access = setup, setup.access
        logs.set_level(setup.settings.server.log_level)
        self._metrics.reload_ok.set(not refused)
        for warning in setup.warnings():
            log.warning(warning)
        expiry = setup.certificate.expires.timestamp() if setup.certificate else math.inf
        self._metrics.certificate_expiry.set(expiry)
        if expiry < time.time():
            log.warning("the TLS certificate has expired, so clients will refuse it")
        return refused

    def _enrol(self, setup: Setup) -> tuple[dict[str, Campaign], dict[str, str]]:
        """The campaigns to serve, as they run, and why some could not take their settings."""
        listed, store = setup.settings.campaigns, self._store
        refused = lifecycle.enrol_all(store, listed, setup.unread, time.time())
        loaded = filter(None, map(store.load, {**listed, **refused}))
        running = {record.name: settings_of(record) for record, _ in loaded}
        if not running:
            raise SettingsError("\n".join(shortened(list(refused.values()))))
        for name in refused.keys() & running.keys():
            # Going on as it was would refuse all its sales, so this is a mistake in [server].
            if problem := missing_sales_token(running[name], setup.settings.server):
                raise SettingsError(problem)
        return running, refused


def _status_server(path: Path, address: str, *arguments: Any) -> StatusServer:
    """For port 0 it prefers one that depends on the settings file, so that a bookmark outlasts a restart."""
    host, _, port = address.rpartition(":")
    if not int(port):
        usual = _STATUS_PORTS[zlib.crc32(os.fsencode(path.absolute())) % len(_STATUS_PORTS)]
        with suppress(AggregatorError):
            return StatusServer(f"{host}:{usual}", *arguments)
    return StatusServer(address, *arguments)
