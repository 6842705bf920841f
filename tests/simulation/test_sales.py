"""Payments on their way to the policy, and what they weigh."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests import samples
from tests.daemons import ticket
from tests.simulation.test_conditions import Listener
from tests.store import support
from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.policies import FitError
from veilprice_aggregator.simulation import SimulationError, sellers, simulate
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.reports import CONTROL_ROW
from veilprice_aggregator.simulation.sales import LateSales
from veilprice_aggregator.simulation.shops import SUBSCRIPTION
from veilprice_aggregator.store import open_store


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path / "veilprice.db") as store:
        yield store


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"quantity": {"max": 3}}])
def test_orders_and_renewals_weigh_what_they_do_in_the_store(store, rng, changes):
    sheet = support.start_list(store, **changes)
    campaign, buyers = settings_of(store.load(support.NAME)[0]), 30
    orders = rng.choice([0, 0, 0, 1, 1, 2], (buyers, 3, 2)) * np.where(np.arange(buyers) == 20, 100, 1)[:, None, None]
    late = LateSales(campaign, np.array([0, buyers]), 0, rng)
    level = np.full(buyers, campaign.price.starting_price)
    late.add(0, np.arange(buyers), np.full(buyers, CONTROL_ROW), np.ones((buyers, 1)), level, orders)
    ours = [tally for time in range(2 * buyers) for tally in late.due_by(time)]

    tickets = [ticket(sheet, arm=sheet.arm_number(CONTROL)) for _ in range(buyers)]
    for payment, buyer in np.ndindex(2, buyers):
        if items := {name: n for name, n in zip(support.ITEMS, orders[buyer, :, payment].tolist(), strict=True) if n}:
            support.record(store, support.sale(tickets[buyer], f"{buyer}-{payment}", items=items))
    theirs = store.load(support.NAME)[1].tallies
    assert {tally.arm for tally in (*ours, *theirs)} == {CONTROL}
    for name in ("sold", "sold_squares"):
        assert sum(getattr(t, name) for t in ours) == pytest.approx(sum(getattr(t, name) for t in theirs), rel=1e-5)
    assert max(tally.sold for tally in ours) < 50


@pytest.fixture
def listener(monkeypatch):
    listener = Listener(samples.campaign(), 100)
    monkeypatch.setattr(sellers, "make_policy", lambda _: listener)
    return listener


def subscribers(payment_days=(14, 44, 74)):
    """Everyone pays each time."""
    return SimpleNamespace(
        payment_days=payment_days,
        customers=lambda rng, n: np.zeros((n, 2)),
        expected_demand=lambda prices, customers: np.ones((len(prices), 3)),
        demand=lambda rng, prices, customers: np.ones((len(prices), 3)),
    )


def test_payments_arrive_on_their_days_and_count_within_value_days(listener):
    campaign = samples.campaign(policy="pooled", sales="known", value_days=60)
    result = simulate(campaign, subscribers(), customers=10_000, days=100, runs=1)
    first_day = [(now // 100, tally) for now, tally in listener.heard if tally.sold and tally.round == 0]
    assert {day for day, _ in first_day} == {15, 45}
    assert (sum(t.sold for _, t in first_day), sum(t.sold_squares for _, t in first_day)) == (200, 400)
    assert result.best_possible_earnings == 2 * 50


@pytest.mark.parametrize(
    ("settings", "days", "cause"),
    [
        ({}, (14, 44, 74), "value_days"),
        ({"sales": "known"}, (14, 44, 74), "value_days"),
        ({"sales": "known", "value_days": 90}, (14, 44), "a last axis for the payments"),
        *(({}, days, "must ascend") for days in [(44, 14, 74), (-1, 0, 1), (), "soon", (0, 1, np.nan)]),
    ],
)
def test_payments_that_cannot_be_counted_are_refused(settings, days, cause):
    with pytest.raises(SimulationError, match=cause):
        simulate(samples.campaign(policy="pooled", **settings), subscribers(days))


def test_churn_makes_a_lower_price_best_over_a_subscribers_life_than_for_the_first_payment(rng):
    short, long = (
        Population(SUBSCRIPTION.campaign(value_days=days), SUBSCRIPTION, rng, size=4000) for days in (20, 180)
    )
    assert (short.best_flat_price, long.best_flat_price) == (27, 21)
    paid = long.purchases(rng, np.full(10**5, 27.0), np.full((10**5, 2), 0.5))[:, 0]
    assert (np.diff(paid) <= 0).all()
    assert paid.mean(axis=0) == pytest.approx(
        SUBSCRIPTION.curve(np.array([27]), np.full((1, 2), 0.5))[0, :6], abs=0.003
    )


def test_a_failed_fit_leaves_the_prices_standing_and_is_told(listener):
    def update():
        listener.every += 100
        raise FitError("the plan is not finite")

    listener.update = update
    result = simulate(samples.campaign(policy="pooled", sales="known"), subscribers((0, 0, 0)), customers=350, runs=1)
    assert (listener.round, result.failed_fits, result.as_json()["failed_fits"]) == (0, 3, 3)
    assert "fit failed 3 times" in result.sentence()
