"""The client that an app embeds."""

import math
import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import Self

from veilprice import _arguments as arguments
from veilprice._arguments import EVERYONE, Amount, Customer, Pem, PublicKeys
from veilprice._clock import SystemClock, uptime
from veilprice._errors import ArgumentError, ClosedError, StateError, UnavailableError
from veilprice._log import Warnings
from veilprice._quote import Quote, as_date
from veilprice._scheduler import Scheduler
from veilprice._sealer import HOLD_SECONDS
from veilprice._sheet_cache import DAY, Limits, SheetCache
from veilprice._state import budget
from veilprice._state import consent as choices
from veilprice._state.database import Connection, Database
from veilprice._state.folder import Folder
from veilprice._state.ledger import Arrival, Ledger, unreported
from veilprice._state.origins import Origins
from veilprice._state.outbox import Outbox
from veilprice._state.visit import Visit, draw
from veilprice._transport import Transport
from veilprice.protocol import limits
from veilprice.protocol.cells import find_cell
from veilprice.protocol.errors import SheetError
from veilprice.protocol.price_list import to_decimal
from veilprice.protocol.sales import CONTROL, Sales
from veilprice.protocol.sheet import Sheet

_CENTURY = 36_525 * DAY
_MAX_NAMES = 100


@dataclass(frozen=True)
class Stats:
    """Every reported visit is in exactly one of the first four, which cover all clients of the state folder."""

    open_visits: int
    queued: int
    sent: int
    dropped: Mapping[str, int]
    """By reason: expired, invalid, outbox_full, withdrawn, forgotten or damaged."""
    unreported: Mapping[str, int]
    """This client's quotes that yield no report, by reason; docs/sdk.md lists them."""
    sheet_version: int | None
    sheet_age_seconds: float | None
    state_error: str | None
    invalid_features: Mapping[str, int] = field(default_factory=dict)
    """How often this client found each feature missing, invalid or too slow. It can tell of a customer."""


class Client:
    """Quotes prices locally, and sends one noisy report for each visit. docs/sdk.md describes the arguments.

    Threads may share a client, and processes a state folder. It may be used before and after a fork.
    """

    def __init__(
        self,
        address: str,
        *,
        campaign: str,
        max_epsilon: float,
        state_dir: str | os.PathLike[str] | None,
        total_epsilon: float | None = None,
        budget_period_seconds: float | None = None,
        max_window_seconds: float | None = None,
        features: Iterable[str] | None = None,
        max_prices: int | None = None,
        max_sheet_age_seconds: float = 7 * DAY,
        consent: bool = True,
        fallback_price: Amount | None = None,
        fallback_currency: str = "",
        root_certificates: Pem | None = None,
        public_key: PublicKeys | None = None,
        insecure: bool = False,
        token: str | None = None,
        sheet_timeout_seconds: float = 5.0,
        refresh_seconds: float = 30.0,
        max_queued_reports: int = 100_000,
        log_invalid_values: bool = False,
        clock: SystemClock | None = None,
    ) -> None:
        number, window = arguments.number, max_window_seconds
        accepted = Limits(
            arguments.text("campaign", campaign),
            arguments.public_keys(public_key),
            number("max_epsilon", max_epsilon, limits.MIN_EPSILON, limits.MAX_EPSILON),
            None if window is None else number("max_window_seconds", window, limits.MIN_WINDOW_SECONDS, _CENTURY),
            None if features is None else arguments.names("features", features),
            math.inf if max_prices is None else arguments.count("max_prices", max_prices),
            number("max_sheet_age_seconds", max_sheet_age_seconds, 1, _CENTURY),
        )
        allowance = budget.Budget(
            budget.units(accepted.max_epsilon if total_epsilon is None else number("total_epsilon", total_epsilon, 0)),
            None if budget_period_seconds is None else number("budget_period_seconds", budget_period_seconds, 0.001),
        )
        folder = arguments.folder(state_dir)
        self._fallback_price = None if fallback_price is None else arguments.amount("fallback_price", fallback_price)
        self._fallback_currency = fallback_currency and arguments.text("fallback_currency", fallback_currency)
        self._sheet_timeout = number("sheet_timeout_seconds", sheet_timeout_seconds, 0, DAY)
        self._logs_values = arguments.flag("log_invalid_values", log_invalid_values)
        self._clock = clock = clock or SystemClock()
        self._warnings = warnings = Warnings(campaign)
        self._unreported: Counter[str] = Counter()
        self._invalid: Counter[str] = Counter()
        self._transport = Transport(address, root_certificates=root_certificates, insecure=insecure, token=token)
        self._database = database = Database(Folder(folder, campaign) if folder else None, self._transport.address)
        origins, cap = Origins(database), int(number("max_queued_reports", max_queued_reports, 1))
        self._ledger = Ledger(database, origins, campaign, allowance, clock, arguments.flag("consent", consent))
        self._outbox = Outbox(database, origins, campaign, cap, warnings)
        self._sheets = SheetCache(accepted, self._transport, origins, clock, warnings)
        refresh = number("refresh_seconds", refresh_seconds, 0.1, _CENTURY)
        self._scheduler = Scheduler(
            database, self._ledger, self._outbox, self._sheets, self._transport, clock, warnings, refresh
        )
        self._refresher, self._sealer = self._scheduler.refresher, self._scheduler.sealer
        if not consent:
            database.owe(choices.start_without)
        clock.watch(self._scheduler.catch_up)
        weakref.finalize(self, self._scheduler.abandon).atexit = False
        self._scheduler.thread.start()

    def quote(self, features: Mapping[str, object], *, customer: Customer, personalise: bool = True) -> Quote:
        """The customer's price, looked up on this side. It waits only for a sheet that is missing or long overdue.

        With `personalise=False` it is the starting price: no feature is read, and nothing is spent or reported.
        """
        name = self._use(customer)
        if arguments.flag("personalise", personalise):
            features = arguments.features(features)
        held, visit = self._refresher.at_hand(), None
        # Buyers come back more often than others, so a quote in an open visit must set off no call.
        if personalise and (held is None or held.sheet.sales is Sales.KNOWN):
            with suppress(StateError):
                visit = self._ledger.open_visit(name)
        if held is None:
            self._refresher.await_overdue(self._sheet_timeout, prompt=visit is None)
        if visit and not self._is_revoked(visit):
            return self._visit_quote(name, visit)
        try:
            held = held or self._refresher.obtain(self._sheet_timeout, patient=self._fallback_price is None)
        except (SheetError, UnavailableError):
            if self._fallback_price is None:
                raise
            return self._fallback_quote(self._fallback_price)

        sheet = held.sheet
        envelope, ends_at = draw(sheet, self._clock.time())
        due = uptime() + (HOLD_SECONDS if sheet.sales is Sales.KNOWN else sheet.window_seconds)
        arrival = Arrival(name, sheet, held.date, envelope, ends_at, due)
        if not personalise:
            return self._unreported_quote(arrival, "not_personalised", personalised=False)
        if visit is None:
            visit, why_not = self._enter(arrival, features)
            if visit is None:
                return self._unreported_quote(arrival, why_not)
            if not self._is_revoked(visit):
                return self._visit_quote(name, visit)
        elif not visit.control:
            arrival.cell, _ = find_cell(sheet.features, features)
        # The till would refuse the visit's price. Its report stays as it is, and the customer gets today's best guess.
        arrival.ends_at = min(ends_at, visit.ends_at)
        return self._unreported_quote(arrival, "revoked", personalised=not visit.control, within=visit)

    def record_purchase(self, *, customer: Customer, quantity: float | Decimal = 1) -> bool:
        """The same as on the quote, from another request, worker or run. False if the customer has no open visit."""
        return self._purchase(self._use(customer), None, quantity)

    def budget_left(self, customer: Customer) -> Decimal:
        """The ε that this customer can still spend; 0 while the state folder cannot be read."""
        held = self._sheets.valid()
        try:
            return budget.as_decimal(self._ledger.budget_left(self._use(customer), held.date if held else 0))
        except StateError:
            return Decimal(0)

    def has_consent(self, customer: Customer) -> bool:
        """Whether this customer's visits may be reported; False while the state folder cannot be read."""
        try:
            return self._ledger.consents(self._use(customer))
        except StateError:
            return False

    def give_consent(self, customer: Customer | None = EVERYONE) -> bool:
        """For one customer, or for all who have not withdrawn their own. False if it could not be stored."""
        return self._store(self._for_customer(choices.give, arguments.chooser(customer)))

    def withdraw_consent(self, customer: Customer | None = EVERYONE) -> bool:
        """For one customer or for all; drops their open visits and queued reports.

        False if it could not be stored yet. This client then sends nothing until it has stored it.
        """
        self._database.owe(self._for_customer(choices.withdraw, arguments.chooser(customer)))
        return self._store()

    def forget(self, customer: Customer, *, keep_budget: bool = True) -> bool:
        """Erases a customer's visits, queued reports and given consent. False as for `withdraw_consent`.

        Their spent budget and any withdrawal stay, under a keyed hash. `keep_budget=False` erases those too.
        """
        name, keep = self._use(customer), arguments.flag("keep_budget", keep_budget)
        database = self._database
        database.owe(lambda connection: choices.forget(connection, database.hashed(name), keep))
        return self._store()

    def stats(self) -> Stats:
        self._use_client()
        self._scheduler.thread.start()
        try:
            counters, error = self._outbox.counters(), None
        except StateError as failure:
            counters, error = Counter(), str(failure)
        sheet = self._latest_sheet()
        return Stats(
            open_visits=counters["open"],
            queued=counters["queued"],
            sent=counters["sent"],
            dropped={name.removeprefix("dropped:"): n for name, n in counters.items() if ":" in name and n},
            unreported=dict(self._unreported),
            sheet_version=sheet.version if sheet else None,
            sheet_age_seconds=max(0, self._clock.time() - sheet.issued_at) if sheet else None,
            state_error=error,
            invalid_features=dict(self._invalid),
        )

    def flush(self, timeout: float = 30.0) -> None:
        """Ends every visit that has yet to report, waits until all reports are settled, then fetches a newer sheet.

        For tests and batch jobs: the caller then owns the timing, which must not depend on a purchase.
        """
        self._use_client()
        self._scheduler.flush(arguments.number("timeout", timeout, 0, DAY))

    def close(self) -> None:
        """Sends what is due, for up to two seconds, and leaves the rest to the next start. Exit does the same."""
        self._scheduler.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> object:
        raise TypeError("a client cannot be pickled; make one in each process, with the same state_dir")

    def _use_client(self) -> None:
        if self._scheduler.closed:
            raise ClosedError("the client is closed")

    def _use(self, customer: Customer) -> bytes:
        self._use_client()
        return arguments.customer_bytes(customer)

    def _latest_sheet(self) -> Sheet | None:
        return held.sheet if (held := self._sheets.latest) else None

    def _is_revoked(self, visit: Visit) -> bool:
        held = self._sheets.latest
        return held is not None and visit.envelope.sheet_version < held.sheet.revoked_before

    def _enter(self, arrival: Arrival, features: Mapping[str, object]) -> tuple[Visit | None, str]:
        """Reads the features and stores the visit; or says why there is none."""
        sheet, visit, failure = arrival.sheet, None, None
        invalid: tuple[str, ...] = ()
        try:
            self._sealer.expect(arrival)
            if not self._joins_control_group(arrival):
                arrival.cell, invalid = find_cell(sheet.features, features)
                if arrival.visit:  # Its report could wait no longer.
                    invalid = tuple(feature.name for feature in sheet.features)
            visit = self._ledger.enter(arrival)
        except StateError as error:
            failure = error
        finally:
            self._sealer.arrived(arrival)
        if failure:
            self._warnings.warn(str(failure))
        if invalid and visit is arrival.visit:
            self._invalid.update(
                name[:80] for name in invalid if name in self._invalid or len(self._invalid) < _MAX_NAMES
            )
            names = ", ".join(repr(name[:80]) for name in invalid)
            self._note(f"slow, missing or invalid feature {names}; such a visit gets the sheet's fallback price")
        return visit, "paused" if sheet.paused else "no_state" if failure else "no_consent"

    def _joins_control_group(self, arrival: Arrival) -> bool:
        """Only reported visits can be compared, so the others get their cell's price whatever was drawn."""
        if arrival.sheet.assignment(arrival.envelope.arm) is CONTROL:
            with suppress(StateError):
                return self._ledger.would_report(arrival)
        return False

    def _note(self, message: str) -> None:
        """A warning that a sheet can bring about for some customers only, and so one that the app must ask for."""
        if self._logs_values:
            self._warnings.warn(message)

    def _visit_quote(self, name: bytes, visit: Visit) -> Quote:
        if not visit.reported:
            self._unreported["no_budget"] += 1
        return _quote(visit, partial(self._purchase, name, visit.envelope.id))

    def _unreported_quote(
        self, arrival: Arrival, why: str, *, personalised: bool = True, within: Visit | None = None
    ) -> Quote:
        self._unreported[why] += 1
        visit = unreported(arrival.sheet, arrival.envelope, arrival.cell, arrival.ends_at)
        if not personalised:
            visit = visit._replace(personalised=False)
        if within:
            return _quote(visit, partial(self._purchase, arrival.customer, within.envelope.id))
        return _quote(visit, partial(self._stands, visit.ends_at))

    def _fallback_quote(self, price: Decimal) -> Quote:
        self._unreported["no_sheet"] += 1
        last = self._latest_sheet()
        ends_at = self._clock.time() + (last.window_seconds if last else 900)
        currency = self._fallback_currency or (last.currency if last else "")
        return Quote(price, currency, as_date(ends_at), None, False, partial(self._stands, ends_at))

    def _purchase(self, name: bytes, visit_id: bytes | None, quantity: object) -> bool:
        """It never starts or wakes the background thread."""
        self._use_client()
        try:
            visit = self._ledger.purchase(name, arguments.quantity(quantity), visit_id)
        except StateError as error:
            self._warnings.warn(str(error))
            visit = None
        if visit is None and self._sheets.latest is None:
            self._refresher.await_overdue(self._sheet_timeout, prompt=False)
        _refuse_known_sales(visit or self._latest_sheet())
        if visit and not visit.terms.quantity_min <= visit.quantity <= visit.terms.quantity_max:
            self._note("a visit's quantity is outside the campaign's range, and will be clipped to it")
        return visit is not None

    def _stands(self, ends_at: float, quantity: object) -> bool:
        _refuse_known_sales(self._latest_sheet())
        arguments.quantity(quantity)
        return self._clock.time() < ends_at

    def _for_customer(
        self, change: Callable[[Connection, bytes | None], None], name: bytes | None
    ) -> Callable[[Connection], None]:
        self._use_client()
        database = self._database
        return lambda connection: change(connection, None if name is None else database.hashed(name))

    def _store(self, change: Callable[[Connection], None] | None = None) -> bool:
        try:
            self._database.run(change or bool, durable=change is not None)
        except StateError as error:
            self._warnings.warn(str(error))
            return False
        return True


def _quote(visit: Visit, record: Callable[[object], bool]) -> Quote:
    return Quote(
        to_decimal(visit.terms.price_units, visit.terms.price_decimals),
        visit.currency,
        as_date(visit.ends_at),
        visit.envelope.sheet_version,
        visit.reported,
        record,
        ticket=visit.ticket,
        personalised=visit.personalised,
        control=visit.control,
    )


def _refuse_known_sales(source: Visit | Sheet | None) -> None:
    if source and (source.sales is Sales.KNOWN if isinstance(source, Sheet) else source.known_sales):
        raise ArgumentError(
            "this campaign has known sales, so a purchase is not recorded here; send quote.ticket with the order, "
            "and call Checkout.record_sale in the seller's back end"
        )
