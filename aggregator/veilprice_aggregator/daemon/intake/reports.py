"""Gives each report and sale its fate: checks it against its sheet, and has the store count the valid ones."""

import itertools
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from veilprice.protocol.limits import ID_BYTES
from veilprice.protocol.tickets import Ticket
from veilprice.protocol.values import UNIT
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.intake import sales as sale_checks
from veilprice_aggregator.daemon.intake.columns import Columns
from veilprice_aggregator.daemon.intake.outcomes import COUNTED, DEFERRED, DUPLICATE, NO_CAMPAIGN, Outcome, no_sheet
from veilprice_aggregator.daemon.intake.sheets import Rules, SheetCache
from veilprice_aggregator.policies.summaries import summarise
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.counting import Counting
from veilprice_aggregator.store.database import Session
from veilprice_aggregator.store.records import Batch, Sale, Sheets, SheetTerms
from veilprice_aggregator.store.totals import DAY

log = logging.getLogger(__name__)

UNKNOWN = ""
"""Stands for every campaign that the store does not have, so that callers cannot make up rows or metric labels."""
SALES_REFUSED = "sales_refused"
QUIET_SECONDS = 10
"""Refusals of one kind are counted every time, but logged only this often."""

Source = Callable[[Session, list[Any]], list[list[pb.RecordSaleRequest]]]
"""Turns each of some items, such as a payment provider's events, into its sales. It runs first in their transaction."""


@dataclass
class Verdict:
    """What became of a list of reports, and of one of sales."""

    refused: dict[int, Outcome] = field(default_factory=dict)
    """By position; every other report was counted."""
    newest: dict[str, int] = field(default_factory=dict)
    traffic: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Reports by campaign and outcome."""
    sales: list[Outcome] = field(default_factory=list)
    sourced: list[list[Outcome]] = field(default_factory=list)
    """For each item that came with a source."""


class Intake:
    """Takes reports and sales for every campaign in the store, listed in this replica's settings or not.

    While a reload rolls across replicas, a campaign's reports are thus never refused for good by one that is behind.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self._sheets = SheetCache(store)
        self._logged_at: dict[tuple[str, str], float] = {}

    def prepare(self) -> None:
        """Reads the campaigns ahead of their first reports, whose commits would otherwise wait for it."""
        heads = [head for head in self.store.heads().values() if head.mode != "retired"]
        for name, sheets in self.store.terms([(head.name, head.sheet_version) for head in heads]).items():
            for terms in sheets.terms.values():
                self._sheets.rules(name, terms)

    def count(
        self,
        reports: Columns | Sequence[pb.Report],
        now: float,
        sales: Sequence[pb.RecordSaleRequest] = (),
        sourced: Sequence[tuple[Source, object]] = (),
    ) -> Verdict:
        """Commits all the valid reports and sales together. After a StoreError, any of them may be sent again."""
        columns = reports if isinstance(reports, Columns) else Columns(reports)
        with self.store.counting() as counting:
            found = _resolve(counting.session, sourced)
            tickets = [(request, sale_checks.read_ticket(request)) for request in itertools.chain(sales, *found)]
            asked = {(r.campaign, ticket.sheet_version if isinstance(ticket, Ticket) else 0) for r, ticket in tickets}
            campaigns = counting.sheets(asked.union(columns.places))
            verdict = Verdict(newest={name: campaigns[name].newest for name, _ in columns.places if name in campaigns})

            events = [self._check_sale(counting, request, ticket, campaigns, now) for request, ticket in tickets]
            valid = [event for event in events if isinstance(event, Sale)]
            screened, brought = self._screen_reports(campaigns, columns, now, verdict.refused), _reports_of(valid, now)
            repeats = iter(counting.count([batch for batch, _ in (*screened, *brought)]))
            for _, places in screened:
                verdict.refused.update((places[position], DUPLICATE) for position in next(repeats))
            _count_traffic(verdict, campaigns, columns)
            for _, places in brought:
                for position in set(range(len(places))).difference(next(repeats)):
                    sale = valid[places[position]] = valid[places[position]]._replace(came_first=True)
                    verdict.traffic[sale.rules.name, COUNTED.label] += 1

            results = iter(counting.record(valid) if valid else ())
            outcomes = [sale_checks.RESULTS[next(results)] if isinstance(event, Sale) else event for event in events]
            names = [request.campaign if request.campaign in campaigns else UNKNOWN for request, _ in tickets]
            self._show_refusals(counting, names, outcomes, now)
        rest = iter(outcomes[len(sales) :])
        verdict.sales, verdict.sourced = outcomes[: len(sales)], [[next(rest) for _ in each] for each in found]
        return verdict

    def _screen_reports(
        self, campaigns: Mapping[str, Sheets], reports: Columns, now: float, refused: dict[int, Outcome]
    ) -> list[tuple[Batch, list[int]]]:
        accepted = []
        for (name, version), group in reports.places.items():
            if (sheets := campaigns.get(name)) is None:
                refused.update(dict.fromkeys(group, NO_CAMPAIGN))
            elif (terms := sheets.terms.get(version)) is None or now > terms.reports_until:
                refused.update(dict.fromkeys(group, no_sheet(version, sheets.newest)))
            elif (rules := self._sheets.rules(name, terms)) is None:
                refused.update(dict.fromkeys(group, DEFERRED))
            elif valid := _screen(sheets.campaign, rules, terms, int(now // DAY), reports, group, refused):
                accepted.append(valid)
        return accepted

    def _check_sale(
        self,
        counting: Counting,
        request: pb.RecordSaleRequest,
        ticket: Ticket | Outcome,
        campaigns: Mapping[str, Sheets],
        now: float,
    ) -> Sale | Outcome:
        name = request.campaign
        if (sheets := campaigns.get(name)) is None:
            return NO_CAMPAIGN
        if isinstance(ticket, Outcome):
            return ticket
        version = ticket.sheet_version
        if (terms := sheets.terms.get(version)) is None or now > terms.kept_until:
            # A subscription goes on renewing long after its sheet has been dropped, and that is no fault.
            old = version < sheets.newest and (terms or counting.pruned(sheets.campaign, version))
            if old and self._sheets.counts_renewals(name, sheets.newest):
                return sale_checks.LONG_PAST_VALUE_DAYS
            return no_sheet(version, sheets.newest)
        if (rules := self._sheets.rules(name, terms)) is None or (sheet := self._sheets.sheet(name, version)) is None:
            return DEFERRED
        return sale_checks.check_sale(request, ticket, sheet, sheets.campaign, terms, rules, now)

    def _show_refusals(self, counting: Counting, names: list[str], outcomes: list[Outcome], now: float) -> None:
        """Whoever sent a sale may ignore the answer, so the operator is told too."""
        refused: defaultdict[str, list[Outcome]] = defaultdict(list)
        for name, outcome in zip(names, outcomes, strict=True):
            if outcome.fate in (pb.FATE_INVALID, pb.FATE_EXPIRED) and outcome not in sale_checks.ROUTINE:
                refused[name].append(outcome)
                if (clock := time.monotonic()) >= self._logged_at.get((name, outcome.label), clock):
                    self._logged_at[name, outcome.label] = clock + QUIET_SECONDS
                    log.warning("refused a sale or refund", extra={"campaign": name, "reason": outcome.reason})
        for name in sorted(refused):
            counting.note(name, SALES_REFUSED, refused[name][-1].reason, now, len(refused[name]))


def _resolve(session: Session, sourced: Sequence[tuple[Source, object]]) -> list[list[pb.RecordSaleRequest]]:
    """Each item's sales, from one call of each source."""
    items: defaultdict[Source, list[object]] = defaultdict(list)
    for source, item in sourced:
        items[source].append(item)
    found = {source: iter(source(session, own)) for source, own in items.items()}
    return [next(found[source]) for source, _ in sourced]


def _reports_of(sales: Sequence[Sale], now: float) -> list[tuple[Batch, list[int]]]:
    """A sale brings its own report, which may not have arrived. Those of each sheet, and their places in `sales`."""
    by_sheet: defaultdict[tuple[int, SheetTerms], list[int]] = defaultdict(list)
    for place, sale in enumerate(sales):
        if now <= sale.terms.reports_until:  # Later, its id is no longer there to tell whether it has been counted.
            by_sheet[sale.campaign, sale.terms].append(place)
    batches = []
    for (campaign, terms), places in by_sheet.items():
        own = [sales[place] for place in places]
        arms, rows = np.array([sale.arm for sale in own]), np.array([sale.row for sale in own])
        batches.append((Batch(campaign, terms, [sale.report_id for sale in own], arms, rows, int(now // DAY)), places))
    return batches


def _count_traffic(verdict: Verdict, campaigns: Mapping[str, Sheets], reports: Columns) -> None:
    for (name, _), group in reports.places.items():
        if verdict.refused:
            shown = name if name in campaigns else UNKNOWN
            verdict.traffic.update((shown, verdict.refused.get(place, COUNTED).label) for place in group)
        else:
            verdict.traffic[name, COUNTED.label] += len(group)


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
    campaign: int,
    rules: Rules,
    terms: SheetTerms,
    day: int,
    reports: Columns,
    group: list[int],
    refused: dict[int, Outcome],
) -> tuple[Batch, list[int]] | None:
    """The valid reports among `group` and their places. The others go into `refused`."""
    width, arm_count = 4 * terms.slots, terms.arms + terms.control
    places, columns = group, (reports.ids, reports.arms, reports.values)
    ids, arms, blobs = _take(places, *columns)
    if set(map(len, ids)) != {ID_BYTES} or max(arms) >= arm_count or set(map(len, blobs)) != {width}:
        for place, report_id, arm, blob in zip(group, ids, arms, blobs, strict=True):
            if len(report_id) != ID_BYTES or arm >= arm_count or len(blob) != width:
                refused[place] = _misfit(report_id, arm, blob, terms)
        if not (places := [place for place in group if place not in refused]):
            return None
        ids, arms, blobs = _take(places, *columns)
    values = np.frombuffer(b"".join(blobs), "<i4").reshape(-1, terms.slots)
    if values.min() < -rules.bound or values.max() > rules.bound:
        fits = (values.min(axis=1) >= -rules.bound) & (values.max(axis=1) <= rules.bound)
        outcome = Outcome(pb.FATE_INVALID, "out_of_bounds", f"a value is outside ±{rules.bound}, the bound for its ε")
        refused.update(dict.fromkeys(itertools.compress(places, ~fits), outcome))
        places, values = list(itertools.compress(places, fits)), values[fits]
        if not places:
            return None
        ids, arms, _ = _take(places, *columns)
    return Batch(campaign, terms, ids, np.array(arms), summarise(rules.campaign, values / UNIT), day), places


def _take(places: list[int], *columns: list[Any]) -> list[list[Any]]:
    """Each column's entries at these places, which ascend. Most often one sheet has a whole run of them."""
    if places[-1] - places[0] + 1 == len(places):
        return [column[places[0] : places[-1] + 1] for column in columns]
    return [[column[place] for place in places] for column in columns]
