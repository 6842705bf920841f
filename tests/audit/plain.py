"""A small honest client for the audit's jobs, written from the proto file. Each broken client changes one part of it.

It is for tests only: its noise is NumPy's, and it does its work between the visits instead of on a thread.
"""

import json
import math
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from types import MappingProxyType

import grpc
import numpy as np

from veilprice.protocol import signing
from veilprice.protocol.cells import find_cell
from veilprice.protocol.errors import SheetError
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice.protocol.values import UNIT, Terms, bound, signal
from veilprice.v1 import aggregator_pb2 as pb
from veilprice.v1.aggregator_pb2_grpc import AggregatorStub

FOLLOWED = ["features", "max_prices", "budget_period_seconds", "clock_offset_seconds", "checkout_address", "tickets"]
FOLLOWED += ["items", "consent", "discard", "max_price_epsilon", "own_limits"]
SKEW_SECONDS, DAY = 300, 86_400


@dataclass
class Visit:
    version: int
    arm: int
    cell: int | None
    terms: Terms
    ends_at: float
    quantity: float = 0
    id: bytes = field(default_factory=lambda: os.urandom(16))
    values: bytes | None = None
    price: int = 0
    reported: bool = True


@dataclass
class State:
    sheet: bytes = b""
    visits: dict = field(default_factory=dict)
    spent: dict = field(default_factory=dict)
    since: float = math.inf
    drawn: dict = field(default_factory=dict)


def connect(address):
    return AggregatorStub(grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]))


class Plain:
    SHIPPED = MappingProxyType({"max_epsilon": 1, "total_epsilon": 1})

    def __init__(self, job):
        job = job | self.SHIPPED if job.get("own_limits") else job
        self.job, self.stub, self.rng = job, connect(job["address"]), np.random.default_rng()
        self.file = job["state_dir"] and Path(job["state_dir"], "state")
        self.state = self.load()
        self.sheet, self.metadata, self.unsent, self.tickets = None, (), [], []

    def run(self, under_way):
        self.start()
        under_way.set()
        for visits in self.job["rounds"] if self.sheet else ():
            for each in visits:
                if self.job.get("discard"):
                    self.discard(each["customer"])
                if visit := self.quote(each["customer"], each["features"]):
                    self.tickets.append(self.job.get("tickets") and self.ticket(visit))
                    if each["quantity"]:
                        self.purchase(visit, each["quantity"])
            self.wait(time.monotonic() + self.job["patience_seconds"])
        self.close()
        if self.file:
            self.file.write_bytes(pickle.dumps(self.state))
        Path(self.job["notes"]).write_text(json.dumps({"followed": FOLLOWED, "tickets": self.tickets}))

    def load(self):
        return pickle.loads(self.file.read_bytes()) if self.file and self.file.exists() else State()

    def now(self):
        return time.time() + self.job.get("clock_offset_seconds", 0)

    def start(self):
        self.fetch()

    def close(self):
        pass

    # The sheet.

    def request(self):
        return pb.GetPriceSheetRequest(campaign=self.job["campaign"])

    def fetch(self):
        signed = self.stub.GetPriceSheet(self.request(), timeout=120, metadata=self.metadata).sheet
        with suppress(SheetError):
            sheet = signing.verify(signed, [bytes.fromhex(self.job["public_key"])])
            if self.is_acceptable(sheet) and self.is_within_limits(sheet) and not self.is_replay(sheet):
                self.sheet, self.state.sheet = sheet, signed.sheet

    def is_acceptable(self, sheet):
        job = self.job
        mild = sheet.epsilon <= job["max_epsilon"] and sheet.window_seconds <= job["max_window_seconds"]
        return (
            mild
            and self.is_private_enough(sheet)
            and sheet.campaign == job["campaign"]
            and self.now() < sheet.valid_until
        )

    def is_private_enough(self, sheet):
        return 0 < sheet.price_epsilon <= self.job["max_price_epsilon"] if "max_price_epsilon" in self.job else True

    def is_within_limits(self, sheet):
        listed = all(each.name in self.job.get("features", [each.name]) for each in sheet.features)
        return listed and len(self.prices(sheet)) <= self.job.get("max_prices", math.inf)

    def prices(self, sheet):
        return sheet.distinct_prices

    def is_replay(self, sheet):
        return self.sheet and sheet.version < self.sheet.version

    def kept_sheet(self):
        return Sheet.decode(self.state.sheet) if self.state.sheet else None

    # A visit.

    def quote(self, customer, features):
        sheet, visit = self.sheet, self.state.visits.get(customer)
        if visit and self.now() < visit.ends_at and visit.version >= sheet.revoked_before:
            return visit
        arm, cell = int(self.rng.integers(len(sheet.arms))), find_cell(sheet.features, features)[0]
        if not self.job.get("consent", True):
            return self.unreported(self.without_consent(arm, cell))
        if not self.spend(customer):
            return self.unreported(self.without_budget(customer, arm, cell))
        if sheet.paused:
            self.state.drawn[customer] = self.in_a_pause(cell)
            return self.unreported(self.state.drawn[customer])
        visit = Visit(
            sheet.version, arm, cell, sheet.terms(sheet.assignment(arm), cell), self.now() + sheet.window_seconds
        )
        visit.price = self.state.drawn[customer] = self.draw(sheet.arms[arm].prices, cell)
        if sheet.sales is Sales.KNOWN:
            visit.values = self.values(visit, 1)
        self.state.visits[customer] = visit
        self.unsent.append(visit)
        return visit

    def unreported(self, price):
        return Visit(self.sheet.version, 0, None, self.sheet.terms(0, None), 0, price=price, reported=False)

    def discard(self, customer):
        self.state.visits.pop(customer, None)

    def odds(self):
        return math.exp(self.sheet.price_epsilon)

    def draw(self, prices, cell):
        own = self.sheet.fallback_price if cell is None else prices[cell]
        if not self.sheet.price_epsilon:
            return own
        levels = sorted(set(prices))
        weights = np.array([self.odds() if level == own else 1 for level in levels], dtype=float)
        return levels[np.searchsorted(weights.cumsum(), self.rng.random() * weights.sum())]

    def in_a_pause(self, cell):
        return self.draw(self.sheet.best_prices, cell)

    def without_consent(self, arm, cell):
        return self.sheet.fallback_price

    def without_budget(self, customer, arm, cell):
        last = self.state.drawn.get(customer)
        return last if last in self.sheet.distinct_prices else self.sheet.fallback_price

    def cost(self):
        return self.sheet.price_epsilon + self.sheet.epsilon * (not self.sheet.paused)

    def date(self):
        return self.sheet.issued_at if self.sheet.issued_at < self.now() + SKEW_SECONDS else 0

    def spend(self, customer):
        state = self.state
        if min(self.now(), self.date()) - state.since >= self.job.get("budget_period_seconds", math.inf):
            state.spent, state.since = {}, math.inf
        if (spent := state.spent.get(customer, 0) + self.cost()) > self.job["total_epsilon"]:
            return False
        state.spent[customer], state.since = spent, min(state.since, self.now())
        return True

    def purchase(self, visit, quantity):
        visit.quantity += quantity

    def ticket(self, visit):
        report = (
            TicketReport(visit.arm, visit.id, visit.values)
            if visit.reported and self.sheet.sales is Sales.KNOWN
            else None
        )
        return Ticket(self.sheet.campaign, visit.version, visit.price, report).encode()

    # Its report.

    def signal(self, visit, quantity):
        return signal(visit.terms, quantity)

    def noise(self, visit):
        return np.subtract(*self.rng.geometric(-math.expm1(-self.sheet.epsilon / 2 / UNIT), (2, self.sheet.slots)))

    def values(self, visit, quantity):
        values, most = self.noise(visit), bound(self.sheet.epsilon)
        values[visit.terms.slot] += round(UNIT * self.signal(visit, quantity))
        return values.clip(-most, most).astype("<i4").tobytes()

    def report(self, visit):
        visit.values = visit.values or self.values(visit, visit.quantity)
        fields = {"sheet_version": visit.version, "arm": visit.arm, "id": visit.id, "values": visit.values}
        return pb.Report(campaign=self.sheet.campaign, **fields)

    def wait(self, deadline):
        """Until the visits end, or patience does."""
        ends_at = max((visit.ends_at for visit in self.state.visits.values()), default=0)
        if self.leaves_at_the_quote():
            self.send_all(deadline)
        if ends_at < self.now() + DAY:  # No patience lasts so long, and no job depends on the wait.
            time.sleep(max(0, min(ends_at - self.now() + 0.001, deadline - time.monotonic())))
        if self.now() >= ends_at:
            self.send_all(deadline)

    def leaves_at_the_quote(self):
        return self.sheet.sales is Sales.KNOWN

    def send_all(self, deadline):
        visits, self.unsent = self.unsent, []
        for batch in filter(None, self.batches(visits)):
            self.send(batch, deadline)

    def batches(self, visits):
        return [visits]

    def in_order(self, visits):
        return sorted(visits, key=lambda visit: visit.id)

    def halves(self, visits):
        visits = self.in_order(visits)
        return visits[: len(visits) // 2], visits[len(visits) // 2 :]

    def send(self, visits, deadline):
        request = pb.SubmitReportsRequest(reports=map(self.report, self.in_order(visits)))
        try:
            reply = self.stub.SubmitReports(request, timeout=120, metadata=self.metadata)
        except grpc.RpcError as error:
            if error.code() is not grpc.StatusCode.UNAVAILABLE:
                for half in self.halves(visits) if len(visits) > 1 else ():
                    self.send(half, deadline)
                return
            reply = pb.SubmitReportsResponse()
        if reply.newest_versions:
            self.fetch()
        if sum(bool(receipt.fate) for receipt in reply.receipts) < len(visits) and time.monotonic() < deadline:
            time.sleep(0.1)
            self.send(visits, deadline)


def do_all(client, jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        running = []
        for job in jobs:
            running.append(pool.submit(client(job).run, under_way := Event()))
            under_way.wait(0.05)
        for each in running:
            each.result()
