"""The private price through the whole client. tests/core/test_coin.py checks its bound exactly."""

import math
import struct
from collections import Counter

import pytest

import veilprice
from tests.daemons import until
from tests.sdk.conftest import FEATURES
from tests.sdk.support import NEAR, Watched, stored_bytes
from veilprice.protocol.tickets import Ticket


def publish(aggregator, prices=(10, 20, 30, 40), **options):
    aggregator.publish(prices, features=FEATURES, **{"sales": "known", "price_epsilon": 2} | options)


@pytest.mark.slow
def test_prices_are_drawn_at_the_stated_odds_and_reports_come_from_the_table(aggregator):
    publish(aggregator, epsilon=20)
    client, checkout, visits = aggregator.client(), aggregator.checkout(), 2000
    quotes = [client.quote(NEAR, customer=number) for number in range(visits)]
    kept = math.e**2 / (math.e**2 + 3)
    assert sum(quote.price == 20 for quote in quotes) / visits == pytest.approx(kept, abs=0.055)  # 5.4 errors.
    assert {(quote.reported, quote.personalised) for quote in quotes} == {(True, True)}
    moved = [quote for quote in quotes if quote.price == 40]
    assert checkout.verify_ticket(moved[0].ticket).price == 40
    signals = [struct.unpack("<4i", Ticket.decode(quote.ticket, "test").report.values)[1] / 1024 for quote in moved]
    assert sum(signals) / len(signals) == pytest.approx(20 / 40, abs=0.1)  # Nine errors; the price drawn would give 1.


def test_an_invalid_feature_gets_every_price_of_its_arm_and_the_same_notice(aggregator):
    publish(aggregator, price_epsilon=20)
    client = aggregator.client()
    quotes = [client.quote({}, customer=number) for number in range(80)]
    assert {(quote.price, quote.personalised) for quote in quotes} == {(price, True) for price in (10, 20, 30, 40)}


def test_revoking_and_asking_again_gets_no_second_look_at_the_features(aggregator, state_dir):
    publish(aggregator)
    client = aggregator.client(state_dir=state_dir)
    first = client.quote(NEAR, customer="a")
    for paused in (False, True, False):
        publish(aggregator, (40, 30, 20, 10), revoke=True, paused=paused)
        aggregator.clock.advance(60)
        quote = client.quote(features := Watched(NEAR), customer="a")
        assert (quote.price, quote.reported, features.read) == (first.price, False, [])
        assert aggregator.checkout().verify_ticket(quote.ticket).price == first.price
    assert (len(aggregator.reports), client.stats().unreported) == (1, {"revoked": 3})


def test_features_that_come_too_late_draw_as_invalid_ones_do(aggregator):
    publish(aggregator, price_epsilon=20)
    client = aggregator.client(clock=None)

    class Slow(dict):
        def get(self, name):
            until(lambda: aggregator.reports)
            return NEAR[name]

    quote = client.quote(Slow(), customer="a")
    assert (quote.reported, quote.personalised, client.budget_left("a")) == (True, True, 0)
    assert Ticket.decode(quote.ticket, "test").report.id == aggregator.reports[0].id
    assert Counter(client.stats().invalid_features) == Counter(NEAR.keys())


def test_a_withdrawal_erases_the_last_draw_from_the_folder(aggregator, folder):
    publish(aggregator, (123456.78, 123456.78, 123456.78, 123456.78))
    client, drawn = aggregator.client(state_dir=folder), struct.pack("<Q?", 12345678, False)
    client.quote(NEAR, customer="a")
    aggregator.clock.advance(900)
    assert drawn in stored_bytes(folder)
    client.withdraw_consent()
    assert drawn not in stored_bytes(folder)


def test_a_client_with_no_budget_for_the_price_says_what_to_set(aggregator, caplog):
    publish(aggregator)
    assert not aggregator.client(max_price_epsilon=None).quote(NEAR, customer="a").reported
    assert "set max_price_epsilon" in caplog.text


@pytest.mark.parametrize("name", ["max_price_epsilon", "overall_epsilon"])
@pytest.mark.parametrize("value", [-1, math.nan, "3", True])
def test_a_bad_limit_is_named(aggregator, folder, name, value):
    with pytest.raises(veilprice.ArgumentError, match=name):
        aggregator.client(state_dir=folder, **{name: value})
