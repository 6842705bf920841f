"""The threads that answer calls. There is one for each call in hand, for as long as the system can spare them."""

import logging
import mmap
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, TypeVar

log = logging.getLogger(__name__)

IDLE_SECONDS = 60
SPARE_BYTES = 128 * 1024 * 1024
"""No thread is started unless this much could still be allocated. A thread's stack counts against a limit on memory,
and gRPC crashes if an allocation fails."""
FIRST_THREADS = 4
"""These start at once and never end, so that calls are answered however little is left later."""

_Result = TypeVar("_Result")


class CallThreads(Executor):
    """Where ThreadPoolExecutor would raise, and so end gRPC's own thread, this lets the call wait for a free thread.

    The listeners bound the number of calls.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._free = FIRST_THREADS
        """Idle threads, less the calls that wait for one."""
        self._warned = False
        for _ in range(FIRST_THREADS):
            self._start(idle_seconds=None)

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        future: Future[_Result] = Future()
        with self._lock:
            self._free -= 1
            short = self._free < 0
        self._calls.put((future, partial(fn, *args, **kwargs)))
        if short:
            self._grow()
        return future

    def _grow(self) -> None:
        try:
            if sys.platform != "win32":
                mmap.mmap(-1, SPARE_BYTES, mmap.MAP_PRIVATE).close()  # Never touched, so it costs no memory.
            self._start(IDLE_SECONDS)
        except (OSError, RuntimeError, MemoryError):
            if not self._warned:
                log.warning("calls are waiting, as the system's limit on memory or threads allows no more threads")
            self._warned = True
        else:
            with self._lock:
                self._free += 1

    def _start(self, idle_seconds: float | None) -> None:
        threading.Thread(target=self._work, args=[idle_seconds], name=self._name, daemon=True).start()

    def _work(self, idle_seconds: float | None) -> None:
        while True:
            try:
                _run(*self._calls.get(timeout=idle_seconds))
            except queue.Empty:
                with self._lock:
                    if self._free > 0:
                        self._free -= 1
                        return
            else:
                with self._lock:
                    self._free += 1


def _run(future: Future[Any], call: Callable[[], Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)
            del future, call  # Or the traceback's cycle would keep the call's message until a collection.
