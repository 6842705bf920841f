"""The client that an app embeds."""

import math
import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import Self

from veilprice import _arguments as arguments
from veilprice._arguments import EVERYONE, Amount, Customer, Pem, PublicKeys
from veilprice._clock import SystemClock
from veilprice._core import budget
from veilprice._errors import ArgumentError, ClosedError, StateError
from veilprice._log import Warnings
from veilprice._quote import Quote
from veilprice._quoter import Fallback, Quoter
from veilprice._scheduler import Scheduler
from veilprice._sheet_cache import DAY, Limits, SheetCache
from veilprice._state import consent as choices
from veilprice._state.database import Connection, Database
from veilprice._state.folder import Folder, file_name
from veilprice._state.ledger import Ledger
from veilprice._state.origins import Origins
from veilprice._state.outbox import Outbox
from veilprice._state.overall import Overall
from veilprice._transport import Transport
from veilprice.protocol import limits

_CENTURY = 36_525 * DAY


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
        max_price_epsilon: float | None = None,
        overall_epsilon: float | None = None,
        budget_period_seconds: float | None = None,
        max_window_seconds: float | None = None,
        features: Iterable[str] | None = None,
        max_prices: int | None = None,
        max_sheet_age_seconds: float = 7 * DAY,
        consent: bool = True,
        fallback_price: Amount | None = None,
        fallback_currency: str = "",
        fallback_items: Mapping[str, tuple[Amount, str]] | None = None,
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
        number, optional = arguments.number, arguments.optional_number
        accepted = Limits(
            arguments.text("campaign", campaign),
            arguments.public_keys(public_key),
            number("max_epsilon", max_epsilon, limits.MIN_EPSILON, limits.MAX_EPSILON),
            optional("max_window_seconds", max_window_seconds, limits.MIN_WINDOW_SECONDS, _CENTURY),
            None if features is None else arguments.names("features", features),
            math.inf if max_prices is None else arguments.count("max_prices", max_prices),
            number("max_sheet_age_seconds", max_sheet_age_seconds, 1, _CENTURY),
            optional("max_price_epsilon", max_price_epsilon, limits.MIN_EPSILON, limits.MAX_EPSILON),
        )
        one_visit = budget.units(accepted.max_epsilon) + budget.units(accepted.max_price_epsilon or 0)
        allowance = budget.Budget(
            one_visit if total_epsilon is None else budget.units(number("total_epsilon", total_epsilon, 0)),
            optional("budget_period_seconds", budget_period_seconds, 0.001),
            None if overall_epsilon is None else budget.units(number("overall_epsilon", overall_epsilon, 0)),
        )
        folder = arguments.folder(state_dir)
        if folder is None and overall_epsilon is not None:
            raise ArgumentError("overall_epsilon needs a state_dir, which the clients of all campaigns share")
        fallback = Fallback(
            None if fallback_price is None else arguments.amount("fallback_price", fallback_price),
            fallback_currency and arguments.text("fallback_currency", fallback_currency),
            None if fallback_items is None else arguments.fallback_items(fallback_items),
        )
        sheet_timeout = number("sheet_timeout_seconds", sheet_timeout_seconds, 0, DAY)
        logs_values = arguments.flag("log_invalid_values", log_invalid_values)
        self._clock = clock = clock or SystemClock()
        self._warnings = warnings = Warnings(campaign)
        self._transport = Transport(address, root_certificates=root_certificates, insecure=insecure, token=token)
        files = Folder(folder, file_name(campaign)) if folder else None
        overall = Overall(Folder(folder, "overall"), campaign) if folder and overall_epsilon is not None else None
        self._database = database = Database(files, self._transport.address, overall)
        origins, cap = Origins(database), int(number("max_queued_reports", max_queued_reports, 1))
        self._ledger = Ledger(
            database, origins, overall, campaign, allowance, clock, arguments.flag("consent", consent)
        )
        self._outbox = Outbox(database, origins, campaign, cap, warnings)
        self._sheets = SheetCache(accepted, self._transport, origins, clock, warnings)
        refresh = number("refresh_seconds", refresh_seconds, 0.1, _CENTURY)
        self._scheduler = Scheduler(
            database, self._ledger, self._outbox, self._sheets, self._transport, clock, warnings, refresh
        )
        self._quoter = Quoter(
            self._ledger, self._sheets, self._scheduler, clock, warnings, fallback, sheet_timeout, logs_values
        )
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
        return self._quoter.quote(name, features if personalise else None, partial(self._purchase, name))

    def record_purchase(self, *, customer: Customer, quantity: float | Decimal = 1, item: str | None = None) -> bool:
        """The same as on the quote, from another request, worker or run. False if the customer has no open visit."""
        return self._purchase(self._use(customer), None, quantity, item)

    def discard(self, customer: Customer, *, ticket: str | None = None) -> bool:
        """Call it when the checkout refuses a ticket: the customer's next quote has a price that can be paid.

        With `ticket`, an open visit that has another ticket is left alone. False as for `withdraw_consent`.
        """
        name, ledger = self._use(customer), self._ledger
        self._database.owe(lambda connection: ledger.discard(connection, name, ticket))
        return self._store()

    def budget_left(self, customer: Customer) -> Decimal:
        """The ε that this customer can still spend here; 0 while the state folder cannot be read."""
        try:
            record = self._ledger.look(self._use(customer), budget=True)
        except StateError:
            return Decimal(0)
        return budget.as_decimal(self._ledger.left(record, self._sheets.valid()))

    def has_consent(self, customer: Customer) -> bool:
        """Whether this customer's visits may be reported; False while the state folder cannot be read."""
        try:
            return self._ledger.look(self._use(customer)).consents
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
        """Erases a customer's visits, queued reports, last price and given consent. False as for `withdraw_consent`.

        Their spent budget and any withdrawal stay, under a keyed hash. `keep_budget=False` erases those too.
        """
        name, keep = self._use(customer), arguments.flag("keep_budget", keep_budget)
        ledger = self._ledger
        self._database.owe(lambda connection: ledger.forget(connection, name, keep))
        return self._store()

    def stats(self) -> Stats:
        self._use_client()
        self._scheduler.thread.start()
        try:
            counters, error = self._outbox.counters(), None
        except StateError as failure:
            counters, error = Counter(), str(failure)
        sheet = self._quoter.latest_sheet()
        return Stats(
            open_visits=counters["open"],
            queued=counters["queued"],
            sent=counters["sent"],
            dropped={name.removeprefix("dropped:"): n for name, n in counters.items() if ":" in name and n},
            unreported=dict(self._quoter.unreported),
            sheet_version=sheet.version if sheet else None,
            sheet_age_seconds=max(0, self._clock.time() - sheet.issued_at) if sheet else None,
            state_error=error,
            invalid_features=dict(self._quoter.invalid),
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

    def _purchase(self, name: bytes, visit_id: bytes | None, quantity: object, item: object) -> bool:
        """A quote holds this method, and so keeps its client alive."""
        self._use_client()
        return self._quoter.purchase(name, visit_id, quantity, item)

    def _for_customer(
        self, change: Callable[[Connection, bytes | None], None], name: bytes | None
    ) -> Callable[[Connection], None]:
        self._use_client()
        database = self._database
        return lambda connection: change(connection, None if name is None else database.hashed(name))

    def _store(self, change: Callable[[Connection], None] | None = None) -> bool:
        """Stores this change, and all that are owed."""
        try:
            self._database.run(change or (lambda _: None), durable=change is not None)
        except StateError as error:
            self._warnings.warn(str(error))
            return False
        return True
