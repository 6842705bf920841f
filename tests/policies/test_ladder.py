import numpy as np
import pytest

from tests import samples
from veilprice_aggregator.central import Curator
from veilprice_aggregator.central.cppq import Cppq
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.lppq_narrowing import NarrowingLppq
from veilprice_aggregator.policies.lppq_practical import SlidingLppq

LEVELS = [0.99, 1.29, 1.49, 2, 9, 9.5, 49, 50, 999]
PEAKS = [(count, peak) for count in (2, 3, 4, 5, 6, 9) for peak in range(count)]


def revenue(prices, peak):
    return 0.8 - 0.08 * np.abs(np.searchsorted(LEVELS, prices) - peak)


@pytest.mark.parametrize(("count", "peak"), PEAKS)
@pytest.mark.parametrize("policy_for", [make_policy, NarrowingLppq, SlidingLppq])
def test_lppq_stays_on_an_uneven_ladder_and_ends_at_its_best_level(policy_for, count, peak):
    lppq = {"kappa1": 0.001, "kappa2": 5} if policy_for is make_policy else {"preset": "practical"}
    policy = policy_for(samples.campaign(features={}, epsilon=20.0, price={"levels": LEVELS[:count]}, lppq=lppq))
    while (wanted := policy.wanted() // 5 + 1) < 10**12:
        offer = policy.offer()
        assert {*offer.prices.flat, *offer.best_prices} <= set(LEVELS[:count])
        for arm in range(5):
            policy.observe(
                Tally(offer.round, arm, wanted, wanted * (2 * revenue(offer.prices[arm], peak) - 1 + arm * 1e-6))
            )
        assert policy.update()
    assert {*policy.offer().prices.flat, *policy.offer().best_prices} == {LEVELS[peak]}


@pytest.mark.parametrize(("count", "peak"), PEAKS)
def test_cppq_stays_on_an_uneven_ladder_and_ends_at_its_best_level(count, peak):
    campaign = samples.campaign(policy="cppq", features={}, price={"levels": LEVELS[:count]}, cppq={"private": False})
    cppq = Cppq(campaign.model_copy(update={"max_revenue": 0.99}), draw=None)
    while cppq.learning() and cppq.served < 200:
        assert {*cppq.prices.flat, *cppq.best_prices()} <= set(LEVELS[:count])
        prices = cppq.prices[(cppq.served + np.arange(7)) % 5, 0]
        cppq.take(np.zeros(7, dtype=np.intp), revenue(prices, peak) / prices)
    assert {*cppq.prices.flat, *cppq.best_prices()} == {LEVELS[peak]}


def random_ladder(rng):
    """From 2 to 40 levels, with gaps from a cent to thousands, and sometimes a cost above the lowest."""
    levels = (np.cumsum(np.ceil(10 ** rng.uniform(0, 6, rng.integers(2, 41)))) / 100).tolist()
    return {"levels": levels, "unit_cost": levels[rng.integers(len(levels) - 1)] * int(rng.integers(2))}


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "practical", "experiment", "theorem"])
def test_under_pure_noise_lppq_keeps_every_price_on_the_ladder_across_restarts(preset):
    rng = np.random.default_rng(0)
    for price in (random_ladder(rng) for _ in range(5)):
        campaign = samples.campaign(price=price, lppq={"preset": preset, "cells": 4})
        policy, moves = make_policy(campaign), 0
        for _ in range(15):
            offer, estimates = policy.offer(), policy.estimates()
            shown = offer.prices, offer.best_prices, estimates.prices, estimates.low, estimates.high
            assert set(np.concatenate(shown, axis=None)) <= set(price["levels"])
            for arm in range(5):
                policy.observe(Tally(offer.round, arm, 10**6, rng.normal(0, 10**7, offer.slot_count)))
            moves += policy.update()
            policy = make_policy(campaign, policy.dump())
        assert moves


@pytest.mark.slow
def test_a_curator_quotes_only_levels_whatever_its_noise():
    rng = np.random.default_rng(1)
    for price in (random_ladder(rng) for _ in range(3)):
        campaign = samples.campaign(policy="cppq", features={}, price=price, expected_customers=150, cppq={"c2": 1})
        curator = Curator(campaign)
        for _ in range(160):
            assert float(curator.quote({})) in price["levels"]
            curator.record(int(rng.integers(2)))
