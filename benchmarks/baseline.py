"""What the benchmarks share: timing, an empty gRPC call on loopback, and a ratio printed beside its target.

Run a benchmark from the checkout's root, as `.venv/bin/python -m benchmarks.NAME`.
"""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc

EMPTY_METHOD = "/baseline.Empty/Call"


def seconds_each(*calls: Callable[[], object], count: int, rounds: int = 9) -> list[float]:
    """Each call's median time. The calls take turns, so that a change in the machine's load hits them alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, taken in zip(calls, times, strict=True):
            start = time.perf_counter()
            for _ in range(count):
                call()
            taken.append((time.perf_counter() - start) / count)
    return [statistics.median(taken) for taken in times]


@contextmanager
def empty_server() -> Iterator[str]:
    """The address of another process that answers EMPTY_METHOD with nothing."""
    command = [sys.executable, __file__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        yield process.stdout.readline().strip()


@contextmanager
def empty_call() -> Iterator[Callable[[], object]]:
    """A function that makes one empty call on a warm connection."""
    with empty_server() as address, grpc.insecure_channel(address) as channel:
        call = channel.unary_unary(EMPTY_METHOD)
        call(b"", wait_for_ready=True, timeout=30)
        yield lambda: call(b"")


def show(what: str, ratio: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
    met = (at_least is None or ratio >= at_least) and (at_most is None or ratio <= at_most)
    limits = [f"{word} {limit:g}" for word, limit in (("at least", at_least), ("at most", at_most)) if limit]
    verdict = f"  (target {' and '.join(limits)}: {'met' if met else 'MISSED'})" if limits else ""
    print(f"{what}: {ratio:.2f}{verdict}", flush=True)


def _serve_until_input_closes() -> None:
    handlers = {"Call": grpc.unary_unary_rpc_method_handler(lambda request, context: b"")}
    server = grpc.server(ThreadPoolExecutor(16), [grpc.method_handlers_generic_handler("baseline.Empty", handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(f"127.0.0.1:{port}", flush=True)
    sys.stdin.read()
    server.stop(0)


if __name__ == "__main__":
    _serve_until_input_closes()
