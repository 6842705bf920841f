import numpy as np
import pytest
from scipy import stats

from tests import samples
from tests.simulation.test_conditions import Listener
from tests.simulation.test_simulate import market
from veilprice._core.coin import respond, toss
from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.simulation import sellers, simulate
from veilprice_aggregator.simulation.private_prices import drawn_prices, mean_prices

TABLE = np.array([[30.0, 10, 30, 20], [20, 20, 20, 20], [0, 40, 0, 0]])
COUNT = 20_000


def fast(arm, cell, epsilon):
    return drawn_prices(np.random.default_rng(0), TABLE, np.full(COUNT, arm), np.full(COUNT, cell), epsilon)


@pytest.mark.parametrize(("arm", "cell", "epsilon"), [(0, 0, 1.0), (0, 3, 3.0), (2, 2, 0.5)])
def test_prices_are_drawn_as_the_client_draws_them_and_not_as_at_another_epsilon(arm, cell, epsilon):
    choices = sorted(set(TABLE[arm].tolist()))
    real = np.array([respond(choices, TABLE[arm, cell], toss(len(choices), epsilon)) for _ in range(COUNT)])

    def chance(ours):
        assert set(ours.tolist()) == set(choices)
        return stats.chi2_contingency([[np.sum(each == price) for price in choices] for each in (ours, real)]).pvalue

    assert chance(fast(arm, cell, epsilon)) > 1e-7 > chance(fast(arm, cell, epsilon + 0.5))


def test_an_arm_with_one_price_keeps_it():
    assert set(fast(1, 0, 0.1).tolist()) == {20}


def test_an_arms_mean_price_allows_for_the_draw():
    shares = np.array([0.1, 0.6, 0.1, 0.2])
    drawn = [sum(share * fast(arm, cell, 1.0).mean() for cell, share in enumerate(shares)) for arm in range(3)]
    assert mean_prices(TABLE, shares, 1.0) == pytest.approx(drawn, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("price_epsilon", [None, 1.0])
def test_buyers_pay_the_price_drawn_and_only_then_is_the_policy_told_it(monkeypatch, price_epsilon):
    listener = Listener(samples.campaign(), 2000, prices=[[10, 50]])
    monkeypatch.setattr(sellers, "make_policy", lambda _: listener)
    settings = {"price": {"levels": [10, 20, 50], "start": 20}, "control_percent": 50, "price_epsilon": price_epsilon}
    simulate(samples.campaign(policy="pooled", sales="known", **settings), market(), customers=200_000, runs=1)
    sales = [tally for _, tally in listener.heard if tally.sold]
    if price_epsilon is None:
        assert {tally.price for tally in sales} == {None}
        return
    assert {(tally.arm, tally.price) for tally in sales} == {(0, 10), (0, 50), (CONTROL, 20)}
    own = np.e / (1 + np.e)  # Desktops, whose price is 50, buy more readily than phones.
    bought = sum(tally.sold for tally in sales if tally.price == 50) / listener.total("count", 0)
    assert bought == pytest.approx((own * (1 - 50 / 90) + (1 - own) * (1 - 50 / 60)) / 2, abs=0.007)
