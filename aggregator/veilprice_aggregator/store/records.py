"""What goes into the store and comes out of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats, Tally
from veilprice_aggregator.store.orders import Order
from veilprice_aggregator.store.totals import DAY, NO_DAY

Mode = Literal["running", "paused", "retired"]

DISPUTE_SECONDS = 200 * DAY
"""How long after the last payment that counts its sheet, ticket and order are kept. A dispute can take that long."""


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
    """Orders that have not been refunded in full, over all phases."""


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
    """The reports that are no longer pending, over all phases. The store keeps it up."""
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
    phase: int = 1
    """That of the sheets made from now on. The first sheet with a higher one begins it."""
    learning_phase: int = 1
    """Reports and sales of earlier phases count in their own totals, and never reach the policy."""


@dataclass(frozen=True)
class Pending:
    """The counted reports and sales that the policy has yet to observe, and the rows that hold them."""

    tallies: tuple[Tally, ...] = ()
    """Only those from the campaign's `learning_phase` on."""
    serials: tuple[int, ...] = ()
    visits: Mapping[tuple[int, int, int], int] = field(default_factory=dict)
    """All the reports, by phase, by day, and by whether they are in the control group."""

    @property
    def reports(self) -> int:
        return sum(self.visits.values())


class SheetTerms(NamedTuple):
    """What a report or a sale must fit. A paused sheet has no arms."""

    round: int
    arms: int
    slots: int
    reports_until: int
    """Negated once its reports' ids are being pruned, so that no clock can make it take reports again."""
    control: int
    """1 if it has a control group."""
    phase: int
    settings_version: int
    """The first sheet that was made under its settings."""
    replaced_at: int
    """When the next sheet was made; until then, its `valid_until`."""
    kept_until: int
    """It takes refunds until this time."""

    def is_control(self, arm: int) -> int:
        """1 if this number, from a report or a ticket, stands for the control group."""
        return int(arm == self.arms)


class Sheets(NamedTuple):
    """A campaign's versions, and the terms of some of its sheets."""

    campaign: int
    newest: int
    terms: dict[int, SheetTerms]


@dataclass(frozen=True, eq=False)
class Batch:
    """Valid reports of one sheet: an id, an arm and a row from `summarise` for each."""

    campaign: int
    terms: SheetTerms
    ids: list[bytes]
    arms: NDArray[np.int64]
    rows: Floats
    day: int = NO_DAY


class SaleRules(NamedTuple):
    """What a sheet's settings say about its sales."""

    name: str
    unit_cost: int
    """The campaign's, in PRICE_UNIT."""
    weight_limit: float
    value_seconds: float | None
    private_prices: bool


class Sale(NamedTuple):
    """A sale, a refund or a refund's cancellation, whose ticket has been checked."""

    campaign: int
    terms: SheetTerms
    rules: SaleRules
    issued_at: int
    """Of the ticket's sheet."""
    ticket: str
    report_id: bytes
    arm: int
    level: int
    """The ticket's price, in PRICE_UNIT."""
    row: Floats
    """The ticket's report, after `summarise`."""
    order: str
    event: Order
    received_at: int
    came_first: bool = False
    """Whether its report had yet to arrive."""

    @property
    def control(self) -> int:
        return self.terms.is_control(self.arm)


SaleResult = Literal["counted", "duplicate", "past_value_days", "edited_ticket", "other_ticket"]
"""The last two are conflicts, in which the first ticket stands: two tickets with one report, or with one order."""


class PricePoint(NamedTuple):
    """One sheet's best prices, over its cells."""

    version: int
    issued_at: int
    reports: int
    lowest: float
    mean: float
    highest: float
