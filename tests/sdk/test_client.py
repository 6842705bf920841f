import asyncio
import logging
import math
import subprocess
import sys
import threading
from decimal import Decimal

import numpy as np
import pytest

import veilprice
from tests.daemons import until
from tests.sdk.support import FAR, NEAR, visit
from veilprice import testing


def mean_report(aggregator):
    return np.mean([report.values for report in aggregator.reports], axis=0)


def test_a_quote_is_the_cells_price_and_stands_until_the_visit_ends(aggregator, state_dir):
    client = aggregator.client(state_dir=state_dir, total_epsilon=2)
    quote = client.quote(NEAR, customer="a")
    assert (str(quote.price), quote.currency, quote.sheet_version, quote.reported) == ("20.00", "USD", 1, True)
    assert quote.expires_at.timestamp() == pytest.approx(aggregator.clock.time() + 900, abs=1e-3)

    aggregator.publish(99)
    aggregator.clock.advance(899)
    assert client.quote(FAR, customer="a") == quote
    assert client.budget_left("a") == 1
    aggregator.clock.advance(1)
    assert client.quote(FAR, customer="a").price == 99


@pytest.mark.parametrize("buy", [False, True])
def test_a_visit_yields_one_report_at_its_end_sale_or_not(aggregator, state_dir, buy):
    visit(client := aggregator.client(state_dir=state_dir), ["a"], buy=buy)
    aggregator.clock.advance(899)
    assert aggregator.reports == []
    aggregator.clock.advance(1)
    assert len(aggregator.reports) == client.stats().sent == 1


@pytest.mark.slow
@pytest.mark.parametrize(("purchases", "expected"), [([], 0), ([1], 0.25), ([1, 2], 0.75), ([1e9], 1), ([-5], 0)])
def test_purchases_add_up_and_are_clipped(veilprice_aggregator, purchases, expected):
    veilprice_aggregator.publish(10, features={"device": ["phone", "desktop"]}, epsilon=20, max_quantity=4)
    client = veilprice_aggregator.client()
    for customer in range(400):
        quote = client.quote(NEAR, customer=customer)
        assert all(quote.record_purchase(quantity) for quantity in purchases)
    client.flush()
    # The noise's standard error is 0.0071, so this is 7 of them.
    assert mean_report(veilprice_aggregator) == pytest.approx([0, expected], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [math.nan, math.inf, None, "seven", [7]])
def test_an_invalid_feature_gets_the_fallback_price_and_a_report_of_noise(veilprice_aggregator, caplog, distance):
    veilprice_aggregator.publish([10, 20], features={"distance": [20]}, epsilon=20)
    client = veilprice_aggregator.client(log_invalid_values=True)
    visit(client, range(400), {"distance": distance}, buy=True)
    assert client.quote({"distance": distance}, customer=0).price == 10
    client.flush()
    assert len(veilprice_aggregator.reports) == 400
    assert mean_report(veilprice_aggregator) == pytest.approx([0, 0], abs=0.05)
    assert caplog.text.count("invalid feature 'distance'") == 1
    assert client.stats().invalid_features == {"distance": 400}


def test_a_log_handler_that_raises_cannot_silence_a_visit(aggregator):
    class Strict(logging.Handler):
        def emit(self, record):
            raise RuntimeError

    client = aggregator.client(log_invalid_values=True)
    logging.getLogger("veilprice").addHandler(handler := Strict())
    try:
        with pytest.raises(RuntimeError):
            client.quote({}, customer="a")
    finally:
        logging.getLogger("veilprice").removeHandler(handler)
    client.flush()
    assert len(aggregator.reports) == 1


@pytest.mark.parametrize("quantity", [math.nan, math.inf, -math.inf, "1", None])
def test_a_bad_quantity_is_an_error_and_the_report_still_leaves(aggregator, quantity):
    client = aggregator.client()
    with pytest.raises(veilprice.ArgumentError, match="quantity must be a finite number"):
        client.quote(NEAR, customer="a").record_purchase(quantity)
    client.flush()
    assert len(aggregator.reports) == 1


def test_a_late_purchase_changes_nothing_not_even_the_next_visit(aggregator, state_dir):
    client = aggregator.client(state_dir=state_dir, total_epsilon=2)
    old = client.quote(NEAR, customer="a")
    client.flush()
    assert not client.record_purchase(customer="a")
    assert client.quote(NEAR, customer="a").reported
    assert not old.record_purchase()
    assert client.record_purchase(customer="a")


def test_close_ends_no_visit_and_the_next_start_sends_it(aggregator, folder):
    with aggregator.client(state_dir=folder) as first:
        visit(first, ["a"], buy=True)
    assert aggregator.reports == []
    with pytest.raises(veilprice.ClosedError):
        first.quote(NEAR, customer="a")
    aggregator.clock.advance(900)
    aggregator.client(state_dir=folder)
    until(lambda: len(aggregator.reports) == 1)


def test_closing_a_client_in_memory_warns_of_what_it_drops(aggregator, caplog):
    with aggregator.client() as client:
        visit(client, "ab")
    assert "dropped 2 open visits" in caplog.text


def test_the_background_sender_needs_no_help(veilprice_aggregator):
    veilprice_aggregator.publish(10, window_seconds=0.2)
    client = veilprice_aggregator.client(clock=None)
    visit(client, "abc")
    veilprice_aggregator.publish(11)
    until(lambda: client.stats().sent == 3 and client.stats().sheet_version == 2)


def test_an_unclosed_client_does_not_keep_its_thread(aggregator):
    before = set(threading.enumerate())
    client = veilprice.Client(aggregator.address, campaign="test", max_epsilon=1, state_dir=None, insecure=True)
    (thread,) = (t for t in set(threading.enumerate()) - before if t.name == "veilprice-sender")
    del client
    until(lambda: not thread.is_alive())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"max_epsilon": 0.5}, veilprice.SheetError, "above max_epsilon"),
        ({"max_window_seconds": 60}, veilprice.SheetError, "above max_window_seconds"),
        ({"public_key": bytes(32)}, veilprice.SheetError, "pinned key"),
        ({"campaign": "other"}, veilprice.UnavailableError, "NOT_FOUND"),
        ({"insecure": False, "sheet_timeout_seconds": 1}, veilprice.UnavailableError, "aggregator at"),
    ],
)
def test_without_an_acceptable_sheet_a_quote_raises_or_falls_back(aggregator, options, error, cause):
    with pytest.raises(error, match=cause):
        aggregator.client(**options).quote(NEAR, customer="a")
    client = aggregator.client(fallback_price=9.99, fallback_currency="EUR", **options)
    quote = client.quote(NEAR, customer="a")
    assert (quote.price, quote.currency, quote.reported) == (Decimal("9.99"), "EUR", False)
    assert client.stats().unreported == {"no_sheet": 1}
    assert client.stats().open_visits == 0


@pytest.mark.slow
def test_the_async_client_does_the_same_without_blocking_the_loop(aggregator, state_dir):
    async def app():
        aggregator.online = False
        options = {"campaign": "test", "max_epsilon": 1, "insecure": True, "sheet_timeout_seconds": 60}
        async with veilprice.AsyncClient(aggregator.address, state_dir=state_dir, **options) as client:
            waiting = asyncio.create_task(client.quote(NEAR, customer="a"))
            await asyncio.sleep(0.2)
            aggregator.online = True  # Reached in time only if the waiting quote has left the loop free.
            quote = await waiting
            assert quote.price == 20
            assert await quote.record_purchase()
            assert await client.record_purchase(customer="a")
            await client.flush()
            assert (await client.stats()).sent == 1
            assert await client.budget_left("a") == 0
            assert await client.withdraw_consent("a")
            assert not await client.has_consent("a")
            assert await client.give_consent("a")
            assert await client.forget("a", keep_budget=False)
            assert await client.budget_left("a") == 1

    asyncio.run(app())


def test_the_public_names_are_deliberate():
    def public(thing):
        return {name for name in dir(thing) if not name.startswith("_")}

    errors = {"Argument", "Closed", "FlushTimeout", "Price", "Sheet", "Unavailable", "Veilprice"}
    classes = {"AsyncCheckout", "AsyncClient", "AsyncQuote", "Checkout", "Client", "Quote", "Stats", "VerifiedQuote"}
    classes.add("ItemPrice")
    assert set(veilprice.__all__) == classes | {f"{name}Error" for name in errors}
    assert all(issubclass(getattr(veilprice, f"{name}Error"), veilprice.VeilpriceError) for name in errors)
    assert testing.__all__ == ["Aggregator", "Clock", "Report", "Sale"]
    assert public(veilprice.Client) == public(veilprice.AsyncClient)


@pytest.mark.slow
def test_the_import_loads_only_the_four_dependencies():
    script = """
import sys, numpy, grpc, google.protobuf, cryptography.hazmat.primitives.asymmetric.ed25519
before = set(sys.modules)
from veilprice import *
print(*{name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "veilprice" in loaded
    assert set(loaded) <= {"veilprice", "numpy", "grpc", "google", "cryptography"}
