"""Known sales, the control group, tickets, and what the app may say about personal prices."""

import asyncio
import runpy
import time
from pathlib import Path

import numpy as np
import pytest

import veilprice
from tests.daemons import until
from tests.sdk.conftest import FEATURES
from tests.sdk.support import FAR, NEAR, Watched, visit
from veilprice.protocol.tickets import Ticket
from veilprice.protocol.values import UNIT

DAY = 86_400


@pytest.fixture
def known(veilprice_aggregator):
    veilprice_aggregator.publish([10, 20, 30, 40], features=FEATURES, sales="known", window_seconds=DAY)
    return veilprice_aggregator


def read(quote):
    return Ticket.decode(quote.ticket, "test")


@pytest.mark.slow
def test_the_report_leaves_unasked_and_is_the_one_in_the_ticket(known, state_dir):
    client = known.client(state_dir=state_dir)
    quote = client.quote(NEAR, customer="a")
    (report,) = until(lambda: known.reports)
    held = read(quote).report
    assert (report.id, report.values) == (held.id, tuple(np.frombuffer(held.values, "<i4") / UNIT))
    assert (quote.price, read(quote).price, quote.reported, client.budget_left("a")) == (20, 2000, True, 0)
    known.clock.advance(DAY)
    assert (len(known.reports), client.stats().sent, client.stats().open_visits) == (1, 1, 0)


def test_the_report_is_that_of_one_unit_bought(veilprice_aggregator):
    veilprice_aggregator.publish([10, 20], features={"device": ["phone", "desktop"]}, sales="known", epsilon=20)
    visit(client := veilprice_aggregator.client(), range(400), {"device": "phone"})
    client.flush()
    # The noise's standard error is 0.0071, so this is 7 of them.
    assert np.mean([r.values for r in veilprice_aggregator.reports], axis=0) == pytest.approx([0.5, 0], abs=0.05)


def test_closing_at_the_sight_of_the_price_neither_loses_nor_hastens_the_report(known):
    with known.client() as client:
        client.flush()
        started = time.monotonic()
        client.quote(NEAR, customer="a")
    assert time.monotonic() - started >= 0.25
    until(lambda: known.reports)


def test_a_quote_keeps_its_ticket_across_reloads_flushes_and_restarts(known, folder):
    with known.client(state_dir=folder, total_epsilon=5) as client:
        quote = client.quote(NEAR, customer="a")
        client.flush()
        assert client.quote(FAR, customer="a") == quote
    known.publish(99, sales="known")
    client = known.client(state_dir=folder, total_epsilon=5)
    known.clock.advance(DAY - 1)
    assert client.quote(FAR, customer="a").ticket == quote.ticket
    assert (len(known.reports), client.budget_left("a")) == (1, 4)
    known.clock.advance(1)
    assert client.quote(FAR, customer="a").price == 99


@pytest.mark.parametrize("consent", [True, False])
def test_recording_a_purchase_raises_and_names_record_sale(known, consent):
    client = known.client(consent=consent)
    for record in (client.quote(NEAR, customer="a").record_purchase, lambda: client.record_purchase(customer="b")):
        with pytest.raises(veilprice.ArgumentError, match="record_sale"):
            record()


@pytest.mark.parametrize(
    ("sales", "days", "limit", "accepted"),
    [("known", 30, None, True), ("known", 31, None, False), ("known", 2, DAY, False), ("hidden", 2, None, False)],
)
def test_known_sales_allow_a_window_of_thirty_days_unless_told_otherwise(aggregator, sales, days, limit, accepted):
    aggregator.publish(10, sales=sales, window_seconds=days * DAY)
    client = aggregator.client(max_window_seconds=limit, fallback_price=1, sheet_timeout_seconds=60)
    quote = client.quote(NEAR, customer="a")
    aggregator.clock.advance(DAY / 2)
    assert (quote.reported, client.quote(NEAR, customer="a").ticket) == (accepted, quote.ticket)


@pytest.mark.slow
def test_the_control_group_has_its_share_the_starting_price_and_no_feature_read(known):
    known.publish([10, 20, 30, 40], features=FEATURES, sales="known", control_percent=25)
    client, controls = known.client(), 0
    for customer in range(1000):
        quote = client.quote(features := Watched(NEAR), customer=customer)
        assert client.quote(features, customer=customer) == quote
        seen = quote.price, quote.personalised, read(quote).report.arm, bool(features.read)
        assert seen == ((10, False, 1, False) if quote.control else (20, True, 0, True))
        controls += quote.control
    assert abs(controls - 250) < 75  # 5.5 standard errors.


@pytest.mark.parametrize("options", [{"consent": False}, {"total_epsilon": 0}])
def test_an_unreported_visit_is_in_no_group_and_its_ticket_holds_no_report(known, options):
    known.publish([10, 20, 30, 40], features=FEATURES, sales="known", control_percent=90)
    client = known.client(**options)
    quotes = [client.quote(NEAR, customer=customer) for customer in range(20)]
    assert {(q.price, q.control, q.personalised, read(q)) for q in quotes} == {
        (10, False, False, Ticket("test", 2, 1000))
    }
    client.flush()
    assert known.reports == []


def test_with_hidden_sales_a_ticket_holds_no_report_and_a_fallback_price_has_none(aggregator):
    assert read(aggregator.client().quote(NEAR, customer="a")) == Ticket("test", 1, 2000)
    quote = aggregator.client(campaign="other", fallback_price=5).quote(NEAR, customer="a")
    assert (quote.ticket, quote.personalised, quote.control) == (None, False, False)


@pytest.mark.parametrize("options", [{}, {"paused": True}])
def test_a_sheet_with_one_price_personalises_nothing(aggregator, options):
    aggregator.publish(10, features=FEATURES, **options)
    assert not aggregator.client().quote(NEAR, customer="a").personalised


def test_the_example_app_shows_a_notice_beside_a_personal_price_only(aggregator):
    tag = runpy.run_path(Path(__file__).parents[2] / "examples/customer_app.py")["price_tag"]
    client = aggregator.client()
    assert tag(client.quote(NEAR, customer="a")).startswith("20.00 USD. THIS PRICE WAS SET BY AN ALGORITHM")
    assert tag(client.quote(NEAR, customer="a", personalise=False)) == "10.00 USD."


@pytest.mark.parametrize("sales", ["hidden", "known"])
def test_without_personalising_nothing_is_read_spent_or_reported(aggregator, sales):
    aggregator.publish([10, 20, 30, 40], features=FEATURES, sales=sales)
    client = aggregator.client()
    client.quote(NEAR, customer="open")
    for customer in ("new", "open"):
        quote = client.quote(features := Watched(NEAR), customer=customer, personalise=False)
        assert (quote.personalised, quote.reported, features.read, read(quote)) == (
            False,
            False,
            [],
            Ticket("test", 2, 1000),
        )
    client.flush()
    assert (len(aggregator.reports), client.budget_left("new")) == (1, 1)
    assert client.stats().unreported == {"not_personalised": 2}


@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"features": ["device"]}, "reads 'distance'"), ({"features": []}, "features"), ({"max_prices": 3}, "4 distinct")],
)
def test_a_sheet_beyond_the_clients_limits_is_refused_before_any_feature_is_read(aggregator, folder, limits, cause):
    with aggregator.client(state_dir=folder, features=["device", "distance", "more"], max_prices=4) as client:
        assert client.quote(NEAR, customer="a").price == 20
    client = aggregator.client(state_dir=folder, **limits)
    with pytest.raises(veilprice.SheetError, match=cause):
        client.quote(features := Watched(NEAR), customer="b")
    assert (features.read, client.budget_left("b")) == ([], 1)


@pytest.mark.parametrize("sales", ["hidden", "known"])
def test_a_revoked_visit_gets_a_price_that_the_till_takes_and_sends_what_it_would_have(aggregator, sales):
    aggregator.publish([10, 20, 30, 40], features=FEATURES, sales=sales)
    client = aggregator.client(total_epsilon=5)
    visit(client, ["comes back", "does not"])
    aggregator.publish([11, 21, 31, 41], features=FEATURES, sales=sales, revoke=True)
    aggregator.clock.advance(60)
    quote = client.quote(NEAR, customer="comes back")
    assert (quote.price, quote.reported) == (11, False)
    assert aggregator.checkout().verify_ticket(quote.ticket).price == 11
    assert len(aggregator.reports) == (2 if sales == "known" else 0)
    aggregator.clock.advance(840)
    assert ([report.sheet_version for report in aggregator.reports], client.budget_left("comes back")) == ([2, 2], 4)


def test_a_withdrawal_takes_the_report_out_of_the_outbox_and_the_ticket(known):
    client = known.client()
    client.flush()
    known.online = False
    client.quote(NEAR, customer="a")
    client.withdraw_consent("a")
    assert (read(client.quote(NEAR, customer="a")).report, client.stats().dropped) == (None, {"withdrawn": 1})


def test_the_async_client_has_the_same_fields_and_choices(known):
    async def app():
        options = {"campaign": "test", "max_epsilon": 1, "insecure": True, "state_dir": None, "max_prices": 4}
        async with veilprice.AsyncClient(known.address, **options) as client:
            quote = await client.quote(NEAR, customer="a")
            assert (read(quote).price, quote.personalised, quote.control) == (2000, True, False)
            assert (await client.quote(NEAR, customer="b", personalise=False)).price == 10
            with pytest.raises(veilprice.ArgumentError, match="record_sale"):
                await quote.record_purchase()

    asyncio.run(app())
