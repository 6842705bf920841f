import json
from dataclasses import replace

import numpy as np
import pytest

from tests.pooled.formats import FOLDER, sample_shop, shown
from tests.pooled.support import Shop, deliver, same_offer
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.policies import FitError, make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.pooled.estimator.likelihood import HiddenSales
from veilprice_aggregator.policies.pooled.estimator.model import LATE, LINK, Surface
from veilprice_aggregator.policies.pooled.estimator.observations import CONTROL_ROW
from veilprice_aggregator.policies.pooled.state import STATE_VERSION
from veilprice_aggregator.policies.state import pack, unpack
from veilprice_aggregator.simulation.markets import MARKETS

LOGIT = MARKETS["logit"]


def same_state(one, other):
    first, second = (unpack(policy.dump(), "pooled", STATE_VERSION) for policy in (one, other))
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("logit", {"usual_conversion": 0.2}), ("paper", {})])
def test_a_policy_restarted_at_every_turn_matches_one_that_never_was(name, options):
    shop = Shop(MARKETS[name], 4.0, 5_000, pooled=options)
    restarted = make_policy(shop.campaign)
    while shop.policy.offer().round < HiddenSales.kept_rounds + 5:
        tallies = shop.tallies(150)
        restarted = make_policy(shop.campaign, restarted.dump())
        assert deliver(restarted, tallies) == deliver(shop.policy, tallies)
    assert same_offer(restarted.offer(), shop.policy.offer())
    assert same_state(restarted, shop.policy)


@pytest.mark.parametrize("version", range(1, STATE_VERSION + 1))
def test_a_stored_sample_of_each_format_means_the_same_and_goes_on(version):
    shop = sample_shop()
    shop.policy = make_policy(shop.campaign, (FOLDER / f"{version}.npz").read_bytes())
    for name, value in json.loads((FOLDER / f"{version}.json").read_text()).items():
        if name in ("low", "high", "gain") and version < STATE_VERSION:  # Those had another rule for their width.
            assert shown(shop.policy)[name] == pytest.approx(value, rel=0.25)
        else:
            np.testing.assert_allclose(shown(shop.policy)[name], value, rtol=1e-6, err_msg=name)
    before = shop.policy.offer().best_prices
    assert shop.step()
    np.testing.assert_allclose(shop.policy.offer().best_prices, before, rtol=0.2)


def test_a_released_state_with_known_sales_and_a_control_group_goes_on_learning():
    features = {name: {"min": 0, "max": 1, "bins": 3} for name in ("x1", "x2")}
    shop = Shop(LOGIT, 4.0, 20_000, sales="known", control_percent=10, features=features)
    data = (FOLDER / "3-known.npz").read_bytes()
    old, shop.policy = unpack(data, "pooled", 3), make_policy(shop.campaign, data)
    assert np.array_equal(shop.policy.offer().prices, old["prices"])
    seen = shop.policy._state.observations
    assert np.unique(seen.arms.prices[seen.numbers == CONTROL_ROW]).tolist() == [27.5]
    assert shop.step()
    np.testing.assert_allclose(shop.policy.offer().best_prices, old["best"], rtol=0.15)
    assert shop.run(10_000).regret() < 4


def test_an_upgrade_keeps_what_the_folded_rounds_said_of_each_demand():
    data = (FOLDER / "2.npz").read_bytes()
    old, policy = unpack(data, "pooled", 2), make_policy(sample_shop().campaign, data)
    new, model = unpack(policy.dump(), "pooled", STATE_VERSION), policy._model
    assert old["information"].any()

    def change(state, step):
        """In the folded rounds' log likelihood."""
        return step @ (state["score"] - state["information"] @ (state["theta"] + step / 2))

    for step in np.random.default_rng(0).normal(0, 0.1, (5, model.size)):
        step[[LATE, LINK]] = 0
        same = step.copy()
        same[model.level_patterns] += old["theta"][LINK] * step[model.margin_patterns]
        assert change(new, same) == pytest.approx(change(old, np.insert(step, [LATE, LATE], 0)))


def test_a_state_that_cannot_be_used_is_refused_with_the_cause():
    shop = Shop(LOGIT)
    with pytest.raises(StoreError, match="newer Veilprice"):
        make_policy(shop.campaign, pack("pooled", STATE_VERSION + 1))
    with pytest.raises(StoreError, match="damaged"):
        make_policy(shop.campaign, shop.policy.dump()[:-100])
    with pytest.raises(StoreError, match="damaged"):
        make_policy(shop.campaign, pack("pooled", STATE_VERSION))
    with pytest.raises(StoreError, match="other features"):
        make_policy(LOGIT.campaign(features={"a": {"values": ["b", "c"]}, "d": {"values": ["e"]}}), shop.policy.dump())


@pytest.mark.slow
def test_the_state_stops_growing():
    shop, sizes = Shop(LOGIT, 4.0, 1_000), []
    for _ in range(4 * HiddenSales.kept_rounds):
        shop.step()
        sizes.append(len(shop.policy.dump()))
    assert len(np.unique(shop.policy._state.observations.rounds)) == HiddenSales.kept_rounds
    assert max(sizes) < 200_000


@pytest.mark.slow
def test_folding_old_rounds_keeps_what_they_taught(monkeypatch):
    monkeypatch.setattr(HiddenSales, "kept_rounds", 3)
    assert Shop(LOGIT, 8.0, 200_000).run(200_000).regret() < 4


def test_neither_the_order_of_reports_nor_their_batching_matters():
    shop = Shop(LOGIT).run(2_000)
    state = shop.policy.dump()
    # Whole sums, as floating-point addition depends on order.
    tallies = [replace(t, round=t.round - late, sums=t.sums.round()) for late in range(3) for t in shop.tallies()]
    pieces = [
        piece for t in tallies for piece in (replace(t, count=t.count - 1), Tally(t.round, t.arm, 1, np.zeros(1)))
    ]
    one, other = (make_policy(shop.campaign, state) for _ in range(2))
    assert deliver(one, tallies) and deliver(other, pieces[::-1])
    assert same_state(one, other)


def test_a_late_report_counts_for_the_round_that_asked_it():
    shop = Shop(LOGIT)
    late = shop.tallies(5_000)
    state = shop.run(5_200).policy.dump()
    doubts = []
    for tallies in (late, [replace(tally, round=10**6) for tally in late]):
        policy = make_policy(shop.campaign, state)
        assert deliver(policy, tallies)
        doubts.append(np.log(policy.estimates().high / policy.estimates().low).mean())
    assert doubts[0] < doubts[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{"sums": np.array([bad])} for bad in (np.nan, np.inf, 1e9)] + [{"arm": -1}, {"arm": 7}, {"round": 99}],
    ids=str,
)
def test_an_impossible_tally_teaches_nothing(changes):
    shop = Shop(LOGIT).run(2_000)
    twin, tallies = make_policy(shop.campaign, shop.policy.dump()), shop.tallies()
    assert deliver(shop.policy, [*tallies, replace(tallies[0], **changes)])
    assert deliver(twin, tallies)
    assert np.array_equal(shop.policy.offer().best_prices, twin.offer().best_prices)


def singular(*_):
    raise np.linalg.LinAlgError


def not_finite(self, table):
    arms = len(table)
    return np.full(arms, np.nan), np.full((arms, self.model.size), np.nan)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [(np.linalg, "solve", singular), (np.linalg, "eigh", singular), (Surface, "mean", not_finite)]
)
def test_a_failed_fit_keeps_the_last_good_offer_and_its_reports(fault, monkeypatch):
    shop = Shop(LOGIT).run(2_000)
    offer, tallies, twin = shop.policy.offer(), shop.tallies(), make_policy(shop.campaign, shop.policy.dump())
    with monkeypatch.context() as patch:
        patch.setattr(*fault)
        with pytest.raises(FitError):
            deliver(shop.policy, tallies)
    assert same_offer(shop.policy.offer(), offer)
    assert shop.policy.wanted() > 0

    more = shop.tallies()
    assert deliver(shop.policy, more) and deliver(twin, tallies + more)
    assert np.array_equal(shop.policy.offer().best_prices, twin.offer().best_prices)
