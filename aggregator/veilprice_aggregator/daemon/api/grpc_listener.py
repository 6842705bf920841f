"""The service over gRPC, with the standard health and reflection services."""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2
from grpc_reflection.v1alpha import reflection, reflection_pb2

from veilprice.protocol.limits import MAX_MESSAGE_BYTES
from veilprice_aggregator.daemon.api.refusals import Cause, RefusedError
from veilprice_aggregator.daemon.api.service import METHODS, NAME, SHEET_METHODS, Service
from veilprice_aggregator.daemon.api.threads import CallThreads
from veilprice_aggregator.daemon.api.waiting import Waits
from veilprice_aggregator.daemon.keys import Certificate
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.settings.server import Limits

IDLE_SECONDS = 300
MAX_ARRIVING, ARRIVAL_SECONDS = 256, 30
"""Calls whose message has yet to come. Each holds a thread, but none of `limits.calls`."""
MAX_STREAMS = 128
"""Health watches and reflection, which last as long as their callers like."""
CALLS_PER_CONNECTION = 128
GZIP_BYTES = 16 * 1024
"""gRPC compresses a reply anew for each call, so only large ones are worth it."""

_Context = grpc.ServicerContext
_Health = health_pb2.HealthCheckResponse


class GrpcListener:
    """Binds its port when made, and answers from `start` on."""

    def __init__(self, listen: str, limits: Limits, certificate: Certificate | None) -> None:
        self._new_certificate = certificate
        self._arriving: Waits[_Context] = Waits(MAX_ARRIVING, ARRIVAL_SECONDS, lambda call: call.cancel())
        self._streams: Waits[_Context] = Waits(MAX_STREAMS, math.inf, lambda call: call.cancel())
        self._health = {"": _Health.SERVING, NAME: _Health.NOT_SERVING}
        self._health_changed = threading.Condition()
        options = {
            "grpc.so_reuseport": 0,  # Or a second daemon would silently take half the calls.
            "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
            "grpc.max_allowed_incoming_connections": limits.connections,
            "grpc.max_concurrent_streams": max(CALLS_PER_CONNECTION, limits.calls // 4),
            "grpc.max_connection_idle_ms": IDLE_SECONDS * 1000,
            "grpc.server_handshake_timeout_ms": 20_000,
            "grpc.enable_channelz": 0,  # It would keep peers' addresses.
        }
        # A thread for each call in hand, as grpc.aio spends half as much again on every call. Some are left over
        # when every limit is reached, so that a newcomer can still displace a slow caller or be told the limit.
        threads = limits.calls + MAX_STREAMS + 2 * MAX_ARRIVING
        self._server = grpc.server(
            CallThreads("call"),  # type: ignore[arg-type]
            options=list(options.items()),
            maximum_concurrent_rpcs=threads,
        )
        try:
            if (tls := self._next_certificate()) is None:
                port = self._server.add_insecure_port(listen)
            else:
                credentials = grpc.dynamic_ssl_server_credentials(tls, self._next_certificate)  # type: ignore[arg-type]
                port = self._server.add_secure_port(listen, credentials)
        except RuntimeError:
            raise AggregatorError(
                f"cannot listen on {listen}: the port is in use, perhaps by another daemon, "
                "or the address is not this machine's. Stop the other program, or change server.listen"
            ) from None
        self.address = f"{listen.rpartition(':')[0]}:{port}"

    def start(self, service: Service) -> None:
        self._server.add_generic_rpc_handlers(self._handlers(service))
        self._server.start()

    def stop(self, seconds: float) -> None:
        """Waits this long, at most, for the calls in hand."""
        stopped = self._server.stop(seconds)
        self._streams.drop_all()
        stopped.wait()

    def use_certificate(self, certificate: Certificate) -> None:
        self._new_certificate = certificate

    def drop_slow_callers(self) -> None:
        self._arriving.drop_overdue()

    def set_health(self, *, process: bool, service: bool) -> None:
        states = {name: _Health.SERVING if up else _Health.NOT_SERVING for name, up in (("", process), (NAME, service))}
        if states != self._health:
            self._health = states
            self._wake_watchers()

    def _next_certificate(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks before each handshake; None keeps the certificate in use."""
        new, self._new_certificate = self._new_certificate, None
        return None if new is None else grpc.ssl_server_certificate_configuration([(new.key, new.chain)])

    def _handlers(self, service: Service) -> list[grpc.GenericRpcHandler]:
        # On the wire a unary call is a stream of one message. Taking it as such lets us time its arrival, where
        # gRPC would wait for good. The library's health service is not used for that reason, and because it sends
        # to watchers under a lock, which one that never reads would keep.
        one, many = grpc.stream_unary_rpc_method_handler, grpc.stream_stream_rpc_method_handler
        reflect = reflection.ReflectionServicer([NAME, health.SERVICE_NAME, reflection.SERVICE_NAME])
        health_codec = health_pb2.HealthCheckRequest.FromString, _Health.SerializeToString
        services: dict[str, dict[str, Any]] = {
            NAME: {name: one(self._method(service, name)) for name in METHODS},
            health.SERVICE_NAME: {
                "Check": one(self._check_health, *health_codec),
                "Watch": many(self._stream(self._watch_health), *health_codec),
            },
            reflection.SERVICE_NAME: {
                "ServerReflectionInfo": many(
                    self._stream(reflect.ServerReflectionInfo),
                    reflection_pb2.ServerReflectionRequest.FromString,
                    reflection_pb2.ServerReflectionResponse.SerializeToString,
                )
            },
        }
        return [grpc.method_handlers_generic_handler(name, methods) for name, methods in services.items()]

    def _method(self, service: Service, name: str) -> Callable[[Iterator[bytes], _Context], bytes]:
        def call(messages: Iterator[bytes], context: _Context) -> bytes:
            try:
                authorization = dict(context.invocation_metadata() or ()).get("authorization", "")
                allowance = service.admit(name, str(authorization))
                reply = service.answer(name, self._receive(messages, context), allowance)
                if len(reply) >= GZIP_BYTES and name in SHEET_METHODS:
                    context.set_compression(grpc.Compression.Gzip)
                return reply
            except RefusedError as refusal:
                service.refused(name, refusal.cause)
                if refusal.retry_after_ms:
                    context.set_trailing_metadata((("retry-after-ms", str(refusal.retry_after_ms)),))
                context.abort(refusal.cause.code, str(refusal))
            except grpc.RpcError:  # It was dropped, or its caller gave up, before the message came.
                service.refused(name, Cause.TOO_SLOW)
                raise

        return call

    def _receive(self, messages: Iterator[Any], context: _Context) -> Any:
        self._arriving.start(context)
        try:
            if (message := next(messages, None)) is None:
                context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the call has no message")
            return message
        finally:
            self._arriving.end(context)

    def _stream(self, replies: Callable[[Any, _Context], Iterator[Any]]) -> Callable[[Any, _Context], Iterator[Any]]:
        def call(messages: Iterator[Any], context: _Context) -> Iterator[Any]:
            self._streams.start(context)
            try:
                yield from replies(messages, context)
            finally:
                self._streams.end(context)

        return call

    def _check_health(self, messages: Iterator[Any], context: _Context) -> Any:
        if (state := self._health.get(self._receive(messages, context).service)) is None:
            context.abort(grpc.StatusCode.NOT_FOUND, f'ask for the health of "" or "{NAME}"')
        return _Health(status=state)

    def _watch_health(self, messages: Iterator[Any], context: _Context) -> Iterator[Any]:
        name, sent = self._receive(messages, context).service, None
        context.add_callback(self._wake_watchers)
        while True:
            with self._health_changed:
                while (state := self._health.get(name, _Health.SERVICE_UNKNOWN)) == sent:
                    if not context.is_active():
                        return
                    self._health_changed.wait()
            yield _Health(status=(sent := state))

    def _wake_watchers(self) -> None:
        with self._health_changed:
            self._health_changed.notify_all()
