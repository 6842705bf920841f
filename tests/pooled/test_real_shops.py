"""What a real shop's traffic has: few buyers, robots, good and bad hours, two kinds of customer, and round prices."""

from dataclasses import replace
from statistics import mean

import numpy as np
import pytest

from benchmarks.more_markets import MORE_MARKETS
from benchmarks.pooled_hazards import day_and_night, with_robots
from tests.pooled.support import Shop
from veilprice_aggregator.simulation import simulate
from veilprice_aggregator.simulation.markets import MARKETS

pytestmark = pytest.mark.slow


def test_few_hidden_sales_are_not_taken_for_a_high_price():
    """The first release lost six points here."""
    market = MARKETS["skewed"]
    result = simulate(market.campaign("pooled", 1.0, 100_000), market, runs=8, conversion=0.03, start_multiple=1)
    assert result.regret_percent < result.starting_price_regret_percent + 1.5


@pytest.mark.parametrize("start", [0.7, 1.4])
def test_known_sales_mend_a_wrong_start_where_few_buy_late_and_unevenly(start):
    market = MARKETS["skewed"]
    conditions = {"conversion": 0.03, "swing": 0.2, "sale_delay": 2000, "start_multiple": start}
    result = simulate(market.campaign("pooled", 1.0, 300_000, sales="known"), market, runs=4, **conditions)
    assert result.regret_percent < result.starting_price_regret_percent / 2


@pytest.mark.parametrize(
    "settings",
    [
        {"price": {"levels": [11, 12, 13, 14.5, 16], "start": 13}},
        {"pooled": {"max_experiment_percent": 10}},
        {"pooled": {"max_gap_percent": 30}},
    ],
    ids=["narrow range", "small experiments", "small gap"],
)
def test_a_cautious_sellers_limits_do_not_hold_a_low_price_for_ever(settings):
    market = replace(MARKETS["skewed"], settings={"price": {"min": 5, "max": 50, "start": 13}} | settings)
    result = simulate(market.campaign("pooled", 1.0, 100_000, sales="known"), market, runs=8, conversion=0.03)
    assert result.regret_percent < result.starting_price_regret_percent - 3


def test_known_sales_find_the_higher_of_two_peaks():
    market = MORE_MARKETS["two-peaks"]
    assert Shop(market).regret() > 20
    assert Shop(market, 1.0, 200_000, sales="known").run(200_000).regret() < 5


def test_robots_in_one_cell_leave_people_better_off_than_at_the_start():
    people = MARKETS["skewed"]
    shops = [Shop(with_robots(people), 4.0, 200_000, seed=seed).run(200_000) for seed in range(4)]
    for shop in shops:
        shop.market = people
    assert mean(shop.regret() for shop in shops) < Shop(people).regret() / 2


def test_good_and_bad_hours_are_not_taken_for_an_effect_of_price():
    market = MARKETS["bump"]
    shops = [Shop(day_and_night(market), 4.0, seed=seed).run(62_500) for seed in range(4)]
    assert all(shop.policy._state.posterior.swing > 0.05**2 for shop in shops)
    assert mean(shop.regret() for shop in shops) < 6  # The best flat price has 11.


@pytest.mark.parametrize("sales", ["hidden", "known"])
def test_on_a_coarse_ladder_it_tries_the_next_levels_and_no_other_price(sales):
    levels = [6, 11, 17, 30, 50]
    market = replace(MARKETS["logit"], settings={"price": {"levels": levels, "start": 30}})
    offers = list(Shop(market, 4.0, sales=sales).offers(62_500))
    assert set(np.concatenate([offer.prices.ravel() for offer in offers])) <= set(levels)
    assert len(np.unique(offers[0].prices)) > 1
    assert np.median(offers[-1].best_prices) == 17


@pytest.mark.parametrize(("sales", "share_of_the_starts_regret"), [("hidden", 1), ("known", 0.5)])
def test_a_crawler_that_stays_for_a_while_is_named_and_prices_still_beat_the_start(sales, share_of_the_starts_regret):
    """With hidden sales its arrival can pass for a fall in demand, so earlier evidence is discounted."""
    people = MARKETS["skewed"]
    shop = Shop(people, 4.0, 100_000, sales=sales).run(25_000)
    shop.market = with_robots(people, 0.5)
    shop.run(50_000).market = people
    assert shop.policy.estimates().robot_cells
    assert shop.run(70_000).regret() < Shop(people).regret() * share_of_the_starts_regret
