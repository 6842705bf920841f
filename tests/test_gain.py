"""The control group's interval, and the verdict that rests on it."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import measured_gain as benchmark
from veilprice_aggregator.results import gain
from veilprice_aggregator.results.gain import Comparison, share_is_wrong
from veilprice_aggregator.results.verdict import Verdict, judge, loses_more_than, visits_left


def group(visits, sales, margin=10.0, large=()):
    """`sales` buyers of one unit, and one more for each weight in `large`."""
    counts, weights = np.array([[sales, *[1] * len(large)]]), np.array([1.0, *large])
    return next(benchmark.totals(np.array([visits]), counts, np.full(len(weights), margin), weights))


def compare(control_sales, other_sales, visits=100_000):
    return Comparison.of(group(visits // 10, control_sales), group(9 * visits // 10, other_sales))


def verdict(comparison, expected_customers=10**9):
    return judge(comparison.gain_percent(), comparison.visits, expected_customers)


def test_the_estimate_is_the_ratio_of_earnings_per_visit_and_the_extra_money_is_their_difference():
    comparison = Comparison.of(group(10_000, 300), group(90_000, 2250, margin=13.0))
    low, estimate, high = found = comparison.gain_percent()
    assert low < estimate < high and estimate == pytest.approx(100 * (2250 * 13 / 9 / 3000 - 1))
    least, extra, most = comparison.extra_money(found)
    assert least < 0 < extra < most and extra == pytest.approx(2250 * 13 - 9 * 3000)


@pytest.mark.parametrize("sales", [(0, 0), (1, 0), (0, 9), (3, 30)])
def test_too_few_sales_give_no_figure(sales):
    assert compare(*sales).gain_percent() is None and verdict(compare(*sales)) is Verdict.TOO_EARLY


@pytest.mark.parametrize("other_sales", [12, 0])
def test_a_collapse_is_a_loss_with_an_upper_bound(other_sales):
    comparison = compare(300, other_sales)
    low, estimate, high = found = comparison.gain_percent()
    assert -100 <= low <= estimate <= high < -98 and loses_more_than(found, 50)
    assert verdict(comparison) is Verdict.LOSING
    least, extra, most = comparison.extra_money(found)
    assert extra == pytest.approx(10 * (other_sales - 2700))
    assert least < 1.1 * extra < 0.9 * extra < most < 0, "300 sales tell the control group's earnings only so well"


def test_a_control_group_that_sells_nothing_gives_a_lower_bound():
    low, _, high = found = compare(0, 2700).gain_percent()
    assert (
        low > 1000 and high == math.inf and compare(0, 2700).extra_money(found).high == pytest.approx(27_000, rel=0.1)
    )


def test_selling_at_a_loss_is_losing_and_two_losses_cannot_be_compared():
    losing = group(90_000, 3000, margin=-2.0)
    assert verdict(Comparison.of(group(10_000, 300), losing)) is Verdict.LOSING
    assert Comparison.of(group(10_000, 300, margin=-2.0), losing).gain_percent() is None


@pytest.mark.parametrize("large", [((100,), ()), ((), (100,))])
def test_one_large_order_is_capped_and_hardly_moves_the_interval(large):
    with_it = Comparison.of(group(10_000, 250, large=large[0]), group(90_000, 2250, large=large[1]))
    assert with_it.capped == 1 and with_it.gain_percent() == pytest.approx(compare(250, 2250).gain_percent(), abs=1.1)


def test_large_orders_that_are_common_count_in_full():
    comparison = Comparison.of(group(10_000, 250), group(90_000, 2250, large=[30] * 20))
    assert comparison.capped == 0 and comparison.others.total == 10 * (2250 + 600)


@pytest.mark.slow
def test_the_interval_holds_at_every_daily_look_and_one_for_a_single_look_does_not(monkeypatch):
    def misses(case):
        rng = np.random.default_rng(0)
        return sum(not benchmark.always_covers(rng, replace(case, gains=np.full(20, 0.1)))[0] for _ in range(200))

    def one_look(heads, tails, chance):
        z = (heads - chance * (heads + tails)) / math.sqrt((heads + tails) * chance * (1 - chance))
        return math.inf if abs(z) > 1.645 else 0

    # With misses at 10%, 45 of 200 happen less than once in a million runs.
    plain = benchmark.Case(None, visitors_a_day=5000)
    assert misses(plain) < 45 and misses(benchmark.CASES["orders of 9 to 790, and one huge"]) < 45
    monkeypatch.setattr(gain, "_log_martingale", one_look)
    assert misses(plain) >= 45


def test_no_clear_difference_takes_a_narrow_interval_or_all_the_expected_customers():
    assert verdict(compare(300, 2700)) is Verdict.TOO_EARLY
    assert verdict(compare(300, 2700), expected_customers=100_000) is Verdict.NO_CLEAR_DIFFERENCE
    assert verdict(compare(30, 270), expected_customers=100_000) is Verdict.TOO_EARLY
    assert verdict(compare(3000, 27_000)) is Verdict.NO_CLEAR_DIFFERENCE
    assert verdict(compare(3000, 30_000)) is Verdict.GAINING


def test_a_stop_loss_needs_the_whole_interval_to_be_worse():
    found = compare(300, 2100).gain_percent()
    assert found.estimate < -20 and loses_more_than(found, 5) and not loses_more_than(found, 10)


def test_fewer_visits_are_left_when_the_difference_is_larger_or_the_end_is_near():
    even, ahead = (visits_left(compare(300, sales), 10**9) for sales in (2700, 3150))
    assert ahead < 100_000 < even < 1_000_000
    assert visits_left(compare(300, 2700), 120_000) == pytest.approx(20_000, rel=0.35)
    assert visits_left(compare(1, 5), 10**9) is None


def test_a_wrong_share_is_told_from_chance():
    assert not any(share_is_wrong(*counts, 0.1) for counts in [(0, 0), (0, 20), (1060, 8940), (100_500, 899_500)])
    assert all(share_is_wrong(*counts, 0.1) for counts in [(0, 1000), (500, 500), (1300, 8700), (102_500, 897_500)])
