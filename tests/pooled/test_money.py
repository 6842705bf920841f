"""Known sales as money: weights of any size and sign, money that comes late or never, and private prices."""

from dataclasses import replace

import numpy as np
import pytest

from tests.pooled.support import Shop, deliver
from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.pooled import decision
from veilprice_aggregator.policies.pooled.estimator.model import Surface
from veilprice_aggregator.policies.pooled.estimator.observations import COUNT
from veilprice_aggregator.simulation import simulate
from veilprice_aggregator.simulation.conditions import Conditions
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.runner import simulate_each
from veilprice_aggregator.simulation.shops import SHOPS, SUBSCRIPTION

LOGIT, SKEWED = MARKETS["logit"], MARKETS["skewed"]
LADDER = {"levels": [10, 12, 14, 16, 18, 21, 24], "start": 16}


def weighing(tally, weight):
    return replace(
        tally, sold=weight * tally.sold, sold_sums=weight * tally.sold_sums, sold_squares=weight**2 * tally.sold
    )


def reports_only(tally):
    return Tally(tally.round, tally.arm, tally.count, tally.sums)


def sales_only(tally):
    return replace(tally, count=0, sums=0 * tally.sums)


@pytest.mark.parametrize("weight", [2**-10, 2**10])
def test_the_usual_size_of_a_weight_makes_no_difference(weight):
    shop = Shop(LOGIT, sales="known", value_days=30)
    scaled = make_policy(shop.campaign)
    for _ in range(8):
        tallies = shop.tallies()
        assert deliver(shop.policy, tallies) and deliver(scaled, [weighing(tally, weight) for tally in tallies])
    assert shop.policy.offer().best_prices.mean() < 26
    np.testing.assert_allclose(scaled.offer().prices, shop.policy.offer().prices)


def after_one_more_round(state, shop, tallies):
    policy = make_policy(shop.campaign, state)
    assert deliver(policy, tallies)
    return policy.offer().best_prices


def test_orders_that_lose_money_count_against_their_price():
    shop = Shop(SKEWED, 1.0, sales="known", pooled={"min_round_reports": 1000})
    state, tallies = shop.policy.dump(), shop.tallies()
    cheapest = tallies[shop.policy.offer().prices.mean(1).argmin()]

    def price(weight):
        changed = replace(cheapest, sold=weight, sold_sums=np.zeros(1), sold_squares=100.0)
        return after_one_more_round(state, shop, [changed if each is cheapest else each for each in tallies]).mean()

    assert price(-20.0) > price(0.0) > price(20.0)


def test_one_order_of_a_hundred_hardly_moves_prices_even_if_it_is_not_capped():
    shop = Shop(SKEWED, 1.0, 10_000, sales="known", quantity={"max": 100})
    while shop.served < 5000:
        deliver(shop.policy, [weighing(tally, 1) for tally in shop.tallies()])
    state, tallies = shop.policy.dump(), [weighing(tally, 1) for tally in shop.tallies()]
    large = Tally(tallies[0].round, 0, 0, np.zeros(1), 100.0, np.array([100.0]), 100.0**2)
    without, with_it = (after_one_more_round(state, shop, tallies + more) for more in ([], [large]))
    assert np.abs(np.log(with_it / without)).mean() < 0.03


@pytest.mark.slow
def test_it_learns_from_money_that_comes_sixty_rounds_late():
    shop = Shop(
        LOGIT,
        sales="known",
        value_days=90,
        features={"x1": {"min": 0, "max": 1, "bins": 1}, "x2": {"min": 0, "max": 1, "bins": 1}},
    )
    first = shop.tallies(20_000)
    deliver(shop.policy, map(reports_only, first))

    def quiet_round():
        return deliver(shop.policy, [Tally(shop.policy.offer().round, 0, shop.policy.wanted(), np.zeros(1))])

    assert all(quiet_round() for _ in range(60))
    assert shop.policy.offer().best_prices == 27.5
    deliver(shop.policy, map(sales_only, first))
    assert quiet_round() and shop.policy.offer().best_prices < 23


@pytest.mark.slow
def test_a_subscription_ends_nearer_the_price_that_is_best_for_all_its_payments():
    result = simulate(SUBSCRIPTION.campaign(customers=300_000), SUBSCRIPTION, runs=3, workers=1)
    assert result.best_flat_price == 21
    assert result.learned_prices.mean() < (21 + 27) / 2


@pytest.mark.parametrize("settings", [{}, {"price": LADDER, "price_epsilon": 3.0, "value_days": 30}], ids=str)
def test_with_no_sales_at_all_prices_stay_at_the_start_and_experiments_end(settings):
    shop = Shop(SKEWED, 1.0, 50_000, sales="known", **settings)
    while shop.served < 30_000:
        deliver(shop.policy, map(reports_only, shop.tallies(max(shop.policy.wanted(), 3000))))
        assert (shop.policy.offer().best_prices == shop.campaign.price.starting_price).all()
    assert (shop.policy.offer().prices == shop.campaign.price.starting_price).all()


@pytest.mark.slow
def test_prices_hold_when_sales_stop_arriving():
    shop = Shop(LOGIT, 1.0, sales="known").run(20_000)
    before = shop.policy.offer().best_prices
    for _ in range(8):
        deliver(shop.policy, map(reports_only, shop.tallies()))
    assert np.abs(np.log(shop.policy.offer().best_prices / before)).mean() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("sales", "conversion"), [("known", None), ("hidden", 0.3)])
def test_it_mends_the_level_of_a_list(sales, conversion):
    shop, conditions = SHOPS["substitutes"], Conditions(conversion=conversion, start_multiple=1.35)
    (result,) = simulate_each([(shop.campaign(epsilon=2.0, sales=sales), 100_000)], shop, conditions, runs=2, seed=0)
    assert result.regret_percent < result.starting_price_regret_percent / 2


def test_with_private_prices_an_arm_has_a_row_for_each_level_that_its_customers_draw():
    shop = Shop(LOGIT, sales="known", price=LADDER, price_epsilon=2.0, control_percent=10)
    arms = shop.policy._state.arms
    prices = np.resize([12.0, 16, 16, 21], arms.prices.shape)
    seen = shop.policy._state.observations.of_round(replace(arms, prices=prices), 0, shop.campaign, 0)
    seen.add(Tally(0, 0, 90, np.zeros(1)), 1)
    seen.add(Tally(0, CONTROL, 10, np.zeros(1)), 1)
    shown = seen.totals[:3, [COUNT]] * seen.exposure[:3] / 90
    own = seen.arms.prices[:3] == prices[0]
    assert seen.arms.prices[:3, 0].tolist() == [12, 16, 21]
    np.testing.assert_allclose(shown, np.where(own, np.e**2, 1) / (np.e**2 + 2), rtol=1e-6)
    assert seen.totals[:, COUNT].sum() == 100 and seen.totals[-1, COUNT] == 10


def test_the_more_private_the_price_the_fewer_levels_it_uses():
    def levels(epsilon):
        policy = Shop(LOGIT, sales="known", price=LADDER, price_epsilon=epsilon).policy
        posterior, theta = policy._state.posterior, policy._state.posterior.mode.theta.copy()
        theta[policy._model.margin.start + 1] = 0.2
        belief = replace(posterior, mode=Surface(policy._model, theta))
        return len(np.unique(decision.best_guesses(belief, policy._limits, policy.offer().best_prices)[1]))

    assert levels(0.1) == 1 < levels(3.0) < levels(15.0)


@pytest.mark.slow
def test_under_private_prices_it_beats_every_flat_price():
    campaign = LOGIT.campaign("pooled", 1.0, 100_000, sales="known", price=LADDER, price_epsilon=3.0)
    result = simulate(campaign, LOGIT, runs=2, workers=1)
    assert result.regret_percent < 0.7 * result.best_flat_regret_percent
