"""Warnings about settings that are valid."""

import pytest

from tests import samples
from veilprice_aggregator.results.advice import notices_for, what_a_price_tells
from veilprice_aggregator.results.warnings import for_check

KNOWN, HIDDEN = {"policy": "pooled", "sales": "known"}, {"policy": "pooled"}
LADDER = {"levels": [19, 24, 29, 35], "start": 29}


def warnings(**keys):
    return dict(notices_for(samples.campaign(**{"expected_customers": 10**9} | keys)))


def listed(keys=KNOWN, percent=(-20, 0, 20), **items):
    return keys | {"price": {"percent": percent, "rates": {"EUR": 1}}, "items": items}


@pytest.mark.parametrize(
    ("keys", "help"),
    [
        (HIDDEN | {"expected_customers": 100_000}, 'sales = "known"'),
        (
            HIDDEN | {"expected_customers": 62_500, "epsilon": 0.05, "pooled": {"usual_conversion": 0.5}},
            "larger epsilon",
        ),
        (KNOWN | {"expected_customers": 2000}, "more visitors"),
        (KNOWN | {"expected_customers": 50_000, "pooled": {"usual_conversion": 0.001}}, "more visitors"),
        ({"policy": "lppq", "expected_customers": 62_500}, 'lppq.preset = "practical"'),
    ],
)
def test_too_little_traffic_gets_a_warning_that_names_what_would_help(keys, help):
    warning = warnings(**keys)["little_traffic"]
    assert "too few to teach it anything" in warning and help in warning


@pytest.mark.parametrize(
    "keys",
    [
        KNOWN | {"expected_customers": 100_000},
        HIDDEN | {"expected_customers": 62_500, "pooled": {"usual_conversion": 0.4}},
        HIDDEN | {"expected_customers": 10**7},
        {"price": LADDER, "lppq": {"preset": "practical"}, "pooled": {"usual_conversion": 0.4}},
        listed(basic={"price": 9, "step": 1}, pro={"price": 29, "step": 1}, free={"price": 0}),
        listed(HIDDEN, basic={"price": 9, "step": 1}, pro={"price": 29, "step": 1}),
        listed(dollars={"levels": [9, 10, 30]}, euros={"price": 11, "currency": "EUR"}, twin={"price": 10}),
    ],
)
def test_sound_settings_get_none(keys):
    assert warnings(**keys) == {}


def test_limits_that_forbid_every_step_are_named():
    found = warnings(**KNOWN, price=LADDER, pooled={"max_experiment_percent": 15})
    assert "Raise pooled.max_experiment_percent from 15" in found["cannot_experiment"]


def test_keys_of_another_policy_are_named_with_what_will_be_charged():
    text = warnings(price={"min": 5, "max": 50, "start": 25}, pooled={"max_move_percent": 15})["unused_keys"]
    assert "do nothing: pooled.max_move_percent" in text and "charged 5.00 to 50.00 USD" in text
    assert "does not begin at the starting price" in text
    assert "do nothing: lppq.kappa2" in warnings(**HIDDEN, lppq={"kappa2": 1})["unused_keys"]


def test_two_items_that_swap_order_are_named_with_their_level():
    found = warnings(**listed(basic={"price": 10}, twin={"levels": [10, 10, 10]}, plus={"levels": [11, 11, 11]}))
    assert "at the level +20%: 'basic' then costs 12.00 and 'plus' 11.00" in found["items_swap"]


def test_two_levels_with_the_same_prices_are_named():
    found = warnings(**listed(percent=[0, 2, 20], basic={"price": 9, "step": 1}))
    assert "the levels 0% and +2% give every item the same price" in found["same_levels"]


@pytest.mark.parametrize(
    ("keys", "key"), [({"max_revenue": 50}, "max_revenue"), ({"quantity": {"max": 0.5}}, "quantity")]
)
def test_a_hidden_sale_that_would_be_clipped_is_named(keys, key):
    text = warnings(**listed(HIDDEN | keys, basic={"price": 9}, team={"price": 79}))["sale_clipped"]
    assert "one 'team'" in text and f"Raise {key}" in text


def test_several_campaigns_are_told_not_to_compete():
    one = {"a": samples.campaign(expected_customers=10**9)}
    assert for_check(None, one, 0) == []
    assert "must not compete" in for_check(None, one | {"b": one["a"]}, 0)[0]


def test_log_k_is_called_an_average_and_price_epsilon_the_bound():
    plain = what_a_price_tells(samples.campaign(**KNOWN, price=LADDER))
    assert "2.0 bits about features on average" in plain and "Only price_epsilon bounds" in plain
    private = what_a_price_tells(samples.campaign(**KNOWN, price=LADDER, price_epsilon=3))
    assert "at most 20.1 times as likely" in private and "ε = 4" in private and "bits" not in private


def test_an_item_that_a_level_sells_below_its_cost_is_named():
    found = warnings(**listed(basic={"price": 10, "unit_cost": 9}))
    assert "at the level -20%, 'basic' sells for 8.00" in found["below_cost"]
