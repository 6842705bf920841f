"""Stripe's webhooks, made without Stripe: each field is checked against its library's types, and its signer signs."""

import itertools
import json
import time
import typing

import stripe

SECRET = "whsec_0123456789abcdefghij"
BUYER = {"name": "Buyer Name", "email": "buyer@example.com", "address": {"line1": "1 Example Street"}}
_NUMBERS = itertools.count()


def typed(kind, **fields):
    """The fields, which Stripe's class must have, as must its nested classes theirs."""
    for name, value in fields.items():
        assert name in kind.__annotations__, f"{kind.__qualname__} has no {name}"
        if isinstance(value, dict) and (inner := kind._inner_class_types.get(name)):
            typed(inner, **value)
        elif isinstance(value, str) and (choices := _choices(kind.__annotations__[name])):
            assert value in choices, f"{kind.__qualname__}.{name} is never {value}"
    return fields


def _choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return set(typing.get_args(hint))
    return set().union(*map(_choices, typing.get_args(hint)))


def event(name, kind, /, **fields):
    found = typed(kind, object=kind.OBJECT_NAME, **fields)
    header = {"id": f"evt_{next(_NUMBERS)}", "object": "event", "api_version": stripe.api_version, "livemode": True}
    return typed(stripe.Event, **header, type=name, created=int(time.time())) | {"data": {"object": found}}


def signed(sent, secret=SECRET, timestamp=None):
    """The body and headers of an event, or of any text."""
    body = sent if isinstance(sent, str) else json.dumps(sent, indent=2)
    signature = stripe.WebhookSignature.generate_signature_header(body, secret, timestamp)
    return body.encode(), {"Content-Type": "application/json; charset=utf-8", "Stripe-Signature": signature}


def metadata(ticket, items=None):
    return {key: value for key, value in (("veilprice_ticket", ticket), ("veilprice_items", items)) if value}


def session(intent, tags, total, *, tax=0, shipping=0, name="checkout.session.completed", **fields):
    details = {"amount_discount": 0, "amount_tax": tax, "amount_shipping": shipping}
    defaults = {"id": f"cs_{intent}", "mode": "payment", "payment_status": "paid", "currency": "usd", "invoice": None}
    given = {"payment_intent": intent, "metadata": tags, "amount_total": total, "total_details": details}
    return event(name, stripe.checkout.Session, **defaults | given | fields, customer_details=BUYER)


def intent(id_, tags, amount, currency="usd", **fields):
    given = {"id": id_, "metadata": tags, "amount": amount, "amount_received": amount, "currency": currency}
    return event("payment_intent.succeeded", stripe.PaymentIntent, **given | fields, receipt_email=BUYER["email"])


def invoice(id_, tags, total, *, tax=0, paid_at=None, name="invoice.paid", **fields):
    parent = {"type": "subscription_details", "subscription_details": {"subscription": "sub_1", "metadata": tags}}
    amounts = {"total": total, "total_excluding_tax": total - tax, "amount_paid": max(total, 0), "amount_shipping": 0}
    given = {"id": id_, "status": "paid", "currency": "usd", "metadata": {}, "parent": parent}
    given["status_transitions"] = {"paid_at": paid_at or int(time.time())}
    return event(name, stripe.Invoice, **given | amounts | fields, customer_name=BUYER["name"])


def invoice_payment(invoice_id, intent_id):
    given = {"id": f"inpay_{intent_id}", "invoice": invoice_id, "status": "paid"}
    payment = {"type": "payment_intent", "payment_intent": intent_id}
    return event("invoice_payment.paid", stripe.InvoicePayment, **given, payment=payment)


def refund(id_, intent_id, amount, status="succeeded", currency="usd"):
    name = {"pending": "refund.created", "failed": "refund.failed"}.get(status, "refund.updated")
    return event(name, stripe.Refund, id=id_, payment_intent=intent_id, amount=amount, status=status, currency=currency)


def charge_refunded(intent_id, so_far):
    given = {"id": f"ch_{intent_id}", "payment_intent": intent_id, "amount_refunded": so_far, "captured": True}
    return event("charge.refunded", stripe.Charge, **given, currency="usd", billing_details=BUYER)


def dispute(id_, intent_id, amount, status):
    name = "charge.dispute.closed" if status in ("won", "lost", "warning_closed") else "charge.dispute.created"
    return event(name, stripe.Dispute, id=id_, payment_intent=intent_id, amount=amount, status=status, currency="usd")
