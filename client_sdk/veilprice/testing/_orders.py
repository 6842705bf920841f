"""The test aggregator's orders. Events may repeat and come in any order, as they may at the daemon."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from veilprice import _arguments as arguments
from veilprice._errors import ArgumentError
from veilprice.protocol.price_list import Items
from veilprice.v1 import aggregator_pb2 as pb


@dataclass(frozen=True)
class Sale:
    """An order as it counts. `price` is the first item's, and `quantity` is net of refunds by quantity."""

    campaign: str
    order: str
    price: Decimal
    quantity: float
    amount: Decimal = field(default=Decimal(0), compare=False)
    """Its money, net of refunds, in the campaign's currency."""
    items: Mapping[str, float] = field(default_factory=dict, compare=False)


class _Size(NamedTuple):
    """Of a sale or a refund. One that states its amount outranks one that does not."""

    stated: bool = False
    amount: Decimal = Decimal(0)
    quantity: float = 0.0


@dataclass
class Order:
    campaign: str
    name: str
    report_id: bytes
    prices: Items
    quantity_max: float
    sold: _Size = field(default_factory=_Size)
    items: dict[str, float] = field(default_factory=dict)
    refunds: dict[str, _Size] = field(default_factory=dict)
    """By id; "" has all that was refunded without one."""
    cancelled: set[str] = field(default_factory=set)

    def take(self, request: pb.RecordSaleRequest, rates: Mapping[str, Decimal]) -> bool:
        """Whether the event was news. After ArgumentError, nothing has changed."""
        event = request.WhichOneof("event")
        if event == "cancel_refund":
            news = request.refund not in self.cancelled
            self.cancelled.add(request.refund)
            return news
        if request.refund or event in ("refunded", "refunded_all"):
            whole = event == "refunded_all" or not (event or request.amount)
            amount = self._amount(request, self.items, rates)
            size = _Size(bool(request.amount), amount, request.refunded)
            size = _Size(True, Decimal("Infinity"), math.inf) if whole else size
            if news := size > self.refunds.get(request.refund, _Size()):
                self.refunds[request.refund] = size
            return news
        items = dict(request.items)
        if not items and (event or len(self.prices) == 1):
            items = {next(iter(self.prices)): request.sold if event else 1.0}
        listed = [(arguments.item(name, self.prices), Decimal(repr(count))) for name, count in items.items()]
        amount = self._amount(request, items, rates)
        if not request.amount:
            amount = sum((item.price * count * _rate(item.currency, rates) for item, count in listed), amount)
        if news := (size := _Size(bool(request.amount), amount, sum(items.values()))) > self.sold:
            self.sold, self.items = size, items
        return news

    def _amount(self, request: pb.RecordSaleRequest, items: Iterable[str], rates: Mapping[str, Decimal]) -> Decimal:
        if not request.amount:
            return Decimal(0)
        if not re.fullmatch(r"[0-9]{1,16}(\.[0-9]{1,9})?", request.amount):
            raise ArgumentError('amount must be decimal text of at least 0, such as "54.98"')
        currencies = {self.prices[name].currency for name in items} or {self.prices.first.currency}
        if len(currencies) > 1 and not request.currency:
            raise ArgumentError("the items are in several currencies, so the amount needs a currency")
        return Decimal(request.amount) * _rate(request.currency or currencies.pop(), rates)


def net_sales(orders: Iterable[Order]) -> list[Sale]:
    counted: defaultdict[bytes, float] = defaultdict(float)
    sales = []
    for order in orders:
        sold = order.sold
        refunds = [size for name, size in order.refunds.items() if name not in order.cancelled]
        quantity = sold.quantity - sum(size.quantity for size in refunds)
        each = sold.amount / Decimal(repr(sold.quantity or math.inf))
        amount = sold.amount - sum(
            size.amount if size.stated else each * Decimal(repr(size.quantity)) for size in refunds
        )
        if not sold.stated:  # Renewals that copy a ticket and state no amount count as one full sale.
            quantity = min(quantity, order.quantity_max - counted[order.report_id])
        if (sold.stated or quantity > 0) and (amount > 0 or not any(size.stated for size in refunds)):
            counted[order.report_id] += max(quantity, 0)
            price = order.prices.first.price
            sales.append(
                Sale(order.campaign, order.name, price, max(quantity, 0), max(amount, Decimal(0)), order.items)
            )
    return sales


def _rate(currency: str, rates: Mapping[str, Decimal]) -> Decimal:
    if (rate := rates.get(currency.upper())) is None:
        raise ArgumentError(f"the currency {currency[:20]!r} has no rate; publish the sheet with rates")
    return rate
