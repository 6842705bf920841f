"""Stripe's webhooks, against real daemons. The events are made here; Stripe itself is not reached."""

import base64
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from tests import stripe_events as stripe
from tests.daemon.faults import stalled_store
from tests.daemon.support import edit, known_campaign, metric, settings, web
from tests.daemon.test_web import call, notes
from tests.daemons import Daemon, run, ticket, until
from tests.store.postgres import PostgresServer
from veilprice_aggregator import load_settings
from veilprice_aggregator.daemon.api.web_connections import MAX_BODY_BYTES
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.daemon.notes import Notes
from veilprice_aggregator.daemon.stripe import filing
from veilprice_aggregator.daemon.stripe.events import Return, Returned
from veilprice_aggregator.store import open_existing, open_store

pytestmark = pytest.mark.slow

PATH, DAY = "/webhooks/stripe", 86_400
OLD_SECRET = "whsec_the_one_being_rolled"
SERVER = {"web": web(), "stripe": f'{{ webhook_secret = ["{OLD_SECRET}", "{stripe.SECRET}"] }}'}
PLANS = known_campaign(
    "plans",
    value_days=90,
    price="{ percent = [-20, 0, 20], rates = { JPY = 1, ISK = 1, UGX = 1, MGA = 1, KWD = 1, HUF = 1 } }",
    items='{ pro = { price = 29, unit_cost = 3 }, "a: b" = { price = 9, unit_cost = 1 } }',
)
_NUMBERS = itertools.count()


class Shop:
    """Sends events to a daemon, and says how they have moved its campaign's totals."""

    def __init__(self, daemon, name="plans"):
        self.daemon, self.name, self.sheet = daemon, name, daemon.sheet(name)
        self._before = self._totals()
        self.number = next(_NUMBERS)
        self.intent, self.invoice, self.ticket = f"pi_{self.number}", f"in_{self.number}", ticket(self.sheet)
        self.tags = stripe.metadata(self.ticket.encode(), "pro:1" if name == "plans" else None)

    def send(self, *events):
        replies = [call(self.daemon, PATH, *stripe.signed(event)) for event in events]
        assert {reply.status for reply in replies} == {200}
        return [reply.json["result"] for reply in replies]

    def _totals(self):
        with open_existing(load_settings(self.daemon.path).server.store_location()) as store:
            [phase] = store.phases(self.name)
        totals = phase.control + phase.others
        return totals.revenue, totals.profit, totals.buyers, totals.orders

    @property
    def moved(self):
        """Revenue, profit, buyers and orders."""
        return tuple(after - before for before, after in zip(self._before, self._totals(), strict=True))

    @property
    def revenue(self):
        return f"{self.moved[0]:.2f}"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    path = settings(tmp_path_factory.mktemp("stripe"), PLANS, known_campaign(), **SERVER, log_level='"debug"')
    with Daemon(path) as shared:
        yield shared
        assert shared.stop() == 0 and [entry for entry in shared.entries() if entry["level"] == "error"] == []


@pytest.fixture
def shop(daemon):
    return Shop(daemon)


def test_a_payment_counts_once_after_its_coupon_and_without_tax_or_shipping(shop):
    tags = shop.tags | {"veilprice_items": "pro:2, a: b:1"}
    paid = stripe.session(shop.intent, tags, 6000 + 1200 + 500, tax=1200, shipping=500)
    assert shop.send(stripe.intent(shop.intent, tags, 7700), paid, paid) == ["counted", "counted", "duplicate"]
    assert shop.moved == (60, 60 - 7, 1, 1)


def test_tax_within_the_price_of_shipping_is_taken_off_once(shop):
    cost = {"amount_subtotal": 600, "amount_tax": 100, "amount_total": 600}
    shop.send(stripe.session(shop.intent, shop.tags, 3000, tax=500, shipping=600, shipping_cost=cost))
    assert shop.revenue == "20.00"


def test_a_payment_intent_alone_counts_for_a_campaign_of_one_price(daemon):
    shop = Shop(daemon, "pro-plan")
    shop.send(stripe.intent(shop.intent, shop.tags, 5498 + 100, amount_details={"tax": {"total_tax_amount": 100}}))
    assert shop.moved == (Decimal("54.98"), Decimal("54.98"), 1, 1)


def test_a_delayed_payment_counts_only_once_it_succeeds(shop):
    unpaid = {"payment_status": "unpaid"}
    failed = stripe.session(shop.intent, shop.tags, 2900, name="checkout.session.async_payment_failed", **unpaid)
    assert shop.send(stripe.session(shop.intent, shop.tags, 2900, **unpaid), failed) == ["ignored"] * 2
    shop.send(stripe.session(shop.intent, shop.tags, 2900, name="checkout.session.async_payment_succeeded"))
    assert shop.revenue == "29.00"


def test_a_free_order_has_no_payment_intent_and_still_has_its_cost(shop):
    free = stripe.session(None, shop.tags, 0, id=f"cs_{shop.number}", payment_status="no_payment_required")
    assert shop.send(free) == ["counted"] and shop.moved[:3] == (0, -3, 0)


def test_a_subscriber_is_one_buyer_whose_payments_count_within_value_days(shop):
    now, first = int(time.time()), f"{shop.invoice}_0"
    shop.send(
        stripe.session(None, shop.tags, 0, id=f"cs_{shop.number}", mode="subscription", invoice=first),
        stripe.invoice(first, shop.tags, 0),
    )
    assert shop.moved == (0, 0, 0, 0)
    for day in (14, 44, 74, 104):
        shop.send(stripe.invoice(f"{shop.invoice}_{day}", shop.tags, 3480, tax=580, paid_at=now + day * DAY))
    assert shop.moved == (3 * 29, 3 * 26, 1, 3)


def test_a_downgrade_and_a_customers_credit_bring_no_money(shop):
    shop.send(stripe.invoice(f"{shop.invoice}_a", shop.tags, -1200))
    shop.send(stripe.invoice(shop.invoice, shop.tags, 3600, tax=600, amount_paid=2400))
    assert shop.revenue == "20.00"


def test_an_invoice_of_an_older_api_version_counts_and_can_be_refunded(shop):
    old = stripe.invoice(shop.invoice, shop.tags, 2900)
    found = old["data"]["object"]
    found |= {"subscription_details": found.pop("parent")["subscription_details"], "payment_intent": shop.intent}
    shop.send(old, stripe.charge_refunded(shop.intent, 900))
    assert shop.revenue == "20.00"


def test_refunds_lose_their_share_of_tax_leave_no_cent_and_count_again_if_they_fail(shop):
    shop.send(stripe.session(shop.intent, shop.tags, 1200, tax=200))
    for number, left in enumerate(("6.67", "3.33", "0.00")):
        shop.send(
            stripe.refund(f"re_{number}", shop.intent, 400), stripe.charge_refunded(shop.intent, 400 * number + 400)
        )
        assert shop.revenue == left
    assert shop.moved == (0, 0, 0, 0)
    shop.send(stripe.refund("re_1", shop.intent, 400, "failed"), stripe.refund("re_1", shop.intent, 400))
    assert shop.moved == (Decimal("3.33"), Decimal("0.33"), 1, 1)


def test_only_a_lost_dispute_takes_the_sale_away_and_a_late_win_restores_it(shop):
    shop.send(stripe.session(shop.intent, shop.tags, 2900))
    for status, left in {"needs_response": "29.00", "warning_closed": "29.00", "lost": "0.00", "won": "29.00"}.items():
        shop.send(stripe.dispute("du_1", shop.intent, 3050, status))
        assert shop.revenue == left


@pytest.mark.parametrize(
    ("currency", "amount"), {"jpy": 1500, "mga": 1500, "isk": 15, "ugx": 15, "huf": 15, "kwd": 1.5}.items()
)
def test_amounts_are_in_stripes_minor_units(shop, currency, amount):
    shop.send(stripe.session(shop.intent, shop.tags, 1500, currency=currency))
    assert shop.moved[0] == amount


@st.composite
def payments(draw):
    """A function from a shop to one payment's events, and the cents that it leaves."""
    net, tax = draw(st.integers(100, 80_000)), draw(st.sampled_from([0, 7, 2000]))
    gross, route = net + tax, draw(st.sampled_from(["session", "session with invoice", "subscription", "intent"]))
    net = gross if route == "intent" else net
    refunds = draw(st.lists(st.tuples(st.sampled_from([1, gross // 3]), st.booleans()), max_size=3))
    verdicts = draw(st.sampled_from([[], [], ["under_review", "won"], ["lost"], ["lost", "won"]]))
    gone = gross if verdicts == ["lost"] else sum(amount for amount, failed in refunds if not failed)

    def events(shop, suffix):
        pi, bill, tags = f"{shop.intent}_{suffix}", f"{shop.invoice}_{suffix}", shop.tags
        yield stripe.intent(pi, tags, gross)
        if route == "subscription":
            yield stripe.session(None, tags, gross, tax=tax, id=f"cs_{pi}", mode="subscription", invoice=bill)
        elif route != "intent":
            yield stripe.session(pi, tags, gross, tax=tax)
        if route in ("subscription", "session with invoice"):
            yield from (stripe.invoice(bill, tags, gross, tax=tax), stripe.invoice_payment(bill, pi))
        standing = 0
        for number, (amount, failed) in enumerate(refunds):
            for status in ("pending", "succeeded", "failed")[: 2 + failed]:
                yield stripe.refund(f"re_{pi}_{number}", pi, amount, status)
            yield stripe.charge_refunded(pi, standing + amount)
            standing += 0 if failed else amount
        yield from (stripe.dispute(f"du_{pi}", pi, gross, status) for status in verdicts)

    return events, net - round(Decimal(net * gone) / gross)


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def replicas(request, daemon, tmp_path_factory):
    with ExitStack() as stack:
        if request.param == "sqlite":
            yield [daemon]
        else:
            store = f'"{stack.enter_context(PostgresServer()).url()}"'
            paths = (settings(tmp_path_factory.mktemp("replica"), PLANS, **SERVER, store=store) for _ in range(2))
            yield [stack.enter_context(Daemon(path)) for path in paths]


@hypothesis_settings(derandomize=True, max_examples=15, deadline=None)
@given(st.lists(payments(), min_size=1, max_size=2), st.randoms(use_true_random=True), st.sampled_from([1, 8]))
def test_any_order_of_events_with_repeats_and_over_replicas_gives_the_true_totals(replicas, paid, random, at_once):
    shop = Shop(replicas[0])
    events = [event for number, (make, _) in enumerate(paid) for event in make(shop, number)]
    events += random.choices(events, k=len(events) // 3)
    random.shuffle(events)
    with ThreadPoolExecutor(at_once) as senders:
        replies = senders.map(
            lambda to, event: call(to, PATH, *stripe.signed(event)), itertools.cycle(replicas), events
        )
        assert {reply.status for reply in replies} == {200}
    revenue, orders = Decimal(sum(cents for _, cents in paid)) / 100, sum(cents > 0 for _, cents in paid)
    assert shop.moved == (revenue, revenue - 3 * orders, min(orders, 1), orders)


def test_a_bad_signature_gets_400_and_either_secret_or_any_of_several_signatures_will_do(shop):
    event, now = stripe.session(shop.intent, shop.tags, 2900), int(time.time())
    body, headers = stripe.signed(event, timestamp=now)
    good, wrong = headers["Stripe-Signature"], stripe.signed(event, "whsec_other", now)[1]["Stripe-Signature"]
    stale = [stripe.signed(event, timestamp=now + offset)[1]["Stripe-Signature"] for offset in (-310, 1000)]
    for header in ("", wrong, *stale, good.replace("v1=", "v0="), good[:-1], f"t={now},v1=é", "t=" + "9" * 5000):
        assert call(shop.daemon, PATH, body, {"Stripe-Signature": header}).status == 400
    assert call(shop.daemon, PATH, body + b" ", headers).status == 400
    assert call(shop.daemon, PATH, bytes(MAX_BODY_BYTES + 1), headers).status == 413
    assert call(shop.daemon, PATH).status == 405 and shop.revenue == "0.00"
    until(lambda: notes(shop.daemon).get("stripe_signature"))

    both = {"Stripe-Signature": f"{wrong},{good.partition(',')[2]},v0=00"}
    assert call(shop.daemon, PATH, body, both).json == {"result": "counted"}
    assert call(shop.daemon, PATH, *stripe.signed(event, OLD_SECRET)).json == {"result": "duplicate"}


def test_what_no_retry_can_mend_gets_200_and_a_count(shop):
    def paid(amount=2900, currency="usd", **tags):
        return stripe.session(shop.intent + str(next(_NUMBERS)), shop.tags | tags, amount, currency=currency)

    expected = {
        "ignored": [
            paid(veilprice_ticket=None),
            paid(veilprice_ticket=replace(shop.ticket, campaign="another daemon's").encode()),
            paid(veilprice_ticket=replace(shop.ticket, report=None).encode()),
            paid() | {"type": "customer.created"},
            stripe.invoice(shop.invoice, {}, 2900),
        ],
        "waiting": [stripe.refund("re_1", shop.intent, 100)],
        "unreadable": [
            *("not JSON", "[]", "[" * 9000, paid() | {"data": None}, paid(veilprice_ticket="undefined")),
            *(paid(amount) for amount in (None, -1, 29.5, "2900", True, 10**30)),
            *(paid(veilprice_items=items) for items in ("pro:two", "\ud800", 7)),
        ],
        "refused": [
            *(paid(veilprice_items=items) for items in ("gold:1", "pro:-1", "pro:nan")),
            paid(currency="eur"),
            paid(veilprice_ticket=replace(shop.ticket, price=1).encode()),
        ],
    }
    for result, events in expected.items():
        before = metric(shop.daemon, "stripe_events_total", outcome=result)
        assert shop.send(*events) == [result] * len(events)
        assert metric(shop.daemon, "stripe_events_total", outcome=result) == before + len(events)
    assert shop.moved == (0, 0, 0, 0)
    until(lambda: "stripe_unreadable" in notes(shop.daemon) and "sales_refused" in notes(shop.daemon, "plans"))


def test_a_payment_with_too_many_refunds_takes_no_more(tmp_path):
    refunds = [filing.Filing([("pi_1", Returned(Return.REFUND, f"re_{n}", 1, "USD"))]) for n in range(201)]
    with open_store(tmp_path / "veilprice.db") as store, store.database.session("write") as session:
        filing.file(session, refunds)
    assert [each.problem for each in refunds if each.problem] == [refunds[-1].problem]


def test_clearing_a_note_removes_what_came_before_and_nothing_after(tmp_path):
    (stopped := threading.Event()).set()
    with open_store(tmp_path / "veilprice.db") as store:
        store.note("", "stripe_signature", "saved", 0)
        waiting = Notes(store, Metrics())
        waiting.add("", "stripe_signature", "before")
        waiting.clear("stripe_signature")
        waiting.add("", "stripe_signature", "after")
        waiting.keep_saving(stopped)
        assert [(note.detail, note.count) for note in store.notes("").values()] == [("after", 1)]


def test_the_first_mode_and_early_refunds_outlast_a_crash_and_no_buyer_is_kept(serve):
    daemon = serve(PLANS, **SERVER, log_level='"debug"', limits="{ calls = 1 }")
    shop, test = Shop(daemon), {"livemode": False}
    secret_id = "pi_3Qx7Lm0000000000Zk2"
    paid = stripe.session(secret_id, shop.tags, 2900)
    shop.send(stripe.refund("re_early", secret_id, 900) | test, stripe.refund("re_live", secret_id, 100))
    with stalled_store(daemon), ThreadPoolExecutor(2) as senders:
        first, second = (senders.submit(call, daemon, PATH, *stripe.signed(paid | test)) for _ in range(2))
        assert until(lambda: [each.result().status for each in (first, second) if each.done()]) == [503]
        daemon.kill()
    daemon.start()
    assert shop.send(paid | test) == ["counted"]
    daemon.restart()
    assert shop.send(stripe.session("pi_live", shop.tags, 10_000)) == ["other_mode"] and shop.revenue == "20.00"
    assert 'mode = "live"' in until(lambda: notes(daemon, "plans").get("stripe_other_mode")).detail

    edit(daemon.path, "webhook_secret", 'mode = "live", webhook_secret')
    daemon.reload()
    assert shop.send(stripe.session("pi_live", shop.tags, 10_000), paid | test) == ["counted", "other_mode"]
    kept = b"".join(path.read_bytes() for path in daemon.path.parent.iterdir() if path != daemon.path)
    private = secret_id, "re_early", shop.ticket.encode(), "Buyer Name", "buyer@", "Example Street", stripe.SECRET
    assert [text for text in private if text.encode() in kept] == []


@pytest.mark.parametrize(
    ("server", "text"),
    [
        ({"web": web(), "stripe": '{ webhook_secret = "sk_live_secret" }'}, "not an API key"),
        ({"web": web(), "stripe": '"whsec_live_secret"'}, "must be a table"),
        ({"web": web(), "stripe": '{ webhook_secret = "env:NO_SUCH_NAME" }'}, "NO_SUCH_NAME is not set"),
    ],
)
def test_a_mistake_in_the_settings_is_named_and_shows_no_secret(tmp_path, server, text):
    result = run("check", settings(tmp_path, **server))
    assert result.exit_code == 2 and text in result.stderr and "live_secret" not in result.stderr


def test_a_payment_stored_in_format_1_takes_a_later_refund(tmp_path):
    row = base64.b64decode(Path(__file__).with_name("payment_format_1.txt").read_text())
    later = filing.Filing([("live pi_1", Returned(Return.REFUND, "re_2", 600, "USD"))])
    with open_store(tmp_path / "veilprice.db") as store, store.database.session("write") as session:
        session.run("INSERT INTO payments VALUES (?, 0, ?)", row[:16], row[16:])
        [[sale, cancelled, refund]] = filing.file(session, [later])
    assert (sale.campaign, sale.ticket, sale.order, sale.amount) == ("plans", "TICKET", "cs_1", "29.00")
    assert (cancelled.refund, cancelled.cancel_refund, refund.refund, refund.amount) == (
        "cs_1/1",
        True,
        "cs_1/2",
        "15.00",
    )
