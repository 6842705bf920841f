"""The seller's check of a price that was worked out on the customer's side, and the record of its sale."""

import asyncio
import re
import weakref
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

from veilprice import _arguments as arguments
from veilprice._arguments import Amount, Pem, PublicKeys
from veilprice._async import _typed_like
from veilprice._checkout.archive import stands_until
from veilprice._checkout.mirror import Mirror
from veilprice._clock import SystemClock
from veilprice._errors import ArgumentError, ClosedError, UnavailableError
from veilprice._log import Warnings
from veilprice._transport import CALL_SECONDS, TokenError, Transport
from veilprice.protocol.errors import PriceError
from veilprice.protocol.limits import MAX_ORDER_LENGTH, MAX_VERSION
from veilprice.protocol.price_list import to_decimal
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.v1 import aggregator_pb2 as pb

if TYPE_CHECKING:
    from uuid import UUID

    Order = str | int | UUID


@dataclass(frozen=True)
class VerifiedQuote:
    """What a ticket's quote said, as a signed sheet confirms it."""

    price: Decimal
    currency: str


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
        clock: SystemClock | None = None,
    ) -> None:
        self._campaign = arguments.text("campaign", campaign)
        self._sales_token = None if sales_token is None else arguments.token("sales_token", sales_token)
        self._clock = clock or SystemClock()
        self._warnings = Warnings(campaign)
        token = sales_token if token is None else token  # The sales token is good for fetching sheets too.
        self._transport = Transport(address, root_certificates=root_certificates, insecure=insecure, token=token)
        self._mirror = Mirror(self._transport, self._campaign, arguments.public_keys(public_key), self._clock)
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
            if (offered := to_decimal(units, sheet.price_decimals)) == amount and sheet.offers(None, units):
                return offered
        raise PriceError(f"sheet {sheet.version} did not offer this price")

    def verify_ticket(self, ticket: str | None) -> VerifiedQuote:
        """The same check, for a quote's ticket. Charge the price that it returns."""
        read = Ticket.decode(ticket, self._campaign)
        # The sale is about to be recorded, by the word of both the customer's client and the seller.
        sheet = self._standing(read.sheet_version, sale_is_known=bool(read.report and self._sales_token))
        read.check(sheet)
        return VerifiedQuote(to_decimal(read.price, sheet.price_decimals), sheet.currency)

    def record_sale(self, ticket: str | None, *, order: "Order", quantity: float | Decimal = 1) -> bool:
        """True once the sale is durable, repeats included. False if it can never count: no report, forged or too old.

        UnavailableError means that the same call should be made again later.
        """
        return self._record(ticket, order, sold=arguments.number("quantity", quantity, 0))

    def record_refund(self, ticket: str | None, *, order: "Order", quantity: float | Decimal | None = None) -> bool:
        """The same for the whole quantity refunded so far; by default, all of the order. It may precede the sale."""
        if quantity is None:
            return self._record(ticket, order, refunded_all=True)
        return self._record(ticket, order, refunded=arguments.number("quantity", quantity, 0))

    def close(self) -> None:
        self._mirror.thread.stop()
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _standing(self, version: int, *, sale_is_known: bool = False) -> Sheet:
        sheet = self._mirror.sheet(version, sale_is_known=sale_is_known)
        if self._clock.time() >= stands_until(sheet):
            raise PriceError(f"sheet {version} has expired; ask for a new quote")
        return sheet

    def _record(self, ticket: str | None, order: object, **event: Any) -> bool:
        if self._mirror.thread.stopped:
            raise ClosedError("the checkout is closed")
        order = _order(order)
        try:
            if ticket is None or Ticket.decode(ticket, self._campaign).report is None:
                return False
        except PriceError:
            return False
        if self._sales_token is None:
            raise ArgumentError("recording a sale needs Checkout(sales_token=...), the daemon's server.sales_token")
        request = pb.RecordSaleRequest(campaign=self._campaign, ticket=ticket, order=order, **event)
        try:
            receipt = self._transport.record_sale(request, CALL_SECONDS, self._sales_token).receipt
        except TokenError:
            raise ArgumentError("the aggregator refused sales_token; it must be its server.sales_token") from None
        if receipt.fate in (pb.FATE_INVALID, pb.FATE_EXPIRED):
            self._warnings.warn(f"a sale or refund does not count: {receipt.reason[:200]!r}")
            return False
        if receipt.fate not in (pb.FATE_COUNTED, pb.FATE_DUPLICATE):
            raise UnavailableError("the aggregator has not stored the sale yet; record it again later")
        return True


class AsyncCheckout:
    """`Checkout`, with the same arguments and with every method awaited. Each runs in a worker thread."""

    @_typed_like(Checkout.__init__)
    def __init__(self, address: str, **options: Any) -> None:
        self._checkout = Checkout(address, **options)

    async def verify_price(self, price: Amount, sheet_version: int | str | None) -> Decimal:
        return await asyncio.to_thread(self._checkout.verify_price, price, sheet_version)

    async def verify_ticket(self, ticket: str | None) -> VerifiedQuote:
        return await asyncio.to_thread(self._checkout.verify_ticket, ticket)

    async def record_sale(self, ticket: str | None, *, order: "Order", quantity: float | Decimal = 1) -> bool:
        return await asyncio.to_thread(self._checkout.record_sale, ticket, order=order, quantity=quantity)

    async def record_refund(
        self, ticket: str | None, *, order: "Order", quantity: float | Decimal | None = None
    ) -> bool:
        return await asyncio.to_thread(self._checkout.record_refund, ticket, order=order, quantity=quantity)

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


def _order(value: object) -> str:
    """42 and "42" are one order."""
    from uuid import UUID  # Slow to import, and only a back end that records sales needs it.

    text = str(value) if isinstance(value, str | Integral | UUID) and not isinstance(value, bool) else ""
    if not (text.isprintable() and 1 <= len(text) <= MAX_ORDER_LENGTH):
        raise ArgumentError(
            f"order must be an integer, a UUID or printable text of 1 to {MAX_ORDER_LENGTH:,} characters, "
            f"not {repr(value)[:40]}"
        )
    return text
