import os
import sqlite3
from contextlib import closing

import pytest

import veilprice
from tests.sdk.support import NEAR, run_app, visit
from veilprice._errors import StateError
from veilprice._state.origins import Origins

WEEK = 7 * 86_400


def database(folder):
    (path,) = folder.glob("*.sqlite")
    return path


def edit(folder, statement):
    with closing(sqlite3.connect(database(folder))) as connection, connection:
        connection.execute(statement)


@pytest.fixture
def used(aggregator, folder):
    """A folder in which customers 0 to 199 have spent their budgets."""
    with aggregator.client(state_dir=folder) as client:
        visit(client, range(200))
        client.flush()
    return folder


def test_quotes_come_from_the_cached_sheet_while_it_is_valid_then_from_the_fallback(aggregator, used):
    aggregator.online = False
    client = aggregator.client(state_dir=used, fallback_price="7.50")
    aggregator.clock.advance(WEEK - 10)
    assert client.quote(NEAR, customer="a").price == 20
    assert client.stats().sheet_age_seconds == pytest.approx(WEEK - 10, abs=1)
    aggregator.clock.advance(10)
    assert client.quote(NEAR, customer="a").price == 20
    quote = client.quote(NEAR, customer="b")
    assert (str(quote.price), quote.currency, quote.sheet_version) == ("7.50", "USD", None)


@pytest.mark.slow
def test_after_a_long_outage_the_outbox_drains_within_five_seconds(aggregator, state_dir):
    client = aggregator.client(state_dir=state_dir)
    visit(client, range(5))
    aggregator.online = False
    for _ in range(40):
        aggregator.clock.advance(30)
    assert client.stats().queued == 5
    aggregator.online = True
    aggregator.clock.advance(5)
    assert (len(aggregator.reports), client.stats().queued) == (5, 0)


@pytest.mark.slow
def test_a_flush_that_times_out_loses_nothing(aggregator, state_dir):
    client = aggregator.client(state_dir=state_dir)
    visit(client, range(5))
    aggregator.online = False
    with pytest.raises(veilprice.FlushTimeoutError, match="still queued"):
        client.flush(timeout=0.3)
    aggregator.online = True
    client.flush()
    assert len(aggregator.reports) == 5


def test_past_the_cap_the_oldest_reports_go_and_are_counted(aggregator, state_dir):
    client = aggregator.client(state_dir=state_dir, max_queued_reports=10)
    visit(client, range(15))
    aggregator.publish(10)
    aggregator.clock.advance(60)
    visit(client, range(15, 25))
    aggregator.online = False
    aggregator.clock.advance(900)
    assert (client.stats().queued, client.stats().dropped) == (10, {"outbox_full": 15})
    aggregator.online = True
    client.flush()
    assert [report.sheet_version for report in aggregator.reports] == [2] * 10


def test_a_flush_larger_than_the_cap_drops_nothing_while_online(aggregator):
    client = aggregator.client(max_queued_reports=10)
    visit(client, range(35))
    client.flush()
    assert len(aggregator.reports) == 35


@pytest.mark.slow
def test_a_backlog_beyond_the_message_size_is_split(veilprice_aggregator):
    veilprice_aggregator.publish(10, features={"distance": range(4095)})
    client = veilprice_aggregator.client()
    visit(client, range(300))
    veilprice_aggregator.online = False
    veilprice_aggregator.clock.advance(900)
    veilprice_aggregator.online = True
    client.flush(timeout=200)
    assert (client.stats().sent, client.stats().dropped) == (300, {})


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: database(folder).write_bytes(os.urandom(5000)),
        lambda folder: database(folder).write_bytes(b""),
        lambda folder: database(folder).unlink(),
        lambda folder: os.truncate(database(folder), 4096),
        lambda folder: [path.write_bytes(b"garbage") for path in folder.iterdir()],
        lambda folder: edit(folder, "UPDATE meta SET value = randomblob(36) WHERE name = 'key'"),
        lambda folder: edit(folder, "UPDATE customers SET spent = 'x'"),
        lambda folder: edit(folder, "PRAGMA user_version = 99"),
    ],
)
def test_a_damaged_folder_keeps_the_app_quoting_and_refunds_nothing(aggregator, used, caplog, damage):
    damage(used)
    for _ in range(2):
        with aggregator.client(state_dir=used) as client:
            assert [client.quote(NEAR, customer=customer).price for customer in range(20)] == [20] * 20
            assert not client.record_purchase(customer=0)
            assert client.budget_left(0) == 0
            client.flush(timeout=5)
    assert len(aggregator.reports) == 200
    assert f"cannot use {used}" in caplog.text


def test_a_damaged_row_is_dropped_and_counted_rather_than_sent(aggregator, folder):
    with aggregator.client(state_dir=folder) as client:
        visit(client, "a")
        aggregator.online = False
        aggregator.clock.advance(900)
        visit(client, "b")
    edit(folder, "UPDATE outbox SET report = randomblob(length(report))")
    edit(folder, "UPDATE visits SET visit = randomblob(length(visit))")
    aggregator.online = True
    client = aggregator.client(state_dir=folder)
    client.flush()
    assert (aggregator.reports, client.stats().dropped) == ([], {"damaged": 2})


def test_an_edited_cache_sets_no_price(aggregator, used):
    edit(used, "UPDATE addresses SET sheet = CAST(replace(sheet, 'USD', 'XXX') AS BLOB)")
    aggregator.online = False
    assert aggregator.client(state_dir=used, fallback_price=7).quote(NEAR, customer="a").price == 7


def test_a_folder_that_cannot_be_made_is_no_crash_and_is_used_once_it_can_be(aggregator, folder):
    folder.write_text("a file is in the way")
    client = aggregator.client(state_dir=folder)
    quote = client.quote(NEAR, customer="a")
    assert (quote.price, quote.reported, client.stats().unreported) == (20, False, {"no_state": 1})
    assert str(folder) in client.stats().state_error
    assert not client.withdraw_consent("b")
    folder.unlink()
    assert [client.quote(NEAR, customer=name).reported for name in "ab"] == [True, False]


def test_a_sheet_that_could_not_be_stored_still_starts_a_budget(aggregator, folder, monkeypatch):
    def fail(*_):
        raise StateError("the disk is full")

    monkeypatch.setattr(Origins, "store", fail)
    assert aggregator.client(state_dir=folder).quote(NEAR, customer="a").reported


@pytest.mark.slow
def test_a_full_disk_is_no_crash_and_loses_no_accepted_visit(aggregator, folder):
    accepted = run_app(
        aggregator,
        folder,
        """
        import resource
        client = connect()
        assert client.quote(NEAR, customer="first").reported
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
        quotes = [client.quote(NEAR, customer=customer) for customer in range(200)]
        assert {quote.price for quote in quotes} == {20} and not all(quote.reported for quote in quotes)
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        client.flush()
        assert all(client.budget_left(customer) == 1 - quote.reported for customer, quote in enumerate(quotes))
        print(1 + sum(quote.reported for quote in quotes))
        """,
    )
    assert len(aggregator.reports) == int(accepted)
