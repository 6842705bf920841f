"""Turns Stripe's events into plain sales. No other module knows their fields, and none of an event is logged.

Stripe tells of one payment through up to three objects, in any order and with repeats, and a refund or a dispute names
only the payment intent. So `read` reduces an event to a few facts, each filed under an id. `plain_sales` then gives
all the sales and refunds that follow from one payment's facts. Its result also undoes whatever followed from fewer
facts, so the totals depend on which events have come, and never on their order.
"""

import json
from collections.abc import Callable, Collection, Iterator
from enum import IntEnum, StrEnum
from fractions import Fraction
from typing import Any, NamedTuple

from veilprice.protocol.limits import MAX_PRICE_UNITS
from veilprice.protocol.price_list import to_decimal
from veilprice.v1 import aggregator_pb2 as pb

TICKET_KEY, ITEMS_KEY = "veilprice_ticket", "veilprice_items"
MAX_TEXT_LENGTH = 500
"""Stripe's own limit for a value in metadata. Its ids are shorter."""

# From docs.stripe.com/currencies. Unlike ISO 4217, Stripe gives ISK and UGX two decimals, and MGA none.
_DECIMALS = dict.fromkeys(
    ["BIF", "CLP", "DJF", "GNF", "JPY", "KMF", "KRW", "MGA", "PYG", "RWF", "VND", "VUV", "XAF", "XOF", "XPF"], 0
) | dict.fromkeys(["BHD", "JOD", "KWD", "OMR", "TND"], 3)


class UnreadableError(Exception):
    """Its text names a field, and never holds a value."""


class Source(IntEnum):
    """The objects that tell of a payment. The highest counts, since a payment intent may not know its tax."""

    INTENT = 1
    SESSION = 2
    INVOICE = 3


class Return(StrEnum):
    """The ways in which money goes back to the buyer, or turns out not to."""

    REFUND = "refund"
    DISPUTE = "dispute"
    CANCELLED = "cancelled"
    """A refund that failed, or a dispute that the seller won."""
    CHARGE_TOTAL = "charge total"
    """All that had been refunded of a charge at some time, which may include refunds not yet heard of."""


class Paid(NamedTuple):
    """Amounts are in Stripe's minor units."""

    source: Source
    order: str
    net: int
    """After discounts, and without tax or shipping."""
    gross: int
    currency: str
    paid_at: int
    ticket: str
    items: str
    campaign: str = ""
    """`read` leaves it empty, since only the store knows the campaigns' names."""


class Returned(NamedTuple):
    how: Return
    id: str
    amount: int
    currency: str


class Linked(NamedTuple):
    """More facts of the same payment are filed under this id."""

    id: str


Fact = Paid | Returned | Linked


class Event(NamedTuple):
    mode: str
    """Either live or test."""
    facts: list[tuple[str, Fact]]
    """Each with the id that it is filed under. An event of no interest has none."""


class _Object:
    """Reads fields by a dotted path, and checks their types."""

    def __init__(self, fields: object) -> None:
        self._fields = fields

    def get(self, path: str) -> Any:
        value = self._fields
        for key in path.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        return value

    def text(self, path: str, *, required: bool = False) -> str:
        """An expanded object gives its id."""
        value = self.get(path)
        value = value.get("id") if isinstance(value, dict) else value
        if not value and not required:
            return ""
        if not (isinstance(value, str) and value.isprintable() and 0 < len(value) <= MAX_TEXT_LENGTH):
            raise UnreadableError(f"its {path} is not printable text of 1 to {MAX_TEXT_LENGTH} characters")
        return value

    def number(self, path: str, default: int | None = None) -> int:
        value = default if (value := self.get(path)) is None else value
        if type(value) is not int or abs(value) > MAX_PRICE_UNITS:
            raise UnreadableError(f"its {path} is not a whole number of at most {MAX_PRICE_UNITS:,}")
        return value

    def amount(self, path: str, default: int | None = None) -> int:
        if (value := self.number(path, default)) < 0:
            raise UnreadableError(f"its {path} is negative")
        return value

    def currency(self) -> str:
        return self.text("currency", required=True).upper()


_Facts = Iterator[tuple[str, Fact]]


def read(body: bytes) -> Event:
    """The facts in a webhook's body. Raises UnreadableError."""
    try:
        event = _Object(json.loads(body))
    except (ValueError, RecursionError):
        raise UnreadableError("it is not JSON") from None
    if (reader := _READERS.get(event.text("type", required=True))) is None:
        return Event("", [])
    if not isinstance(live := event.get("livemode"), bool) or not isinstance(found := event.get("data.object"), dict):
        raise UnreadableError("it has no livemode, or no data.object")
    mode = "live" if live else "test"
    facts = reader(_Object(found), event.amount("created", 0))
    # The mode is part of each id, so that the facts of the two can never meet.
    return Event(
        mode, [(f"{mode} {id_}", Linked(f"{mode} {f.id}") if isinstance(f, Linked) else f) for id_, f in facts]
    )


def _session(session: _Object, created: int) -> _Facts:
    intent = session.text("payment_intent")
    if not (session.get(f"metadata.{TICKET_KEY}") or session.get("mode") == "subscription"):
        return
    yield from _link(intent, session.text("invoice"))
    # A subscription's payments, the first included, count through their invoices.
    if session.get("mode") == "payment" and session.get("payment_status") in ("paid", "no_payment_required"):
        gross = session.amount("amount_total")
        net = (
            gross - session.amount("total_details.amount_tax", 0) - _shipping(session, "total_details.amount_shipping")
        )
        paid = _paid(Source.SESSION, session, "metadata", net, gross, created)
        yield intent or session.text("invoice") or paid.order, paid


def _intent(intent: _Object, created: int) -> _Facts:
    if intent.get(f"metadata.{TICKET_KEY}"):
        gross = intent.amount("amount_received", 0) or intent.amount("amount")
        tax = intent.amount("amount_details.tax.total_tax_amount", 0)
        net = gross - tax - intent.amount("amount_details.shipping.amount", 0)
        paid = _paid(Source.INTENT, intent, "metadata", net, gross, created)
        yield paid.order, paid
        yield from _link(paid.order, intent.text("invoice"))


def _invoice(invoice: _Object, created: int) -> _Facts:
    # Before API version 2025-03-31, `subscription_details` had no parent, and an invoice named its payment intent.
    places = "metadata", "parent.subscription_details.metadata", "subscription_details.metadata"
    if (metadata := next((place for place in places if invoice.get(f"{place}.{TICKET_KEY}")), None)) is None:
        return
    # A trial's invoice is for 0, and a downgrade's for less. What a customer's credit covers brings no new money.
    total = invoice.number("total", invoice.get("amount_paid"))
    if (gross := min(total, invoice.amount("amount_paid", max(total, 0)))) > 0:
        net = invoice.number("total_excluding_tax", total) - _shipping(invoice, "amount_shipping")
        paid_at = invoice.amount("status_transitions.paid_at", created)
        paid = _paid(Source.INVOICE, invoice, metadata, round(Fraction(net * gross, total)), gross, paid_at)
        yield paid.order, paid
        yield from _link(invoice.text("payment_intent"), paid.order)


def _invoice_payment(payment: _Object, _: int) -> _Facts:
    return _link(payment.text("payment.payment_intent"), payment.text("invoice"))


def _refund(refund: _Object, _: int) -> _Facts:
    if (status := refund.get("status")) in ("pending", "succeeded", "failed", "canceled"):
        yield from _returned(Return.REFUND, refund)
        if status in ("failed", "canceled"):
            yield from _returned(Return.CANCELLED, refund)


def _dispute(dispute: _Object, _: int) -> _Facts:
    if (status := dispute.get("status")) in ("lost", "won"):
        yield from _returned(Return.DISPUTE if status == "lost" else Return.CANCELLED, dispute)


def _charge(charge: _Object, _: int) -> _Facts:
    if charge.get("captured") is not False:  # Releasing a hold counts as a refund, though nothing was paid.
        yield from _returned(Return.CHARGE_TOTAL, charge, "amount_refunded")


_READERS: dict[str, Callable[[_Object, int], _Facts]] = {
    "checkout.session.completed": _session,
    "checkout.session.async_payment_succeeded": _session,
    "payment_intent.succeeded": _intent,
    "invoice.paid": _invoice,
    "invoice.payment_succeeded": _invoice,
    "invoice_payment.paid": _invoice_payment,
    "refund.created": _refund,
    "refund.updated": _refund,
    "refund.failed": _refund,
    "charge.refund.updated": _refund,
    "charge.refunded": _charge,
    "charge.dispute.created": _dispute,
    "charge.dispute.updated": _dispute,
    "charge.dispute.closed": _dispute,
    "charge.dispute.funds_withdrawn": _dispute,
    "charge.dispute.funds_reinstated": _dispute,
}


def _paid(source: Source, found: _Object, metadata: str, net: int, gross: int, paid_at: int) -> Paid:
    ticket, items = found.text(f"{metadata}.{TICKET_KEY}"), found.text(f"{metadata}.{ITEMS_KEY}")
    _quantities(items)
    return Paid(source, found.text("id", required=True), max(net, 0), gross, found.currency(), paid_at, ticket, items)


def _shipping(found: _Object, path: str) -> int:
    """Without its tax, which is taken off with the rest of the tax."""
    amount = found.amount(path, 0)
    includes_tax = amount and amount == found.get("shipping_cost.amount_total")
    return amount - found.amount("shipping_cost.amount_tax", 0) if includes_tax else amount


def _returned(how: Return, found: _Object, amount: str = "amount") -> _Facts:
    if intent := found.text("payment_intent"):
        yield intent, Returned(how, found.text("id", required=True), found.amount(amount), found.currency())


def _link(intent: str, invoice: str) -> _Facts:
    if intent and invoice:
        yield from ((intent, Linked(invoice)), (invoice, Linked(intent)))


def _quantities(items: str) -> dict[str, float]:
    """From text such as "pro:2,basic:1". A name alone is one of that item."""
    quantities: dict[str, float] = {}
    for entry in filter(str.strip, items.split(",")):
        name, _, count = entry.rpartition(":") if ":" in entry else (entry, "", "1")
        try:
            quantities[name.strip()] = quantities.get(name.strip(), 0) + float(count)
        except ValueError:
            raise UnreadableError(f'its {ITEMS_KEY} is not of the form "pro:2,basic:1"') from None
    return quantities


def plain_sales(facts: Collection[Fact]) -> list[pb.RecordSaleRequest]:
    """The sales and refunds that follow from all that is known of one payment. Each may be sent again."""
    orders = {fact.order: fact for fact in sorted(fact for fact in facts if isinstance(fact, Paid))}
    best = max((paid.source for paid in orders.values()), default=None)
    counted = [paid for paid in orders.values() if paid.source == best]  # One payment may settle several invoices.
    returns = [fact for fact in facts if isinstance(fact, Returned)]
    requests = [_request(paid, refunded_all=True) for paid in orders.values() if paid.source != best]
    for paid in counted:
        requests.append(_request(paid, **_money(paid.net, paid), items=_quantities(paid.items), paid_at=paid.paid_at))
        if returns:
            # All that has gone back is one refund, so that tax is taken off once and no cent is left by rounding.
            # It is numbered by the facts behind it, and cancels those that fewer facts would have made.
            number = len(returns) + len(counted) - 1
            requests += [_request(paid, refund=f"{paid.order}/{n}", cancel_refund=True) for n in range(1, number)]
            share = min(
                Fraction(1), Fraction(_gone_back(returns, paid.currency), sum(each.gross for each in counted) or 1)
            )
            if amount := round(share * paid.net):
                requests.append(_request(paid, refund=f"{paid.order}/{number}", **_money(amount, paid)))
    return requests


def in_mixed_currencies(facts: Collection[Fact]) -> bool:
    """Whether `plain_sales` leaves out a refund or a dispute, for want of a rate to its payment's currency."""
    paid = {fact.currency for fact in facts if isinstance(fact, Paid)}
    return bool(paid) and any(isinstance(fact, Returned) and fact.currency not in paid for fact in facts)


def _gone_back(returns: list[Returned], currency: str) -> int:
    """With tax and shipping, as Stripe counts it."""
    amounts: dict[Return, dict[str, int]] = {how: {} for how in Return}
    for fact in sorted(returns):  # The largest amount for an id stands.
        if fact.currency == currency:
            amounts[fact.how][fact.id] = fact.amount
    refunds, cancelled = amounts[Return.REFUND], amounts[Return.CANCELLED]
    standing = [amount for id_, amount in (refunds | amounts[Return.DISPUTE]).items() if id_ not in cancelled]
    return sum(standing) + max(0, sum(amounts[Return.CHARGE_TOTAL].values()) - sum(refunds.values()))


def _money(units: int, paid: Paid) -> dict[str, Any]:
    amount = to_decimal(units, _DECIMALS.get(paid.currency, 2))
    return {"amount": f"{amount:f}", "currency": paid.currency}


def _request(paid: Paid, **fields: Any) -> pb.RecordSaleRequest:
    return pb.RecordSaleRequest(campaign=paid.campaign, ticket=paid.ticket, order=paid.order, **fields)
