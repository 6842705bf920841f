"""The test aggregator's side of the wire: it serves the sheets that it is given, and remembers what it is sent."""

import math
import threading
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import grpc
import numpy as np

from veilprice._errors import ArgumentError
from veilprice.protocol import signing
from veilprice.protocol.errors import PriceError
from veilprice.protocol.limits import MAX_MESSAGE_BYTES, MAX_ORDER_LENGTH
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.protocol.values import UNIT
from veilprice.testing._clock import Clock
from veilprice.testing._orders import Order, Sale, net_sales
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


class Service(AggregatorServicer):
    def __init__(self, clock: Clock, sales_token: str) -> None:
        self.online = True
        self.sheets: dict[str, list[pb.SignedSheet]] = {}
        self.rates: dict[str, dict[str, Decimal]] = {}
        self.reports: dict[bytes, Report] = {}
        self.lock = threading.Lock()
        self._orders: dict[tuple[str, str], Order] = {}
        self._clock = clock
        self._sales_token = sales_token

    def sales(self) -> list[Sale]:
        with self.lock:
            return net_sales(self._orders.values())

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

    def VerifyTicket(self, request: pb.VerifyTicketRequest, context: Any) -> pb.VerifyTicketResponse:
        self._check_token(context)
        newest = Sheet.decode(self._published(request.campaign, context)[-1].sheet)
        if newest.sales is Sales.HIDDEN:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, "VerifyTicket would give a hidden sale away")
        try:
            ticket, sheet = self._read(request.campaign, request.ticket)
            if sheet is None or sheet.version < newest.revoked_before:
                raise PriceError("the ticket's sheet is revoked or not known; ask for a new quote")
            if self._clock.time() >= sheet.valid_until + sheet.window_seconds:
                raise PriceError("the ticket has expired; ask for a new quote")
        except PriceError as error:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
            raise
        items = sheet.items_at(ticket.price)
        prices = {name: pb.ItemPrice(price=f"{item.price:f}", currency=item.currency) for name, item in items.items()}
        return pb.VerifyTicketResponse(price=f"{items.first.price:f}", currency=items.first.currency, items=prices)

    def RecordSale(self, request: pb.RecordSaleRequest, context: Any) -> pb.RecordSaleResponse:
        self._check_token(context)
        try:
            with self.lock:
                return pb.RecordSaleResponse(receipt=self._record(request))
        except PriceError as error:
            return pb.RecordSaleResponse(receipt=pb.Receipt(fate=pb.FATE_INVALID, reason=str(error)))
        except ArgumentError as error:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
            raise

    def _record(self, request: pb.RecordSaleRequest) -> pb.Receipt:
        ticket, sheet = self._read(request.campaign, request.ticket)
        if sheet is None or self._clock.time() >= sheet.reports_until:
            return pb.Receipt(fate=pb.FATE_EXPIRED, reason="the ticket is too old, or its sheet is not known")
        has_event = request.WhichOneof("event") or request.items or request.amount or request.refund
        if (report := ticket.as_report()) is None or not 1 <= len(request.order) <= MAX_ORDER_LENGTH or not has_event:
            raise PriceError("a sale needs a ticket with a report, an order and an event")
        key, most = (request.campaign, request.order), math.inf if sheet.price_list else sheet.quantity_max
        order = self._orders.get(key) or Order(*key, report.id, sheet.items_at(ticket.price), most)
        if order.report_id != report.id:
            raise PriceError("the order has been recorded with another ticket")
        news = order.take(request, self.rates.get(request.campaign, {}) | {sheet.currency.upper(): Decimal(1)})
        self._orders[key] = order
        self._count(report)
        return pb.Receipt(fate=pb.FATE_COUNTED if news else pb.FATE_DUPLICATE)

    def _read(self, campaign: str, text: str) -> tuple[Ticket, Sheet | None]:
        ticket, sheets = Ticket.decode(text, campaign), self.sheets.get(campaign, [])
        if ticket.sheet_version > len(sheets):
            return ticket, None
        ticket.check(sheet := Sheet.decode(sheets[ticket.sheet_version - 1].sheet))
        return ticket, sheet

    def _check_token(self, context: Any) -> None:
        self._answer(context)
        if ("authorization", f"Bearer {self._sales_token}") not in map(tuple, context.invocation_metadata()):
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "the sales token is missing or wrong")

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
