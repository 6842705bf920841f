"""Files events' facts with those of the same payment, in the commit that records the sales that follow from them."""

import json
import time
from dataclasses import dataclass
from typing import Any

from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.stripe.events import (
    Fact,
    Linked,
    Paid,
    Return,
    Returned,
    Source,
    in_mixed_currencies,
    plain_sales,
)
from veilprice_aggregator.store import payments
from veilprice_aggregator.store.database import Session

MAX_FACTS = 200
"""For one payment. Each of its events sends a sale or a refund for about every fact."""


@dataclass
class Filing:
    """One event's facts, each with the id that it goes under."""

    facts: list[tuple[str, Fact]]
    campaign: str = ""
    """Set by `file`, once the payment is known."""
    problem: str = ""
    """Set by `file`, if the event does not count in full."""


def file(session: Session, filings: list[Filing]) -> list[list[pb.RecordSaleRequest]]:
    """The plain sales for each event. A repeat gives them again, in case they could not be recorded the first time."""
    payments.lock(session)
    known = _load(session, {id_ for filing in filings for id_, _ in filing.facts})
    changed: set[str] = set()
    sales = []
    for filing in filings:
        ids = _linked_ids(known, {id_ for id_, _ in filing.facts})
        new = {(id_, fact) for id_, fact in filing.facts if fact not in known[id_]}
        if new and len(new) + sum(len(known[id_]) for id_ in ids) > MAX_FACTS:
            filing.problem = f"its payment has over {MAX_FACTS} refunds, disputes and invoices"
        elif new:
            changed |= ids  # All of them, so that a payment's rows expire together.
            for id_, fact in new:
                known[id_].add(fact)
        facts = set[Fact]().union(*(known[id_] for id_ in ids))
        if in_mixed_currencies(facts):
            filing.problem = "a refund or a dispute is not in its payment's currency"
        sales.append(requests := plain_sales(facts))
        filing.campaign = requests[-1].campaign if requests else ""
    payments.write(session, {id_: _encode(known[id_]) for id_ in changed}, time.time())
    return sales


def _load(session: Session, ids: set[str]) -> dict[str, set[Fact]]:
    """The facts under these ids, and under all that they link to."""
    known: dict[str, set[Fact]] = {}
    while ids:
        found = payments.read(session, ids)
        known |= {id_: _decode(found[id_]) if id_ in found else set() for id_ in ids}
        ids = _links(known, ids) - known.keys()
    return known


def _linked_ids(known: dict[str, set[Fact]], ids: set[str]) -> set[str]:
    while more := _links(known, ids) - ids:
        ids = ids | more
    return ids


def _links(known: dict[str, set[Fact]], ids: set[str]) -> set[str]:
    return {fact.id for id_ in ids for fact in known[id_] if isinstance(fact, Linked)}


_KINDS = {Paid: "paid", Returned: "returned", Linked: "linked"}


def _encode(facts: set[Fact]) -> bytes:
    """This is stored: a change to a fact's fields needs a new `payments.FORMAT`."""
    return json.dumps([(_KINDS[type(fact)], *fact) for fact in facts]).encode()


def _decode(content: bytes) -> set[Fact]:
    return {_fact(*entry) for entry in json.loads(content)}


def _fact(kind: str, first: Any, *rest: Any) -> Fact:
    if kind == "paid":
        return Paid(Source(first), *rest)
    return Returned(Return(first), *rest) if kind == "returned" else Linked(first)
