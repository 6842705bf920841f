"""The real SDK and the real daemon, against the simulator."""

import os
from types import SimpleNamespace

import numpy as np
import pytest

from tests import daemons
from veilprice import _quoter, _transport
from veilprice.protocol.values import UNIT
from veilprice_aggregator import load_settings
from veilprice_aggregator.demo.crowd import connect, send_crowd
from veilprice_aggregator.simulation import sellers, simulate
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.simulation.reports import fast_reports

EPSILON = 20.0
SERVER = '[server]\nlisten = "127.0.0.1:0"\nstore = "veilprice.db"\n'
CAMPAIGN = """
[campaigns.{name}]
policy = "{policy}"
epsilon = {epsilon}
expected_customers = 3000
price = {{ min = 5, max = 50, start = 10 }}
features.device = {{ values = ["phone", "desktop"] }}
lppq = {{ kappa2 = 300 }}
"""


def demand(prices, customers):
    return 1 - prices / (100 + 900 * customers[:, 0])


MARKET = SimpleNamespace(
    customers=lambda rng, n: rng.integers(2, size=(n, 1)),
    expected_demand=demand,
    demand=lambda rng, prices, customers: 1.0 * (rng.random(len(prices)) < demand(prices, customers)),
)


@pytest.fixture(params=["lppq", "pooled"])
def daemon(request, tmp_path):
    names = ("pro-plan", "second", "third", "fourth", "fifth")
    tables = (CAMPAIGN.format(name=name, policy=request.param, epsilon=EPSILON) for name in names)
    (path := tmp_path / "veilprice.toml").write_text(SERVER + "".join(tables))
    # As many threads as here, so that both sides round their matrix products alike.
    with daemons.Daemon(path, {"OPENBLAS_NUM_THREADS": os.environ.get("OPENBLAS_NUM_THREADS", "")}) as daemon:
        yield daemon


@pytest.fixture
def tap(monkeypatch):
    """Notes each visit's envelope in order, and the values that were sent under its id. It changes nothing."""
    seen, draw, submit = SimpleNamespace(envelopes=[], values={}), _quoter.draw, _transport.Transport.submit

    def noting_draw(*arguments):
        assignment, envelope = draw(*arguments)
        seen.envelopes.append(envelope)
        return assignment, envelope

    def noting_submit(self, reports, timeout):
        seen.values.update({report.id: np.frombuffer(report.values, "<i4") / UNIT for report in reports})
        return submit(self, reports, timeout)

    monkeypatch.setattr(_quoter, "draw", noting_draw)
    monkeypatch.setattr(_transport.Transport, "submit", noting_submit)
    return seen


@pytest.mark.slow
def test_given_the_same_noise_every_customer_gets_the_simulators_price_over_the_wire(daemon, tap, monkeypatch):
    campaign, rng = load_settings(daemon.path).campaigns["pro-plan"], np.random.default_rng(0)
    right, wrong = (sellers.LocalSeller(campaign, 10**6, sellers.Conditions(), rng) for _ in range(2))
    gaps, served, mispriced = {right: [], wrong: []}, 0, 0

    def replay(seller, arms, cells, bought, sent):
        gaps[seller].append(sent - fast_reports(rng, campaign, seller._offer, arms, cells, bought))
        monkeypatch.setattr(sellers, "fast_reports", lambda *_: sent)
        seller.take(arms, cells, bought)

    with connect(daemon.address, campaign) as client:
        for _ in range(60):
            # The daemon updates between batches, so a batch that ends where the policy would update keeps them in step.
            cells = rng.integers(2, size=max(right.policy.wanted(), 1))
            devices = np.array(["phone", "desktop"])[cells].tolist()
            quotes = [client.quote({"device": device}, customer=served + i) for i, device in enumerate(devices)]
            prices = np.array([float(quote.price) for quote in quotes])
            bought = MARKET.demand(rng, prices, cells[:, None])
            for index in np.flatnonzero(bought):
                quotes[index].record_purchase()
            client.flush(60)

            envelopes, served = tap.envelopes[served:], served + len(quotes)
            arms, sent = np.array([e.arm for e in envelopes]), np.array([tap.values[e.id] for e in envelopes])
            assert prices == pytest.approx(right.prices[arms, cells], abs=1e-9)
            wrong_arms = arms % len(wrong.prices)  # It may have come to offer fewer.
            mispriced += np.sum(np.abs(prices - wrong.prices[wrong_arms, cells]) > 0.005)
            replay(right, arms, cells, bought, sent)
            replay(wrong, len(wrong.prices) - 1 - wrong_arms, cells, 1 - bought, sent)

            def in_step(reports=served):
                client.flush(60)
                state = daemons.status(daemon.path)
                return (state["reports"], client.stats().sheet_version) == (reports, right._offer.round + 1)

            daemons.until(in_step)
            if served >= 900 and right._offer.round >= 3:
                break

    assert right._offer.round >= 1
    assert [price / 100 for price in daemon.sheet().best_prices] == pytest.approx(right.best_prices(), abs=1e-9)
    # What was sent and what the simulator would have sent differ by two draws of noise, and by nothing else.
    noise = 2 * 8 / EPSILON**2
    assert np.mean(np.concatenate(gaps[right]) ** 2) == pytest.approx(noise, rel=0.5)
    assert np.mean(np.concatenate(gaps[wrong]) ** 2) > 2 * noise
    assert mispriced


@pytest.mark.slow
def test_a_crowd_over_the_wire_has_the_regret_that_the_simulator_predicts(daemon):
    campaigns, rng = list(load_settings(daemon.path).campaigns.values()), np.random.default_rng(0)
    population = Population(campaigns[0], MARKET, rng)

    def regret(campaign):
        earnings = send_crowd(daemon.address, campaign, population, population.customers[:3000], rng)
        return 100 * (1 - earnings.overall / population.best_earnings.mean())

    # A report waits for the end of its wave: about 40 customers. The wrong prediction has it wait for half the run.
    right, wrong = (simulate(campaigns[0], MARKET, runs=12, delay=n, workers=1).regret_percent for n in (40, 1500))
    # The SDK's noise has no seed. About 5% of runs stray this far, so all five do less than once in a million times.
    assert any(abs(found - right) < 6 < abs(found - wrong) for found in map(regret, campaigns))
