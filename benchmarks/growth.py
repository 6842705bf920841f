"""How the daemon's speed and memory, and the store's size, change as reports and sales pile up. Linux only."""

import re
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np

from benchmarks.baseline import show
from benchmarks.load import BATCH, STORES, rate, requests, start
from tests.daemon.faults import SUBMIT
from tests.daemons import status, ticket
from tests.store.postgres import PostgresServer
from tests.store.support import NAME, NOW, newest, sale, start_known
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.daemon.api.service import MAX_REPORTS
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.settings.server import PostgresUrl
from veilprice_aggregator.store import open_store

BATCHES, ROUNDS = 100, 15
DAY, DAILY_VISITS, DAILY_SALES = 86_400, 300, 100


def send(daemon):
    """Reports a second. Like any client, it moves on to the newest sheet."""
    return rate(daemon.address, SUBMIT, requests(daemon.sheet(), BATCHES, BATCH)) * BATCH


def peak_memory(daemon):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())[1]) / 1024


def speed(stack, store, reports):
    grown, peaks, steps = start(stack, store), [], -(-reports // (BATCHES * BATCH))
    for _ in range(steps):
        send(grown)
        peaks.append(peak_memory(grown))
    sent = status(grown.path)["reports"]
    assert sent == steps * BATCHES * BATCH
    if grown.postgres:
        [(size,)] = grown.postgres.execute("SELECT pg_total_relation_size('report_ids')")
    else:
        size = grown.path.with_name("veilprice.db").stat().st_size
    # The start is measured on a new store, in turns, so that a change in the machine's load hits both alike.
    new = start(stack, store)
    first, last = np.mean([(1 / send(new), 1 / send(grown)) for _ in range(ROUNDS)], axis=0) ** -1
    print(f"{store}: {sent:,} reports in {grown.sheet().version} sheets keep {size / sent:.0f} bytes each")
    show(f"  {last:,.0f} reports a second, and {first:,.0f} at the start; ratio", last / first, at_least=0.8)
    show(f"  peak memory {peaks[-1]:.0f} MiB, over that after a tenth", peaks[-1] / peaks[steps // 10], at_most=1.2)


def size(stack, store, _):
    """Two years of a shop with known sales, on a simulated clock."""
    if store == "postgresql":
        location = PostgresUrl(stack.enter_context(PostgresServer()).url())
    else:
        location = Path(stack.enter_context(tempfile.TemporaryDirectory()), "veilprice.db")
    opened = stack.enter_context(open_store(location))
    start_known(opened)
    intake, sizes = Intake(opened), []
    for day in range(720):
        sheet, now = newest(opened), NOW + day * DAY
        tickets = [ticket(sheet, 0, n % len(sheet.arms)) for n in range(DAILY_VISITS)]
        sales = [sale(each, each.report.id.hex()) for each in tickets[:DAILY_SALES]]
        intake.count([each.as_report() for each in tickets], now, sales)
        updates.advance(opened, NAME, now)
        list(opened.prune(now))
        sizes.append(_bytes(opened, store))
    assert opened.heads()[NAME].sales == 720 * DAILY_SALES
    what = f"{store}: with {DAILY_SALES} sales a day it takes {sizes[-1] / 1e6:.1f} MB after 720 days"
    show(f"{what}, over that after 360", sizes[-1] / sizes[359], at_most=1.2)


def memory(stack, store, _):
    """Batches that are as costly to decode as a caller can make them, all sent at once."""
    daemon = start(stack, store)
    before, submit = peak_memory(daemon), daemon.channel.unary_unary(SUBMIT)
    empty = pb.SubmitReportsRequest(reports=[pb.Report()]).SerializeToString()
    names = pb.SubmitReportsRequest(reports=[pb.Report(campaign=str(number)) for number in range(MAX_REPORTS)])
    for what, message, calls in (
        ("two million empty reports", empty * 2_000_000, 8),
        (f"{MAX_REPORTS:,} empty reports", empty * MAX_REPORTS, 64),
        (f"{MAX_REPORTS:,} campaigns' names", names.SerializeToString(), 8),
    ):
        codes = Counter(call.code().name for call in [submit.future(message, timeout=200) for _ in range(calls)])
        print(f"{store}: {calls} calls of {what}, {dict(codes)}: the peak is {peak_memory(daemon) - before:.0f} MiB up")


def _bytes(opened, store):
    with opened.database.session("read") as session:
        if store == "sqlite":
            return session.rows("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")[0][0]
        session.run("VACUUM")  # As autovacuum would have, in a real day.
        return int(session.rows("SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables")[0][0])


PARTS = {"speed": speed, "size": size, "memory": memory}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--store", "stores", multiple=True, default=STORES, type=click.Choice(STORES))
@click.option("--reports", default=5_000_000, type=click.IntRange(1, 100_000_000), show_default=True)
def main(parts, stores, reports):
    for part in parts or PARTS:
        for store in stores:
            with ExitStack() as stack:
                PARTS[part](stack, store, reports)


if __name__ == "__main__":
    main()
