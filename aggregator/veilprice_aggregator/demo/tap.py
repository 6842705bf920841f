"""Shows what crosses the wire."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from veilprice import Quote
from veilprice.v1 import aggregator_pb2 as pb
from veilprice.v1.aggregator_pb2_grpc import AggregatorServicer, AggregatorStub, add_AggregatorServicer_to_server
from veilprice_aggregator.demo.crowd import connect
from veilprice_aggregator.settings import Campaign


class _Relay(AggregatorServicer):
    def __init__(self, daemon: AggregatorStub) -> None:
        self.reports: list[pb.Report] = []
        self._daemon = daemon

    def GetPriceSheet(self, request: pb.GetPriceSheetRequest, context: Any) -> pb.GetPriceSheetResponse:
        return self._daemon.GetPriceSheet(request)

    def SubmitReports(self, request: pb.SubmitReportsRequest, context: Any) -> pb.SubmitReportsResponse:
        self.reports += request.reports
        return self._daemon.SubmitReports(request)

    def ListPriceSheets(self, request: pb.ListPriceSheetsRequest, context: Any) -> pb.ListPriceSheetsResponse:
        return self._daemon.ListPriceSheets(request)

    def RecordSale(self, request: pb.RecordSaleRequest, context: Any) -> pb.RecordSaleResponse:
        return self._daemon.RecordSale(request)

    def VerifyTicket(self, request: pb.VerifyTicketRequest, context: Any) -> pb.VerifyTicketResponse:
        return self._daemon.VerifyTicket(request)


def overhear_a_sale(address: str, campaign: Campaign, features: Mapping[str, object]) -> tuple[Quote, pb.Report]:
    """One more customer buys, and their report reaches the daemon through a relay that keeps a copy."""
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        relay, server = _Relay(AggregatorStub(channel)), grpc.server(ThreadPoolExecutor(2))
        add_AggregatorServicer_to_server(relay, server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            with connect(f"127.0.0.1:{port}", campaign) as client:
                quote = client.quote(features, customer="overheard")
                quote.record_purchase()
                client.flush()
        finally:
            server.stop(None).wait()
    return quote, relay.reports[0]
