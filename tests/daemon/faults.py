"""Faults to put a daemon through, and a crowd that checks afterwards that each report and sale counted once."""

import random
import resource
import sqlite3
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import grpc
import numpy as np

from tests.daemon.support import COUNTED, DUPLICATE, campaign, known_campaign
from tests.daemons import SALES_TOKEN, bearer, report, ticket, until
from tests.store.ledger import Ledger, figures
from tests.store.support import sale
from veilprice.protocol.values import UNIT
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator import load_settings
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.campaigns.updates import policy_after
from veilprice_aggregator.policies.state import unpack
from veilprice_aggregator.store import open_existing

SUBMIT = "/veilprice.v1.Aggregator/SubmitReports"
RECORD = "/veilprice.v1.Aggregator/RecordSale"
CAMPAIGNS = campaign(), known_campaign("shop", control_percent=10, value_days=30)
"""What a Crowd needs. The first never moves a price, so that its state is the plain sum of what was counted."""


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
    """Passes calls on to a daemon, and loses its next `to_lose` replies to reports or sales."""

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
            token = [each for each in context.invocation_metadata() if each.key == "authorization"]
            try:
                reply = self._channel.unary_unary(details.method)(request, timeout=60, metadata=token)
            except grpc.RpcError as error:
                context.abort(error.code(), error.details())
            if details.method in (SUBMIT, RECORD):
                self.batches.append(request)
                if self.to_lose:
                    self.to_lose -= 1
                    context.abort(grpc.StatusCode.UNAVAILABLE, "the reply was lost")
            return reply

        return grpc.unary_unary_rpc_method_handler(relay)


class Crowd:
    """Threads that send reports, sales and refunds to any of some daemons, each until it is acknowledged."""

    def __init__(self, *daemons, senders=3, most=2_000_000):
        self.acknowledged, self.failures, self.fates = [], 0, Counter()
        self._sheet, self._shop = daemons[0].sheet(), daemons[0].sheet("shop")
        self.ledger = Ledger(self._shop, load_settings(daemons[0].path).campaigns["shop"])
        self._stubs, self._most = [daemon.stub for daemon in daemons], most
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._sums = np.zeros(len(self._sheet.arms), np.int64)
        self._tickets = deque(maxlen=20)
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

    def send_reports(self, *first_stubs):
        drawn = [(random.randrange(len(self._sums)), random.randint(1, 1000)) for _ in range(random.randint(1, 20))]
        request = pb.SubmitReportsRequest(reports=[report(self._sheet, value, arm=arm) for arm, value in drawn])
        if reply := self._call(lambda stub: stub.SubmitReports(request, timeout=60), first_stubs):
            with self._lock:
                self.fates.update(receipt.fate for receipt in reply.receipts)
                self.acknowledged += [each.id for each in request.reports]
                for arm, value in drawn:
                    self._sums[arm] += value

    def send_sale(self, *first_stubs):
        """A new ticket's sale, or another order or a refund of a recent one, which other threads may be using."""
        bought = ticket(self._shop, random.randint(-999, 999), random.randrange(len(self._shop.arms) + 1))
        amount = {"amount": f"{random.randrange(3000) / 100:.2f}", "currency": "USD"}
        paid = {"paid_at": self._shop.issued_at + random.choice([0, 20, 40]) * 86_400}
        event = {"sold": 1, "paid_at": self._shop.issued_at} | random.choice([{}, amount])
        if self._tickets and random.random() < 0.6:
            bought, refund = random.choice(self._tickets), {"refund": random.choice(["re_1", "re_2"])}
            sales = [paid | {"sold": 2.5}, paid | amount | {"sold": 1}]
            refunds = [{"refunded": 0.25}, {"refunded_all": True}, refund | amount, refund | {"cancel_refund": True}]
            event = random.choice(sales + refunds)
        else:
            self._tickets.append(bought)
        request = sale(bought, f"{bought.report.id.hex()}/{random.randrange(2)}", **event)
        if reply := self._call(lambda stub: stub.RecordSale(request, 60, bearer(SALES_TOKEN)), first_stubs):
            with self._lock:
                self.fates[reply.receipt.fate] += 1
                self.ledger.record(bought, request)

    def _call(self, call, first_stubs):
        """To `first_stubs` in turn, and then to any, until it is acknowledged."""
        first = list(first_stubs)
        while stubs := self._stubs:
            try:
                return call(first.pop(0) if first else random.choice(stubs))
            except grpc.RpcError:
                with self._lock:
                    self.failures += 1
                time.sleep(0.1)
        return None

    def _run(self):
        while not self._stop.is_set() and len(self.acknowledged) < self._most:
            random.choice([self.send_reports, self.send_sale])()

    def audit(self, daemon):
        """How many acknowledged reports were lost and doubled, and how many sums, orders and totals are wrong."""
        assert self.fates.keys() <= {COUNTED, DUPLICATE} and self.acknowledged and self.ledger.orders
        with open_existing(load_settings(daemon.path).server.store_location()) as store:
            record, pending = store.load(self._sheet.campaign)
            totals = figures(store, "shop")
            with store.database.session("read") as session:
                stored = {row[0] for row in session.rows("SELECT id FROM report_ids")}
                [(orders,)] = session.rows("SELECT count(*) FROM orders")
        sums = unpack(policy_after(settings_of(record), record, pending).dump(), "lppq", 2)["sums"] * UNIT
        sent, counted = len(self.acknowledged), record.observed + pending.reports
        wanted = self.ledger.figures()
        # The crowd's renewals are dated ahead, so their days depend on when they arrived.
        undated = [key for key in totals | wanted if isinstance(key[0], str)]
        return {
            "lost": max(len(set(self.acknowledged) - stored), sent - counted),
            "doubled": max(counted - sent, 0),
            "wrong sums": int((sums != self._sums[:, None]).sum()),
            "wrong orders": abs(orders - len(self.ledger.orders)),
            "wrong sales totals": sum(totals.get(key) != wanted.get(key) for key in undated),
        }


NONE = {"lost": 0, "doubled": 0, "wrong sums": 0, "wrong orders": 0, "wrong sales totals": 0}
