"""The seller's limits and the sheet's own, which must hold whatever the reports say."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from tests import samples
from tests.pooled.support import Shop, deliver, extreme_tallies
from veilprice.protocol import limits
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator import load_settings
from veilprice_aggregator.campaigns.sheets import make_sheet
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.settings.pooled import PooledSettings
from veilprice_aggregator.simulation.markets import MARKETS

ROUNDING = 1 + 1e-9
SPAN = {"min": 0, "max": 1}


def strays(offers):
    return max(np.abs(offer.prices / offer.best_prices - 1).max() for offer in offers) * 100


def moves(offers):
    return max(np.abs(new.best_prices / old.best_prices - 1).max() for old, new in pairwise(offers)) * 100


def gaps(offers):
    everyone = [np.vstack([offer.prices, offer.best_prices]) for offer in offers]
    return max(prices.max() / prices.min() - 1 for prices in everyone) * 100


MEASURES = {"max_experiment_percent": strays, "max_move_percent": moves, "max_gap_percent": gaps}


@pytest.mark.slow
@pytest.mark.parametrize("key", MEASURES)
def test_a_limit_binds_and_the_policy_still_learns(key):
    free, held = Shop(MARKETS["logit"]), Shop(MARKETS["logit"], pooled={key: 5})
    assert MEASURES[key](list(free.offers(62_500))) > 10
    assert 4 < MEASURES[key](list(held.offers(62_500))) <= 5 * ROUNDING
    assert held.regret() < 25  # The starting price gives up 56%.


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_limits_hold_together_on_any_step_under_false_reports(seed):
    rng = np.random.default_rng(seed)
    chosen = {key: float(rng.choice([0, 1, 7, 30, 150])) for key in MEASURES if rng.random() < 0.7}
    price = {"min": 4.99, "max": 50, "step": float(rng.choice([0.01, 0.25, 1, 5])), "unit_cost": 8 * (seed % 2)}
    campaign = samples.campaign(policy="pooled", epsilon=4.0, price=price, pooled=chosen)
    policy = make_policy(campaign)
    offers = [policy.offer()]
    for _ in range(15):
        deliver(policy, extreme_tallies(policy, rng))
        offers.append(policy.offer())
    assert offers[-1].round > 10
    for key, limit in chosen.items():
        assert MEASURES[key](offers) <= limit * ROUNDING
    assert all(np.array_equal(campaign.price.snap(offer.prices), offer.prices) for offer in offers)


def test_a_gap_that_is_set_while_running_holds_from_the_next_round():
    shop = Shop(MARKETS["logit"]).run(20_000)
    tighter = MARKETS["logit"].campaign("pooled", 4.0, pooled={"max_gap_percent": 5, "max_move_percent": 1})
    shop.policy = make_policy(tighter, shop.policy.dump())
    assert shop.step()
    assert gaps([shop.policy.offer()]) <= 5 * ROUNDING


def test_prices_stand_for_min_round_reports():
    shop = Shop(MARKETS["logit"], pooled={"min_round_reports": 5000})
    assert not deliver(shop.policy, shop.tallies(4999))
    assert deliver(shop.policy, shop.tallies(1))


EXTREMES = {
    "16 features": {"features": {f"x{i}": SPAN for i in range(16)}, "quantity": {"max": 10}},
    "4,096 categories": {"features": {"shop": {"values": [str(i) for i in range(4096)]}}},
    "4,096 bins": {"features": {"x": SPAN | {"bins": 4096}}},
    "no features": {"features": {}},
    "one category": {"features": {"shop": {"values": ["only"]}}},
    "least ε": {"epsilon": limits.MIN_EPSILON},
    "most ε": {"epsilon": limits.MAX_EPSILON},
    "one customer": {"expected_customers": 1},
    "most customers": {"expected_customers": 10**12},
    "free": {"price": {"min": 0, "max": 1, "start": 0}},
    "two prices": {"price": {"min": 0, "max": 1, "step": 1}},
    "huge prices": {"price": {"min": 1, "max": 10**12}},
    "tiny prices": {"price": {"min": 0.000001, "max": 0.00001, "step": 0.000001}},
    "thin margin": {"price": {"min": 5, "max": 50, "unit_cost": 49.99}},
    "no step earns": {"price": {"min": 5, "max": 50, "step": 20, "unit_cost": 47}},
    "huge quantities": {"quantity": {"min": -1e9, "max": 1e9}},
    "tiny quantities": {"quantity": {"max": 1e-6}},
    "least conversion": {"pooled": {"usual_conversion": 1e-6}},
    "too high a conversion": {"pooled": {"usual_conversion": 50}, "quantity": {"max": 3}},
}


@pytest.mark.slow
@pytest.mark.parametrize("changes", EXTREMES.values(), ids=EXTREMES)
def test_clients_accept_its_sheets_at_the_limits_of_the_settings(changes):
    campaign, rng = samples.campaign(policy="pooled", **changes), np.random.default_rng(0)
    policy = make_policy(campaign)
    for version in range(1, 5):
        sheet = make_sheet(campaign, policy.grid, policy.offer(), version=version, now=0)
        assert Sheet.decode(sheet.encode()).slots == 1
        estimates = policy.estimates()
        assert np.isfinite([*estimates.low, *estimates.high, *(estimates.gain_percent or ())]).all()
        assert deliver(policy, extreme_tallies(policy, rng))


@pytest.mark.parametrize("key", PooledSettings.model_fields)
@pytest.mark.parametrize("value", [-1, float("nan"), "many"])
def test_a_bad_option_is_refused_by_name(key, value):
    with pytest.raises(ValidationError, match=key):
        samples.campaign(policy="pooled", pooled={key: value})


def test_the_manual_lists_every_option_and_its_sample_loads(tmp_path):
    page = (Path(__file__).parents[2] / "docs/pooled.md").read_text(encoding="utf-8")
    assert [key for key in PooledSettings.model_fields if f"`{key}`" not in page] == []
    (tmp_path / "veilprice.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    assert load_settings(tmp_path / "veilprice.toml").campaigns["pro-plan"].pooled.max_gap_percent == 50
