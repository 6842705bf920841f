"""The seller's check of a price that was worked out on the customer's side, and the record of its sale."""

import asyncio
import os
import re
import weakref
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from functools import wraps
from numbers import Integral
from typing import Any, Concatenate, Self

from veilprice import _arguments as arguments
from veilprice._arguments import Amount, Pem, PublicKeys
from veilprice._async import _Arguments, _typed_like
from veilprice._checkout import events
from veilprice._checkout.events import Id, Quantity
from veilprice._checkout.mirror import Mirror
from veilprice._checkout.saved import SavedSheets
from veilprice._clock import SystemClock
from veilprice._errors import ArgumentError, ClosedError, UnavailableError
from veilprice._log import Warnings
from veilprice._transport import CALL_SECONDS, BadRequestError, TokenError, Transport
from veilprice.protocol.errors import PriceError
from veilprice.protocol.limits import MAX_VERSION
from veilprice.protocol.price_list import ItemPrice, Items
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.v1 import aggregator_pb2 as pb


@dataclass(frozen=True)
class VerifiedQuote:
    """What a ticket's quote said, as a signed sheet confirms it."""

    price: Decimal
    currency: str
    items: Mapping[str, ItemPrice] = field(default=Items(), repr=False, compare=False)
    """As on the quote. `price` and `currency` are the first item's."""


class Checkout:
    """Verifies prices against a campaign's signed sheets, and records known sales. See docs/checkout.md.

    Make one when the app starts. It fetches sheets on a schedule from then on, so that no call shows a purchase.
    """

    def __init__(
        self,
        address: str,
        *,
        campaign: str,
        root_certificates: Pem | None = None,
        public_key: PublicKeys | None = None,
        insecure: bool = False,
        token: str | None = None,
        sales_token: str | None = None,
        state_dir: str | os.PathLike[str] | None = None,
        clock: SystemClock | None = None,
    ) -> None:
        self._campaign = arguments.text("campaign", campaign)
        self._sales_token = None if sales_token is None else arguments.token("sales_token", sales_token)
        self._clock = clock or SystemClock()
        self._warnings = Warnings(campaign)
        token = sales_token if token is None else token  # The sales token is good for fetching sheets too.
        self._transport = Transport(address, root_certificates=root_certificates, insecure=insecure, token=token)
        keys, folder = arguments.public_keys(public_key), arguments.folder(state_dir)
        saved = SavedSheets(folder, campaign, keys, self._warnings) if folder else None
        self._saves = saved is not None
        self._mirror = Mirror(self._transport, campaign, keys, self._clock, saved)
        self._clock.watch(self._mirror.catch_up)
        weakref.finalize(self, self._mirror.thread.stop).atexit = False

    def verify_price(self, price: Amount, sheet_version: int | str | None) -> Decimal:
        """Returns the price if a quote from that sheet could show it and still stand; otherwise raises PriceError.

        Both arguments may come straight from the customer. It takes no features, so it cannot tell whose price it is.
        """
        try:
            amount = arguments.amount("the price", price)
        except ArgumentError as error:
            raise PriceError(str(error)) from None
        sheet = self._standing(_version(sheet_version))
        for units in sheet.distinct_prices:
            if sheet.offers(None, units) and (offered := sheet.items_at(units).first.price) == amount:
                return offered
        raise PriceError(f"sheet {sheet.version} did not offer this price")

    def verify_ticket(self, ticket: str | None) -> VerifiedQuote:
        """The same check, for a quote's ticket. Charge the price that it returns."""
        read = Ticket.decode(ticket, self._campaign)
        # The sale is about to be recorded, by the word of both the customer's client and the seller.
        sheet = self._standing(read.sheet_version, sale_is_known=bool(read.report and self._sales_token))
        read.check(sheet)
        items = sheet.items_at(read.price)
        return VerifiedQuote(items.first.price, items.first.currency, items)

    def record_sale(
        self,
        ticket: str | None,
        *,
        order: Id,
        quantity: Quantity = events.ONE,
        items: Mapping[str, Quantity] | None = None,
        amount: Amount | None = None,
        currency: str | None = None,
        paid_at: datetime | float | None = None,
    ) -> bool:
        """True once the sale is durable, repeats included. False if it can never count: no report, forged or too old.

        `amount` is the money after discounts, without tax or shipping; by default, the items at the ticket's prices.
        After ArgumentError nothing was recorded. After UnavailableError, make the same call again later.
        """
        return self._record(ticket, events.sale(order, quantity, items, amount, currency, paid_at))

    def record_refund(
        self,
        ticket: str | None,
        *,
        order: Id,
        quantity: Quantity | None = None,
        amount: Amount | None = None,
        currency: str | None = None,
        refund: Id | None = None,
    ) -> bool:
        """The same for a refund or a lost dispute, which may precede its sale. By default it is all of the order.

        With an id in `refund`, the amount or quantity is that refund's own. Without one it is all refunded so far.
        """
        return self._record(ticket, events.refund(order, quantity, amount, currency, refund))

    def cancel_refund(self, ticket: str | None, *, order: Id, refund: Id) -> bool:
        """The same for a refund that failed, or a dispute that was won. That id never counts again."""
        return self._record(ticket, events.cancellation(order, refund))

    def close(self) -> None:
        self._mirror.thread.stop()
        self._transport.close()
        if self._saves:
            self._mirror.thread.join()  # It may be writing the last sheet.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _standing(self, version: int, *, sale_is_known: bool = False) -> Sheet:
        sheet = self._mirror.sheet(version, sale_is_known=sale_is_known)
        if self._clock.time() >= sheet.valid_until + sheet.window_seconds:
            raise PriceError(f"sheet {version} has expired; ask for a new quote")
        return sheet

    def _record(self, ticket: str | None, request: pb.RecordSaleRequest) -> bool:
        if self._mirror.thread.stopped:
            raise ClosedError("the checkout is closed")
        try:
            if ticket is None or Ticket.decode(ticket, self._campaign).report is None:
                return False
        except PriceError:
            return False
        if self._sales_token is None:
            raise ArgumentError("recording a sale needs Checkout(sales_token=...), the daemon's server.sales_token")
        request.campaign, request.ticket = self._campaign, ticket
        try:
            receipt = self._send(request, self._sales_token)
        except TokenError:
            raise ArgumentError("the aggregator refused sales_token; it must be its server.sales_token") from None
        except BadRequestError as error:
            raise ArgumentError(f"nothing was recorded, since {error}") from None
        if receipt.fate in (pb.FATE_INVALID, pb.FATE_EXPIRED):
            self._warnings.warn(f"a sale or refund does not count: {receipt.reason[:200]!r}")
            return False
        if receipt.fate not in (pb.FATE_COUNTED, pb.FATE_DUPLICATE):
            raise UnavailableError("the aggregator has not stored the sale yet; record it again later")
        return True

    def _send(self, request: pb.RecordSaleRequest, token: str) -> pb.Receipt:
        """An earlier aggregator skips the fields for money. It would misread some events, and refuses others."""
        transport = self._transport
        if not events.misread_without_money(request) or transport.counts_money(CALL_SECONDS, token):
            receipt = transport.record_sale(request, CALL_SECONDS, token).receipt
            refused = receipt.fate == pb.FATE_INVALID and events.refused_without_money(request)
            if not refused or transport.counts_money(CALL_SECONDS, token):
                return receipt
        advice = f"the aggregator at {transport.address} is of a release that counts no money; upgrade it"
        if (by_quantity := events.by_quantity(request)) is None:
            raise UnavailableError(f"this was not recorded, since {advice}")
        self._warnings.warn(f"a sale counts by its quantity alone, since {advice}")
        return transport.record_sale(by_quantity, CALL_SECONDS, token).receipt


def _in_a_thread(
    method: Callable[Concatenate[Checkout, _Arguments], bool],
) -> Callable[Concatenate["AsyncCheckout", _Arguments], Coroutine[Any, Any, bool]]:
    @wraps(method)
    async def awaited(self: "AsyncCheckout", /, *given: _Arguments.args, **named: _Arguments.kwargs) -> bool:
        return await asyncio.to_thread(method, self._checkout, *given, **named)

    return awaited


class AsyncCheckout:
    """`Checkout`, with the same arguments and with every method awaited. Each runs in a worker thread."""

    @_typed_like(Checkout.__init__)
    def __init__(self, address: str, **options: Any) -> None:
        self._checkout = Checkout(address, **options)

    async def verify_price(self, price: Amount, sheet_version: int | str | None) -> Decimal:
        return await asyncio.to_thread(self._checkout.verify_price, price, sheet_version)

    async def verify_ticket(self, ticket: str | None) -> VerifiedQuote:
        return await asyncio.to_thread(self._checkout.verify_ticket, ticket)

    record_sale = _in_a_thread(Checkout.record_sale)
    record_refund = _in_a_thread(Checkout.record_refund)
    cancel_refund = _in_a_thread(Checkout.cancel_refund)

    async def close(self) -> None:
        await asyncio.to_thread(self._checkout.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


def _version(value: object) -> int:
    """A whole number as a form or JSON brings it: 1, "1" or 1.0."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str) and len(value) < 100 and re.fullmatch(r"\s*[0-9]+\s*", value, re.ASCII):
        value = int(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or not 1 <= int(value) <= MAX_VERSION:
        raise PriceError("the sheet version must be the whole number in the quote's sheet_version")
    return int(value)
