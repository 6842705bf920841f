"""`veilprice demo`."""

import logging
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from decimal import Decimal

import click
import numpy as np
from numpy.typing import NDArray

from veilprice import Quote
from veilprice.protocol.limits import MAX_EPSILON, MIN_EPSILON
from veilprice.protocol.values import UNIT
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.demo.crowd import Earnings, learned_prices, send_crowd
from veilprice_aggregator.demo.local_daemon import local_daemon
from veilprice_aggregator.demo.shoppers import CAMPAIGN, Shoppers
from veilprice_aggregator.demo.tap import overhear_a_sale
from veilprice_aggregator.results.output import table_text
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.parallel import Tick, run_all
from veilprice_aggregator.simulation.population import Population
from veilprice_aggregator.store import open_existing

_POLICIES = {"lppq": "LPPQ", "pooled": "pooled"}
_POPULATION = 10_000
_DEVICES = ("phone", "desktop")
_COMPARED = """
[campaigns.{policy}]
policy = "{policy}"
epsilon = {epsilon}
expected_customers = {customers}
price = {{ min = 5, max = 50, step = 0.01, currency = "USD" }}
features = {{ distance = {{ min = 0, max = 40 }}, device = {{ values = ["phone", "desktop"] }} }}
"""
_PRESET = '[campaigns.lppq.lppq]\npreset = "practical"\n'
_SHOWN = np.array([(distance, device) for device in (0, 1) for distance in (5, 20, 35)], dtype=np.float64)


@click.command()
@click.option("--shop", is_flag=True, help="Serve a page of plans to visit in a browser, until Ctrl-C.")
@click.option(
    "--customers", type=click.IntRange(100, 5_000_000), metavar="N", help="By default 62,500; with --shop, a million."
)
@click.option(
    "--epsilon", type=click.FloatRange(MIN_EPSILON, MAX_EPSILON), metavar="E", help="By default 4; with --shop, 1."
)
def demo(shop: bool, customers: int | None, epsilon: float | None) -> None:
    """Run a daemon and a crowd of simulated customers, and show what was learned."""
    # At Ctrl-C the simulated customers would complain that the daemon has gone. A real failure still raises.
    logging.getLogger("veilprice").setLevel(logging.ERROR)
    with _interruptible():
        if shop:
            _open_shop(customers or 1_000_000, epsilon or 1.0)
        else:
            _compare_policies(customers or 62_500, epsilon or 4.0)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Makes each signal to stop act like Ctrl-C, so that the daemon is stopped too."""

    def interrupt(*_: object) -> None:
        raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As under nohup.
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _open_shop(customers: int, epsilon: float) -> None:
    from veilprice_aggregator.demo.shop import Shop  # Its web server is slow to import.

    with socket.create_server(("127.0.0.1", 0)) as listener:
        origins = [f"http://{host}:{listener.getsockname()[1]}" for host in ("127.0.0.1", "localhost")]
        with (
            local_daemon(CAMPAIGN.format(epsilon=epsilon, customers=customers), origins=origins) as daemon,
            open_existing(daemon.settings.server.store_location()) or nullcontext() as store,
        ):
            assert store is not None
            (campaign,) = daemon.settings.campaigns.values()
            shoppers = Shoppers(daemon, campaign, customers, np.random.default_rng())
            welcome = (
                f"The shop is open at {origins[0]}/\n"
                f"The seller's status page is at {daemon.status_page}\n"
                f"{customers:,} simulated visitors are on their way. Each sends one report at ε = {epsilon:g}, and "
                f"their price is private at ε = {campaign.price_epsilon:g}.\n"
                "The list prices are too high for them, which flatters the gain. Ctrl-C closes the shop."
            )
            shoppers.start()
            try:
                Shop(daemon, store, campaign, shoppers).serve(listener, lambda: click.echo(welcome))
            finally:
                shoppers.stop()


def _compare_policies(customers: int, epsilon: float) -> None:
    tables = "".join(_COMPARED.format(policy=policy, epsilon=epsilon, customers=customers) for policy in _POLICIES)
    tables += _PRESET
    with local_daemon(tables) as daemon:
        address, campaigns = daemon.address, daemon.settings.campaigns
        click.echo(
            f"A daemon is listening on {address}. For each policy, {customers:,} simulated customers get a price from\n"
            f"the SDK, buy or not, and send one noisy report at ε = {epsilon:g}. The noise is real, so runs differ.\n"
            'LPPQ has the preset "practical", which departs from the paper: reports are centred to use their whole\n'
            "range, and each step follows a line through all five prices."
        )
        rng, campaign = np.random.default_rng(), campaigns["pooled"]
        population = Population(campaign, MARKETS["logit"].stretched(campaign), rng, size=_POPULATION)
        chosen = rng.integers(population.size, size=customers)
        names, streams = list(campaigns), rng.spawn(len(campaigns))

        def serve(i: int, tick: Tick) -> Earnings:
            return send_crowd(address, campaigns[names[i]], population, population.customers[chosen], streams[i], tick)

        # The SDK's work for each customer takes most of the time, so each policy's crowd gets a core.
        crowds = run_all(serve, [customers] * len(names), workers=len(names), progress=None)
        earned = dict(zip(names, crowds, strict=True))
        learned = [learned_prices(address, each, _SHOWN) for each in campaigns.values()]
        overheard = overhear_a_sale(address, campaigns["lppq"], {"distance": 7, "device": "phone"})
    for section in (_prices(population, learned), _report(*overheard), _revenue(campaign, population, chosen, earned)):
        click.echo(f"\n{section}")


def _prices(population: Population, learned: list[list[Decimal]]) -> str:
    nearest = [np.abs((population.customers - customer) * (1, 40)).sum(axis=1).argmin() for customer in _SHOWN]
    rows = [
        (f"{distance:g}", _DEVICES[int(device)], *prices, f"{best:.2f}")
        for (distance, device), *prices, best in zip(_SHOWN, *learned, population.best_prices[nearest], strict=True)
    ]
    return "Learned prices, in USD\n" + table_text(("distance", "device", *_POLICIES.values(), "best price"), rows)


def _report(quote: Quote, report: pb.Report) -> str:
    values = " ".join(f"{value / UNIT:+.3f}" for value in np.frombuffer(report.values, "<i4"))
    return (
        f"One report. A customer at distance 7, on a phone, bought for {quote.price}. All that the aggregator saw:\n"
        f"campaign {report.campaign}, sheet {report.sheet_version}, arm {report.arm}, id {report.id.hex()}, "
        f"values [{values}]"
    )


def _revenue(campaign: Campaign, population: Population, chosen: NDArray[np.int64], earned: dict[str, Earnings]) -> str:
    start, flat = campaign.price.starting_price, population.best_flat_price
    best = Earnings.of(population.best_earnings[chosen])
    ways = {_POLICIES[policy]: each for policy, each in earned.items()} | {
        f"flat price, the starting {start:.2f}": Earnings.of(population.starting_earnings[chosen]),
        f"flat price, {flat:.2f}: the best in hindsight": Earnings.of(population.everyone_earns(flat)[chosen]),
        "best possible, knowing each customer": best,
    }
    rows = [
        (name, f"{way.overall:.2f}", f"{way.overall / best.overall:.1%}", f"{way.last_tenth / best.last_tenth:.1%}")
        for name, way in ways.items()
    ]
    return (
        "Expected revenue from the simulated customers\n"
        + table_text(("pricing", "USD a customer", "of the best", "in the last tenth"), rows)
        + "\n\nThis market's starting price is far too high, which flatters any learner. Try `veilprice simulate`."
    )
