"""Quotes for a list of items. The behaviour cases cover restarts and changes of sheet."""

import asyncio
import copy
import dataclasses
import json
import pickle
import sqlite3
from contextlib import closing
from decimal import Decimal

import pytest

import veilprice
from tests.sdk.conftest import FEATURES
from tests.sdk.support import NEAR
from veilprice import ItemPrice

ITEMS = {"basic": 10, "pro": 40}


@pytest.fixture
def aggregator(veilprice_aggregator):
    """NEAR pays 10% more than today."""
    veilprice_aggregator.publish([-10, 10, 0, 0], features=FEATURES, items=ITEMS, epsilon=20, max_quantity=2)
    return veilprice_aggregator


def query(folder, statement):
    with closing(sqlite3.connect(next(folder.glob("*.sqlite")))) as connection, connection:
        return connection.execute(statement).fetchall()


def test_a_quote_and_its_ticket_give_every_items_price_and_the_first_as_their_own(aggregator):
    quote, checkout = aggregator.client().quote(NEAR, customer="a"), aggregator.checkout()
    for each in (quote, checkout.verify_ticket(quote.ticket)):
        assert each.items == {"basic": ItemPrice(Decimal(11), "USD"), "pro": ItemPrice(Decimal(44), "USD")}
        assert (str(each.price), each.currency) == ("11.00", "USD")
    assert checkout.verify_price(quote.price, quote.sheet_version) == 11
    with pytest.raises(veilprice.PriceError):
        checkout.verify_price(44, quote.sheet_version)


def test_a_quote_with_items_is_plain_data_that_cannot_be_changed(aggregator):
    quote = aggregator.client().quote(NEAR, customer="a")
    fields = dataclasses.asdict(quote)
    assert pickle.loads(pickle.dumps(quote)) == copy.deepcopy(quote) == veilprice.Quote(**fields) == quote
    assert json.loads(json.dumps(fields, default=str))["items"]["pro"] == {"price": "44.00", "currency": "USD"}
    assert len({quote, dataclasses.replace(quote), dataclasses.replace(quote, items=dict(quote.items))}) == 1
    with pytest.raises(TypeError, match="cannot be changed"):
        quote.items["pro"] = None


@pytest.mark.slow
def test_a_hidden_report_holds_the_revenue_of_all_items_at_the_visits_prices(aggregator, folder):
    with aggregator.client(state_dir=folder) as client:
        for customer in range(100):
            assert client.quote(NEAR, customer=customer).record_purchase(item="pro")
    aggregator.publish(0, items={"other": 1}, epsilon=20)
    client = aggregator.client(state_dir=folder)
    assert all(client.record_purchase(customer=customer, quantity=2) for customer in range(100))
    client.flush()
    mean = sum(report.values[1] for report in aggregator.reports) / 100
    assert mean == pytest.approx((44 + 2 * 11) / (2 * 44), abs=0.08)  # 5.6 standard errors.


@pytest.mark.parametrize("item", ["gold", "", 7, ["pro"]])
@pytest.mark.parametrize("consent", [True, False])
def test_an_unknown_item_is_named_and_changes_nothing(aggregator, item, consent):
    client = aggregator.client(consent=consent)
    with pytest.raises(veilprice.ArgumentError, match=r"no item .* 'basic', 'pro'"):
        client.quote(NEAR, customer="a").record_purchase(item=item)
    entry = client._ledger.look(b"a").entry
    assert entry.visit.quantity == 0 if consent else entry is None


def test_a_list_is_stored_once_and_dropped_when_no_visit_needs_it(aggregator, folder):
    client = aggregator.client(state_dir=folder)
    for number, (pro, seconds, lists) in enumerate([(40, 60, 1), (40, 60, 1), (41, 60, 2), (42, 900, 1)]):
        aggregator.publish(0, items={"pro": pro}, epsilon=20)
        aggregator.clock.advance(seconds)
        client.quote(NEAR, customer=number)
        with client._database._lock:
            client._database._disconnect()
            assert query(folder, "SELECT count(*) FROM lists") == [(lists,)]


def test_a_visit_whose_stored_list_is_damaged_gets_todays_prices(aggregator, folder):
    with aggregator.client(state_dir=folder) as client:
        client.quote(NEAR, customer="a")
    query(folder, "UPDATE lists SET list = x'00010203040506'")
    assert aggregator.client(state_dir=folder).quote(NEAR, customer="a").items["pro"].price == 40


@pytest.mark.parametrize(
    "items", [{}, {"pro": 29}, {"pro": "29"}, {"pro": (-1, "USD")}, {"pro": (1, "")}, {7: (1, "X")}]
)
def test_a_bad_fallback_list_is_named(aggregator, items):
    with pytest.raises(veilprice.ArgumentError, match="fallback_items"):
        aggregator.client(fallback_items=items)


def test_the_async_client_records_items_and_discards(aggregator):
    async def app():
        options = {"campaign": "test", "max_epsilon": 20, "insecure": True, "state_dir": None}
        async with veilprice.AsyncClient(aggregator.address, **options) as client:
            quote = await client.quote(NEAR, customer="a")
            assert await quote.record_purchase(item="pro")
            assert await client.record_purchase(customer="a", item="basic")
            assert client._client._ledger.look(b"a").entry.visit.quantity == pytest.approx(55 / 44)
            assert await client.discard("a")
            assert (await client.quote(NEAR, customer="a")).items["pro"].price == 40

    asyncio.run(app())
