"""Conversion, swings, known sales and the control group, as a policy meets them."""

from dataclasses import replace

import numpy as np
import pytest

from tests import samples
from tests.simulation.test_simulate import STILL, market
from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.policies.base import Offer
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.simulation import SimulationError, sellers, simulate
from veilprice_aggregator.simulation.conditions import Conditions
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.population import SIZE, Population

LOGIT = MARKETS["logit"]


class Listener:
    """A policy that keeps its prices, asks for v = quantity / 2, has rounds of `every` reports, and takes notes."""

    def __init__(self, campaign, every, prices=((10, 10), (20, 20))):
        self.prices = np.array(prices, dtype=np.float64)
        self.grid, self.every, self.round, self.reports, self.heard = Grid(campaign, (1, 2)), every, 0, 0, []

    def offer(self):
        prices = self.prices
        return Offer(self.round, prices, np.zeros(prices.shape, dtype=np.intp), 0 * prices, 0.5 / prices, 1, prices[0])

    def observe(self, tally):
        self.reports += tally.count
        self.heard.append((self.reports, tally))

    def wanted(self):
        return max(self.every * (self.round + 1) - self.reports, 0)

    def update(self):
        self.round += 1
        return True

    def total(self, field, arm=None, round=None):
        chosen = (t for _, t in self.heard if arm in (None, t.arm) and round in (None, t.round))
        return sum(float(np.sum(value)) for t in chosen if (value := getattr(t, field)) is not None)


@pytest.fixture
def listen(monkeypatch):
    def listen(every=2000, settings=(), **conditions):
        campaign = samples.campaign(policy="pooled", epsilon=20.0, **{"sales": "known", **dict(settings)})
        features = {"distance": {"min": 0, "max": 40}, "device": {"values": ["phone", "desktop"]}}
        listener = Listener(samples.campaign(features=features), every)
        monkeypatch.setattr(sellers, "make_policy", lambda _: listener)
        simulate(campaign, market(), customers=100_000, runs=1, **conditions)
        return listener

    return listen


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 700])
def test_with_known_sales_every_report_is_a_buyers_and_each_sale_arrives_once_with_its_report(listen, delay):
    heard = listen(conversion=0.1, delay=delay)
    for arm, price in enumerate((10, 20)):
        count, sold = heard.total("count", arm), heard.total("sold", arm)
        assert heard.total("sums", arm) / count == pytest.approx(0.5, abs=0.005)
        assert sold / count == pytest.approx(0.2 * (1 - price / 72), abs=0.01)
        assert heard.total("sold_sums", arm) / sold == pytest.approx(0.5, abs=0.01)


def test_with_hidden_sales_a_policy_hears_of_them_through_reports_alone(listen):
    heard = listen(settings={"sales": "hidden"}, conversion=0.1, sale_delay=5000)
    assert heard.total("sold") == 0
    assert heard.total("sums", 0) / heard.total("count", 0) == pytest.approx(0.1 * (1 - 10 / 72), abs=0.005)


def test_the_control_group_has_the_starting_price_and_no_signal(listen):
    heard = listen(settings={"control_percent": 20, "price": {"min": 5, "max": 50, "start": 45}})
    assert [heard.total("count", arm) / 100_000 for arm in (0, 1, CONTROL)] == pytest.approx([0.4, 0.4, 0.2], abs=0.01)
    assert heard.total("sold", CONTROL) / heard.total("count", CONTROL) == pytest.approx(1 - 45 / 72, abs=0.02)
    assert heard.total("sums", CONTROL) / heard.total("count", CONTROL) == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_a_sale_is_late_by_an_exponential_number_of_customers(listen):
    sales = [(now, t) for now, t in listen(every=250, sale_delay=3000).heard if t.sold and t.round < 120]
    lateness = np.repeat([now - 250 * (t.round + 1) for now, t in sales], [round(t.sold) for _, t in sales])
    assert (lateness.mean(), lateness.std()) == pytest.approx((3000, 3000), rel=0.06)


def test_a_swing_gives_each_of_fifty_days_its_own_level(listen):
    heard = listen(every=1000, conversion=0.2, swing=0.3)
    halves = np.log([heard.total("sold", round=round) for round in range(100)]).reshape(50, 2)
    assert 0.15 < halves.std() < 0.5
    assert np.std(halves[:, 0] - halves[:, 1]) < 0.15 < np.std(halves[1:, 0] - halves[:-1, 1])


def test_daily_levels_are_log_normal_with_a_mean_of_one():
    rng = np.random.default_rng(0)
    levels = np.concatenate([Conditions(swing=0.5).daily_levels(rng) for _ in range(2000)])
    assert (levels.mean(), np.log(levels).std()) == pytest.approx((1, 0.5), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "conversion"), [("logit", 0.03), ("rare", 0.3), ("bump", 0.9), ("paper", 0.03)])
def test_the_conversion_is_the_share_who_buy_at_the_best_flat_price(name, conversion):
    rng = np.random.default_rng(0)
    population = Population(MARKETS[name].campaign(), MARKETS[name], rng, conversion)
    best = population.best_flat_price
    bought = np.concatenate([population.quantities(rng, np.full(SIZE, best), population.customers) for _ in range(4)])
    assert (bought > 0).mean() == pytest.approx(conversion, rel=0.07)
    assert best * bought.mean() == pytest.approx(population.best_flat_earnings, rel=0.08)
    assert all(population.everyone_earns(best * m).mean() < population.best_flat_earnings for m in (0.97, 1.03))


@pytest.mark.slow
def test_a_conversion_that_a_market_cannot_reach_is_refused():
    cliff = replace(LOGIT, curve=lambda p, x: 1.0 * (x[:, 0] < 0.2))
    with pytest.raises(SimulationError, match=r"cannot be scaled from a conversion of 0\.\d+ to 0\.5"):
        simulate(LOGIT.campaign(), cliff, conversion=0.5)


def test_a_run_may_start_at_a_multiple_of_the_best_flat_price():
    result = simulate(samples.campaign(), market(), customers=10, runs=1, start_multiple=0.5)
    assert (result.campaign.price.starting_price, result.starting_price_regret_percent) == pytest.approx((18, 28))


def test_on_a_ladder_regret_is_against_each_customers_best_level():
    campaign = samples.campaign(price={"levels": [1, 2, 29, 29.5, 46, 5000], "start": 2})
    result = simulate(campaign, market(), customers=10, runs=1, start_multiple=1.5)
    assert set(result.best_prices) == {29.5, 46}
    assert result.best_possible_earnings == pytest.approx((29.5 * (1 - 29.5 / 60) + 46 * (1 - 46 / 90)) / 2)
    assert (result.best_flat_price, result.campaign.price.starting_price) == (29.5, 46)


def test_personalising_gains_nothing_until_prices_differ_between_customers():
    same = simulate(samples.campaign(lppq=STILL), market(), customers=5000, runs=1)
    assert (same.personalising_percent, same.level_percent) == pytest.approx((0, same.gain_percent), abs=1e-3)


def test_personalising_is_what_prices_earn_beyond_their_mean(monkeypatch):
    campaign = samples.campaign(
        features={"distance": {"min": 0, "max": 40}, "device": {"values": ["phone", "desktop"]}}
    )
    listener = Listener(campaign, 10**9)
    best = replace(listener.offer(), prices=np.array([[30.0, 45.0]] * 2))
    monkeypatch.setattr(listener, "offer", lambda: best)
    monkeypatch.setattr(sellers, "make_policy", lambda _: listener)
    result = simulate(campaign, market(), customers=50_000, runs=1, start_multiple=1)
    assert result.personalising_percent == pytest.approx(100 * (18.75 - 37.5 * (1 - 37.5 / 72)) / 18, abs=0.15)
