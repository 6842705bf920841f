import math
from pathlib import Path

import numpy as np
import pytest

from tests import samples
from tests.transcription import PaperLppq
from veilprice.protocol.values import signal
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.lppq import STATE_VERSION
from veilprice_aggregator.policies.lppq_constants import constants
from veilprice_aggregator.policies.lppq_narrowing import NarrowingLppq
from veilprice_aggregator.policies.state import pack
from veilprice_aggregator.policies.summaries import summarise

RISING, FLAT = np.arange(5.0), np.zeros(5)
TWO_CELLS = {"x": {"min": 0, "max": 1, "bins": 2}}


def feed(policy, sums_by_cell, count=2, round=None):
    round = policy.offer().round if round is None else round
    for arm, sums in enumerate(np.transpose(sums_by_cell)):
        policy.observe(Tally(round, arm, count, sums))
    return policy.update()


def two_cells(**changes):
    return make_policy(samples.campaign(features=TWO_CELLS, lppq={"kappa1": 0, "kappa2": 10}, **changes))


@pytest.mark.slow
@pytest.mark.parametrize("in_turn", [True, False])
@pytest.mark.parametrize(
    ("epsilon", "lppq"),
    [(1.0, {"preset": "experiment"}), (10.0, {"kappa1": 0.05, "kappa2": 30}), (4.0, {"kappa1": 0, "kappa2": 200})],
)
def test_it_decides_as_the_papers_algorithm_does_after_every_report(epsilon, lppq, in_turn):
    campaign = samples.campaign(epsilon=epsilon, lppq=lppq, expected_customers=3000)
    policy, chosen, rng = make_policy(campaign), constants(campaign), np.random.default_rng(0)
    paper = PaperLppq(5, 50, epsilon, policy.grid.cells, chosen.kappa1, chosen.kappa2, step=0.01)
    for t in range(3000):
        offer = policy.offer()
        arm, cell = t % 5 if in_turn else int(rng.integers(5)), rng.integers(policy.grid.cells)
        price = offer.prices[arm, cell]
        z = np.rint(rng.laplace(0, 2 / epsilon, offer.slot_count) * 1024) / 1024
        z[cell] += round(1024 * price / 50 * (rng.random() < 1 - price / (30 + 15 * cell))) / 1024
        paper.period(arm, z.tolist())
        policy.observe(Tally(offer.round, arm, 1, z))
        if not policy.wanted():
            policy.update()
        assert np.abs(policy.offer().prices.T - paper.rho).max() <= 0.005 + 1e-9
    assert policy.offer().round >= 10


def test_a_step_drops_the_lowest_or_the_highest_quarter():
    policy = two_cells()
    assert policy.offer().prices[:, 0].tolist() == [5, 16.25, 27.5, 38.75, 50]
    assert feed(policy, [RISING, -RISING])
    assert policy.offer().prices[[0, 4]].T.tolist() == [[16.25, 50], [5, 38.75]]


def test_it_waits_for_kappa2_reports_and_says_how_many_are_missing():
    policy = two_cells()
    assert not feed(policy, [RISING, RISING], count=1)
    assert policy.wanted() == 5
    assert feed(policy, [FLAT, FLAT], count=1)


def test_a_late_report_counts_only_for_the_cells_that_have_not_moved():
    policy = two_cells()
    feed(policy, [RISING, FLAT])
    feed(policy, [RISING, -RISING], round=0)
    assert policy.offer().prices[[0, 4]].T.tolist() == [[16.25, 50], [5, 38.75]]


def test_narrowing_stops_at_the_price_step_and_prices_stay_on_it():
    policy = two_cells(price={"min": 4.99, "max": 50, "step": 1})
    assert not all(feed(policy, [RISING, -RISING]) for _ in range(20))
    assert set(policy.offer().prices[:, 0]) <= {45.99, 46.99, 47.99, 48.99, 49.99}
    assert set(policy.offer().prices[:, 1]) <= {4.99, 5.99, 6.99, 7.99, 8.99}
    assert policy.wanted() > 10**12


def test_the_best_guess_is_the_starting_price_until_a_cell_moves():
    policy = two_cells(price={"min": 10, "max": 50, "start": 12})
    feed(policy, [RISING, FLAT])
    assert policy.offer().best_prices.tolist() == [35, 12]


def test_with_a_unit_cost_reports_measure_profit():
    sheet = samples.sheet(price={"min": 10, "max": 50, "unit_cost": 20}, quantity={"max": 2})
    assert [signal(sheet.terms(arm, 0), 2) for arm in range(5)] == pytest.approx([-1 / 3, 0, 1 / 3, 2 / 3, 1])


def test_max_revenue_tightens_the_scale_and_clips_above_it():
    sheet = samples.sheet(price={"min": 10, "max": 50}, max_revenue=40)
    assert [signal(sheet.terms(arm, 0), 1) for arm in range(5)] == pytest.approx([0.25, 0.5, 0.75, 1, 1])


def test_the_presets_are_the_papers_constants_and_each_can_be_replaced():
    square = {name: {"min": 0, "max": 1} for name in "xy"}
    log_t = math.log(62_500)
    theorem = constants(samples.campaign(features=square, lppq={"preset": "theorem"}))
    assert (theorem.cells, theorem.kappa2) == (16, 31 * log_t)
    assert theorem.kappa1 == pytest.approx(1.7 * math.sqrt(log_t + math.log(2)))
    mixed = constants(samples.campaign(features=square, lppq={"preset": "experiment", "cells": 3}))
    assert (mixed.cells, mixed.kappa1, mixed.kappa2) == (3, 0.001 * math.sqrt(log_t), 0.1 * log_t)


def test_saved_state_restores_exactly_and_keeps_its_cells():
    settings = {"features": {"x": {"min": 0, "max": 1}}, "lppq": {"preset": "theorem", "kappa1": 0, "kappa2": 10}}
    policy = make_policy(samples.campaign(expected_customers=50, **settings))
    feed(policy, [RISING, FLAT])
    feed(policy, [-RISING, FLAT], count=1)
    copy = make_policy(samples.campaign(expected_customers=10**6, **settings), policy.dump())
    for each in (policy, copy):
        assert feed(each, [FLAT, FLAT], count=1)
    assert copy.dump() == policy.dump()


@pytest.mark.parametrize(
    ("state", "cause"), [(b"junk", "damaged"), (pack("lppq", 99), "newer"), (pack("pooled", 1), "pooled")]
)
def test_state_that_it_cannot_read_is_refused(state, cause):
    with pytest.raises(StoreError, match=cause):
        make_policy(samples.campaign(), state)


@pytest.mark.parametrize(("clip_reports", "lowest", "highest"), [(False, 5, 38.75), (True, 16.25, 50)])
def test_clipping_keeps_one_false_report_an_arm_from_outweighing_four_honest_ones(clip_reports, lowest, highest):
    campaign = samples.campaign(features={}, lppq={"kappa2": 25, "clip_reports": clip_reports})
    policy = make_policy(campaign)
    for arm, lie in enumerate([33, 22, 11, -11, -33]):
        reports = np.array([[arm / 4]] * 4 + [[lie]])
        policy.observe(Tally(0, arm, 5, summarise(campaign, reports).sum(axis=0)))
    assert policy.update()
    assert policy.offer().prices[[0, -1], 0].tolist() == [lowest, highest]


@pytest.mark.parametrize("version", range(1, STATE_VERSION + 1))
def test_the_stored_state_of_each_version_goes_on_where_it_stopped(version):
    """Each was saved after one step of the first cell, and five of the ten reports that its next step needs."""
    state = (Path(__file__).parent / "samples" / f"lppq-{version}.npz").read_bytes()
    policy = make_policy(samples.campaign(features=TWO_CELLS, lppq={"kappa1": 0, "kappa2": 10}), state)
    assert policy.offer().prices[[0, 4]].T.tolist() == [[16.25, 50], [5, 50]]
    assert not policy.update()
    assert feed(policy, [FLAT, FLAT], count=1)
    assert policy.offer().prices[[0, 4]].T.tolist() == [[16.25, 41.56], [5, 50]]


@pytest.mark.parametrize(("preset", "make_policy"), [("default", make_policy), ("practical", NarrowingLppq)])
@pytest.mark.parametrize(("cost", "ends"), [(7, [16.25, 45.56]), (3, [12.25, 41.56])])
def test_a_new_unit_cost_widens_the_search_its_way_and_no_report_of_the_old_cost_counts(
    preset, make_policy, cost, ends
):
    def costing(cost):
        price = {"min": 5, "max": 50, "unit_cost": cost}
        return samples.campaign(features={}, price=price, lppq={"preset": preset, "kappa2": 10})

    before = make_policy(costing(5))
    assert feed(before, [RISING], count=9)
    assert feed(before, [-RISING], count=9)
    assert not feed(before, [RISING], count=1)
    policy = make_policy(costing(cost), before.dump())
    assert policy.offer().prices[[0, 4], 0] == pytest.approx(ends, abs=0.011)
    assert not feed(policy, [100 * RISING], count=9, round=before.offer().round)
    assert make_policy(costing(cost), policy.dump()).dump() == policy.dump()
    assert feed(policy, [-RISING / 100], count=9)
    assert policy.offer().prices[-1, 0] < ends[1] - 5


@pytest.mark.parametrize("preset", ["default", "practical"])
def test_it_claims_no_gain_and_no_signal_before_it_has_data(preset):
    estimates = make_policy(samples.campaign(lppq={"preset": preset})).estimates()
    assert estimates.gain_percent is None
    assert estimates.too_little_signal
