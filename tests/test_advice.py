"""The warning that a campaign has too little traffic."""

import pytest

from tests import samples
from veilprice_aggregator.results.advice import warnings_for

KNOWN, HIDDEN = {"policy": "pooled", "sales": "known"}, {"policy": "pooled"}


@pytest.mark.parametrize(
    ("keys", "help"),
    [
        (HIDDEN | {"expected_customers": 100_000}, 'sales = "known"'),
        (HIDDEN | {"epsilon": 0.05, "pooled": {"usual_conversion": 0.5}}, "a larger epsilon"),
        (KNOWN | {"expected_customers": 2000}, "more visitors"),
        (KNOWN | {"expected_customers": 50_000, "pooled": {"usual_conversion": 0.001}}, "more visitors"),
        ({"policy": "lppq"}, 'lppq.preset = "practical"'),
    ],
)
def test_too_little_traffic_gets_a_warning_that_names_what_would_help(keys, help):
    [warning] = warnings_for(samples.campaign(**keys))
    assert "too few to teach it anything" in warning and help in warning


@pytest.mark.parametrize(
    "keys",
    [
        KNOWN | {"expected_customers": 100_000},
        HIDDEN | {"pooled": {"usual_conversion": 0.4}},
        HIDDEN | {"expected_customers": 10**7},
    ],
)
def test_enough_traffic_gets_none(keys):
    assert warnings_for(samples.campaign(**keys)) == []
