"""The test aggregator's side of the wire: it serves the sheets that it is given, and remembers what it is sent."""

import math
import threading
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import grpc
import numpy as np

from veilprice.protocol import signing
from veilprice.protocol.errors import PriceError
from veilprice.protocol.limits import MAX_MESSAGE_BYTES, MAX_ORDER_LENGTH
from veilprice.protocol.price_list import to_decimal
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.protocol.values import UNIT
from veilprice.testing._clock import Clock
from veilprice.v1 import aggregator_pb2 as pb
from veilprice.v1.aggregator_pb2_grpc import AggregatorServicer


@dataclass(frozen=True)
class Report:
    """A report as an aggregator sees it. `values` is z_t, noise and all."""

    campaign: str
    sheet_version: int
    arm: int
    id: bytes
    values: tuple[float, ...]


@dataclass(frozen=True)
class Sale:
    """An order as it counts: `quantity` is net of refunds, and within what its ticket had left."""

    campaign: str
    order: str
    price: Decimal
    quantity: float


@dataclass
class _Order:
    report_id: bytes
    price: Decimal
    quantity_max: float
    sold: float = 0.0
    refunded: float = 0.0


class Service(AggregatorServicer):
    def __init__(self, clock: Clock, sales_token: str) -> None:
        self.online = True
        self.sheets: dict[str, list[pb.SignedSheet]] = {}
        self.reports: dict[bytes, Report] = {}
        self.lock = threading.Lock()
        self._orders: dict[tuple[str, str], _Order] = {}
        self._clock = clock
        self._sales_token = sales_token

    def sales(self) -> list[Sale]:
        counted: defaultdict[bytes, float] = defaultdict(float)
        sales = []
        with self.lock:
            for (campaign, name), order in self._orders.items():
                net = min(order.sold - order.refunded, order.quantity_max - counted[order.report_id])
                if net > 0:
                    counted[order.report_id] += net
                    sales.append(Sale(campaign, name, order.price, net))
        return sales

    def GetPriceSheet(self, request: pb.GetPriceSheetRequest, context: Any) -> pb.GetPriceSheetResponse:
        sheets = self._published(request.campaign, context)
        if request.version > len(sheets):
            context.abort(grpc.StatusCode.NOT_FOUND, f"campaign {request.campaign!r} has no sheet {request.version}")
        signed = sheets[request.version - 1]
        return pb.GetPriceSheetResponse(sheet=None if request.known_digest == signing.digest(signed) else signed)

    def ListPriceSheets(self, request: pb.ListPriceSheetsRequest, context: Any) -> pb.ListPriceSheetsResponse:
        sheets = self._published(request.campaign, context)
        reply, size = pb.ListPriceSheetsResponse(), 0
        for signed in reversed(sheets[request.after_version : (request.before_version or len(sheets) + 1) - 1]):
            size += signed.ByteSize()
            if reply.sheets and size > MAX_MESSAGE_BYTES // 2:
                reply.more = True
                break
            reply.sheets.append(signed)
        return reply

    def SubmitReports(self, request: pb.SubmitReportsRequest, context: Any) -> pb.SubmitReportsResponse:
        self._answer(context)
        reply = pb.SubmitReportsResponse(newest_versions={name: len(s) for name, s in self.sheets.items()})
        with self.lock:
            for report in request.reports:
                reply.receipts.add(fate=self._count(report))
        return reply

    def VerifyTicket(self, request: pb.VerifyTicketRequest, context: Any) -> Any:
        context.abort(grpc.StatusCode.UNIMPLEMENTED, "a Python checkout verifies tickets from the sheets")

    def RecordSale(self, request: pb.RecordSaleRequest, context: Any) -> pb.RecordSaleResponse:
        self._answer(context)
        if ("authorization", f"Bearer {self._sales_token}") not in map(tuple, context.invocation_metadata()):
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "the sales token is missing or wrong")
        try:
            with self.lock:
                return pb.RecordSaleResponse(receipt=self._record(request))
        except PriceError as error:
            return pb.RecordSaleResponse(receipt=pb.Receipt(fate=pb.FATE_INVALID, reason=str(error)))

    def _record(self, request: pb.RecordSaleRequest) -> pb.Receipt:
        ticket, sheets = Ticket.decode(request.ticket, request.campaign), self.sheets.get(request.campaign, [])
        if ticket.sheet_version > len(sheets):
            return pb.Receipt(fate=pb.FATE_EXPIRED, reason="the ticket's sheet is not known")
        sheet = Sheet.decode(sheets[ticket.sheet_version - 1].sheet)
        ticket.check(sheet)
        report, refunded = ticket.as_report(), math.inf if request.refunded_all else request.refunded
        if report is None or not 1 <= len(request.order) <= MAX_ORDER_LENGTH or not request.WhichOneof("event"):
            return pb.Receipt(fate=pb.FATE_INVALID, reason="a sale needs a ticket with a report, an order and an event")
        if self._clock.time() >= sheet.reports_until:
            return pb.Receipt(fate=pb.FATE_EXPIRED, reason="the ticket is too old")
        self._count(report)
        new = _Order(report.id, to_decimal(ticket.price, sheet.price_decimals), sheet.quantity_max)
        order = self._orders.setdefault((request.campaign, request.order), new)
        news = request.sold > order.sold or refunded > order.refunded
        order.sold, order.refunded = max(order.sold, request.sold), max(order.refunded, refunded)
        return pb.Receipt(fate=pb.FATE_COUNTED if news else pb.FATE_DUPLICATE)

    def _count(self, report: pb.Report) -> "pb.Fate.ValueType":
        if report.id in self.reports:
            return pb.FATE_DUPLICATE
        values = tuple((np.frombuffer(report.values, "<i4") / UNIT).tolist())
        self.reports[report.id] = Report(report.campaign, report.sheet_version, report.arm, report.id, values)
        return pb.FATE_COUNTED

    def _published(self, campaign: str, context: Any) -> list[pb.SignedSheet]:
        self._answer(context)
        if not (sheets := self.sheets.get(campaign, [])):
            context.abort(grpc.StatusCode.NOT_FOUND, f"no such sheet; call publish(campaign={campaign!r})")
        return sheets

    def _answer(self, context: Any) -> None:
        if not self.online:
            context.abort(grpc.StatusCode.UNAVAILABLE, "the test has taken the aggregator offline")
