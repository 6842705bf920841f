"""What the policy does when a campaign's settings change, and what it says of limits that leave it no step."""

import numpy as np
import pytest

from tests.pooled.support import Shop, deliver
from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.policies import FitError, cannot_experiment, carry_over, make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.pooled.estimator.observations import SOLD
from veilprice_aggregator.simulation.markets import MARKETS

LOGIT = MARKETS["logit"]
BEFORE = {"sales": "known", "control_percent": 10, "price": {"levels": [19, 24, 29, 35], "start": 29}}


@pytest.fixture(scope="module")
def learned():
    return Shop(LOGIT, **BEFORE | {"control_percent": 0}).run(5000)


def test_a_longer_ladder_begins_from_what_was_learned(learned):
    after = LOGIT.campaign("pooled", 4.0, **BEFORE | {"price": {"levels": [12, 15, 18, 24, 29], "start": 29}})
    policy = make_policy(after, carry_over(learned.campaign, learned.policy.dump(), after))
    offer = policy.offer()
    assert offer.round == learned.policy.offer().round + 1
    assert set(offer.prices.ravel()) <= {12, 15, 18, 24, 29}
    assert np.median(offer.best_prices) <= 18
    assert policy.estimates().gain_percent is None


def test_after_a_new_start_the_control_groups_sales_are_booked_at_it():
    before, after = (LOGIT.campaign(**BEFORE | {"price": BEFORE["price"] | {"start": start}}) for start in (24, 35))
    policy = make_policy(after, carry_over(before, make_policy(before).dump(), after))
    policy.observe(Tally(policy.offer().round, CONTROL, 10, np.zeros(1), 1.0))
    seen = policy._state.observations
    assert np.unique(seen.arms.prices[seen.totals[:, SOLD] > 0]).tolist() == [35]


@pytest.mark.parametrize("change", [{"epsilon": 2.0}, {"features": {}}, {"sales": "hidden", "control_percent": 0}])
def test_nothing_is_carried_over_once_reports_mean_something_else(learned, change):
    after = LOGIT.campaign(**{"epsilon": 4.0} | BEFORE | change)
    assert carry_over(learned.campaign, learned.policy.dump(), after) is None


def fails_with(error):
    def fail(*_):
        raise error

    return fail


def test_a_fit_that_fails_for_a_new_unit_cost_says_so(learned, monkeypatch):
    costly = LOGIT.campaign("pooled", 4.0, sales="known", price=BEFORE["price"] | {"unit_cost": 5})
    monkeypatch.setattr(np.linalg, "eigh", fails_with(np.linalg.LinAlgError))
    with pytest.raises(FitError):
        make_policy(costly, learned.policy.dump())


def test_a_programming_error_is_not_taken_for_a_failed_fit(monkeypatch):
    shop = Shop(LOGIT)
    monkeypatch.setattr(np.linalg, "eigh", fails_with(ValueError("shapes do not match")))
    with pytest.raises(ValueError, match="shapes"):
        deliver(shop.policy, shop.tallies())


@pytest.mark.parametrize(
    ("key", "enough"), [("max_experiment_percent", 18), ("max_move_percent", 18), ("max_gap_percent", 21)]
)
def test_limits_that_forbid_every_step_are_named_with_the_value_that_would_allow_one(key, enough):
    def shop(limit):
        return Shop(LOGIT, sales="known", price=BEFORE["price"], pooled={key: limit})

    assert f"{key} from 15 to {enough} or more" in cannot_experiment(shop(15).campaign)
    assert cannot_experiment(shop(enough).campaign) is None
    assert shop(enough).run(3000).policy.offer().best_prices.mean() < 29
