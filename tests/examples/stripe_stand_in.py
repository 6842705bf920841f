"""The part of Stripe that the subscriptions example uses: its API, its payment page and its signed webhooks.

It follows the types of Stripe's own library, and has not been compared with Stripe itself.
"""

import itertools
import logging
import re
import ssl
import threading
import urllib.error
import urllib.request

from flask import Flask, redirect, request
from stripe.params import CustomerCreateParams, PriceCreateParams, ProductCreateParams
from stripe.params.checkout import SessionCreateParams
from werkzeug.serving import make_server

from tests import stripe_events

KEY = "sk_test_made_up"
PARAMETERS = {
    "customers": CustomerCreateParams,
    "products": ProductCreateParams,
    "prices": PriceCreateParams,
    "checkout/sessions": SessionCreateParams,
}


def nested(form):
    """{"a[b]": 1} as {"a": {"b": 1}}."""
    fields = {}
    for key, value in form.items():
        *path, last = re.findall(r"[^\[\]]+", key)
        place = fields
        for name in path:
            place = place.setdefault(name, {})
        place[last] = value
    return fields


def refusal(status, message, code=None):
    return {"error": {"type": "invalid_request_error", "message": message, "code": code}}, status


class Stripe:
    def __init__(self, webhook_url, certificate):
        self.objects = {kind: {} for kind in (*PARAMETERS, "subscriptions")}
        self.key, self.answering, self.undelivered = KEY, threading.Event(), []
        self.answering.set()
        self._webhook_url, self._replies, self._numbers = webhook_url, {}, itertools.count()
        self._lock = threading.RLock()
        trust = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=certificate))
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trust)
        app = Flask(__name__)
        app.add_url_rule("/v1/<path:kind>", view_func=self._api, methods=["GET", "POST"])
        app.add_url_rule("/pay/<session>", view_func=self._payment_page, methods=["GET", "POST"])
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._server = make_server("127.0.0.1", 0, app, threaded=True)
        self.url = f"http://127.0.0.1:{self._server.port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()

    @property
    def sessions(self):
        return list(self.objects["checkout/sessions"].values())

    def bill(self, subscription):
        """One month's payment."""
        invoice, price = f"in_{next(self._numbers)}", subscription["items"]["data"][0]["price"]
        paid = stripe_events.invoice(
            invoice, subscription["metadata"], price["unit_amount"], currency=price["currency"]
        )
        self.deliver(paid, stripe_events.invoice_payment(invoice, f"pi_{invoice}"))

    def deliver(self, *events):
        """Sends these, and again those that the daemon did not take."""
        with self._lock:
            self.undelivered = [event for event in (*self.undelivered, *events) if not self._taken(event)]

    def _taken(self, event):
        try:
            self._opener.open(
                urllib.request.Request(self._webhook_url, *stripe_events.signed(event)), timeout=60
            ).close()
        except urllib.error.URLError:
            return False
        return True

    def _api(self, kind):
        fields = nested(request.values)
        self.answering.wait()
        if request.headers["Authorization"] != f"Bearer {self.key}":
            return refusal(401, "Invalid API Key provided")
        with self._lock:
            if request.method == "GET":
                return self._list(kind, fields)
            if expiring := re.fullmatch(r"(.*)/(\w+)/expire", kind):
                self.objects[expiring[1]][expiring[2]]["status"] = "expired"
                return self.objects[expiring[1]][expiring[2]]
            key = request.headers.get("Idempotency-Key") or next(self._numbers)
            if key not in self._replies:
                self._replies[key] = fields, self._create(kind, fields)
            first, reply = self._replies[key]
            return reply if first == fields else refusal(400, "The key was used with other parameters")

    def _list(self, kind, fields):
        found = list(reversed(self.objects[kind].values()))
        if "lookup_keys" in fields:
            found = [each for each in found if each["lookup_key"] in fields["lookup_keys"].values()]
        if "customer" in fields:
            found = [each for each in found if each["customer"] == fields["customer"]]
        return {"object": "list", "data": found[: int(fields.get("limit", 10))], "has_more": False}

    def _create(self, kind, fields):
        if unknown := fields.keys() - PARAMETERS[kind].__annotations__.keys():
            return refusal(400, f"Received unknown parameters: {unknown}")
        made = {"id": f"id_{next(self._numbers)}", "metadata": {}} | fields
        if made["id"] in self.objects[kind]:
            return refusal(400, "It exists already", "resource_already_exists")
        if kind == "prices":
            if made["product"] not in self.objects["products"]:
                return refusal(400, "No such product")
            made["unit_amount"] = int(made["unit_amount"])
        if kind == "checkout/sessions":
            if made.get("managed_payments") != {"enabled": "false"}:  # As in an account that has it on by default.
                return refusal(400, "Managed Payments needs a tax code")
            if any(len(value) > 500 for value in made["metadata"].values()):
                return refusal(400, "A value in metadata is too long")
            made |= {"status": "open", "url": f"{self.url}/pay/{made['id']}"}
        self.objects[kind][made["id"]] = made
        return made

    def _payment_page(self, session):
        session = self.objects["checkout/sessions"][session]
        price = self.objects["prices"][session["line_items"]["0"]["price"]]
        if session["status"] != "open":
            return "<p id=closed>This page has expired."
        if request.method == "GET":
            return f"<form method=post><button id=pay value={price['unit_amount']}>Pay</button></form>"
        tags = session.get("subscription_data", {}).get("metadata", {})
        subscription = {"customer": session["customer"], "status": "active", "metadata": tags}
        subscription["items"] = {"data": [{"price": price}]}
        session["status"], self.objects["subscriptions"][session["id"]] = "complete", subscription
        # A subscription's session has no payment intent.
        self.deliver(stripe_events.session(None, session["metadata"], price["unit_amount"], mode="subscription"))
        self.bill(subscription)
        return redirect(session["success_url"], 303)
