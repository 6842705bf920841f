"""Columns that say the price again, in a randomised test of prices."""

import numpy as np
import pytest

from tests.history.files import behaviour, offers, save, true_chance, warned
from veilprice_aggregator.simulation.history import HistoryError, fit_history
from veilprice_aggregator.simulation.shops import SHOPS

pytestmark = pytest.mark.slow

N = 2000
RNG = np.random.default_rng(7)


def trial(prices):
    base = offers(N)
    chance = true_chance(prices, base["distance"], base["device"] == "desktop")
    return base | {"price": prices, "bought": (RNG.random(N) < chance) * 1}


def mistaken(labels, every):
    return np.where(np.arange(N) % every == 0, np.roll(labels[::-1], 1), labels)


HIGH, ARM, ANY = RNG.random(N) < 0.5, RNG.integers(3, size=N), RNG.uniform(10, 40, N).round(2)
TRIALS = {"two": trial(np.where(HIGH, 29, 19)), "three": trial(np.array([22, 29, 15])[ARM]), "any": trial(ANY)}
RESTATED = {
    "two": {
        "test": mistaken(HIGH * 1, 500),
        "group": mistaken(np.where(HIGH, "B", "A"), 25),
        "cohort": np.where(HIGH, "treatment", "control"),
        "variant_id": mistaken(HIGH + 7001, 500),
        "discount": np.where(np.arange(N) % 5, np.where(HIGH, "0%", "34%"), ""),
    },
    "three": {"Arm": mistaken(np.array(["red", "green", "blue"])[ARM], 100), "variant 2": mistaken(ARM == 2, 500)},
    "any": {"price band": np.where(ANY > 25, "high", "low"), "net": mistaken((ANY / 1.2).round(), 30)},
}


@pytest.mark.parametrize("design", TRIALS)
def test_columns_that_restate_the_price_are_left_out_and_the_experiment_is_trusted(tmp_path, design):
    clean = fit_history(save(tmp_path, TRIALS[design]))
    path = save(tmp_path, TRIALS[design] | RESTATED[design])
    history = fit_history(path)
    assert history.as_json()["columns_left_out"].keys() == RESTATED[design].keys()
    assert (behaviour(history), history.warnings) == (pytest.approx(behaviour(clean)), clean.warnings)
    assert fit_history(path, feature_columns=["distance", "device"]).warnings == clean.warnings


def test_a_column_that_fixes_the_price_and_may_describe_the_customer_is_named(tmp_path):
    history = fit_history(save(tmp_path, TRIALS["two"] | {"student": mistaken(~HIGH, 500)}))
    assert "student" not in history.campaign.features
    assert warned(history, "'student' all but fixes the price")


def test_a_trait_that_leaves_the_price_some_variation_stays_a_feature(tmp_path):
    assert "student" in fit_history(save(tmp_path, TRIALS["three"] | {"student": ARM == 2})).campaign.features


def test_another_tests_label_stays_a_feature(tmp_path):
    assert "test" in fit_history(save(tmp_path, TRIALS["two"] | {"test": ARM == 2})).campaign.features


def test_a_label_that_the_seller_chose_as_a_feature_is_kept_with_a_warning(tmp_path):
    path = save(tmp_path, TRIALS["two"] | RESTATED["two"])
    assert warned(fit_history(path, feature_columns=["test"]), "'test' restates the price")


def test_a_history_is_not_fitted_to_a_list(tmp_path):
    with pytest.raises(HistoryError, match="a list"):
        fit_history(save(tmp_path, TRIALS["two"]), SHOPS["plans"].campaign())
