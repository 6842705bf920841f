"""Puts campaigns and reports into a store, as the daemon does."""

import os
import threading
from contextlib import contextmanager

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests import samples
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.daemon.publisher import Publisher
from veilprice_aggregator.store import migrations
from veilprice_aggregator.store.records import Batch

NOW = 1_800_000_000
DAY = 86_400
NAME = "pro-plan"
ITEMS = {
    "basic": {"price": 9, "step": 1},
    "pro": {"price": 29, "step": 1, "unit_cost": 3},
    "pro-eur": {"price": 27, "step": 1, "unit_cost": 2, "currency": "EUR"},
}


def start(store, name=NAME, now=NOW, **changes):
    """The campaign's newest sheet. Its policy never moves a price."""
    lifecycle.enrol(store, samples.campaign(name=name, **{"lppq": {"kappa1": 1e9, "kappa2": 1}, **changes}), now)
    return newest(store, name)


def start_known(store, name=NAME, now=NOW, **changes):
    """The same for known sales, with a control group and up to three units a ticket."""
    known = {"policy": "pooled", "sales": "known", "control_percent": 10, "quantity": {"max": 3}}
    return start(store, name, now, **known | changes)


def start_list(store, name=NAME, now=NOW, rates=None, **changes):
    """The same for ITEMS, whose payments count for 90 days."""
    price = {"percent": [-20, -10, 0, 10, 20], "reference": 22, "rates": rates or {"EUR": 1.08}}
    return start_known(store, name, now, **{"price": price, "items": ITEMS, "quantity": {}, "value_days": 90} | changes)


def record(store, *requests, now=NOW):
    return [outcome.label for outcome in Intake(store).count([], now, requests).sales]


def phase(store, name=NAME):
    return store.phases(name)[-1]


def sale(ticket, order, **event):
    """The request for a Ticket, or for any text; by default, one unit sold."""
    campaign, text = (NAME, ticket) if isinstance(ticket, str) else (ticket.campaign, ticket.encode())
    return pb.RecordSaleRequest(**{"campaign": campaign, "ticket": text, "order": order} | (event or {"sold": 1}))


def newest(store, name=NAME):
    return Sheet.decode(store.sheet(name, store.heads()[name].sheet_version))


def fresh_ids(count):
    return [os.urandom(16) for _ in range(count)]


def batch(store, sheet, ids, arms=None, values=None):
    """Reports with each of `values`, by default 1, in every slot."""
    number, _, found = store.terms([(sheet.campaign, sheet.version)])[sheet.campaign]
    terms = found[sheet.version]
    rows = np.outer([1.0] * len(ids) if values is None else values, np.ones(sheet.slots))
    return Batch(number, terms, list(ids), np.array(arms or [0] * len(ids)), rows)


@contextmanager
def publishing(store, metrics=None):
    """A publisher of all the store's campaigns, at work on a thread."""
    publisher, stop = Publisher(store, metrics or Metrics()), threading.Event()
    publisher.serve(frozenset(store.heads()), [Ed25519PrivateKey.generate()])
    thread = threading.Thread(target=publisher.run, args=[stop], daemon=True)
    thread.start()
    try:
        yield publisher
    finally:
        stop.set()
        thread.join()


def reports(store, name=NAME):
    head = store.heads()[name]
    return head.observed + head.pending


def rows(store, table):
    with store.database.session("read") as session:
        return sorted(session.rows(f"SELECT {migrations.TABLES[table]} FROM {table}"))
