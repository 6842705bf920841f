"""Puts the daemon together, and runs it from start through reloads to its drain."""

import asyncio
import logging
import math
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import grpc
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from veilprice._core.limits import MAX_MESSAGE_BYTES
from veilprice_aggregator.daemon import campaigns, keys, logs, service
from veilprice_aggregator.daemon.access import Access
from veilprice_aggregator.daemon.committer import Committer
from veilprice_aggregator.daemon.intake import Intake, Verdict
from veilprice_aggregator.daemon.keeper import POLL_SECONDS, Keeper
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.daemon.upkeep import Upkeep
from veilprice_aggregator.daemon.web import StatusServer
from veilprice_aggregator.errors import AggregatorError, SettingsError
from veilprice_aggregator.settings import Settings, load_settings
from veilprice_aggregator.store import Store, open_store

log = logging.getLogger(__name__)

REPLY_SECONDS = 3.0
"""After the last commit, how long replies get to reach their callers."""
IDLE_SECONDS = 300


@dataclass(frozen=True)
class Setup:
    """A settings file, with the secrets that it names read and checked."""

    settings: Settings
    access: Access
    certificate: keys.Certificate | None

    @classmethod
    def read(cls, path: Path) -> "Setup":
        settings = load_settings(path)
        try:
            settings.server.store_location()
            keys.signing_keys(settings.server, None)
            return cls(settings, Access(settings.server), keys.certificate(settings.server))
        except SettingsError as error:
            raise SettingsError(f"{path}: {error}") from None

    def fixed(self) -> dict[str, object]:
        """What only a restart can change."""
        server = self.settings.server
        return {
            "listen": server.listen,
            "status_listen": server.status_listen,
            "store": server.store_location(),
            "tls (on or off)": server.tls is None,
            "limits.connections": server.limits.connections,
            "limits.calls": server.limits.calls,
        }


def serve(path: Path, ready: Callable[[str], None]) -> None:
    """Runs until SIGTERM or SIGINT. `ready` gets the address once calls are answered."""
    setup = Setup.read(path)
    logs.start()
    logs.set_level(setup.settings.server.log_level)
    with open_store(setup.settings.server.store_location()) as store:
        asyncio.run(_Daemon(path, setup, store).run(ready))


class _Daemon:
    def __init__(self, path: Path, setup: Setup, store: Store) -> None:
        self._path, self._setup, self._store = path, setup, store
        self._fixed = setup.fixed()
        self._metrics = metrics = Metrics()
        self._keeper = Keeper(store, metrics)
        self._committer = Committer(Intake(store), metrics, self._committed)
        self._service = service.Service(setup.access, self._committer, self._keeper, metrics)
        self._upkeep = Upkeep(store, metrics)
        self._health = health.aio.HealthServicer()
        self._new_certificate: keys.Certificate | None = None
        self._stop, self._reload = asyncio.Event(), asyncio.Event()
        metrics.queue_bytes.set_function(lambda: self._committer.queued_bytes)
        metrics.sheet_ends = lambda: {n: s.valid_until for n, s in self._keeper.newest.items() if not s.retired}

    async def run(self, ready: Callable[[str], None]) -> None:
        self._catch_signals()
        # Both ports first: a second daemon, started by mistake, must stop before it changes any campaign.
        server, address = self._bind()
        with StatusServer(self._setup.settings.server.status_listen, self._store, self._metrics) as web:
            await self._apply(self._setup)
            await self._report_health()
            await server.start()
            async with asyncio.TaskGroup() as group:
                chores = (self._keeper.run, self._upkeep.keep_saving_traffic, self._upkeep.keep_pruning)
                tasks = [group.create_task(chore()) for chore in (*chores, self._keep_reloading, self._watch_health)]
                ready(address)
                public_keys = [keys.public_hex(key) for key in self._keeper.keys]
                log.info("serving", extra={"listen": address, "status_page": web.url, "public_keys": public_keys})
                await self._stop.wait()
                await self._drain(server)
                for task in tasks:
                    task.cancel()
        await self._upkeep.save_traffic()
        log.info("stopped")

    async def _drain(self, server: grpc.aio.Server) -> None:
        log.info("draining")
        self._service.draining = True
        await self._health.enter_graceful_shutdown()
        await self._committer.drain()
        await server.stop(REPLY_SECONDS)

    def _catch_signals(self) -> None:
        loop = asyncio.get_running_loop()
        for name, event in (("SIGTERM", self._stop), ("SIGINT", self._stop), ("SIGHUP", self._reload)):
            if number := getattr(signal, name, None):
                signal.signal(number, partial(lambda event, *_: loop.call_soon_threadsafe(event.set), event))

    def _bind(self) -> tuple[grpc.aio.Server, str]:
        settings = self._setup.settings.server
        options = {
            "grpc.so_reuseport": 0,  # Or a second daemon would silently take half the calls.
            "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
            "grpc.max_allowed_incoming_connections": settings.limits.connections,
            "grpc.max_connection_idle_ms": IDLE_SECONDS * 1000,
            "grpc.server_handshake_timeout_ms": 20_000,
            "grpc.enable_channelz": 0,  # It would keep peers' addresses.
        }
        server = grpc.aio.server(
            handlers=[self._service.handler()],
            options=list(options.items()),
            maximum_concurrent_rpcs=settings.limits.calls,
        )
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflection.enable_server_reflection([service.NAME, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        try:
            if (certificate := self._setup.certificate) is None:
                port = server.add_insecure_port(settings.listen)
            else:
                credentials = grpc.dynamic_ssl_server_credentials(_tls(certificate), self._next_certificate)  # type: ignore[arg-type]
                port = server.add_secure_port(settings.listen, credentials)
        except RuntimeError:
            raise AggregatorError(
                f"cannot listen on {settings.listen}: the port is in use, perhaps by another daemon, "
                "or the address is not this machine's. Stop the other program, or change server.listen"
            ) from None
        return server, f"{settings.listen.rpartition(':')[0]}:{port}"

    def _next_certificate(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks before each handshake; None keeps the certificate in use."""
        certificate, self._new_certificate = self._new_certificate, None
        return None if certificate is None else _tls(certificate)

    def _committed(self, verdict: Verdict) -> None:
        self._metrics.reports.update(verdict.traffic)
        self._keeper.reports_arrived()

    async def _apply(self, setup: Setup) -> None:
        signers = await asyncio.to_thread(self._enrol, setup.settings)
        await self._keeper.serve(frozenset(setup.settings.campaigns), signers)
        if setup.certificate != self._setup.certificate:
            self._new_certificate = setup.certificate
        self._setup, self._service.access = setup, setup.access
        logs.set_level(setup.settings.server.log_level)
        expiry = setup.certificate.expires.timestamp() if setup.certificate else math.inf
        self._metrics.certificate_expiry.set(expiry)
        if expiry < time.time():
            log.warning("the TLS certificate has expired, so clients will refuse it")

    def _enrol(self, settings: Settings) -> list[Ed25519PrivateKey]:
        campaigns.check(self._store, settings.campaigns.values())
        signers = keys.signing_keys(settings.server, self._store, make=True)
        for campaign in settings.campaigns.values():
            campaigns.enrol(self._store, campaign, time.time())
        for name, head in self._store.heads().items():
            if name not in settings.campaigns and head.mode == "running":
                text = "not in the settings, so its sheet is not served; clients keep theirs until it ends"
                log.warning(text, extra={"campaign": name})
        return signers

    async def _keep_reloading(self) -> None:
        while await self._reload.wait():
            self._reload.clear()
            try:
                setup = await asyncio.to_thread(Setup.read, self._path)
                if changed := [key for key, value in setup.fixed().items() if value != self._fixed[key]]:
                    raise SettingsError(f"a change of server.{changed[0]} needs a restart; nothing was reloaded")
                await self._apply(setup)
                log.info("reloaded", extra={"campaigns": len(setup.settings.campaigns)})
            except Exception as error:  # The settings in use stay.
                self._metrics.failed("reload", error, trace=not isinstance(error, AggregatorError))

    async def _watch_health(self) -> None:
        reported = True
        while True:
            await asyncio.sleep(POLL_SECONDS)
            if self._keeper.store_answers != reported:
                reported = not reported
                await self._report_health()

    async def _report_health(self) -> None:
        """The whole server ("") stays healthy without its store, since it can still serve sheets."""
        states = health_pb2.HealthCheckResponse
        await self._health.set(service.NAME, states.SERVING if self._keeper.store_answers else states.NOT_SERVING)


def _tls(certificate: keys.Certificate) -> grpc.ServerCertificateConfiguration:
    return grpc.ssl_server_certificate_configuration([(certificate.key, certificate.chain)])
