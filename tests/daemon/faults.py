"""Faults to put a daemon through, and a crowd that checks afterwards that each report counted once."""

import random
import resource
import sqlite3
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import grpc
import numpy as np

from tests.daemon.support import COUNTED, DUPLICATE
from tests.daemons import report, until
from veilprice._core import noise
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator import load_settings
from veilprice_aggregator.policies.state import unpack
from veilprice_aggregator.store import open_existing

SUBMIT = "/veilprice.v1.Aggregator/SubmitReports"


@contextmanager
def full_disk(daemon, size=16_384):
    """The kernel fails the daemon's writes past `size` bytes of any file. A real full disk would need a mount."""
    before = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, before)


@contextmanager
def stalled_store(daemon):
    """Holds SQLite's write lock, so that the daemon's commits wait."""
    with closing(sqlite3.connect(daemon.path.with_name("veilprice.db"), timeout=60)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


class Relay(grpc.GenericRpcHandler):
    """Passes calls on to a daemon, and loses its next `to_lose` replies to SubmitReports."""

    def __init__(self, daemon):
        self.to_lose, self.batches, self._channel = 0, [], daemon.channel
        self._server = grpc.server(ThreadPoolExecutor(2), [self])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop(0).wait()

    def service(self, details):
        def relay(request, context):
            try:
                reply = self._channel.unary_unary(details.method)(request, timeout=60)
            except grpc.RpcError as error:
                context.abort(error.code(), error.details())
            if details.method == SUBMIT:
                self.batches.append(request)
                if self.to_lose:
                    self.to_lose -= 1
                    context.abort(grpc.StatusCode.UNAVAILABLE, "the reply was lost")
            return reply

        return grpc.unary_unary_rpc_method_handler(relay)


class Crowd:
    """Threads that send batches to any of some stubs, each until it is acknowledged.

    The campaign must be LPPQ's and never move a price, so that its state is the plain sum of what was counted.
    """

    def __init__(self, sheet, stubs, senders=3, most=2_000_000):
        self.acknowledged, self.failures, self.fates = [], 0, Counter()
        self._sheet, self._stubs, self._most = sheet, stubs, most
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._sums = np.zeros(len(sheet.arms), np.int64)
        self._threads = [threading.Thread(target=self._run, daemon=True) for _ in range(senders)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, failure, *_):
        self._stop.set()
        if failure:
            self._stubs = []
        for thread in self._threads:
            thread.join()

    def wait_for_progress(self, reports=60):
        target = len(self.acknowledged) + reports
        until(lambda: len(self.acknowledged) >= target, 120)

    def wait_for_failure(self):
        before = self.failures
        until(lambda: self.failures > before)

    def send(self, *first_stubs):
        """One batch: to `first_stubs` in turn, and then to any, until it is acknowledged."""
        drawn = [(random.randrange(len(self._sums)), random.randint(1, 1000)) for _ in range(random.randint(1, 20))]
        request = pb.SubmitReportsRequest(reports=[report(self._sheet, value, arm=arm) for arm, value in drawn])
        first = list(first_stubs)
        while stubs := self._stubs:
            try:
                reply = (first.pop(0) if first else random.choice(stubs)).SubmitReports(request, timeout=60)
            except grpc.RpcError:
                with self._lock:
                    self.failures += 1
                time.sleep(0.1)
                continue
            with self._lock:
                self.fates.update(receipt.fate for receipt in reply.receipts)
                self.acknowledged += [each.id for each in request.reports]
                for arm, value in drawn:
                    self._sums[arm] += value
            return

    def _run(self):
        while not self._stop.is_set() and len(self.acknowledged) < self._most:
            self.send()

    def audit(self, daemon):
        """How many acknowledged reports were lost and doubled, and how many of the policy's sums are wrong."""
        assert self.fates.keys() <= {COUNTED, DUPLICATE} and self.acknowledged
        name = self._sheet.campaign
        with open_existing(load_settings(daemon.path).server.store_location()) as store:
            until(lambda: not store.heads()[name].pending)
            record = store.load(name)[0]
            with store.database.session("read") as session:
                stored = {row[0] for row in session.rows("SELECT id FROM report_ids")}
        sums = unpack(record.state, "lppq", 1)["sums"] * noise.UNIT
        sent = len(self.acknowledged)
        return {
            "lost": max(len(set(self.acknowledged) - stored), sent - record.observed),
            "doubled": max(record.observed - sent, 0),
            "wrong sums": int((sums != self._sums[:, None]).sum()),
        }


NONE = {"lost": 0, "doubled": 0, "wrong sums": 0}
