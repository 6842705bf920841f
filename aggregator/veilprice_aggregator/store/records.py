"""What goes into the store and comes out of it."""

import sys
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats, Tally
from veilprice_aggregator.results.gain import Group

Mode = Literal["running", "paused", "retired"]

EVERYTHING = sys.float_info.max
"""The quantity of a full refund. SQLite cannot load its own dump of an infinity."""


class Head(NamedTuple):
    """Enough of a campaign to tell whether it needs attention."""

    name: str
    mode: Mode
    sheet_version: int
    renew_at: int
    observed: int
    wanted: int
    pending: int
    pending_rows: int = 0
    """They hold reports, sales or both."""
    sales: int = 0
    """Orders with a net quantity above 0."""


@dataclass(frozen=True)
class Record:
    """A campaign's row. The fields are its columns, in order."""

    id: int
    name: str
    revision: int
    mode: Mode
    sheet_version: int
    renew_at: int
    observed: int
    """The reports that `state` has taken in."""
    wanted: int
    """The pending reports that make an update due."""
    safe_price: int | None
    """The one price, in a sheet's units, while it is not running."""
    identity: str
    settings: str
    state: bytes
    revoked_before: int = 0
    first_version: int = 0
    """Sheets before this one are from before a restart, and take no reports."""
    observed_control: int = 0
    """The part of `observed` that is in the control group. The store keeps it up."""


@dataclass(frozen=True)
class Pending:
    """The counted reports and sales that the policy has yet to observe, and the rows that hold them."""

    tallies: tuple[Tally, ...] = ()
    serials: tuple[int, ...] = ()
    control_reports: int = 0

    @property
    def reports(self) -> int:
        return sum(tally.count for tally in self.tallies)


class SheetTerms(NamedTuple):
    """What a report must fit. A paused sheet has no arms."""

    round: int
    arms: int
    slots: int
    reports_until: int
    control: int = 0
    """1 if it has a control group, whose reports name the arm after the last."""


class Sheets(NamedTuple):
    """A campaign's versions, and the terms of some that take reports."""

    campaign: int
    first: int
    newest: int
    terms: dict[int, SheetTerms]


@dataclass(frozen=True, eq=False)
class Batch:
    """Valid reports of one sheet: an id, an arm and a row from `Policy.summarise` for each."""

    campaign: int
    terms: SheetTerms
    ids: list[bytes]
    arms: NDArray[np.int64]
    rows: Floats


class Sale(NamedTuple):
    """A sale or a refund, whose ticket has been checked."""

    campaign: int
    terms: SheetTerms
    ticket: str
    report_id: bytes
    arm: int
    price: int
    """In billionths of the currency's unit, since sheets may differ in their decimals."""
    row: Floats
    """The ticket's report, after `Policy.summarise`."""
    quantity_max: float
    order: str
    sold: float
    refunded: float
    """So far in all, or EVERYTHING."""
    came_first: bool = False
    """Whether its report had yet to arrive."""


SaleResult = Literal["counted", "duplicate", "edited_ticket", "other_ticket"]
"""The last two are conflicts, in which the first ticket stands: two tickets with one report, or with one order."""


class SalesTotals(NamedTuple):
    """A campaign's sales since it began. They are exact at all times, and outlast the pruning of its orders."""

    orders: int = 0
    """Those with a net quantity above 0."""
    tickets: int = 0
    """The tickets that any sale or refund has named."""
    tickets_first: int = 0
    """Those of them that came before their own report, which may have been blocked."""
    control: Group = Group()
    others: Group = Group()


class PricePoint(NamedTuple):
    """One sheet's best prices, over its cells."""

    version: int
    issued_at: int
    reports: int
    lowest: float
    mean: float
    highest: float
