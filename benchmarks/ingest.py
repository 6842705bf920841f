"""The daemon's speed against an empty gRPC call, with durable commits, on loopback. It needs Linux, for /proc."""

import time
from collections import defaultdict
from contextlib import ExitStack

import click
import numpy as np

from benchmarks.baseline import EMPTY_METHOD, empty_server, show
from benchmarks.load import BATCH, SHAPE, STORES, cpu_seconds, rate, requests, start
from tests.daemon.faults import RECORD, SUBMIT
from tests.daemon.support import campaign, known_campaign, metric
from tests.daemons import SALES_TOKEN, bearer, status, ticket, until
from tests.store.support import sale
from veilprice.protocol import signing
from veilprice.v1 import aggregator_pb2 as pb

FETCH = "/veilprice.v1.Aggregator/GetPriceSheet"
CALLS, BATCHES = 1500, 160
SINGLE, SALES, LONG_LIST = "single reports", "sales", "sales from a list of 1,000 items"
CAMPAIGNS, SETTLE_SECONDS = 1000, 8


def loads(daemon):
    """Each load's name, target, method, messages, and the sheets or reports in a message."""
    signed = daemon.fetch().sheet
    sheet = signing.verify(signed)
    for name, digest in (("unchanged sheets", signing.digest(signed)), ("whole sheets", b"")):
        fetch = pb.GetPriceSheetRequest(campaign=sheet.campaign, known_digest=digest)
        yield name, 0.9, FETCH, [fetch.SerializeToString()] * CALLS, 1
    yield SINGLE, 0.75, SUBMIT, requests(sheet, CALLS, 1), 1
    yield f"reports in batches of {BATCH}", 45, SUBMIT, requests(sheet, BATCHES, BATCH), BATCH
    for name, listed in (SALES, daemon.sheet("shop")), (LONG_LIST, daemon.sheet("catalogue")):
        tickets = [ticket(listed, n % 2000 - 1000, n % (len(listed.arms) + 1)) for n in range(CALLS)]
        yield name, None, RECORD, [order(each).SerializeToString() for each in tickets], 1


def order(bought):
    return sale(bought, bought.report.id.hex(), items={"0": 2, "1": 1}, amount="54.98", currency="EUR")


def shop(name, items):
    table = ", ".join(f"{number} = {{ price = {9 + number}, unit_cost = 1 }}" for number in range(items))
    price = "{ percent = [-20, -10, 0, 10, 20], rates = { EUR = 1.08 } }"
    return known_campaign(name, **SHAPE, control_percent=10, price=price, items=f"{{ {table} }}")


def speed(stack, store, rounds):
    daemon = start(stack, store, campaign(**SHAPE), shop("shop", 3), shop("catalogue", 1000))
    empty = stack.enter_context(empty_server())
    baselines, results = [], defaultdict(list)
    for _ in range(rounds):  # The loads take turns, so that a change in the machine's load hits them alike.
        baselines.append(rate(empty, EMPTY_METHOD, [b""] * CALLS))
        for name, target, method, messages, size in loads(daemon):
            before = cpu_seconds(daemon)
            each_second = (
                rate(daemon.address, method, messages, bearer(SALES_TOKEN) if method == RECORD else None) * size
            )
            cpu = (cpu_seconds(daemon) - before) / (len(messages) * size)
            results[name, target].append((each_second / baselines[-1], each_second, cpu))
    assert status(daemon.path)["reports"] == rounds * (CALLS + BATCHES * BATCH)
    until(lambda: metric(daemon, "sale_events_total", outcome="counted") == 2 * rounds * CALLS)
    print(f"{store}: the empty call ran {np.median(baselines):,.0f} times a second")
    medians = {}
    for (name, target), rows in results.items():
        ratio, each_second, cpu = medians[name] = np.median(rows, axis=0)
        show(f"  {name}: {each_second:,.0f} a second, {cpu * 1e6:.1f} µs of CPU each; ratio", ratio, at_least=target)
    show("  a sale's time over a single report's", medians[SINGLE][1] / medians[SALES][1], at_most=2)
    show("  its processor time over a single report's", medians[SALES][2] / medians[SINGLE][2], at_most=2)
    show("  a sale's time with 1,000 items over that with 3", medians[SALES][1] / medians[LONG_LIST][1], at_most=2)


def campaigns(stack, store, rounds):
    """Each time counts the seconds after the calls too, in which policies observe, and all the polling of the store."""
    tables = [campaign(f"c{number}", **SHAPE) for number in range(CAMPAIGNS)]
    one, many = start(stack, store, tables[0]), start(stack, store, *tables)
    spread = {one: [one.sheet("c0")] * CAMPAIGNS, many: [many.sheet(f"c{number}") for number in range(CAMPAIGNS)]}
    times = []
    for _ in range(max(1, rounds // 3)):
        messages = {daemon: [requests(sheet, 1, 1)[0] for sheet in sheets] for daemon, sheets in spread.items()}
        before = [cpu_seconds(daemon) for daemon in spread]
        for daemon in spread:
            rate(daemon.address, SUBMIT, messages[daemon])
        time.sleep(SETTLE_SECONDS)
        times.append(np.subtract([cpu_seconds(daemon) for daemon in spread], before))
    assert metric(many, "stored_reports") == metric(one, "stored_reports") == len(times) * CAMPAIGNS
    single, several = np.median(times, axis=0)
    what = f"{store}: {CAMPAIGNS:,} single reports take {several:.2f} s of CPU over as many campaigns"
    show(f"{what}, and {single:.2f} s for one; ratio", several / single, at_most=2)


PARTS = {"speed": speed, "campaigns": campaigns}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--store", "stores", multiple=True, default=STORES, type=click.Choice(STORES))
@click.option("--rounds", default=9, type=click.IntRange(1, 100), show_default=True)
def main(parts, stores, rounds):
    for part in parts or PARTS:
        for store in stores:
            with ExitStack() as stack:
                PARTS[part](stack, store, rounds)


if __name__ == "__main__":
    main()
