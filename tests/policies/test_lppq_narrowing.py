"""The practical preset, as campaigns that began under a release go on with it."""

from pathlib import Path

import numpy as np

from tests import samples
from tests.policies.test_lppq import RISING, TWO_CELLS, feed
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.lppq_narrowing import NarrowingLppq


def one_cell():
    campaign = samples.campaign(features={}, lppq={"preset": "practical", "kappa2": 10})
    return make_policy(campaign, NarrowingLppq(campaign).dump())


def test_a_step_follows_a_line_through_all_five_prices():
    policy = one_cell()
    assert feed(policy, [[1, 0, 3, 2, 3]], count=3)  # Neither of the paper's tests would pass.
    assert policy.offer().prices[[0, 4], 0].tolist() == [16.25, 50]


def test_arms_with_more_reports_do_not_look_worse():
    policy = one_cell()
    for arm, count in enumerate([10, 10, 10, 10, 40]):
        policy.observe(Tally(0, arm, count, np.array([count * (-0.9 + 0.01 * arm)])))
    assert policy.update()
    assert policy.offer().prices[0, 0] == 16.25


def test_closer_prices_wait_for_more_reports():
    policy, waits = one_cell(), []
    for _ in range(6):
        waits.append(policy.wanted())
        assert feed(policy, [RISING], count=100)
    assert waits == sorted(set(waits))


def test_a_state_that_the_last_release_stored_goes_on_narrowing_as_it_did():
    state = (Path(__file__).parent / "samples" / "lppq-practical-2.npz").read_bytes()
    campaign = samples.campaign(features=TWO_CELLS, lppq={"preset": "practical", "kappa2": 10})
    policy = make_policy(campaign, state)
    assert policy.offer().prices[[0, 4]].T.tolist() == [[16.25, 50], [5, 50]]
    assert feed(policy, [-100 * RISING, 100 * RISING], count=9)
    assert make_policy(campaign, policy.dump()).offer().prices[[0, 4]].T.tolist() == [[16.25, 41.56], [16.25, 50]]
