"""Campaigns that price a list."""

import json
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from tests import samples
from tests.daemons import run
from tests.simulation.test_conditions import Listener
from tests.simulation.test_forecast import QUICK, unwrapped
from veilprice_aggregator.simulation import SimulationError, forecast, forecasts, sellers, simulate
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.population import Population, best_multiple
from veilprice_aggregator.simulation.shops import SHOPS
from veilprice_aggregator.simulation.variants import moved_list

ITEMS = {
    "basic": {"price": 10, "unit_cost": 2},
    "pro-eur": {"levels": [20, 30, 32], "currency": "EUR", "unit_cost": 5},
    "free": {"price": 0},
}
PRICES = np.array([[5, 20, 0], [10, 30, 0], [15, 32, 0]])
SHOP = """
server.sales_token = "a token that is long enough"
[campaigns.shop]
policy = "pooled"
sales = "known"
epsilon = 1.0
price_epsilon = 3.0
expected_customers = 100000
price = { percent = [-20, 0, 20], rates = { JPY = 0.007 } }
items = { basic = { price = 9, unit_cost = 1 }, pro = { price = 4400, currency = "JPY" }, free = { price = 0 } }
features.seats = { min = 1, max = 50, bins = 2 }
"""


def listed(**changes):
    settings = {"policy": "pooled", "sales": "known", "price": {"percent": [-50, 0, 50], "rates": {"EUR": 2}}}
    return samples.campaign(**settings | {"items": ITEMS} | changes)


def mean(prices, customers):
    return (1 - prices / (np.array([12, 40, 1]) * (1 + customers[:, 1:]))).clip(0) / 2


def market(expected=mean):
    """A customer may buy several items at once."""
    return SimpleNamespace(
        customers=lambda rng, n: np.c_[rng.uniform(0, 40, n), np.arange(n) % 2],
        expected_demand=expected,
        demand=lambda rng, prices, customers: rng.random(prices.shape) < mean(prices, customers),
    )


def test_regret_is_in_profit_against_each_customers_best_level_in_the_campaigns_currency():
    result = simulate(listed(), market(), customers=500, runs=1)
    profit = np.array([(mean(PRICES, np.full((3, 2), x)) * (PRICES - [2, 5, 0])) @ [1, 2, 1] for x in (0, 1)])
    best = profit.max(axis=1).mean()
    assert result.best_possible_earnings == pytest.approx(best)
    assert result.starting_price_regret_percent == pytest.approx(100 * (1 - profit[:, 1].mean() / best))
    assert result.best_flat_regret_percent == pytest.approx(100 * (1 - profit.mean(axis=0).max() / best))
    assert "than today's list" in result.sentence()


def test_a_market_that_answers_for_one_product_is_told_the_shape_that_a_list_needs():
    with pytest.raises(SimulationError, match=r"\(50000, 3\), a row for each customer and a column for each item"):
        simulate(listed(), market(lambda prices, customers: prices[:, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("sales", ["hidden", "known"])
def test_a_list_of_one_item_runs_exactly_as_one_product_does(sales):
    logit, shared = MARKETS["logit"], {"sales": sales, "quantity": {"max": 1}, "customers": 5000}
    one = logit.campaign(price={"levels": [16, 20, 24], "start": 20}, **shared)
    many = logit.campaign(price={"percent": [-20, 0, 20]}, items={"only": {"price": 20}}, **shared)
    column = SimpleNamespace(
        customers=logit.customers,
        expected_demand=lambda prices, customers: logit.expected_demand(prices[:, 0], customers)[:, None],
        demand=lambda rng, prices, customers: logit.demand(rng, prices[:, 0], customers)[:, None],
    )
    assert simulate(many, column, runs=2).regrets == pytest.approx(simulate(one, logit, runs=2).regrets)


def test_with_hidden_sales_a_report_holds_the_revenue_of_all_items(monkeypatch):
    items = {"basic": {"price": 10}, "pro": {"price": 20}}
    campaign = listed(sales="hidden", epsilon=20.0, items=items, price={"percent": [-50, 0]}, quantity={"max": 2})
    monkeypatch.setattr(sellers, "make_policy", lambda _: Listener(samples.campaign(), 2000))
    seller = sellers.LocalSeller(campaign, 10**4, sellers.Conditions(), np.random.default_rng(0))
    arms = np.ones(2000, dtype=np.intp)  # Today's list, and v is half the quantity.
    seller.take(arms, 0 * arms, np.resize([[1, 0], [0, 1], [0, 0], [0, 0]], (2000, 2)))
    assert seller.policy.total("sums") / 2000 == pytest.approx((10 + 20) / 4 / 20 / 2, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["pooled", "lppq"])
def test_with_hidden_sales_both_policies_lower_a_list_that_is_too_dear(policy):
    items = {"basic": {"price": 20}, "pro": {"price": 30}}
    settings = {"price": {"percent": [-40, -20, 0, 20]}, "items": items, "lppq": {"preset": "practical"}}
    campaign = MARKETS["logit"].campaign(policy, 4.0, 20_000, **settings)
    assert simulate(campaign, MARKETS["logit"].stretched(campaign), runs=3, workers=1).gain_percent > 100


@pytest.mark.slow
@pytest.mark.parametrize(("name", "staying"), [("plans", 2.4), ("substitutes", 5.6), ("catalogue", 6.8)])
def test_each_shop_starts_at_its_best_flat_level_where_three_in_a_hundred_buy(name, staying, rng):
    shop, campaign = SHOPS[name], SHOPS[name].campaign()
    population = Population(campaign, shop, rng, size=20_000)
    assert population.share_buying(campaign.price.starting_price) == pytest.approx(0.03, rel=0.03)
    assert population.starting_earnings.mean() / population.best_earnings.mean() == pytest.approx(
        1 - staying / 100, abs=0.003
    )
    assert best_multiple(moved_list(campaign, 1.25), shop, rng) == pytest.approx(0.8, rel=0.025)


@pytest.mark.slow
def test_a_start_multiple_moves_the_whole_list_and_known_sales_move_it_back():
    result = simulate(
        SHOPS["substitutes"].campaign(customers=30_000), SHOPS["substitutes"], start_multiple=1.35, runs=2
    )
    assert float(result.campaign.listed_items["item-1"].today) == pytest.approx(1.35 * 34.45, rel=0.02)
    assert result.regret_percent < result.starting_price_regret_percent / 2


def test_a_shop_stretched_over_another_list_sells_cheap_items_for_cheap_ones(rng):
    items = {name: {"price": price} for name, price in zip("abcdefg", (500, 0, 1, 2, 40, 50, 600), strict=True)}
    campaign, plans = listed(items=items, features={}), SHOPS["plans"]
    own = plans.expected_demand(np.array([plans.today]), np.full((1, 2), 0.5))[0]
    found = plans.stretched(campaign).expected_demand(np.array([[500.0, 0, 1, 2, 40, 50, 600]]), np.zeros((1, 0)))
    assert found[0] == pytest.approx(own[[2, 0, 0, 0, 1, 1, 2]] * [0.5, 0, 0.5, 0.5, 0.5, 0.5, 0.5])


@pytest.mark.slow
def test_a_long_list_is_worked_on_a_part_at_a_time(rng):
    campaign = listed(items={f"item {n}": {"price": 10 + n} for n in range(1000)}, price={"percent": [0, 10]})
    tracemalloc.start()
    Population(campaign, MARKETS["logit"].stretched(campaign), rng, size=15_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15_000 * 1000 * 8


@pytest.mark.slow
@pytest.mark.parametrize("cost", [0, 0.5, 0.9])
def test_a_forecasts_cases_hold_for_a_lists_true_margin(monkeypatch, cost):
    made = []
    monkeypatch.setattr(forecasts, "Population", lambda *a, **k: made.append(Population(*a, **k)) or made[-1])
    monkeypatch.setattr(forecasts, "SHAPES", ("rare",))
    items = {f"item {n}": {"price": 100 * n, "unit_cost": round(100 * n * cost)} for n in range(40)}
    percent = [round((1 - cost) * step, 2) for step in range(-42, 56, 2)]
    campaign = listed(items=items, price={"percent": percent}, expected_customers=10)
    forecast(campaign, conversion=0.02, runs=1, workers=1)
    today = made[0].items.prices(np.array([0.0]))[0, 0] / (1 + percent[0] / 100)
    best = [each.items.prices(np.array([each.best_flat_price]))[0, 0] / today for each in made[:: 1 if cost else 2]]
    assert [(1 - cost) / (level - cost) for level in best] == pytest.approx([0.7, 1, 1.4], rel=0.04)


@pytest.mark.slow
def test_a_seller_with_a_list_gets_a_forecast_in_their_terms_with_the_cost_of_private_prices(tmp_path, monkeypatch):
    monkeypatch.setattr(forecasts, "SHAPES", ("bump",))
    (path := tmp_path / "veilprice.toml").write_text(SHOP)
    text = unwrapped(run("simulate", path, "--conversion", "3%", *QUICK, "--plot", tmp_path / "plot.svg").stdout)
    assert text.startswith("Campaign shop, if 3% of visitors buy from today's list: the change in profit")
    for words in ("known 1 3 2,000 too low", "known 1 none 2,000 too low", "a price ε of 3, change the gain by"):
        assert words in text
    assert all(words in text for words in ("cannot mend the spacing", "may only go from -20% to +20%"))
    assert "USD" not in text
    rows = json.loads(run("simulate", path, *QUICK, "--json", "--price-epsilon", 2).stdout)["results"]
    assert [(row["price_epsilon"], np.sign(row["best_flat_percent"])) for row in rows] == [(2, 1), (2, 0), (2, -1)]
    assert "already have today's prices" in run("simulate", path, "--price", 9).output


@pytest.mark.slow
def test_a_built_in_shop_runs_under_either_kind_of_sales(tmp_path):
    options = ("--market", "substitutes", "--sales", "hidden,known", "--policy", "pooled,lppq", *QUICK, "--json")
    rows = json.loads(run("simulate", *options, "--plot", tmp_path / "plot.svg").stdout)["results"]
    assert [(row["policy"], row["sales"]) for row in rows] == [
        ("pooled", "hidden"),
        ("pooled", "known"),
        ("lppq", "hidden"),
    ]
    assert len({round(row["best_possible_earnings"], 9) for row in rows}) == 1
    assert "% of today's list" in (tmp_path / "plot.svg").read_text()
