"""Independent tasks on every core, with one progress bar.

Workers are forked, so a task need not be picklable and the caller's script is not imported again. Where forking is
unsafe (macOS) or missing (Windows), they are threads.
"""

import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Executor, ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from veilprice_aggregator.simulation.demand import SimulationError

T = TypeVar("T")
Tick = Callable[[int], object]

_SOLO_SECONDS = 1.0  # Work that ends sooner is not worth starting workers for.
_SOLO_CUSTOMERS = 1_000_000  # A longer task would keep the other cores waiting.
_worker = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def run_all(task: Callable[[int, Tick], T], sizes: list[int], *, workers: int | None, progress: bool | None) -> list[T]:
    """`task(i, tick)` for each index of `sizes`, in order. A task calls `tick` with the customers that it served."""
    results: list[T] = []
    hidden = None if progress is None else not progress
    with (
        threadpool_limits(1),  # The matrices are small, and idle BLAS threads spin on the other workers' cores.
        tqdm(total=sum(sizes), unit=" customers", unit_scale=True, delay=1, leave=False, disable=hidden) as bar,
    ):
        solo_until = time.monotonic() + _SOLO_SECONDS
        while (done := len(results)) < len(sizes):
            count = min(workers or cores(), len(sizes) - done)
            short = workers is None and sizes[done] < _SOLO_CUSTOMERS and time.monotonic() < solo_until
            if count == 1 or short:
                results.append(task(done, bar.update))
            else:
                results += _in_workers(task, range(done, len(sizes)), count, bar.update)
    return results


def _in_workers(task: Callable[[int, Tick], T], indices: range, count: int, show: Tick) -> list[T]:
    served, stopped = multiprocessing.RawArray("q", len(indices)), multiprocessing.RawValue("b", 0)

    def work(index: int) -> T:
        def tick(customers: int) -> None:
            if stopped.value:
                raise CancelledError
            served[index - indices.start] += customers

        return task(index, tick)

    pool = _pool(count, work)
    try:
        with warnings.catch_warnings():
            # Python warns of locks that other threads may hold. A worker only computes, and takes none of theirs.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            futures = [pool.submit(_work, index) for index in indices]
        shown, waiting = 0, set(futures)
        while waiting:
            finished, waiting = wait(waiting, timeout=0.25, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
            total = sum(served)
            show(total - shown)
            shown = total
        return [future.result() for future in futures]
    except BrokenProcessPool as error:
        raise SimulationError("a worker process died, perhaps for lack of memory; try one worker") from error
    finally:
        stopped.value = 1
        pool.shutdown(cancel_futures=True)


def _pool(count: int, work: Callable[[int], object]) -> Executor:
    if sys.platform == "linux" and not multiprocessing.current_process().daemon:
        return ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _start_process, (work,))
    return ThreadPoolExecutor(count, initializer=setattr, initargs=(_worker, "work", work))


def _start_process(work: Callable[[int], object]) -> None:
    _worker.work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent hears Ctrl-C too, and stops its workers.
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        multiprocessing.connection.wait([parent.sentinel])
        os._exit(1)


def _work(index: int) -> Any:
    return _worker.work(index)
