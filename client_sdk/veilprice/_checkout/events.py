"""Sales and refunds as requests. Every argument is checked first, whether or not the ticket can count."""

from collections.abc import Mapping
from datetime import datetime
from decimal import Context, Decimal
from numbers import Integral
from typing import TYPE_CHECKING, Union

from veilprice import _arguments as arguments
from veilprice._errors import ArgumentError
from veilprice.protocol import limits
from veilprice.v1 import aggregator_pb2 as pb

if TYPE_CHECKING:
    from uuid import UUID

Id = Union[str, int, "UUID"]
Quantity = float | Decimal


class _Unstated(int):
    """A default that can be told from the same number passed in."""


ONE = _Unstated(1)
_EXACT = Context(prec=40, traps=[])


def sale(
    order: object, quantity: object, items: object, amount: object, currency: object, paid_at: object
) -> pb.RecordSaleRequest:
    request = _with_money(order, amount, currency)
    if items is not None:
        if quantity is not ONE:
            raise ArgumentError("give items or quantity, not both; items holds each item's quantity")
        if not (isinstance(items, Mapping) and 1 <= len(items) <= limits.MAX_ITEMS):
            raise ArgumentError(f'items must map 1 to {limits.MAX_ITEMS:,} names to quantities, such as {{"pro": 2}}')
        for name, count in items.items():
            name = arguments.text("the name of each of items", name)
            request.items[name] = arguments.number(f"the quantity of {name[:80]!r}", count, 0)
    elif quantity is not ONE or amount is None:  # On a list, an amount alone is of no item in particular.
        request.sold = arguments.number("quantity", quantity, 0)
    if paid_at is not None:
        request.paid_at = _seconds(paid_at)
    return request


def refund(order: object, quantity: object, amount: object, currency: object, name: object) -> pb.RecordSaleRequest:
    request = _with_money(order, amount, currency)
    if name is not None:
        request.refund = _id("refund", name)
    if quantity is not None:
        request.refunded = arguments.number("quantity", quantity, 0)
    elif amount is None:
        request.refunded_all = True
    elif name is None:  # With neither an id nor an event, the amount would be a sale's.
        request.refunded = 0
    return request


def cancellation(order: object, name: object) -> pb.RecordSaleRequest:
    return pb.RecordSaleRequest(order=_id("order", order), refund=_id("refund", name), cancel_refund=True)


def misread_without_money(request: pb.RecordSaleRequest) -> bool:
    """Whether an aggregator that counts no money would take it for another event."""
    return request.HasField("refunded") and bool(request.amount or request.refund)


def refused_without_money(request: pb.RecordSaleRequest) -> bool:
    return request.WhichOneof("event") in (None, "cancel_refund")


def by_quantity(request: pb.RecordSaleRequest) -> pb.RecordSaleRequest | None:
    """The same sale of one product, for such an aggregator; None for any other event."""
    if request.WhichOneof("event") or request.refund or set(request.items) - {request.campaign}:
        return None
    sold = request.items.get(request.campaign, 1)
    return pb.RecordSaleRequest(campaign=request.campaign, ticket=request.ticket, order=request.order, sold=sold)


def _with_money(order: object, amount: object, currency: object) -> pb.RecordSaleRequest:
    request = pb.RecordSaleRequest(order=_id("order", order))
    if amount is not None:
        found, places = arguments.amount("amount", amount).copy_abs(), limits.MAX_PRICE_DECIMALS
        exact = _EXACT.quantize(found, Decimal(f"1E-{places}"))
        if exact != found or found > limits.MAX_PRICE_UNITS:
            raise ArgumentError(f"amount must be at most 10^15, with up to {places} decimals, not {repr(amount)[:40]}")
        request.amount = f"{exact.normalize(_EXACT):f}"
    if currency is not None:
        request.currency = arguments.text("currency", currency)
    return request


def _id(name: str, value: object) -> str:
    """42 and "42" are one id."""
    from uuid import UUID  # Slow to import, and only a back end that records sales needs it.

    text = str(value) if isinstance(value, str | Integral | UUID) and not isinstance(value, bool) else ""
    if not (text.isprintable() and 1 <= len(text) <= limits.MAX_ORDER_LENGTH):
        raise ArgumentError(
            f"{name} must be an integer, a UUID or printable text of 1 to {limits.MAX_ORDER_LENGTH:,} characters, "
            f"not {repr(value)[:40]}"
        )
    return text


def _seconds(value: object) -> int:
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise ArgumentError("paid_at has no time zone; give it one, or pass seconds since 1970")
        value = value.timestamp()
    return int(arguments.number("paid_at", value, 1, limits.MAX_TIME))
