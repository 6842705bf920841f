"""What a back end's calls cost: VerifyTicket against an empty call, and a Stripe event against a RecordSale.

Each is timed with one caller, which waits for every reply, and the calls that commit also with 32 at once.
"""

import http.client
import itertools
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import click
import numpy as np

from benchmarks.baseline import empty_call, seconds_each, show
from benchmarks.load import STORES
from benchmarks.web import each_second
from tests import stripe_events as stripe
from tests.daemon.support import known_campaign, settings, web
from tests.daemons import SALES_TOKEN, Daemon, bearer, ticket
from tests.store.postgres import PostgresServer
from veilprice.v1 import aggregator_pb2 as pb

VERIFY, RECORD = (f"/veilprice.v1.Aggregator/{name}" for name in ("VerifyTicket", "RecordSale"))
WEBHOOK = "/webhooks/stripe"
HEADERS = {"Content-Type": "application/json", "Authorization": f"Bearer {SALES_TOKEN}"}
ROUNDS, CALLS = 5, 200
PLANS = known_campaign(
    "plans",
    expected_customers=100_000_000,
    price="{ percent = [-20, -10, 0, 10, 20] }",
    items="{ basic = { price = 9 }, pro = { price = 29 }, team = { price = 79 } }",
)
EMPTY_WEB_SERVER = """
import socket
from aiohttp import web
async def empty(request):
    await request.read()
    return web.Response()
(app := web.Application()).router.add_post("/", empty)
print((listener := socket.create_server(("127.0.0.1", 0))).getsockname()[1], flush=True)
web.run_app(app, sock=listener, print=None, access_log=None)
"""
UNREAD_FIELDS = {f"field_{n}": {"enabled": False, "text": None} if n % 3 else None for n in range(70)}
"""They bring an event to the size of Stripe's own, about 5 kB."""
_NUMBERS = itertools.count()


def start(stack, store):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    url = f'"{stack.enter_context(PostgresServer()).url()}"' if store == "postgresql" else None
    secret = f'{{ webhook_secret = "{stripe.SECRET}" }}'
    return stack.enter_context(Daemon(settings(folder, PLANS, web=web(), stripe=secret, store=url)))


def poster(stack, url):
    caller = stack.enter_context(closing(http.client.HTTPConnection(urlsplit(url).netloc)))

    def post(path, body, headers, status=200):
        caller.request("POST", path, body, headers)
        reply = caller.getresponse()
        assert (reply.status, reply.read())[0] == status

    return post


def verify(stack):
    daemon = start(stack, "sqlite")
    fields = {"campaign": "plans", "ticket": ticket(daemon.sheet("plans")).encode()}
    message, text = pb.VerifyTicketRequest(**fields).SerializeToString(), json.dumps(fields).encode()
    server = stack.enter_context(subprocess.Popen([sys.executable, "-c", EMPTY_WEB_SERVER], stdout=subprocess.PIPE))
    stack.callback(server.kill)
    post_empty, post = poster(stack, f"//127.0.0.1:{int(server.stdout.readline())}"), poster(stack, daemon.web_url)
    call, token = daemon.channel.unary_unary(VERIFY), bearer(SALES_TOKEN)
    times = seconds_each(
        stack.enter_context(empty_call()),
        lambda: call(message, metadata=token),
        lambda: post_empty("/", text, HEADERS),
        lambda: post(VERIFY, text, HEADERS),
        count=CALLS // 2,
        rounds=51,
    )
    for name, (empty, taken) in ("gRPC", times[:2]), ("Connect in JSON", times[2:]):
        show(f"VerifyTicket over {name} ({taken * 1e6:.0f} µs), in empty calls", taken / empty, at_most=1.3)

    started = time.perf_counter()
    poster(stack, daemon.web_url)(WEBHOOK, b"", {"Content-Length": str(10**10)}, 413)
    print(f"a webhook that announces 10 GB is refused in {(time.perf_counter() - started) * 1e3:.1f} ms")


def loads(sheet):
    """A RecordSale, and the three events of a Stripe payment that is then refunded in part."""

    def webhook(event):
        event["data"]["object"] |= UNREAD_FIELDS
        return WEBHOOK, *stripe.signed(event)

    def sale(order):
        fields = {"campaign": "plans", "ticket": ticket(sheet).encode(), "order": order, "items": {"pro": 1}}
        return RECORD, json.dumps(fields | {"amount": "29.00", "currency": "USD"}).encode(), HEADERS

    paid = {f"pi_{next(_NUMBERS)}": stripe.metadata(ticket(sheet).encode(), "pro:1") for _ in range(CALLS)}
    return {
        "RecordSale": [sale(f"order of {intent}") for intent in paid],
        "a payment intent": [webhook(stripe.intent(intent, tags, 3480)) for intent, tags in paid.items()],
        "its session": [webhook(stripe.session(intent, tags, 3480, tax=580)) for intent, tags in paid.items()],
        "its refund": [webhook(stripe.refund(f"re_{intent}", intent, 1000)) for intent in paid],
    }


def events(stack, store):
    daemon = start(stack, store)
    post = poster(stack, daemon.web_url)

    def one_caller(requests):
        started = time.perf_counter()
        for request in requests:
            post(*request)
        return len(requests) / (time.perf_counter() - started)

    async def caller(queue):
        async with aiohttp.ClientSession(daemon.web_url, raise_for_status=True) as session:
            for path, body, headers in queue:
                async with session.post(path, data=body, headers=headers) as reply:
                    await reply.read()

    for callers, send in ("one caller", one_caller), ("32 callers", lambda requests: each_second(requests, caller)):
        rounds = [{name: send(load) for name, load in loads(daemon.sheet("plans")).items()} for _ in range(ROUNDS)]
        print(f"{store}, {callers}: {np.median([rates['RecordSale'] for rates in rounds]):,.0f} RecordSales a second")
        for name in list(rounds[0])[1:]:
            ratio = np.median([rates["RecordSale"] / rates[name] for rates in rounds])
            show(f"  {name}, in RecordSales", ratio, at_most=2)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(["verify", *STORES]))
def main(parts):
    for part in parts or ("verify", *STORES):
        with ExitStack() as stack:
            verify(stack) if part == "verify" else events(stack, part)


if __name__ == "__main__":
    main()
