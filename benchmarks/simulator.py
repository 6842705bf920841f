"""The simulator against the plain Python transcription, and its time and memory at ten times the customers.

Times are CPU seconds of one process, which other work on the machine still inflates.
"""

import random
import statistics
import time
import tracemalloc

from benchmarks.baseline import show
from tests import transcription
from veilprice_aggregator.simulation import paper, simulate
from veilprice_aggregator.simulation.markets import MARKETS

RUNS = 30  # As in the paper's experiment.


def cpu_seconds(call, *arguments, **options):
    start = time.process_time()
    call(*arguments, **options)
    return time.process_time() - start


def speed(policy, epsilon, rounds, customers=62_500):
    """Both run the paper's experiment: arms in turn, and a decision after every customer."""
    campaign = paper.experiment(policy, epsilon, customers)
    options = {"runs": RUNS, "arms_in_turn": True, "workers": 1}
    ours = plain = 0.0
    for seed in range(rounds):  # They take turns, so that a change in the machine's load hits both.
        ours += cpu_seconds(simulate, campaign, MARKETS["paper"], seed=seed, **options) / RUNS / rounds
        plain += cpu_seconds(transcription.experiment, policy, epsilon, customers, random.Random(seed)) / rounds
    what = f"{policy}, ε = {epsilon}, {customers:,} customers"
    show(f"speed over the transcription's ({what}; {ours:.3f} s a run, {plain:.2f} s)", plain / ours, at_least=10)


def growth(policy, customers=62_500):
    """With one campaign for both sizes, since a policy that plans for more customers may choose more cells."""
    market = MARKETS["logit"]
    campaign = market.campaign(policy, 1.0, 10 * customers)
    times, peaks = [], []
    for size in (customers, 10 * customers):
        options = {"customers": size, "runs": 1, "workers": 1}
        times.append(statistics.median(cpu_seconds(simulate, campaign, market, **options) for _ in range(3)))
        tracemalloc.start()
        simulate(campaign, market, **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    show(f"{policy}: time at ten times the customers ({times[1]:.2f} s)", times[1] / times[0], at_most=10)
    show(
        f"{policy}: peak memory at ten times the customers ({peaks[1] / 1e6:.0f} MB)", peaks[1] / peaks[0], at_most=1.2
    )


if __name__ == "__main__":
    for row in (("lppq", 0.01, 5), ("lppq", 1.0, 3), ("lppq", 10.0, 1), ("cppq", 1.0, 1)):
        speed(*row)
    for name in ("lppq", "pooled", "cppq"):
        growth(name)
