"""The pooled policy's refit time and state size once its history is full, from a usual campaign to the largest."""

import statistics
import time

import numpy as np

from benchmarks.baseline import seconds_each, show
from benchmarks.more_markets import MORE_MARKETS
from benchmarks.policies import heading, row
from benchmarks.pooled_runs import Trial
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.policies.pooled.estimator.likelihood import HiddenSales
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.population import Population

KEPT_ROUNDS, TIMED_ROUNDS = HiddenSales.kept_rounds, 9
CASES = {
    "2 features": (MARKETS["logit"], {}),
    "16 features": (MORE_MARKETS["sixteen"], {}),
    "16 features, quantities to 10": (MORE_MARKETS["sixteen"], {"quantity": {"max": 10}}),
}


def refit_seconds(campaign, policy):
    """What the daemon does for a new round: load the state, update, and save it."""
    state, start = policy.dump(), time.perf_counter()
    copy = make_policy(campaign, state)
    copy.observe(Tally(copy.offer().round, 0, 1, np.zeros(1)))
    assert copy.update()
    copy.dump()
    return time.perf_counter() - start


def main():
    square = np.random.default_rng(0).random((1000, 1000))
    (product,) = seconds_each(lambda: square @ square, count=1)
    heading("A refit", "campaign", "cells", "state, MB", "seconds", "as products of two 1,000 × 1,000 matrices")
    for name, (market, settings) in CASES.items():
        campaign, rng = market.campaign(**settings), np.random.default_rng(0)
        population, trial, times = Population(campaign, market, rng), Trial(campaign, rng), []
        for round_ in range(KEPT_ROUNDS + TIMED_ROUNDS):
            trial.serve(population, trial.policy.wanted() - 1)
            if round_ >= KEPT_ROUNDS:
                times.append(refit_seconds(campaign, trial.policy))
            trial.serve(population, 1)
        seconds, megabytes = statistics.median(times), len(trial.policy.dump()) / 1e6
        row(name, f"{trial.policy.grid.cells:,}", f"{megabytes:.1f}", f"{seconds:.3f}", f"{seconds / product:.1f}")
    show("\nSeconds for the largest", seconds, at_most=1)


if __name__ == "__main__":
    main()
