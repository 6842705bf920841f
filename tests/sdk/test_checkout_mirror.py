"""The checkout's copy of the sheets: complete, bounded, and fetched without regard to any purchase."""

import gc
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace

import grpc
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

import veilprice
from tests import released, samples
from tests.daemons import Daemon, report, until
from tests.sdk.support import start_app
from veilprice._checkout import archive, mirror
from veilprice.protocol import signing
from veilprice.protocol.price_list import Item, PriceList
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Arm, Sheet
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice.v1 import aggregator_pb2 as pb
from veilprice.v1.aggregator_pb2_grpc import AggregatorServicer, add_AggregatorServicer_to_server

KEY, NOW, RESTORED = Ed25519PrivateKey.generate(), int(time.time()), 1_700_000_000_000_000
ARM = Arm((0,), (0,), (0.0,), (0.0,))
SHEET = Sheet("test", 1, 1, 900, NOW, NOW + 3600, NOW + 7200, "USD", 0, 0, 0, 1, 1, (), (ARM,), (0,))


def price_of(version):
    return 1 + version % 997


class Server(AggregatorServicer):
    """Serves any versions, each with a price of its own, and notes every call."""

    def __init__(self):
        self.sheets, self.calls, self.lists, self.retired, self.failures = {}, [], True, False, 0

    def add(self, versions, key=KEY, **changes):
        new = (replace(SHEET, **{"version": v, "fallback_price": price_of(v)} | changes) for v in versions)
        self.sheets = self.sheets | {sheet.version: signing.sign(sheet.encode(), [key]) for sheet in new}

    def GetPriceSheet(self, request, context):
        self.hear(request, context, fails=request.version)
        signed = self.sheets.get(request.version or (0 if self.retired else max(self.sheets, default=0)))
        if signed is None:
            context.abort(grpc.StatusCode.NOT_FOUND, "no such sheet")
        return pb.GetPriceSheetResponse(sheet=None if request.known_digest == signing.digest(signed) else signed)

    def ListPriceSheets(self, request, context):
        self.hear(request, context, fails=True)
        if not self.lists:
            context.abort(grpc.StatusCode.UNIMPLEMENTED, "Method not found!")
        found = sorted((v for v in self.sheets if request.after_version < v < request.before_version), reverse=True)
        return pb.ListPriceSheetsResponse(sheets=[self.sheets[v] for v in found[:100]], more=len(found) > 100)

    def hear(self, request, context, fails):
        self.calls.append((context.peer(), request))
        if fails and self.failures:
            self.failures -= 1
            context.abort(grpc.StatusCode.UNAVAILABLE, "try again")


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(mirror, "TURN_SECONDS", 0.05)
    monkeypatch.setattr(mirror, "_REPLICA_LAG_SECONDS", 0)
    monkeypatch.setattr(mirror, "_WAIT_SECONDS", 120)
    service, listener = Server(), grpc.server(ThreadPoolExecutor(4))
    add_AggregatorServicer_to_server(service, listener)
    service.address = f"127.0.0.1:{listener.add_insecure_port('127.0.0.1:0')}"
    link = {"campaign": "test", "insecure": True, "public_key": KEY.public_key()}
    listener.start()
    with ExitStack() as made:
        service.checkout = lambda **more: made.enter_context(veilprice.Checkout(service.address, **link | more))
        yield service
    listener.stop(None).wait()


@pytest.fixture(params=["listing", "walking"])
def either_server(server, request):
    server.lists = request.param == "listing"
    return server


def confirms(checkout, version):
    try:
        return checkout.verify_price(price_of(version), version) == price_of(version)
    except veilprice.PriceError:
        return False


def ticket(version, reported):
    return Ticket(
        "test", version, price_of(version), TicketReport(0, bytes(16), bytes(4)) if reported else None
    ).encode()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("claims_known_sales", "sales_token", "reported"),
    [(False, None, False), (True, "token", False), (True, None, True), (False, "token", True)],
)
def test_verifying_makes_no_call_whatever_the_aggregator_claims_or_withholds(
    server, monkeypatch, claims_known_sales, sales_token, reported
):
    monkeypatch.setattr(mirror, "TURN_SECONDS", 3600)
    server.add([1, 3], sales=Sales.KNOWN if claims_known_sales else Sales.HIDDEN)
    checkout = server.checkout(sales_token=sales_token)
    assert [confirms(checkout, version) for version in (1, 2, 3)] == [True, False, True]
    calls = list(server.calls)
    server.add([2, 4])
    monkeypatch.setattr(mirror, "_WAIT_SECONDS", 0.05)
    for version in (1, 2, 3, 4, 2**62):
        with suppress(veilprice.VeilpriceError):
            checkout.verify_ticket(ticket(version, reported))
        with suppress(veilprice.VeilpriceError):
            confirms(checkout, version)
    assert server.calls == calls


def test_a_known_sale_need_not_wait_for_the_next_turn(server, monkeypatch):
    monkeypatch.setattr(mirror, "TURN_SECONDS", 3600)
    server.add([1], sales=Sales.KNOWN)
    checkout = server.checkout(sales_token="token")
    assert confirms(checkout, 1)
    server.add([2], sales=Sales.KNOWN)
    assert checkout.verify_ticket(ticket(2, reported=True)).price == price_of(2)


def test_a_known_sale_of_an_old_sheet_takes_one_fetch_and_does_not_wait_for_the_others(server, monkeypatch):
    monkeypatch.setattr(mirror.Gap, "step", lambda *_: time.sleep(0.01))  # The earlier sheets never come.
    server.add([1, 3000], sales=Sales.KNOWN)
    checkout = server.checkout(sales_token="token")
    assert checkout.verify_ticket(ticket(1, reported=True)).price == price_of(1)
    with pytest.raises(veilprice.PriceError, match="no sheet 2"):
        checkout.verify_ticket(ticket(2, reported=True))
    assert [request.version for _, request in server.calls if request.version] == [1, 2]


def test_sheets_that_share_a_list_hold_one_copy_of_it(server, monkeypatch):
    monkeypatch.setattr(archive, "MAX_BYTES", 60_000)
    items = PriceList((1,), tuple(Item(f"item {number}", "USD", 0, (number,)) for number in range(1000)))
    server.add(range(1, 21), price_list=items, fallback_price=1, best_prices=(1,), arms=(replace(ARM, prices=(1,)),))
    assert server.checkout().verify_ticket(Ticket("test", 1, 1).encode()).items["item 999"].price == 999


def test_it_fetches_every_version_though_nobody_buys(either_server):
    either_server.add([1, 2])
    checkout = either_server.checkout()
    either_server.add([3, 4, 9])
    until(lambda: all(checkout._mirror._archive.get(version) for version in (1, 2, 3, 4, 9)))


@pytest.mark.slow
def test_thousands_of_versions_come_in_a_few_calls(server):
    server.add(range(1, 3001))
    checkout = server.checkout()
    assert all(confirms(checkout, version) for version in (1, 1500, 3000))
    assert sum(isinstance(request, pb.ListPriceSheetsRequest) for _, request in server.calls) == 30


@pytest.mark.slow
@pytest.mark.parametrize("made", ["before", "after"])
def test_quotes_from_both_sides_of_a_restore_stand(either_server, made):
    either_server.add(range(400, 440))
    if made == "before":
        checkout = either_server.checkout()
        assert confirms(checkout, 439)
    either_server.add([440, 441, RESTORED, RESTORED + 1])
    if made == "after":
        checkout = either_server.checkout()
    assert all(confirms(checkout, version) for version in (RESTORED + 1, *either_server.sheets))
    assert not confirms(checkout, 10**9)
    assert sum(getattr(request, "version", 0) > 0 for _, request in either_server.calls) < 800


def test_a_failed_call_loses_no_version(either_server):
    either_server.add(range(1, 6))
    either_server.failures = 3
    checkout = either_server.checkout()
    assert all(confirms(checkout, version) for version in range(1, 6))


def test_a_replaced_store_is_followed_and_a_replay_is_not(server):
    server.add([1, 2], revoked_before=1)
    server.add([3], revoked_before=3)
    checkout = server.checkout()
    assert confirms(checkout, 3)
    del server.sheets[3]
    checkout._mirror.catch_up()
    assert not confirms(checkout, 2)
    server.sheets = {}
    server.add([1], issued_at=NOW + 1, fallback_price=555)
    checkout._mirror.catch_up()
    assert checkout.verify_price(555, 1) == 555
    assert not confirms(checkout, 3)


def test_the_last_quotes_of_a_retired_campaign_stand(server):
    server.add([1, 2])
    server.retired = True
    assert confirms(server.checkout(), 2)


def test_a_forged_sheet_among_the_earlier_ones_costs_only_itself(either_server):
    either_server.add([1, 4])
    either_server.add([2], key=Ed25519PrivateKey.generate())
    either_server.add([3], campaign="other")
    checkout = either_server.checkout()
    assert [confirms(checkout, version) for version in (1, 2, 3, 4)] == [True, False, False, True]


def test_an_endless_list_is_not_followed(server):
    server.add([5, 9])
    gap = mirror.Gap(0, 9)

    class Endless:
        def list_sheets(self, request, timeout):
            return pb.ListPriceSheetsResponse(sheets=[server.sheets[5]], more=True)

    for _ in range(2):
        gap.step(Endless(), "test", lambda signed: 5)
    assert not gap


@pytest.mark.slow
def test_past_its_memory_it_keeps_the_newest_and_fetches_no_further(either_server, monkeypatch):
    monkeypatch.setattr(archive, "MAX_BYTES", 10_000)
    either_server.add(range(1, 501))
    checkout = either_server.checkout()
    assert confirms(checkout, 490)
    with pytest.raises(veilprice.PriceError, match="fit in memory"):
        checkout.verify_price(price_of(1), 1)
    until(lambda: not checkout._mirror._gaps)
    assert len(checkout._mirror._archive._entries) < 40
    assert not any(0 < getattr(request, "version", 0) < 400 for _, request in either_server.calls)


def test_expired_sheets_are_let_go(server):
    server.add([1], issued_at=NOW - 9000, valid_until=NOW - 8000)
    server.add([2])
    checkout = server.checkout()
    assert not confirms(checkout, 1)
    server.add([3])
    assert confirms(checkout, 3)
    assert set(checkout._mirror._archive._entries) == {2, 3}


def test_after_a_freeze_it_looks_for_a_revocation_before_it_confirms(server, monkeypatch):
    monkeypatch.setattr(mirror, "TURN_SECONDS", 0.3)
    server.add([1])
    checkout = server.checkout()
    assert confirms(checkout, 1)
    server.add([2], revoked_before=2)
    monkeypatch.setattr(mirror, "_OVERDUE_SECONDS", 0)
    assert not confirms(checkout, 1)


def test_a_checkout_that_is_dropped_stops_calling(server):
    server.add([1])
    checkout = veilprice.Checkout(server.address, campaign="test", insecure=True)
    thread = checkout._mirror.thread
    del checkout
    gc.collect()
    until(lambda: not thread.running)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_worker_calls_from_its_start_and_not_from_its_first_sale(server):
    server.add([1])
    body = f"""
        checkout = veilprice.Checkout({server.address!r}, campaign="test", insecure=True)
        checkout.verify_price({price_of(1)}, 1)
        if os.fork():
            checkout.close()
            os.wait()
        else:
            sys.stdin.readline()
            print(checkout.verify_price({price_of(2)}, 2))
    """
    with start_app(server, None, body) as app:
        try:
            until(lambda: len({peer for peer, _ in server.calls}) == 2)
            server.add([2])
            assert app.communicate("\n", timeout=120)[0] == f"{price_of(2)}\n"
        finally:
            app.kill()


@pytest.mark.slow
def test_it_mirrors_a_released_daemon(tmp_path):
    (path := tmp_path / "veilprice.toml").write_text(samples.SETTINGS)
    with Daemon(path, released.environment()) as daemon:
        sheets = [daemon.sheet()]
        while len(sheets) < 3:
            arms = len(sheets[-1].arms)
            daemon.submit([report(sheets[-1], 900 * (i % arms), arm=i % arms) for i in range(5000)])
            sheets.append(until(lambda: (sheet := daemon.sheet()).version > sheets[-1].version and sheet))
        with veilprice.Checkout(daemon.address, campaign="pro-plan", insecure=True) as checkout:
            for sheet in sheets:
                assert checkout.verify_ticket(Ticket("pro-plan", sheet.version, sheet.arms[0].prices[0]).encode())
