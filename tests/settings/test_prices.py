"""Ladders, currencies and the two kinds of sales."""

from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import samples
from tests.daemon.support import campaign, settings
from tests.daemons import run
from veilprice.protocol.price_list import to_decimal
from veilprice_aggregator import Campaign, SettingsError, load_settings
from veilprice_aggregator.settings.price import PriceRange


def test_levels_are_put_in_order_and_survive_being_stored():
    made = samples.campaign(price={"levels": [35, 19, 24.5, 19.0, 29], "start": 29})
    assert made.price.levels == tuple(map(Decimal, ("19", "24.5", "29", "35")))
    assert (made.price.min, made.price.max, made.price.count) == (19, 35, 4)
    for options in ({}, {"exclude_unset": True}):
        assert Campaign.model_validate(made.model_dump(mode="json", **options)).identity() == made.identity()


@pytest.mark.slow
@given(st.sets(st.integers(0, 10**6), min_size=2, max_size=9), st.floats(-10, 2e4))
def test_any_price_goes_to_its_neighbours_on_a_ladder(cents, wish):
    price, levels = PriceRange(levels=[each / 100 for each in cents]), np.array(sorted(cents)) / 100
    assert price.units(wish) in cents
    assert abs(price.snap(wish) - wish) == pytest.approx(np.abs(levels - wish).min(), abs=1e-9)
    assert (price.up(levels) == levels).all() and (price.down(levels) == levels).all()
    assert (price.down(levels + 0.004) == levels).all() and (price.up(levels - 0.004) == levels).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"price": "{ levels = [19] }"}, "price.levels: must list from 2 to 1,000 different prices, not 1"),
        ({"price": "{ levels = [19, 19.0] }"}, "price.levels: must list from 2"),
        ({"price": "{ levels = 19 }"}, "price.levels: must be a list"),
        ({"price": "{ levels = [19, -1] }"}, "price.levels.1: must be"),
        ({"price": "{ levels = [19, 24], start = 20 }"}, r"start \(20\) must be one of the levels: 19, 24"),
        ({"price": "{ levels = [19, 24], min = 19, step = 5 }"}, "remove levels or min and step"),
        ({"price": "{ levels = [19, 24.999] }"}, "levels in USD may have at most 2 decimal places, not 24.999"),
        ({"price": '{ levels = [980, 1280.5], currency = "JPY" }'}, "levels in JPY may have at most 0 decimal"),
        ({"price": "{ min = 5 }"}, "give min and max, or levels; max: this key is required"),
        ({"sales": '"known"'}, 'sales = "known" needs policy = "pooled"'),
        ({"sales": '"known"', "policy": '"pooled"'}, "needs server.sales_token"),
        ({"control_percent": 10}, 'control_percent needs sales = "known"'),
        ({"control_percent": 100}, "control_percent: must be from 0 to 99"),
    ],
)
def test_a_bad_key_is_named_with_what_is_allowed(tmp_path, keys, message):
    with pytest.raises(SettingsError, match=message):
        load_settings(settings(tmp_path, campaign(**keys), sales_token=None))


@pytest.mark.parametrize(
    ("price", "shown"),
    [
        ({"min": 1000, "max": 6373, "currency": "JPY"}, "3686"),
        ({"min": 1000, "max": 6373, "currency": "jpy"}, "3686"),
        ({"min": 1, "max": 2.002, "currency": "KWD"}, "1.501"),
        ({"min": 5, "max": 45, "step": 5}, "25.00"),
        ({"levels": [19, 24, 35], "currency": "EUR"}, "24.00"),
        ({"min": 0.001, "max": 0.003, "step": 0.001}, "0.002"),
        ({"min": 5, "max": 45, "step": 5, "currency": "gems"}, "25"),
        ({"min": 0, "max": 10**15, "step": 10**14}, "500000000000000"),
    ],
)
def test_a_quote_is_in_the_currencys_unit_and_shows_its_decimals(price, shown):
    sheet = samples.sheet(price=price)
    assert str(to_decimal(sheet.fallback_price, sheet.price_decimals)) == shown


@pytest.mark.parametrize(
    ("price", "warning"),
    [
        (
            '{ min = 5, max = 50, currency = "EUO" }',
            "'EUO' is no ISO 4217 code, so its minor unit is not known. Did you mean EUR?",
        ),
        ('{ min = 5, max = 50, step = 0.01, currency = "JPY" }', "2 decimal places and JPY has 0"),
        ('{ min = 0.2, max = 0.8, currency = "JPY" }', "2 decimal places and JPY has 0"),
    ],
)
def test_check_warns_of_a_currency_that_cannot_be_charged(tmp_path, price, warning):
    result = run("check", settings(tmp_path, campaign(price=price)))
    assert result.exit_code == 0 and warning in result.stderr


def test_check_says_how_much_a_price_can_tell_and_names_the_store(tmp_path):
    result = run("check", settings(tmp_path, campaign("a", price="{ levels = [19, 24, 29, 35] }"), campaign("b")))
    assert "'a' can show 4 distinct prices, so a price paid tells at most 2.0 bits" in result.stdout
    assert "'b' can show 4,501 distinct prices, so a price paid tells at most 12.1 bits" in result.stdout
    assert f"store: {tmp_path / 'veilprice.db'} (not made yet)" in result.stderr
    assert "ISO" not in result.stderr
