"""Checks a sale or a refund, and values it at its sheet's prices, costs and rates.

Its ticket was made on the customer's side, so none of it is trusted.
"""

import hashlib
import math
import re
from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from veilprice.protocol import limits
from veilprice.protocol.errors import PriceError
from veilprice.protocol.price_list import ItemPrice
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.protocol.values import UNIT
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.intake.outcomes import COUNTED, DUPLICATE, Outcome
from veilprice_aggregator.daemon.intake.sheets import Rules
from veilprice_aggregator.policies.summaries import summarise
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store.orders import (
    AMOUNT_SO_FAR,
    PRICE_UNIT,
    QUANTITY_SO_FAR,
    QUANTITY_UNIT,
    RATE_UNIT,
    Line,
    Order,
    Refund,
    Sold,
    in_units,
    split,
)
from veilprice_aggregator.store.records import Sale, SaleResult, SheetTerms
from veilprice_aggregator.store.totals import DAY

_PAST_VALUE_DAYS = "it was paid more than value_days after its quote, so it adds nothing to the totals"
RESULTS: dict[SaleResult, Outcome] = {
    "counted": COUNTED,
    "duplicate": DUPLICATE,
    "past_value_days": Outcome(pb.FATE_COUNTED, "past_value_days", _PAST_VALUE_DAYS),
    "edited_ticket": Outcome(pb.FATE_INVALID, "edited_ticket", "another ticket with this report has been recorded"),
    "other_ticket": Outcome(pb.FATE_INVALID, "other_ticket", "this order has been recorded with another ticket"),
}
LONG_PAST_VALUE_DAYS = Outcome(pb.FATE_EXPIRED, "past_value_days", "its quote is too old for any payment to count")
_NO_REPORT = Outcome(pb.FATE_INVALID, "no_report", "the ticket holds no report, so its sale cannot be counted")
_TOO_LATE = Outcome(pb.FATE_EXPIRED, "expired", "it was paid after its sheet had expired; renewals need value_days")
ROUTINE = (LONG_PAST_VALUE_DAYS, _NO_REPORT)
"""Refusals that a healthy shop has every day: an old subscriber's renewal, and a buyer who sent no report."""

_NUMBER = re.compile(r"[0-9]{1,40}(\.[0-9]{1,40})?([eE][+-]?[0-9]{1,2})?")
_NAMES_SHOWN = 10


class _MistakeError(Exception):
    """Its arguments are an outcome's label and reason."""


def read_ticket(request: pb.RecordSaleRequest) -> Ticket | Outcome:
    """The ticket, unless the request can be refused without its sheet."""
    if not 1 <= len(request.order) <= limits.MAX_ORDER_LENGTH:
        reason = f"the order's id has {len(request.order):,} characters; it must have 1 to {limits.MAX_ORDER_LENGTH:,}"
        return Outcome(pb.FATE_INVALID, "bad_order", reason)
    event = request.WhichOneof("event")
    if (event == "refunded_all" and not request.refunded_all) or not (
        event or request.items or request.amount or request.refund
    ):
        return Outcome(pb.FATE_INVALID, "bad_quantity", "give sold, items, amount, refund, refunded or refunded_all")
    if event and not 0 <= (quantity := getattr(request, event)) < math.inf:
        return Outcome(pb.FATE_INVALID, "bad_quantity", f"{event} is {quantity}; it must be finite and at least 0")
    try:
        _check_fields(request, event)
        ticket = Ticket.decode(request.ticket, request.campaign)
    except (_MistakeError, PriceError) as error:
        return _refusal(error)
    return ticket if ticket.report else _NO_REPORT


def check_sale(
    request: pb.RecordSaleRequest,
    ticket: Ticket,
    sheet: Sheet,
    campaign: int,
    terms: SheetTerms,
    rules: Rules,
    now: float,
) -> Sale | Outcome:
    """The event as the store takes it, if an honest client could have made the ticket from this sheet."""
    assert ticket.report is not None
    try:
        ticket.check(sheet)
        if request.refund or request.WhichOneof("event") in ("refunded", "refunded_all"):
            event = Order(refunds=_refund(request, rules.campaign))
        else:
            paid_at = max(request.paid_at or int(now), sheet.issued_at)
            sold = _sold(request, sheet.items_at(ticket.price), rules.campaign)
            event = Order(sold, paid_at, day=min(paid_at, int(now)) // DAY)
            if rules.sales.value_seconds is None and paid_at > sheet.reports_until:
                return _TOO_LATE
    except (_MistakeError, PriceError) as error:
        return _refusal(error)
    return Sale(
        campaign=campaign,
        terms=terms,
        rules=rules.sales,
        issued_at=sheet.issued_at,
        ticket=request.ticket,
        report_id=ticket.report.id,
        arm=ticket.report.arm,
        level=ticket.price * PRICE_UNIT // 10**sheet.price_decimals,
        row=summarise(rules.campaign, np.frombuffer(ticket.report.values, "<i4") / UNIT),
        order=request.order,
        event=event,
        received_at=int(now),
    )


def _check_fields(request: pb.RecordSaleRequest, event: str | None) -> None:
    if len(request.refund) > limits.MAX_ORDER_LENGTH:
        reason = f"the refund's id has {len(request.refund):,} characters; the limit is {limits.MAX_ORDER_LENGTH:,}"
        raise _MistakeError("bad_refund", reason)
    if event == "cancel_refund" and not (request.cancel_refund and request.refund):
        raise _MistakeError("bad_refund", "to cancel a refund, set cancel_refund to true and give its id in refund")
    if (event == "sold" or request.items) and (request.refund or event in ("refunded", "refunded_all")):
        raise _MistakeError("bad_refund", "a refund takes an amount or a quantity, and neither sold nor items")
    if not 0 <= request.paid_at <= limits.MAX_TIME:
        raise _MistakeError("bad_time", f"paid_at is {request.paid_at}; it must be in seconds since 1970")
    if len(request.items) > limits.MAX_ITEMS:
        raise _MistakeError("bad_item", f"the sale has {len(request.items):,} items; the limit is {limits.MAX_ITEMS:,}")
    if request.amount:
        _amount(request.amount)


def _sold(request: pb.RecordSaleRequest, prices: Mapping[str, ItemPrice], campaign: Campaign) -> Sold:
    lines, rates = [], {}
    for name, quantity in sorted(_quantities(request, prices, campaign).items()):
        if name not in prices:
            shown = ", ".join(repr(each[:40]) for each, _ in zip(prices, range(_NAMES_SHOWN), strict=False))
            more = ", ..." * (len(prices) > _NAMES_SHOWN)
            raise _MistakeError("bad_item", f"the ticket's sheet has no item {name[:80]!r}; it has {shown}{more}")
        item = prices[name]
        if not 0 <= quantity * max(float(item.price), 1) <= limits.MAX_PRICE_UNITS:
            reason = f"the quantity of {name[:80]!r} is {quantity}; it must be at least 0, and worth at most 10^15"
            raise _MistakeError("bad_item", reason)
        if units := in_units(quantity, QUANTITY_UNIT):
            rate = rates[item.currency.upper()] = _rate(item.currency, campaign)
            unit_cost = (campaign.listed_items.get(name) or campaign.price).unit_cost
            revenue, cost = (in_units(each, PRICE_UNIT) * rate * units // RATE_UNIT for each in (item.price, unit_cost))
            lines.append(Line(name, units, revenue, cost))

    rate = next(iter(rates.values())) if len(rates) == 1 else RATE_UNIT
    if request.currency:
        rate = _rate(request.currency, campaign)
    elif request.amount and len(rates) > 1:
        raise _MistakeError("bad_currency", f"the items are in {' and '.join(rates)}; give the amount's currency")
    if not request.amount:
        return Sold(False, sum(line.revenue for line in lines), tuple(lines), rate)
    amount, lines = _amount(request.amount) * rate, lines or [Line("", QUANTITY_UNIT, 0, 0)]
    shares = zip(lines, split(amount, [line.revenue for line in lines]), strict=True)
    return Sold(True, amount, tuple(line._replace(revenue=share) for line, share in shares), rate)


def _quantities(
    request: pb.RecordSaleRequest, prices: Mapping[str, ItemPrice], campaign: Campaign
) -> Mapping[str, float]:
    if request.items:
        return request.items
    if request.HasField("sold"):
        return {next(iter(prices)): request.sold}
    return dict.fromkeys(prices, 1.0) if len(prices) == 1 else {}  # An amount alone does not tell which item it bought.


def _refund(request: pb.RecordSaleRequest, campaign: Campaign) -> dict[str, Refund]:
    key = request.refund and hashlib.sha256(request.refund.encode()).hexdigest()[:24]
    if request.cancel_refund:
        return {key: Refund(cancelled=True)}
    rate = _rate(request.currency, campaign) if request.currency else 0
    if request.amount and not request.refunded_all:
        return {key or AMOUNT_SO_FAR: Refund(amount=_amount(request.amount), rate=rate)}
    if request.HasField("refunded"):
        return {
            key or QUANTITY_SO_FAR: Refund(units=in_units(min(request.refunded, limits.MAX_MAGNITUDE), QUANTITY_UNIT))
        }
    return {key or QUANTITY_SO_FAR: Refund(whole=True)}


def _amount(text: str) -> int:
    if _NUMBER.fullmatch(text):
        numerator, denominator = Decimal(text).as_integer_ratio()
        units, rest = divmod(numerator * PRICE_UNIT, denominator)
        if not rest and units <= limits.MAX_PRICE_UNITS * PRICE_UNIT:
            return units
    raise _MistakeError(
        "bad_amount",
        f'the amount is {text[:40]!r}; it must be a number from 0 to 10^15 with at most 9 decimals, such as "54.98"',
    )


def _rate(currency: str, campaign: Campaign) -> int:
    if (rate := campaign.price.rate(currency)) is None:
        raise _MistakeError(
            "bad_currency",
            f"the currency {currency[:20]!r} had no rate when the ticket's sheet was made. Give the amount in "
            f"{campaign.price.currency}, and for later quotes add the currency to the campaign's price.rates",
        )
    return in_units(rate, RATE_UNIT)


def _refusal(error: _MistakeError | PriceError) -> Outcome:
    if isinstance(error, _MistakeError):
        label, reason = error.args
        return Outcome(pb.FATE_INVALID, label, reason, mistake=True)
    return Outcome(pb.FATE_INVALID, "bad_ticket", str(error)[:300])  # It may quote the caller's campaign.
