"""Recording sales and refunds, against the aggregator that users test their webhooks with."""

import itertools
import math
import uuid
from decimal import Decimal

import pytest

import veilprice
from veilprice.testing import Sale


@pytest.fixture
def aggregator(veilprice_aggregator):
    veilprice_aggregator.publish(20, sales="known", max_quantity=3)
    return veilprice_aggregator


@pytest.fixture
def ticket(aggregator):
    return aggregator.client().quote({}, customer="a").ticket


def test_a_sale_counts_once_and_brings_its_report(aggregator, ticket):
    checkout = aggregator.checkout()
    assert [checkout.record_sale(ticket, order=order, quantity=Decimal("1.5")) for order in (42, "42")] == [True] * 2
    assert aggregator.sales == [Sale("test", "42", Decimal(20), 1.5)]
    assert len(aggregator.reports) == 1


def test_events_give_the_same_net_in_any_order_and_with_repeats(aggregator):
    client, checkout = aggregator.client(), aggregator.checkout()
    events = [(checkout.record_sale, 3), (checkout.record_refund, 0.5), (checkout.record_refund, 1)]
    for number, shuffled in enumerate(itertools.permutations(events)):
        ticket = client.quote({}, customer=number).ticket
        for record, quantity in shuffled * 2:
            assert record(ticket, order=number, quantity=quantity)
    assert [sale.quantity for sale in aggregator.sales] == [2] * 6


def test_a_refund_is_of_everything_by_default_even_before_its_sale(aggregator, ticket):
    checkout, order = aggregator.checkout(), uuid.uuid4()
    assert checkout.record_refund(ticket, order=order)
    assert checkout.record_sale(ticket, order=order, quantity=2)
    assert aggregator.sales == []


def test_a_ticket_used_for_many_orders_counts_as_one_full_sale(aggregator, ticket):
    checkout = aggregator.checkout()
    assert all(checkout.record_sale(ticket, order=order) for order in range(10))
    assert sum(sale.quantity for sale in aggregator.sales) == 3


def test_recording_ignores_expiry_a_pause_and_a_revocation_until_refunds_are_over(aggregator, ticket):
    checkout = aggregator.checkout()
    aggregator.publish(30, sales="known", paused=True, revoke=True)
    aggregator.clock.advance(60 * 86_400)
    assert checkout.record_sale(ticket, order="in time")
    aggregator.clock.advance(60 * 86_400)
    assert checkout.record_sale(ticket, order="too old") is False
    assert [sale.order for sale in aggregator.sales] == ["in time"]


def test_a_ticket_with_no_report_is_never_sent(aggregator):
    unreported = aggregator.client(consent=False).quote({}, customer="a").ticket
    aggregator.publish(20)
    hidden = aggregator.client().quote({}, customer="a").ticket
    aggregator.online = False  # So any call would raise.
    for checkout, ticket in itertools.product(
        (aggregator.checkout(), aggregator.checkout(sales_token=None)), (unreported, hidden)
    ):
        assert checkout.record_sale(ticket, order="1") is False
        assert checkout.record_refund(ticket, order="1") is False


def test_an_outage_raises_and_a_retry_mends_it(aggregator, ticket):
    checkout, aggregator.online = aggregator.checkout(), False
    with pytest.raises(veilprice.UnavailableError):
        checkout.record_sale(ticket, order="1")
    aggregator.online = True
    assert checkout.record_sale(ticket, order="1")


@pytest.mark.slow
@pytest.mark.parametrize("token", ["not-the-sales-token", None, "", "two words", 7])
def test_a_wrong_or_missing_token_is_named_and_is_no_outage(aggregator, ticket, token):
    with pytest.raises(veilprice.ArgumentError, match="sales_token"):
        aggregator.checkout(sales_token=token).record_sale(ticket, order="1")
    assert aggregator.sales == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"),
    [("order", value) for value in (None, "", "x" * 1001, "\ud800", True, 1.5, {"id": 1})]
    + [("quantity", value) for value in (-1, math.nan, math.inf, "many", [1])],
    ids=lambda value: ascii(value)[:10],
)
def test_a_bad_order_or_quantity_is_named(aggregator, ticket, name, value):
    checkout = aggregator.checkout()
    for record in (checkout.record_sale, checkout.record_refund):
        with pytest.raises(veilprice.ArgumentError, match=name):
            record(ticket, **{"order": "1", name: value})


@pytest.mark.slow
def test_the_test_aggregator_can_experiment_on_a_ladder_beside_a_control_group(aggregator):
    aggregator.publish(24, sales="known", levels=[19, 24, 29, 35], control_percent=50)
    client = aggregator.client()
    quotes = [client.quote({}, customer=number) for number in range(150)]
    assert {(quote.control, quote.price) for quote in quotes} == {(True, 24), (False, 19), (False, 24), (False, 29)}


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"sales": "open"}, "sales must"), ({"control_percent": 5}, "needs sales"), ({"levels": [1, 2]}, "not one of")],
)
def test_the_test_aggregator_refuses_what_no_campaign_could_be(aggregator, options, cause):
    with pytest.raises(veilprice.ArgumentError, match=cause):
        aggregator.publish(20, **options)
