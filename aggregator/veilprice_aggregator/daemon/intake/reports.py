"""Gives each report and sale its fate: checks it against its sheet, and has the store count the valid ones."""

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from veilprice.protocol.errors import SheetError
from veilprice.protocol.limits import ID_BYTES
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.protocol.values import UNIT, bound
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.daemon.intake.columns import Columns
from veilprice_aggregator.daemon.intake.outcomes import COUNTED, DEFERRED, DUPLICATE, NO_CAMPAIGN, Outcome, no_sheet
from veilprice_aggregator.daemon.intake.sales import RESULTS, check_sale, read_ticket
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.counting import Counting
from veilprice_aggregator.store.records import Batch, Sale, Sheets, SheetTerms

log = logging.getLogger(__name__)

UNKNOWN = ""
"""Stands for every campaign that the store does not have, so that callers cannot make up rows or metric labels."""
CACHED_SHEET_BYTES = 4 * 1024 * 1024


@dataclass
class Verdict:
    """What became of a list of reports, and of one of sales."""

    refused: dict[int, Outcome] = field(default_factory=dict)
    """By position; every other report was counted."""
    newest: dict[str, int] = field(default_factory=dict)
    traffic: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Reports by campaign and outcome."""
    sales: list[Outcome] = field(default_factory=list)


class _Reader(NamedTuple):
    """The part of a campaign that changes only when it restarts."""

    first_version: int
    bound: int
    summarise: Callable[[Floats], Floats]


class Intake:
    """Takes reports and sales for every campaign in the store, listed in this replica's settings or not.

    While a reload rolls across replicas, a campaign's reports are thus never refused for good by one that is behind.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self._readers: dict[str, _Reader] = {}
        self._unreadable: set[str] = set()
        self._sheets: dict[tuple[str, int, SheetTerms], Sheet] = {}
        self._sheet_bytes = 0

    def prepare(self) -> None:
        """Reads the campaigns ahead of their first reports, whose commits would otherwise wait for it."""
        for name, head in self.store.heads().items():
            if name not in self._readers and head.mode != "retired":
                self._meet(name)

    def count(
        self, reports: Columns | Sequence[pb.Report], now: float, sales: Sequence[pb.RecordSaleRequest] = ()
    ) -> Verdict:
        """Commits all the valid reports and sales together. After a StoreError, any of them may be sent again.

        A sale brings its own report, which may not have arrived. It is added to `reports`, if those are Columns.
        """
        columns = reports if isinstance(reports, Columns) else Columns(reports)
        tickets = [(request, read_ticket(request)) for request in sales]
        asked = {(r.campaign, ticket.sheet_version if isinstance(ticket, Ticket) else 0) for r, ticket in tickets}

        with self.store.counting() as counting:
            campaigns = counting.sheets(asked.union(columns.places))
            events = [self._check_sale(request, ticket, campaigns, now) for request, ticket in tickets]
            brought = [
                (event, own)
                for event, (_, ticket) in zip(events, tickets, strict=True)
                if isinstance(event, Sale) and isinstance(ticket, Ticket) and (own := ticket.as_report())
            ]
            first = len(columns)
            columns.extend(Columns(own for _, own in brought))
            verdict = self._count_reports(counting, campaigns, columns, now)
            valid = []
            for place, (event, own) in enumerate(brought, first):
                if repeat := verdict.refused.pop(place, None):
                    verdict.traffic[own.campaign, repeat.label] -= 1
                valid.append(event._replace(came_first=not repeat))
            results = iter(counting.record(valid) if valid else ())
        verdict.sales = [RESULTS[next(results)] if isinstance(event, Sale) else event for event in events]
        return verdict

    def _count_reports(
        self, counting: Counting, campaigns: Mapping[str, Sheets], reports: Columns, now: float
    ) -> Verdict:
        verdict = Verdict(newest={name: campaigns[name].newest for name, _ in reports.places if name in campaigns})
        refused = verdict.refused
        accepted: list[tuple[Batch, list[int]]] = []
        for (name, version), group in reports.places.items():
            if isinstance(found := self._find(campaigns, name, version, now), Outcome):
                refused.update(dict.fromkeys(group, found))
            elif valid := _screen(campaigns[name].campaign, *found, reports, group, refused):
                accepted.append(valid)
        for (_, group), repeats in zip(accepted, counting.count([batch for batch, _ in accepted]), strict=True):
            refused.update((group[position], DUPLICATE) for position in repeats)
        for (name, _), group in reports.places.items():
            if refused:
                shown = name if name in campaigns else UNKNOWN
                verdict.traffic.update((shown, refused.get(place, COUNTED).label) for place in group)
            else:
                verdict.traffic[name, COUNTED.label] += len(group)
        return verdict

    def _check_sale(
        self, request: pb.RecordSaleRequest, ticket: Ticket | Outcome, campaigns: Mapping[str, Sheets], now: float
    ) -> Sale | Outcome:
        name = request.campaign
        if isinstance(ticket, Outcome):
            return ticket if name in campaigns else NO_CAMPAIGN
        if isinstance(found := self._find(campaigns, name, ticket.sheet_version, now), Outcome):
            return found
        reader, terms = found
        if (sheet := self._sheet(name, ticket.sheet_version, terms)) is None:
            return DEFERRED
        return check_sale(request, ticket, sheet, campaigns[name].campaign, terms, reader.summarise)

    def _find(
        self, campaigns: Mapping[str, Sheets], name: str, version: int, now: float
    ) -> tuple[_Reader, SheetTerms] | Outcome:
        if (sheets := campaigns.get(name)) is None:
            return NO_CAMPAIGN
        reader = self._readers.get(name)
        if (reader is None or reader.first_version != sheets.first) and (reader := self._meet(name)) is None:
            return DEFERRED
        if (terms := sheets.terms.get(version)) is None or now > terms.reports_until:
            return no_sheet(version, sheets.newest)
        return reader, terms

    def _meet(self, name: str) -> _Reader | None:
        if (loaded := self.store.load(name)) is None:
            return None
        record = loaded[0]
        try:
            campaign = settings_of(record)
            summarise = make_policy(campaign, record.state).summarise
        except AggregatorError as error:
            self._cannot_read(name, error)
            return None
        reader = self._readers[name] = _Reader(record.first_version, bound(campaign.epsilon), summarise)
        return reader

    def _sheet(self, name: str, version: int, terms: SheetTerms) -> Sheet | None:
        key = name, version, terms
        try:
            if key not in self._sheets and (body := self.store.sheet(name, version)):
                if self._sheet_bytes > CACHED_SHEET_BYTES:
                    self._sheets, self._sheet_bytes = {}, 0
                self._sheets[key] = Sheet.decode(body)
                self._sheet_bytes += len(body)
        except (AggregatorError, SheetError) as error:
            self._cannot_read(name, error)
        return self._sheets.get(key)

    def _cannot_read(self, name: str, error: Exception) -> None:
        """One campaign's trouble must not fail the commit that it shares with others."""
        if name not in self._unreadable:
            log.error("cannot take reports", extra={"campaign": name, "error": str(error)})
        self._unreadable.add(name)


def _misfit(report_id: bytes, arm: int, values: bytes, terms: SheetTerms) -> Outcome:
    if len(report_id) != ID_BYTES:
        return Outcome(pb.FATE_INVALID, "bad_id", f"the id has {len(report_id)} bytes; it must have {ID_BYTES}")
    if not terms.arms:
        return Outcome(pb.FATE_INVALID, "paused_sheet", "its sheet is paused, and takes no reports")
    if arm >= (arms := terms.arms + terms.control):
        return Outcome(pb.FATE_INVALID, "bad_arm", f"the arm is {arm}; it must be from 0 to {arms - 1}")
    reason = f"the values have {len(values)} bytes; the sheet's {terms.slots} slots take {4 * terms.slots}"
    return Outcome(pb.FATE_INVALID, "bad_length", reason)


def _screen(
    campaign: int, reader: _Reader, terms: SheetTerms, reports: Columns, group: list[int], refused: dict[int, Outcome]
) -> tuple[Batch, list[int]] | None:
    """The valid reports among `group` and their places. The others go into `refused`."""
    width, arm_count = 4 * terms.slots, terms.arms + terms.control
    ids, arms, blobs = reports.ids, reports.arms, reports.values
    places = [p for p in group if len(ids[p]) == ID_BYTES and arms[p] < arm_count and len(blobs[p]) == width]
    if len(places) < len(group):
        refused.update((p, _misfit(ids[p], arms[p], blobs[p], terms)) for p in set(group).difference(places))
    if not places:
        return None
    values = np.frombuffer(b"".join([blobs[p] for p in places]), "<i4").reshape(-1, terms.slots)
    if values.min() < -reader.bound or values.max() > reader.bound:
        fits = (values.min(axis=1) >= -reader.bound) & (values.max(axis=1) <= reader.bound)
        outcome = Outcome(pb.FATE_INVALID, "out_of_bounds", f"a value is outside ±{reader.bound}, the bound for its ε")
        refused.update(dict.fromkeys(itertools.compress(places, ~fits), outcome))
        places, values = list(itertools.compress(places, fits)), values[fits]
        if not places:
            return None
    rows = reader.summarise(values / UNIT)
    return Batch(campaign, terms, [ids[p] for p in places], np.array([arms[p] for p in places]), rows), places
