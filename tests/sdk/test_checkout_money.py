"""Items, amounts and refunds with ids. The test aggregator and the real daemon must count them alike."""

import asyncio
import itertools
import math
from datetime import UTC, datetime
from decimal import Decimal
from types import SimpleNamespace

import grpc
import pytest

import veilprice
from tests.daemons import SALES_TOKEN, Daemon, bearer, status
from tests.sdk.support import connect
from veilprice.testing import Aggregator
from veilprice.v1 import aggregator_pb2 as pb
from veilprice.v1.aggregator_pb2_grpc import AggregatorStub

ITEMS = {"basic": 9, "pro": 29, "pro-eur": (20, "EUR")}
SETTINGS = f"""
[server]
listen = "127.0.0.1:0"
store = "veilprice.db"
sales_token = "{SALES_TOKEN}"

[campaigns.test]
policy = "pooled"
sales = "known"
epsilon = 1.0
expected_customers = 100000
price = {{ percent = [-10, 0, 10], currency = "USD", rates = {{ EUR = 1.5 }} }}
items = {{ basic = {{ price = 9 }}, pro = {{ price = 29 }}, pro-eur = {{ price = 20, currency = "EUR" }} }}
features = {{ seats = {{ min = 1, max = 50, bins = 2 }} }}
"""
NUMBERS = itertools.count()


@pytest.fixture(scope="module", params=["double", pytest.param("daemon", marks=pytest.mark.slow)])
def shop(request, tmp_path_factory):
    """Its tickets have no valid feature, and so today's prices."""
    if request.param == "double":
        server, token = Aggregator(), None
    else:
        (path := tmp_path_factory.mktemp("shop") / "veilprice.toml").write_text(SETTINGS)
        server, token = Daemon(path), SALES_TOKEN
    with server:
        if token is None:
            server.publish(0, sales="known", items=ITEMS, rates={"EUR": 1.5}, features={"seats": [2]})
        token = token or server.sales_token
        link = {"campaign": "test", "insecure": True, "sales_token": token}
        with connect(server.address) as client, veilprice.Checkout(server.address, **link) as checkout:
            yield SimpleNamespace(
                address=server.address,
                link=link,
                checkout=checkout,
                ticket=lambda: client.quote({}, customer=next(NUMBERS)).ticket,
                revenue=lambda: (
                    sum(sale.amount for sale in server.sales)
                    if request.param == "double"
                    else Decimal(str(status(path, "test")["revenue"]))
                ),
            )


def sale(**fields):
    return "record_sale", fields


def refund(**fields):
    return "record_refund", fields


def cancel(name):
    return "cancel_refund", {"refund": name}


PRO = sale(items={"pro": 2})


@pytest.mark.parametrize(
    ("events", "money"),
    [
        ([sale()], "9"),
        ([sale(quantity=3)], "27"),
        ([sale(items={"pro": 2, "basic": 1, "pro-eur": 1})], "97"),
        ([sale(items={"pro": 1}, amount="23.20")], "23.20"),
        ([sale(items={"pro-eur": 1}, amount=Decimal("1E+1"))], "15"),
        ([sale(amount=10, currency="EUR", paid_at=datetime.now(UTC))], "15"),
        ([sale(items={"pro": 1}, amount="0.00")], "0"),
        ([PRO, refund(amount="5", refund="a"), refund(amount="7", refund="b")], "46"),
        ([PRO, refund(amount="5"), refund(amount="7")], "51"),
        ([PRO, refund(quantity=1)], "29"),
        ([PRO, refund(refund="dispute")], "0"),
        ([PRO, refund(refund="dispute"), cancel("dispute"), refund(amount=1, refund=2)], "57"),
        ([PRO, refund(amount=100, refund="a")], "0"),
    ],
)
def test_events_bring_the_same_money_forwards_backwards_and_repeated(shop, events, money):
    before = shop.revenue()
    for ordered in (events * 2, events[::-1]):
        ticket, order = shop.ticket(), next(NUMBERS)
        assert all(getattr(shop.checkout, call)(ticket, order=order, **fields) for call, fields in ordered)
    assert shop.revenue() - before == 2 * Decimal(money)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"items": {"pro": 1, "gold": 1}}, "gold"),
        ({"amount": "5", "currency": "GBP"}, "GBP"),
        ({"items": {"pro": 1, "pro-eur": 1}, "amount": "5"}, "currenc"),
    ],
)
def test_a_mistake_that_only_the_aggregator_can_see_is_raised_and_records_nothing(shop, fields, cause):
    before, order = shop.revenue(), next(NUMBERS)
    with pytest.raises(veilprice.ArgumentError, match=cause):
        shop.checkout.record_sale(shop.ticket(), order=order, **fields)
    assert shop.checkout.record_sale(shop.ticket(), order=order)  # The order is not even tied to the first ticket.
    assert shop.revenue() - before == 9


def test_verify_ticket_answers_over_the_wire(shop):
    with grpc.insecure_channel(shop.address, [("grpc.enable_http_proxy", 0)]) as channel:

        def verify(ticket):
            request = pb.VerifyTicketRequest(campaign="test", ticket=ticket)
            return AggregatorStub(channel).VerifyTicket(request, metadata=bearer(shop.link["sales_token"]), timeout=60)

        reply = verify(shop.ticket())
        assert (reply.price, reply.items["pro-eur"]) == ("9.00", pb.ItemPrice(price="20.00", currency="EUR"))
        with pytest.raises(grpc.RpcError, match="INVALID_ARGUMENT"):
            verify("damaged")


def test_the_async_checkout_counts_money_too(shop):
    async def app(ticket, order):
        async with veilprice.AsyncCheckout(shop.address, **shop.link) as checkout:
            assert await checkout.record_sale(ticket, order=order, items={"pro": 1})
            assert await checkout.record_refund(ticket, order=order, amount="9", refund="a")
            assert await checkout.cancel_refund(ticket, order=order, refund="a")

    before = shop.revenue()
    asyncio.run(app(shop.ticket(), next(NUMBERS)))
    assert shop.revenue() - before == 29


def test_a_bad_argument_is_named_even_if_the_ticket_cannot_count(veilprice_aggregator):
    checkout = veilprice_aggregator.checkout()
    bad = {
        "amount": [-1, "-0.01", math.nan, "Infinity", "1,50", "", True, "1e16", "1e999999999", "1e-10", 0.1 + 0.2],
        "items": [{}, ["pro"], {7: 1}, dict.fromkeys(map(str, range(1001)), 1)],
        "currency": ["", 840],
        "paid_at": [datetime(2030, 1, 1), 1.8e12, "today", -1],
    }
    for name, values in bad.items():
        for value in values:
            with pytest.raises(veilprice.ArgumentError, match=name):
                checkout.record_sale(None, order=1, **{name: value})
    for fields in ({"items": {"pro": -1}}, {"items": {"pro": 1}, "quantity": 1}):
        with pytest.raises(veilprice.ArgumentError, match="quantity"):
            checkout.record_sale(None, order=1, **fields)
    with pytest.raises(veilprice.ArgumentError, match="refund"):
        checkout.cancel_refund(None, order=1, refund=None)
