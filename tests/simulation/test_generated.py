import numpy as np
import pytest

from veilprice_aggregator.simulation.generated import generated
from veilprice_aggregator.simulation.population import Population

pytestmark = pytest.mark.slow


def fingerprint(*arguments):
    case, rng = generated(*arguments), np.random.default_rng(0)
    return case.market.campaign(), Population(case.market.campaign(), case.market, rng, size=50).best_earnings.tolist()


def test_a_number_always_gives_the_same_market_and_the_two_draws_share_none():
    assert fingerprint("tuning", 3) == fingerprint("tuning", 3)
    assert len({str(fingerprint(draw, number)[1]) for draw in ("tuning", "published") for number in range(4)}) == 8


@pytest.mark.parametrize("sales", ["known", "hidden"])
def test_markets_vary_and_each_is_what_its_traits_say(sales, rng):
    cases = [generated("tuning", number, sales) for number in range(20)]
    varied = ["shape", "pattern", "features", "prices", "items", "start", *["largest order"] * (sales == "known")]
    assert all(len({case.traits[trait] for case in cases}) >= 3 for trait in varied)
    for case in cases:
        campaign = case.market.campaign()
        population = Population(campaign, case.market, rng, size=1000)
        if case.traits["prices"] == "range" and campaign.price.min < population.best_flat_price < campaign.price.max:
            assert campaign.price.starting_price / population.best_flat_price == pytest.approx(
                case.traits["start"], rel=0.1
            )
        prices, customers = np.full(20_000, campaign.price.starting_price), np.tile(population.customers, (20, 1))
        earned = population.items.profit(population.items.prices(prices), population.purchases(rng, prices, customers))
        assert abs(earned.mean() - population.starting_earnings.mean()) < 6 * earned.std() / len(earned) ** 0.5
