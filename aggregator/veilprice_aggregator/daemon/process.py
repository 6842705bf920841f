"""Signals, the deadline for stopping, and open files. It imports little, so that it is in place before the rest."""

import logging
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Self

log = logging.getLogger(__name__)

STOP_SECONDS = 9.0
"""Just short of the ten that `docker stop` allows."""
SPARE_FILES = 256
"""For the store, the status page and reloads, which callers' connections must never leave without."""


class Process:
    """Within its `with` block, no signal is fatal or lost: each waits for `run`."""

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self.reloads: queue.SimpleQueue[Future[str]] = queue.SimpleQueue()
        """Each request is answered with what was reloaded, or with the error."""
        self.trouble: str | None = None
        """Why the daemon cannot commit, for commands to ask."""
        self._crash: BaseException | None = None
        self._signals: queue.SimpleQueue[int | None] = queue.SimpleQueue()  # A handler may interrupt any other lock.

    def __enter__(self) -> Self:
        numbers = (getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name))
        self._handlers = {number: signal.signal(number, lambda n, _: self._signals.put(n)) for number in numbers}
        self._excepthook, threading.excepthook = threading.excepthook, self._thread_died
        # Started now, since the reason for a stop may be that no more threads can be.
        threading.Thread(target=self._enforce_deadline, name="deadline", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self.stopping.is_set():
            threading.excepthook = self._excepthook
            for number, handler in self._handlers.items():
                signal.signal(number, handler)

    def run(self, work: Callable[[], None]) -> None:
        """Does `work` on another thread, since only the main one sees signals, and none while a store holds it up."""
        outcome: Future[None] = Future()

        def attempt() -> None:
            try:
                work()
            except BaseException as error:
                outcome.set_exception(error)
            else:
                outcome.set_result(None)
            self._signals.put(None)

        threading.Thread(target=attempt, name="daemon", daemon=True).start()
        while not outcome.done():
            try:  # A signal that another thread received does not end a wait.
                number = self._signals.get(timeout=0.25)
            except queue.Empty:
                continue
            if number in (signal.SIGTERM, signal.SIGINT):
                self.stop()
            elif number is not None:
                self.reloads.put(Future())
        outcome.result()
        if self._crash:
            raise SystemExit(1)

    def stop(self) -> None:
        """Asks the work to end. The process ends in STOP_SECONDS even if it does not."""
        self.stopping.set()

    def _thread_died(self, death: "threading.ExceptHookArgs") -> None:
        """A library's thread, such as gRPC's, would otherwise leave a process that lives and never answers."""
        self._crash = death.exc_value
        log.error("a thread has died, so the daemon is stopping", exc_info=death.exc_value)
        self.stop()

    def _enforce_deadline(self) -> None:
        self.stopping.wait()
        time.sleep(STOP_SECONDS)
        _exit_now()


def room_for_connections(wanted: int) -> int:
    """How many of them can be open at once, after raising the limit on open files as far as is needed and allowed."""
    if sys.platform == "win32":
        return wanted
    import resource

    needed = wanted + SPARE_FILES
    _, hard = limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    files, most = (needed if limit == resource.RLIM_INFINITY else min(needed, limit) for limit in limits)
    if files < most:
        with suppress(ValueError, OSError):  # macOS has a lower ceiling than it admits to.
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
            files = most
    return min(wanted, max(files - SPARE_FILES, files // 2))


def _exit_now() -> None:
    # On a thread, since a log that nobody reads may be the very thing that is stuck.
    text = f"still busy {STOP_SECONDS:g} seconds after being told to stop, so exiting; nothing acknowledged is lost"
    with suppress(RuntimeError, MemoryError):
        (last_words := threading.Thread(target=log.error, args=[text], daemon=True)).start()
        last_words.join(0.5)
    os._exit(1)
