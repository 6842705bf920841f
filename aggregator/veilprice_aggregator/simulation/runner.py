"""Serves a market's customers under a campaign, run after run."""

from collections.abc import Callable, Sequence

import numpy as np

from veilprice.protocol.limits import MILLION
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.conditions import MAX_CUSTOMERS, Conditions, check_whole
from veilprice_aggregator.simulation.demand import Market, SimulationError
from veilprice_aggregator.simulation.parallel import Tick, run_all
from veilprice_aggregator.simulation.population import Population, best_multiple
from veilprice_aggregator.simulation.private_prices import drawn_prices, mean_prices
from veilprice_aggregator.simulation.reports import CONTROL_ROW, Indices
from veilprice_aggregator.simulation.result import SHOWN_CUSTOMERS, Result, Run, checkpoints, summarise
from veilprice_aggregator.simulation.sellers import CentralSeller, LocalSeller, Seller
from veilprice_aggregator.simulation.variants import moved_list, starting_at, variant

DEFAULT_RUNS = 30
MAX_RUNS = 10_000
_SAMPLE = 2500  # Of a chunk's visits, this many are enough to tell what personalising earned.
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_CHUNK = 2**14  # Visits are drawn and scored this many at a time, which keeps memory flat.


def simulate(
    campaign: Campaign,
    market: Market,
    *,
    customers: int | None = None,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    sales: str | None = None,
    conversion: float | None = None,
    swing: float = 0.0,
    sale_delay: float = 0.0,
    start_multiple: float | None = None,
    days: int | None = None,
    delay: int = 0,
    lost_share: float = 0.0,
    arms_in_turn: bool = False,
    workers: int | None = None,
    progress: bool | None = None,
) -> Result:
    """What `campaign` earns from `market`, over independent runs that repeat under `seed`.

    customers: the visits in a run; by default the campaign's `expected_customers`, which the policy plans for anyway.
    sales: "hidden" or "known", in place of the campaign's, to compare the two.
    conversion: scales the market's demand so that this share buys at the best flat price.
    swing: each day's demand is multiplied by a log-normal factor of mean 1, whose log has this standard deviation.
    sale_delay: a known sale arrives an exponential number of customers after its report, with this mean.
    start_multiple: replaces the starting price with the allowed one nearest this multiple of the best flat price.
        A list starts at today's prices, so all of them are moved instead.
    days: the days of equal traffic that a run lasts; by default 50, or 365 in a market of subscriptions.
    delay: how many more customers are served before a report arrives.
    lost_share: the share of non-buyers, from 0 to 1, whose report never arrives.
    arms_in_turn: the paper's way, rather than the SDK's random arm.
    workers: by default, one for each core. It has no effect on the result.
    progress: whether a long simulation shows a bar on standard error; by default, only on a terminal.
    """
    check_campaign(campaign)
    if sales is not None:
        campaign = variant(campaign, sales=sales)
    plan = (campaign, campaign.expected_customers if customers is None else customers)
    conditions = Conditions(delay, lost_share, arms_in_turn, conversion, swing, sale_delay, start_multiple, days)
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
    """`simulate` for each campaign and number of customers. The campaigns must share prices, costs and features."""
    check_plans(plans, conditions, runs, seed, workers)
    first, multiple = plans[0][0], conditions.start_multiple
    if multiple is not None and first.items:
        factor = multiple * best_multiple(first, market, generator(seed, 0))
        plans, multiple = [(moved_list(campaign, factor), customers) for campaign, customers in plans], None
    populations = populations_for(
        [plan[0] for plan in plans],
        lambda campaign: Population(campaign, market, generator(seed, 0), conditions.conversion),
    )
    if multiple is not None:
        start = multiple * populations[0].best_flat_price
        plans = [(starting_at(campaign, start), customers) for campaign, customers in plans]

    def task(index: int, tick: Tick) -> Run:
        plan, run = divmod(index, runs)
        return run_once(*plans[plan], populations[plan], conditions, generator(seed, 1, run), tick)

    sizes = [int(customers) for _, customers in plans for _ in range(runs)]
    done = run_all(task, sizes, workers=workers, progress=progress)
    return [
        summarise(campaign, int(customers), populations[index], done[index * runs : (index + 1) * runs])
        for index, (campaign, customers) in enumerate(plans)
    ]


def populations_for(campaigns: Sequence[Campaign], make: Callable[[Campaign], Population]) -> list[Population]:
    """One for each campaign, shared where possible.

    The kind of sales sets how a list's levels are named, and which of a subscription's payments count.
    """
    first = make(campaigns[0])
    if not (campaigns[0].items or first.demand.has_payment_days):
        return [first] * len(campaigns)
    made = {each.sales: each for each in campaigns if each.sales is not campaigns[0].sales}
    others = {sales: make(campaign) for sales, campaign in made.items()}
    return [others.get(campaign.sales, first) for campaign in campaigns]


def generator(seed: int, *stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def run_once(
    campaign: Campaign,
    customers: int,
    population: Population,
    conditions: Conditions,
    rng: np.random.Generator,
    tick: Tick,
) -> Run:
    days, central = population.demand.payment_days, campaign.policy == "cppq"
    seller = CentralSeller(campaign, rng) if central else LocalSeller(campaign, customers, conditions, rng, days)
    return serve(seller, campaign, customers, population, conditions, rng, tick)


def serve(
    seller: Seller,
    campaign: Campaign,
    customers: int,
    population: Population,
    conditions: Conditions,
    rng: np.random.Generator,
    tick: Tick = lambda _: None,
) -> Run:
    """Sends the seller this many visits, and scores them. A seller may be served again, from another population."""
    marks, cell_of = checkpoints(customers), population.cells(seller.grid)
    days = conditions.run_days(population.demand.payment_days)
    daily_swings, control_share = conditions.daily_levels(rng, days), campaign.control_per_million / MILLION
    starting_earnings = population.flat_earnings(campaign.price.starting_price)
    cell_shares = np.bincount(cell_of, minlength=seller.grid.cells) / population.size
    curves, totals, personalising = np.zeros((3, len(marks))), np.zeros((3, 1)), 0.0
    for start in range(0, customers, _CHUNK):
        size = min(_CHUNK, customers - start)
        who = rng.integers(population.size, size=size)
        visitors = population.customers.take(who, axis=0)
        cells, prices, arm_prices, draws = cell_of[who], np.empty(size), np.empty(size), rng.random(size)
        served = 0
        while served < size:
            block = slice(served, min(served + min(seller.block(), population.items.at_once), size))
            visits = np.arange(start + block.start, start + block.stop)
            arms = _arms(seller, visits, draws[block], control_share)
            swings = None if daily_swings is None else daily_swings[visits * days // customers]
            prices[block] = drawn_prices(rng, seller.prices, arms, cells[block], campaign.price_epsilon)
            arm_prices[block] = mean_prices(seller.prices, cell_shares, campaign.price_epsilon).take(arms)
            quantities = population.purchases(rng, prices[block], visitors[block], swings)
            served += seller.take(arms, cells[block], quantities, prices[block])

        # Scored on a usual day's demand, so that the luck of the days counts neither for a policy nor against it.
        each = population.earnings_of(who, prices), starting_earnings[who], population.best_earnings[who]
        if seller.grid.cells > 1:
            sample = slice(None, None, size // _SAMPLE + 1)
            flat = population.earnings_of(who[sample], _allowed(campaign, arm_prices[sample]))
            personalising += size * float((each[0][sample] - flat).mean())
        running = totals + np.cumsum(each, axis=1)
        reached = (start < marks) & (marks <= start + size)
        curves[:, reached], totals = running[:, marks[reached] - start - 1], running[:, -1:]
        tick(size)
    earned, starting, best = curves
    learned = seller.best_prices()[cell_of[:SHOWN_CUSTOMERS]]
    return Run(earned, starting, best, personalising, learned, seller.failed_fits)


def _allowed(campaign: Campaign, prices: Floats) -> Floats:
    """The allowed price above or below each, mixed so as to keep their mean. It needs no random draw."""
    return campaign.price.at(np.floor(campaign.price.position(prices) + np.arange(len(prices)) * _GOLDEN_RATIO % 1))


def _arms(seller: Seller, visits: Indices, draws: Floats, control_share: float) -> Indices:
    """Each visit's arm, from its uniform draw. The highest draws are the control group."""
    count = len(seller.prices) - bool(control_share)
    arms = visits % count if seller.in_turn else (draws * (count / (1 - control_share))).astype(np.intp)
    return np.where(draws < 1 - control_share, arms, CONTROL_ROW) if control_share else arms


def check_campaign(campaign: object) -> None:
    if not isinstance(campaign, Campaign):
        raise SimulationError(f"campaign must be a Campaign, such as load_settings(…).campaigns[NAME]: {campaign!r}")


def check_plans(
    plans: Sequence[tuple[Campaign, int]], conditions: Conditions, runs: int, seed: int, workers: int | None
) -> None:
    check_whole("runs", runs, 1, MAX_RUNS)
    check_whole("seed", seed, 0, 2**128)
    check_whole("workers", 1 if workers is None else workers, 1, 1024)
    for campaign, customers in plans:
        check_whole("customers", customers, 1, MAX_CUSTOMERS)
        if campaign.policy == "cppq" and (conditions.delay or conditions.lost_share):
            raise SimulationError("CPPQ sees each visit itself, so it has no reports that could be late or lost")
