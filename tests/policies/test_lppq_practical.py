from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from tests import samples
from veilprice.protocol.values import signal
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.lppq_constants import constants, customers_needed
from veilprice_aggregator.simulation.generated import generated
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.runner import run_once

PRACTICAL = {"preset": "practical"}


def one_cell(state=None, **price):
    return make_policy(samples.campaign(features={}, price={"min": 5, "max": 90, **price}, lppq=PRACTICAL), state)


def run(policy, demand, steps=1000):
    """Feeds it the means of reports, with no noise, until it keeps one price. Returns each round's range."""
    ranges = []
    while len(ranges) < steps and (count := policy.wanted() // 5 + 1) < 10**12:
        offer = policy.offer()
        for arm, means in enumerate(offer.weights * (offer.prices * demand(offer.prices) - offer.baselines)):
            policy.observe(Tally(offer.round, arm, count, count * means))
        assert policy.update()
        ranges.append(policy.offer().prices[[0, -1], 0])
    return np.array(ranges)


def peaking_at(best):
    return lambda prices: np.exp(-((prices / best) ** 2) / 2)


def test_it_begins_around_the_start_and_never_at_the_ends_of_the_range():
    offer = one_cell(start=20).offer()
    assert offer.prices[:, 0].tolist() == [14.81, 17.21, 20, 23.24, 27]
    assert offer.best_prices.tolist() == [20]


@pytest.mark.parametrize("start", [5, 15, 30, 60, 90])
def test_it_moves_outwards_to_a_best_price_far_from_the_start_and_then_keeps_one_price(start):
    policy = make_policy(
        samples.campaign(
            features={}, expected_customers=10**6, price={"min": 5, "max": 90, "start": start}, lppq=PRACTICAL
        )
    )
    low, high = run(policy, peaking_at(30))[-1]
    assert low == high == pytest.approx(30, rel=0.08)


def test_where_nobody_buys_it_tries_lower_prices_and_ends_near_the_start():
    policy = one_cell(start=40)
    ranges = run(policy, np.zeros_like)
    assert ranges.min() < 20
    assert ranges[-1] == pytest.approx(40, rel=0.03)


def test_reports_span_the_whole_range_of_v_and_measure_profit():
    for cost in 0, 20:
        settings = {"lppq": PRACTICAL, "price": {"min": 10, "max": 50, "unit_cost": cost}, "quantity": {"max": 2}}
        sheet = samples.sheet(**settings)
        margins = make_policy(samples.campaign(**settings)).offer().prices[:, 0] - cost
        assert [signal(sheet.terms(arm, 0), 0) for arm in range(5)] == pytest.approx([-1] * 5)
        assert [signal(sheet.terms(arm, 0), 2) for arm in range(5)] == pytest.approx(2 * margins / margins[-1] - 1)


@pytest.mark.parametrize("price", [{"min": 0, "start": 0}, {"start": 10, "unit_cost": 20}, {"unit_cost": 89.995}])
def test_it_offers_no_price_without_a_margin(price):
    policy = one_cell(**price)
    run(policy, peaking_at(1), steps=5)
    assert policy.offer().prices.min() > price.get("unit_cost", 0)


def test_arms_with_more_reports_do_not_look_worse():
    policy = one_cell(start=20)
    for arm, count in enumerate([200, 200, 200, 200, 4000]):
        policy.observe(Tally(0, arm, count, np.array([count * (-0.5 + 0.05 * arm)])))
    assert policy.update()
    assert policy.offer().best_prices[0] > 20


def test_a_new_unit_cost_opens_the_search_again_and_no_report_of_the_old_cost_counts():
    before = one_cell(start=30)
    run(before, peaking_at(30))
    policy = one_cell(before.dump(), start=30, unit_cost=12)
    wanted = policy.wanted()
    policy.observe(Tally(before.offer().round, 0, 10**6, np.zeros(1)))
    assert policy.wanted() == wanted < 10**6
    assert run(policy, peaking_at(30))[-1] == pytest.approx(6 + 936**0.5, rel=0.08)


def test_the_stored_state_goes_on_where_it_stopped():
    """It was saved after three steps towards a best price of 30, and 100 reports of the fourth."""
    policy = one_cell((Path(__file__).parent / "samples" / "lppq-3.npz").read_bytes(), start=20)
    assert (policy.offer().round, policy.offer().best_prices[0], policy.wanted()) == (3, 25.13, 632)
    assert one_cell(policy.dump(), start=20).dump() == policy.dump()


def test_it_has_as_many_cells_as_the_traffic_bears():
    def cells(epsilon, customers):
        return constants(MARKETS["bump"].campaign("lppq", epsilon, customers, lppq=PRACTICAL)).cells

    assert cells(0.001, 1) == cells(1, 62_500) == 1 < cells(4, 62_500) < cells(4, 10**6) < cells(20, 10**12) <= 4096


def test_a_margin_that_it_would_ignore_is_refused():
    with pytest.raises(ValidationError, match="kappa1"):
        samples.campaign(lppq=PRACTICAL | {"kappa1": 0.1})


def test_it_needs_more_customers_where_few_buy_at_a_lower_epsilon_or_with_another_preset():
    usual = samples.campaign(features={}, lppq=PRACTICAL)
    assert customers_needed(usual, 0.045) == pytest.approx(100 * customers_needed(usual, 0.45))
    for other in ({"epsilon": 0.3, "lppq": PRACTICAL}, {"lppq": {"preset": "default"}}):
        assert customers_needed(samples.campaign(features={}, **other)) > 5 * customers_needed(usual)


@pytest.mark.slow
@pytest.mark.parametrize("clip_reports", [False, True])
def test_it_beats_the_start_on_markets_that_it_was_not_tuned_on(clip_reports):
    rng, gains = np.random.default_rng(0), []
    for case in (generated("published", number, "hidden") for number in range(24)):
        campaign = case.market.campaign("lppq", lppq=PRACTICAL | {"clip_reports": clip_reports})
        population = Population(campaign, case.market, rng, size=500)
        done = run_once(campaign, 62_500, population, case.conditions, rng, lambda _: None)
        gains.append(done.earned[-1] / done.starting[-1] - 1)
    assert np.mean(gains) > 0.02
    assert min(gains) > -0.1
