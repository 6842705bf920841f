"""The listener for browsers: the service over Connect, on an event loop of its own."""

import asyncio
import asyncio.sslproto
import socket
import ssl

from veilprice_aggregator.daemon.api.connect import Connect
from veilprice_aggregator.daemon.api.service import Service
from veilprice_aggregator.daemon.api.web_connections import Connections, log_failure
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.settings.server import Limits, split_address

SWEEP_SECONDS = 0.1
TLS_BUFFER_BYTES = 17 * 1024
"""One TLS record. asyncio would keep 256 KiB for every connection, idle or not."""


class WebListener:
    """Binds its port when made. `run` serves on the calling thread until `stop`."""

    def __init__(self, listen: str, limits: Limits, tls: ssl.SSLContext | None) -> None:
        self.tls, self._limits = tls, limits
        self._grace: float | None = None
        host, port = split_address(listen)
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._socket = socket.create_server((host, port), family=family, backlog=1024, dualstack_ipv6=host == "::")
        except OSError as error:
            raise AggregatorError(f"cannot listen on {listen}: {error.strerror}. Change server.web.listen") from None
        self._socket.setblocking(False)
        self.url = f"http{'s' * bool(tls)}://{listen.rpartition(':')[0]}:{self._socket.getsockname()[1]}"

    def run(self, service: Service) -> None:
        asyncio.sslproto.SSLProtocol.max_size = TLS_BUFFER_BYTES
        with self._socket:
            asyncio.run(self._serve(Connect(service, self._limits.calls)))

    def stop(self, seconds: float) -> None:
        """Gives the calls in hand this long."""
        self._grace = seconds

    async def _serve(self, connect: Connect) -> None:
        # asyncio's own handler logs the peer's address.
        asyncio.get_running_loop().set_exception_handler(lambda _, context: log_failure(context.get("exception")))
        connections = Connections(connect, self._limits.connections)
        accepting = asyncio.create_task(self._accept(connections))
        while self._grace is None:
            await asyncio.sleep(SWEEP_SECONDS)
            connections.drop_overdue()
            if accepting.done():
                accepting.result()
        accepting.cancel()
        await connections.close(self._grace)

    async def _accept(self, connections: Connections) -> None:
        while True:
            try:
                accepted, _ = await asyncio.get_running_loop().sock_accept(self._socket)
                accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            except OSError:  # Out of file descriptors, most likely.
                await asyncio.sleep(0.001 if connections.make_room() else SWEEP_SECONDS)
            else:
                connections.add(accepted, self.tls)
                await asyncio.sleep(0)  # Accepting need never wait, and would then keep the loop to itself.
