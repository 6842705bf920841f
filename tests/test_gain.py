"""The control group's interval."""

import numpy as np
import pytest

from benchmarks import measured_gain as benchmark
from veilprice_aggregator.results import gain
from veilprice_aggregator.results.gain import Group, measured_gain, share_is_wrong


def group(visits, sales, price=10.0):
    return Group(visits, sales, sales * price, sales, sales * price, sales * price**2)


def test_the_estimate_is_the_ratio_of_earnings_per_visit_net_of_the_unit_cost():
    control, others = group(10_000, 300), group(90_000, 2250, price=13.0)
    low, estimate, high = measured_gain(control, others, 0)
    assert low < estimate < high and estimate == pytest.approx(100 * (2250 * 13 / 9 / 3000 - 1))
    assert measured_gain(control, others, 7)[1] == pytest.approx(100 * (2250 * 6 / 9 / 900 - 1))


@pytest.mark.parametrize("sales", [(0, 0), (0, 500), (500, 0), (3, 30)])
def test_too_few_sales_give_no_figure(sales):
    assert measured_gain(group(1000, sales[0]), group(9000, sales[1]), 0) is None


def test_a_control_group_that_loses_money_gives_no_figure():
    assert measured_gain(group(1000, 300), group(9000, 3000, price=20.0), 12) is None


@pytest.mark.slow
def test_the_interval_holds_at_every_daily_look_and_one_for_a_single_look_does_not(monkeypatch):
    def misses():
        rng = np.random.default_rng(0)
        return sum(not benchmark.always_covers(rng, np.full(40, 0.1), visitors_a_day=2500) for _ in range(300))

    def one_look(heads, tails, chance):
        z = (heads - chance * (heads + tails)) / np.sqrt((heads + tails) * chance * (1 - chance))
        return np.inf if abs(z) > 1.645 else 0

    # With misses at 10%, 60 of 300 happen less than once in a million runs.
    assert misses() < 60
    monkeypatch.setattr(gain, "_log_martingale", one_look)
    assert misses() >= 60


def test_a_wrong_share_is_told_from_chance():
    assert not any(share_is_wrong(*counts, 0.1) for counts in [(0, 0), (0, 20), (1060, 8940), (100_500, 899_500)])
    assert all(share_is_wrong(*counts, 0.1) for counts in [(0, 1000), (500, 500), (1300, 8700), (102_500, 897_500)])
