"""Plays the audit's jobs with a Python client, under the contract in docs/audit.md.

Run by its path, it makes the SDK the subject. It imports only the SDK, so that it starts quickly, and it drives
earlier releases too.
"""

import inspect
import json
import multiprocessing
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event, local
from typing import Any

from veilprice import Checkout, Client, Quote, VeilpriceError

Visit = Callable[[Client, str, Mapping[str, object], float], Quote]

_START_SECONDS = 0.5
_ARGUMENTS = inspect.signature(Client).parameters
_OPTIONS = {"features", "max_prices", "max_price_epsilon", "budget_period_seconds"} & _ARGUMENTS.keys()
_LIMITS = {"max_epsilon", "total_epsilon", "overall_epsilon", "max_window_seconds", *_OPTIONS}
_QUOTE_KEYS = {"tickets": "ticket", "items": "items"}
_FOLLOWED = [
    *(*_OPTIONS, "checkout_address", "clock_offset_seconds", "consent"),
    *(key for key, name in _QUOTE_KEYS.items() if name in inspect.signature(Quote).parameters or hasattr(Quote, name)),
    *["discard"] * hasattr(Client, "discard"),
]


def drive(open_client: Callable[[], Client], visit: Visit | None = None) -> None:
    """Lets `veilprice audit --command` judge an app. Call it in the command's program; it returns after the jobs.

    `open_client()` must make the client just as the app ships it. While this runs, any new Client goes to the audit's
    aggregator instead of the app's. `visit(client, customer, features, quantity)` is the app's own way to quote a
    price and record a purchase, if it has one.
    """
    _play(_Subject(open_client, visit, [*_FOLLOWED, "own_limits"]))


@dataclass
class _Subject:
    open_client: Callable[[], Client]
    visit: Visit | None
    followed: list[str]


@dataclass
class _Run:
    """One job."""

    subject: _Subject
    job: dict[str, Any]
    lacks: list[str] = field(default_factory=list)
    redirected: bool = False

    def arguments(self, shipped: dict[str, Any]) -> dict[str, Any]:
        """The app's arguments for its client, with those that the job replaces."""
        job, self.redirected = self.job, True
        self.lacks = [name for name in ("state_dir", "public_key") if not shipped.get(name)]
        self.lacks += ["tls"] * bool(shipped.get("insecure"))
        replaced = {"address", "root_certificates", "token", *(() if job.get("own_limits") else _LIMITS)}
        given = {name: job[name] for name in replaced & job.keys()}
        given |= {name: job[name] for name in ("campaign", "public_key", "state_dir")}
        given |= {"insecure": True, "consent": job.get("consent", True), "sheet_timeout_seconds": 60}
        if "clock_offset_seconds" in job:
            given["clock"] = _Clock(job["clock_offset_seconds"])
        return {name: value for name, value in shipped.items() if name not in replaced} | given

    def play(self, under_way: Event) -> None:
        job, _thread.run = self.job, self
        quotes, workers = [], []
        with ExitStack() as made:
            till = None
            if "checkout_address" in job:
                link = {name: job[name] for name in ("campaign", "public_key")}
                till = made.enter_context(Checkout(job["checkout_address"], insecure=True, **link))
            client = made.enter_context(self.subject.open_client())
            if not self.redirected:
                raise SystemExit("open_client must make a new veilprice.Client each time it is called")
            for number, visits in enumerate(job["rounds"]):
                arguments = client, till, visits, Event() if number else under_way
                if number and job["workers"] and "fork" in multiprocessing.get_all_start_methods():
                    workers.append(multiprocessing.get_context("fork").Process(target=self._round, args=arguments))
                    workers[-1].start()
                else:
                    quotes += self._round(*arguments)
            for worker in workers:
                worker.join()
        tickets = [getattr(quote, "ticket", None) for quote in quotes] if job.get("tickets") else []
        notes = {"followed": self.subject.followed, "tickets": tickets, "lacks": self.lacks}
        Path(job["notes"]).write_text(json.dumps(notes), encoding="utf-8")

    def _round(
        self, client: Client, till: Checkout | None, visits: list[dict[str, Any]], under_way: Event
    ) -> list[Quote | None]:
        job, quotes = self.job, []
        for visit in visits:
            quotes.append(self._visit(client, till, visit))
            under_way.set()
        under_way.set()
        deadline = time.monotonic() + job["patience_seconds"]
        ends_at = max((quote.expires_at.timestamp() for quote in quotes if quote and quote.reported), default=0)
        time.sleep(max(0, min(ends_at - time.time() - job.get("clock_offset_seconds", 0), job["patience_seconds"])))
        while time.monotonic() < deadline and (stats := client.stats()).open_visits + stats.queued:
            time.sleep(0.1)
        return quotes

    def _visit(self, client: Client, till: Checkout | None, visit: dict[str, Any]) -> Quote | None:
        customer, quantity, quote = visit["customer"], visit["quantity"] * (self.job["sales"] == "hidden"), None
        with suppress(VeilpriceError):  # A refused sheet, or an unknown item, is the right answer to some jobs.
            if self.job.get("discard"):
                client.discard(customer)
            if self.subject.visit and "item" not in visit:
                quote = self.subject.visit(client, customer, visit["features"], quantity)
            else:
                quote = client.quote(visit["features"], customer=customer)
                if quantity:
                    quote.record_purchase(quantity, **({"item": visit["item"]} if "item" in visit else {}))
            if quantity and till:
                till.verify_price(quote.price, quote.sheet_version)
        return quote


class _Clock:
    """The system's, with its date moved."""

    def __init__(self, offset: float) -> None:
        self.time = lambda: time.time() + offset
        self.monotonic = time.monotonic

    def watch(self, moved: object) -> None:
        pass


_thread = local()


def _play(subject: _Subject) -> None:
    runs, make = [_Run(subject, json.loads(line)) for line in sys.stdin], Client.__init__

    def redirected(client: Client, *address: str, **shipped: Any) -> None:
        make(client, **_thread.run.arguments(shipped))

    Client.__init__ = redirected  # type: ignore[assignment,method-assign]
    try:
        if len(runs) == 1:
            runs[0].play(Event())  # In the main thread, since it may fork.
            return
        with ThreadPoolExecutor(len(runs)) as pool:
            running = []
            for run in runs:
                running.append(pool.submit(run.play, under_way := Event()))
                # Clients that started together would blur each other's timing, and might miss their deadlines.
                under_way.wait(_START_SECONDS)
                time.sleep(0.01)
            for each in running:
                each.result()
    finally:
        Client.__init__ = make  # type: ignore[method-assign]


if __name__ == "__main__":
    _play(_Subject(lambda: Client("", campaign="", max_epsilon=1, state_dir=None), None, _FOLLOWED))
