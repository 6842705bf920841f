"""What a long list, a private price and an overall budget add to a quote; and a new checkout with an old ticket."""

import itertools
import logging
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import veilprice
from benchmarks.baseline import seconds_each, show
from veilprice.protocol.sheet import Sheet
from veilprice.testing import Aggregator
from veilprice_aggregator.campaigns.updates import advance
from veilprice_aggregator.demo.local_daemon import local_daemon
from veilprice_aggregator.store import open_store

LEVELS = [-20, -10, 0, 10, 20]
STANDING_SHEETS = 3000
KNOWN = """
[campaigns.plan]
policy = "pooled"
sales = "known"
epsilon = 1.0
expected_customers = 100000
price = { min = 5, max = 50 }
features = { distance = { min = 0, max = 40, bins = 8 }, seats = { min = 0, max = 40, bins = 8 } }
"""

_customers = itertools.count()


def listing(stack: ExitStack, items: int, **options: object) -> Aggregator:
    aggregator = stack.enter_context(Aggregator())
    today = {f"item {number}": 10 + number for number in range(items)}
    aggregator.publish(LEVELS, features={"seats": [1, 2, 3, 4]}, levels=LEVELS, items=today, **options)
    return aggregator


def quoting(client: veilprice.Client) -> Callable[[], object]:
    return lambda: client.quote({"seats": (number := next(_customers)) % 5}, customer=number).items["item 0"]


def quotes(scratch: Path) -> None:
    with ExitStack() as stack:
        for place in ("memory", "a folder"):
            folders = {size: scratch / str(size) if place == "a folder" else None for size in (1, 1000)}
            clients = [listing(stack, size).client(state_dir=folder) for size, folder in folders.items()]
            one, many = seconds_each(*map(quoting, clients), count=1000)
            show(f"a new visit's quote in {place}, 1,000 items over one", many / one, at_most=2)
        sizes = [sum(path.stat().st_size for path in (scratch / str(n)).glob("*.sqlite*")) for n in (1, 1000)]
        show("the folder after 9,000 visits, 1,000 items over one", sizes[1] / sizes[0])


def growth() -> None:
    """Reading a sheet and pricing all its levels is the only work that grows with the list."""
    with ExitStack() as stack:
        sheets = [listing(stack, size)._last.encode() for size in (100, 1000)]

    def read(data: bytes) -> Sheet:
        sheet = Sheet.decode(data)
        assert sheet.price_list.digest
        for level in sheet.price_list.levels:
            sheet.items_at(level)
        return sheet

    def memory(data: bytes) -> int:
        tracemalloc.start()
        read(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    few, many = seconds_each(*(lambda data=data: read(data) for data in sheets), count=10)
    print(f"a new list of 1,000 items: {many * 1e3:.1f} ms, {memory(sheets[1]) / 1e6:.1f} MB")
    show("time for a new list, per item, 1,000 items over 100", many / few / 10)
    show("memory for it, likewise", memory(sheets[1]) / memory(sheets[0]) / 10)


def privacy(scratch: Path) -> None:
    with ExitStack() as stack:
        plain, private = listing(stack, 1, sales="known"), listing(stack, 1, sales="known", price_epsilon=3)
        clients = [
            plain.client(state_dir=scratch / "plain"),
            private.client(state_dir=scratch / "private"),
            private.client(state_dir=scratch / "overall", overall_epsilon=10),
        ]
        usual, drawn, overall = seconds_each(*map(quoting, clients), count=200)
        show("a quote with a private price, over one without", drawn / usual)
        show(f"with an overall budget too ({overall * 1e3:.1f} ms), likewise", overall / usual)


def old_ticket() -> None:
    with local_daemon(KNOWN) as daemon:
        link = {"campaign": "plan", "insecure": True}
        with veilprice.Client(daemon.address, max_epsilon=1, state_dir=None, **link) as client:
            quotes = {
                "with a report": client.quote({}, customer="a"),
                "without one": client.quote({}, customer="a", personalise=False),
            }
        with open_store(daemon.settings.server.store_location()) as store:
            for _ in range(STANDING_SHEETS):
                advance(store, "plan", time.time(), outgrown=store.load("plan")[0].sheet_version)
        time.sleep(2)  # Until the daemon has seen the last.
        for name, quote in quotes.items():
            started = time.perf_counter()
            with veilprice.Checkout(daemon.address, sales_token=daemon.sales_token, **link) as checkout:
                assert checkout.verify_ticket(quote.ticket).price == quote.price
                seconds, newest = time.perf_counter() - started, checkout._mirror._newest.version
            print(f"a new checkout verifies a ticket {name}, {newest - 1:,} sheets old, in {seconds:.2f} s")


if __name__ == "__main__":
    logging.getLogger("veilprice").setLevel(logging.ERROR)  # Clients in memory warn of the visits that they drop.
    growth()
    with tempfile.TemporaryDirectory() as folder:
        quotes(Path(folder))
        privacy(Path(folder))
    old_ticket()
