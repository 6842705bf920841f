"""Gathers what `choose` needs for a quote, in an order that shows the aggregator nothing, and records purchases."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from veilprice import _arguments as arguments
from veilprice._clock import SystemClock, uptime
from veilprice._core.budget import as_decimal
from veilprice._core.choice import Standing, choose, stands, visit_cost
from veilprice._errors import ArgumentError, StateError, UnavailableError
from veilprice._log import Warnings
from veilprice._quote import Quote, Recorder, as_date
from veilprice._scheduler import Scheduler
from veilprice._sealer import HOLD_SECONDS
from veilprice._sheet_cache import SheetCache
from veilprice._state.ledger import Entry, Ledger, Record, unstored
from veilprice._state.visit import Arrival, Held, Visit, draw
from veilprice.protocol.cells import find_cell
from veilprice.protocol.errors import SheetError
from veilprice.protocol.price_list import ItemPrice, Items
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet

_MAX_NAMES = 100
_FALLBACK_SECONDS = 900

Purchase = Callable[[bytes | None, object, object], bool]
"""Records a customer's purchase, given the visit's id, the quantity and the item."""


class Fallback(NamedTuple):
    """The app's own prices, for when no acceptable sheet is at hand. A list outranks a single price."""

    price: Decimal | None
    currency: str
    items: Items | None


class Quoter:
    def __init__(
        self,
        ledger: Ledger,
        sheets: SheetCache,
        scheduler: Scheduler,
        clock: SystemClock,
        warnings: Warnings,
        fallback: Fallback,
        sheet_timeout: float,
        logs_values: bool,
    ) -> None:
        self.unreported: Counter[str] = Counter()
        self.invalid: Counter[str] = Counter()
        self._ledger = ledger
        self._sheets = sheets
        self._refresher, self._sealer = scheduler.refresher, scheduler.sealer
        self._clock = clock
        self._warnings = warnings
        self._fallback = fallback
        self._has_fallback = fallback.price is not None or fallback.items is not None
        self._sheet_timeout = sheet_timeout
        self._logs_values = logs_values

    def latest_sheet(self) -> Sheet | None:
        return held.sheet if (held := self._sheets.latest) else None

    def quote(self, name: bytes, features: Mapping[str, object] | None, purchase: Purchase) -> Quote:
        """With no features, the quote is not personalised."""
        held, record = self._refresher.at_hand(), None
        # Buyers come back more often than others, so a quote in an open visit must set off no call.
        if features is not None and (held is None or held.sheet.sales is Sales.KNOWN):
            with suppress(StateError):
                record = self._ledger.look(name)
        entry = record.entry if record and record.consents else None
        if held is None:
            self._refresher.await_overdue(self._sheet_timeout, prompt=entry is None)
        if entry and stands(entry.as_open(self._sheets.latest), self.latest_sheet()):
            return self._as_quote(entry, purchase)
        try:
            held = held or self._refresher.obtain(self._sheet_timeout, patient=not self._has_fallback)
            if entry and entry.quoted.discarded and entry.quoted.version == held.sheet.version:
                held = self._after_refusal(held)
        except (SheetError, UnavailableError):
            if not self._has_fallback:
                raise
            return self._fallback_quote()

        sheet = held.sheet
        due = uptime() + (HOLD_SECONDS if sheet.sales is Sales.KNOWN else sheet.window_seconds)
        arrival = Arrival(name, held, *draw(sheet), self._clock.time(), due)
        if features is None:
            return self._as_quote(_without_state(arrival, Standing(personalise=False), None), purchase)
        return self._enter(arrival, record, features, purchase)

    def purchase(self, name: bytes, visit_id: bytes | None, quantity: object, item: object) -> bool:
        """It never starts or wakes the background thread."""
        try:
            visit = self._ledger.purchase(name, arguments.quantity(quantity), item, visit_id)
        except StateError as error:
            self._warnings.warn(str(error))
            visit = None
        if visit is None and self._sheets.latest is None:
            self._refresher.await_overdue(self._sheet_timeout, prompt=False)
        _refuse_known_sales(visit or self.latest_sheet())
        if visit and not visit.terms.quantity_min <= visit.quantity <= visit.terms.quantity_max:
            self._note("a visit's quantity is outside the campaign's range, and will be clipped to it")
        return visit is not None

    def _after_refusal(self, held: Held) -> Held:
        """The checkout refused a ticket from this very sheet, so a new one may fare no better.

        A fetch now shows that someone tried to buy, which only known sales allow.
        """
        if held.sheet.sales is Sales.KNOWN:
            try:
                self._refresher.refresh(after_reports=False)
            except (SheetError, UnavailableError):
                if self._has_fallback:
                    raise
        return self._sheets.valid() or held

    def _enter(
        self, arrival: Arrival, record: Record | None, features: Mapping[str, object], purchase: Purchase
    ) -> Quote:
        sheet, cell = arrival.held.sheet, None
        invalid: tuple[str, ...] = ()
        try:
            self._sealer.expect(arrival)
            # The app's own code runs here, so it cannot be inside a transaction.
            if self._needs_features(arrival, record):
                cell, invalid = find_cell(sheet.features, features)
            entry, chosen_now = self._sealer.enter(arrival, cell)
        except StateError as error:
            self._warnings.warn(str(error))
            return self._as_quote(_without_state(arrival, Standing(consent=False), cell), purchase, "no_state")
        finally:
            self._sealer.done_with(arrival)
        if entry.visit and entry.visit.envelope.id == arrival.envelope.id:
            # If the background thread chose it, its report could wait no longer.
            self._count_invalid(invalid if chosen_now else tuple(feature.name for feature in sheet.features))
        if sheet.price_epsilon and 0 < (most := self._ledger.budget.most) < (cost := visit_cost(sheet)):
            self._warnings.warn(
                f"a visit with a private price costs ε = {as_decimal(cost)}, and the whole budget is "
                f"{as_decimal(most)}, so none is reported; set max_price_epsilon, or raise the budget"
            )
        return self._as_quote(entry, purchase)

    def _needs_features(self, arrival: Arrival, record: Record | None) -> bool:
        """With hidden sales nearly every choice does, so the ledger is not asked."""
        sheet = arrival.held.sheet
        if sheet.sales is Sales.HIDDEN:
            return True
        if record is None or self._ledger.budget.overall is not None:
            record = self._ledger.look(arrival.customer, budget=True)
        return self._ledger.needs_features(record, arrival)

    def _count_invalid(self, names: tuple[str, ...]) -> None:
        if names:
            self.invalid.update(name[:80] for name in names if name in self.invalid or len(self.invalid) < _MAX_NAMES)
            listed = ", ".join(repr(name[:80]) for name in names)
            self._note(f"slow, missing or invalid feature {listed}; such a visit is priced without its features")

    def _note(self, message: str) -> None:
        """A warning that a sheet can bring about for some customers only, and so one that the app must ask for."""
        if self._logs_values:
            self._warnings.warn(message)

    def _as_quote(self, entry: Entry, purchase: Purchase, why: str | None = None) -> Quote:
        quoted, items, ends_at, visit = entry
        if why := why or quoted.unreported:
            self.unreported[why] += 1
        record: Recorder = partial(purchase, visit.envelope.id) if visit else partial(self._unstored, ends_at, items)
        first = items.first
        return Quote(
            first.price,
            first.currency,
            as_date(ends_at),
            quoted.version,
            why is None,
            record,
            ticket=quoted.ticket,
            personalised=quoted.personalised,
            control=quoted.control,
            items=items,
        )

    def _fallback_quote(self) -> Quote:
        self.unreported["no_sheet"] += 1
        last, (price, currency, listed) = self.latest_sheet(), self._fallback
        ends_at = self._clock.time() + (last.window_seconds if last else _FALLBACK_SECONDS)
        alone = ItemPrice(Decimal() if price is None else price, currency or (last.currency if last else ""))
        items = listed or Items({self._sheets.limits.campaign: alone})
        record = partial(self._unstored, ends_at, listed)
        return Quote(items.first.price, items.first.currency, as_date(ends_at), None, False, record, items=items)

    def _unstored(self, ends_at: float, items: Items | None, quantity: object, item: object) -> bool:
        """A purchase under a quote that has no visit. It is checked as any other, and changes nothing."""
        _refuse_known_sales(self.latest_sheet())
        arguments.quantity(quantity)
        if items:
            arguments.item(item, items)
        return self._clock.time() < ends_at


def _without_state(arrival: Arrival, standing: Standing, cell: int | None) -> Entry:
    choice = choose(arrival.held.sheet, standing, arrival.assignment, cell)
    assert choice  # Only an open visit leaves nothing to choose.
    return unstored(arrival, choice)


def _refuse_known_sales(source: Visit | Sheet | None) -> None:
    if source and source.sales is Sales.KNOWN:
        raise ArgumentError(
            "this campaign has known sales, so a purchase is not recorded here; send quote.ticket with the order, "
            "and call Checkout.record_sale in the seller's back end"
        )
