import math

import numpy as np
import pytest
from scipy import stats

from veilprice_aggregator.audit.confidence import TEST_ALARM, counts_differ, epsilon_bound, numbers_differ


@pytest.mark.parametrize("epsilon", [0.5, 4])
def test_the_bound_exceeds_epsilon_no_more_often_than_it_says_but_a_bare_ratio_does(epsilon):
    """Exact, for the best attack on Laplace noise: every outcome of 300 guesses, weighted by its chance."""
    right, wrong = np.indices((301, 301)).reshape(2, -1)
    right, wrong = right[right + wrong <= 300], wrong[right + wrong <= 300]
    chances = [0.5, 0.5 / math.exp(epsilon), 0.5 - 0.5 / math.exp(epsilon)]
    chance = stats.multinomial.pmf(np.column_stack([right, wrong, 300 - right - wrong]), 300, chances)
    assert chance[epsilon_bound(right, wrong, 300, 0.05) > 0].sum() > 0
    assert chance[epsilon_bound(right, wrong, 300, 0.05) > epsilon].sum() <= 0.05
    assert chance[right > math.exp(epsilon) * wrong].sum() > 0.3


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_equal_sides_are_told_apart_no_more_often_than_it_says(share):
    alarms = [(a, b) for a in range(41) for b in range(31) if counts_differ(a, 40, b, 30) is not None]
    assert (40, 0) in alarms
    assert (0, 30) in alarms
    assert sum(stats.binom.pmf(a, 40, share) * stats.binom.pmf(b, 30, share) for a, b in alarms) < TEST_ALARM


def test_two_dozen_a_side_show_a_clean_split_and_not_a_mix():
    assert numbers_differ(list(range(24)), list(range(24, 48))) is not None
    assert numbers_differ(list(range(0, 48, 2)), list(range(1, 48, 2))) is None
