"""Serves a market's customers under a campaign, run after run."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.parallel import Tick, run_all
from veilprice_aggregator.simulation.population import SIZE, Market, Population, SimulationError
from veilprice_aggregator.simulation.result import SHOWN_CUSTOMERS, Result, Run, checkpoints, summarise
from veilprice_aggregator.simulation.sellers import CentralSeller, Conditions, LocalSeller, Seller

MAX_RUNS = 10_000
MAX_CUSTOMERS = 10**12
_CHUNK = 2**14  # Visits are drawn and scored this many at a time, which keeps memory flat.


def simulate(
    campaign: Campaign,
    market: Market,
    *,
    customers: int | None = None,
    runs: int = 30,
    seed: int = 0,
    delay: int = 0,
    lost_share: float = 0.0,
    arms_in_turn: bool = False,
    workers: int | None = None,
    progress: bool | None = None,
) -> Result:
    """What `campaign` earns from `market`, over independent runs that repeat under `seed`.

    customers: the visits in a run; by default the campaign's `expected_customers`, which the policy plans for anyway.
    delay: how many more customers are served before a report arrives.
    lost_share: the share of non-buyers, from 0 to 1, whose report never arrives.
    arms_in_turn: the paper's way, rather than the SDK's random arm.
    workers: by default, one for each core. It has no effect on the result.
    progress: whether a long simulation shows a bar on standard error; by default, only on a terminal.
    """
    plan = (campaign, campaign.expected_customers if customers is None else customers)
    conditions = Conditions(delay, lost_share, arms_in_turn)
    return simulate_each([plan], market, conditions, runs=runs, seed=seed, workers=workers, progress=progress)[0]


def simulate_each(
    plans: Sequence[tuple[Campaign, int]],
    market: Market,
    conditions: Conditions,
    *,
    runs: int,
    seed: int,
    workers: int | None = None,
    progress: bool | None = None,
) -> list[Result]:
    """`simulate` for each campaign and number of customers. The campaigns must share their prices and features."""
    _check(plans, conditions, runs, seed, workers)
    population = Population(plans[0][0], market, _generator(seed, 0))

    def task(index: int, tick: Tick) -> Run:
        plan, run = divmod(index, runs)
        return _run(*plans[plan], population, conditions, _generator(seed, 1, run), tick)

    sizes = [int(customers) for _, customers in plans for _ in range(runs)]
    done = run_all(task, sizes, workers=workers, progress=progress)
    return [
        summarise(campaign, int(customers), population, done[index * runs : (index + 1) * runs])
        for index, (campaign, customers) in enumerate(plans)
    ]


def _generator(seed: int, *stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def _run(
    campaign: Campaign,
    customers: int,
    population: Population,
    conditions: Conditions,
    rng: np.random.Generator,
    tick: Tick,
) -> Run:
    seller: Seller = (
        CentralSeller(campaign, rng) if campaign.policy == "cppq" else LocalSeller(campaign, customers, conditions, rng)
    )
    marks = checkpoints(customers)
    curves, totals = np.zeros((3, len(marks))), np.zeros((3, 1))
    for start in range(0, customers, _CHUNK):
        size = min(_CHUNK, customers - start)
        who = rng.integers(SIZE, size=size)
        visitors = population.customers.take(who, axis=0)
        cells, prices, draws = seller.grid.cells_of(visitors), np.empty(size), rng.random(size)
        served = 0
        while served < size:
            block = slice(served, min(served + seller.block(), size))
            if seller.in_turn:
                arms = np.arange(start + block.start, start + block.stop) % len(seller.prices)
            else:
                arms = (draws[block] * len(seller.prices)).astype(np.intp)
            prices[block] = seller.prices[arms, cells[block]]
            served += seller.take(arms, cells[block], population.quantities(rng, prices[block], visitors[block]))

        each = population.earnings(prices, visitors), population.starting_earnings[who], population.best_earnings[who]
        running = totals + np.cumsum(each, axis=1)
        reached = (start < marks) & (marks <= start + size)
        curves[:, reached], totals = running[:, marks[reached] - start - 1], running[:, -1:]
        tick(size)
    earned, starting, best = curves
    learned = seller.best_prices()[seller.grid.cells_of(population.customers[:SHOWN_CUSTOMERS])]
    return Run(earned, starting, best, learned)


def _check(
    plans: Sequence[tuple[Campaign, int]], conditions: Conditions, runs: int, seed: int, workers: int | None
) -> None:
    _check_whole("runs", runs, 1, MAX_RUNS)
    _check_whole("seed", seed, 0, 2**128)
    _check_whole("delay", conditions.delay, 0, MAX_CUSTOMERS)
    _check_whole("workers", 1 if workers is None else workers, 1, 1024)
    share: object = conditions.lost_share
    if not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise SimulationError(f"lost_share must be from 0 to 1, not {share!r}")
    for campaign, customers in plans:
        if not isinstance(campaign, Campaign):
            raise SimulationError(
                f"campaign must be a Campaign, such as load_settings(…).campaigns[NAME]: {campaign!r}"
            )
        _check_whole("customers", customers, 1, MAX_CUSTOMERS)
        if campaign.policy == "cppq" and (conditions.delay or conditions.lost_share):
            raise SimulationError("CPPQ sees each visit itself, so it has no reports that could be late or lost")


def _check_whole(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise SimulationError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
