"""A shopper can always finish: through an outage, a restart, a restore and a refused ticket."""

import pytest

import veilprice
from tests.daemons import SALES_TOKEN, Daemon, run, until
from tests.sdk.conftest import FEATURES
from tests.sdk.support import NEAR, connect
from tests.sdk.test_checkout_money import SETTINGS
from veilprice._checkout import mirror


@pytest.fixture
def aggregator(veilprice_aggregator, monkeypatch):
    monkeypatch.setattr(mirror, "TURN_SECONDS", 0.02)
    monkeypatch.setattr(mirror, "_REPLICA_LAG_SECONDS", 0)
    veilprice_aggregator.publish([0, 10, 0, 0], features=FEATURES, sales="known", items={"basic": 10, "pro": 40})
    return veilprice_aggregator


@pytest.fixture
def ticket(aggregator, folder):
    """Of a sheet that a checkout has saved, and that is no longer the newest."""
    ticket = aggregator.client().quote(NEAR, customer="a").ticket
    with aggregator.checkout(state_dir=folder) as checkout:
        checkout.verify_ticket(ticket)
        aggregator.publish(0, sales="known", items={"pro": 50})
    return ticket


def test_a_checkout_that_restarts_in_an_outage_verifies_from_its_folder(aggregator, folder, ticket):
    aggregator.online = False
    checkout = aggregator.checkout(state_dir=folder)
    assert checkout.verify_ticket(ticket).items["pro"].price == 44
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o600}
    aggregator.clock.advance(8 * 86_400)
    with pytest.raises(veilprice.PriceError, match="expired"):
        checkout.verify_ticket(ticket)


def test_it_does_not_wait_long_for_an_aggregator_that_hangs(wire, folder, monkeypatch):
    monkeypatch.setattr(mirror, "_PATIENCE_SECONDS", 0.05)
    with wire.checkout(state_dir=folder) as checkout:
        checkout.verify_price(20, 1)
    answered = []
    wire.before = lambda call: until(lambda: answered)
    checkout = wire.checkout(state_dir=folder)
    answered.append((checkout.verify_price(20, 1), checkout._mirror._turn.error))
    assert answered == [(20, None)]


def test_the_folder_remembers_a_revocation(aggregator, folder, ticket):
    with aggregator.checkout(state_dir=folder):
        aggregator.publish(10, sales="known", revoke=True)
    aggregator.online = False
    with pytest.raises(veilprice.PriceError, match="revoked"):
        aggregator.checkout(state_dir=folder).verify_ticket(ticket)


def test_sheets_saved_under_another_key_are_not_trusted(aggregator, folder, ticket):
    aggregator.online = False
    with pytest.raises(veilprice.UnavailableError):
        aggregator.checkout(state_dir=folder, public_key=bytes(32)).verify_ticket(ticket)


def test_the_aggregator_outranks_a_folder_from_a_store_since_replaced(aggregator, folder, ticket):
    aggregator._service.sheets.clear()
    aggregator.publish(7, sales="known")
    fresh = aggregator.client().quote({}, customer="a").ticket
    for aggregator.online in (True, False):
        with aggregator.checkout(state_dir=folder) as checkout:
            assert checkout.verify_ticket(fresh).price == 7


def test_a_damaged_folder_is_logged_and_stops_no_sale(aggregator, folder, ticket, caplog):
    next(folder.iterdir()).write_bytes(b"garbage" * 1000)
    assert aggregator.checkout(state_dir=folder).verify_ticket(ticket).price == 11
    until(lambda: "cannot keep its sheets" in caplog.text)


def test_discarding_an_earlier_ticket_leaves_the_open_visit_alone(aggregator):
    client = aggregator.client()
    quote = client.quote(NEAR, customer="a")
    assert client.discard("a", ticket="from an old page") and client.discard("nobody")
    assert client.quote(NEAR, customer="a") == quote


def test_after_a_discard_the_quote_is_from_a_fresh_sheet_or_else_the_apps_own(aggregator):
    client = aggregator.client(fallback_items={"pro": (40, "USD")}, sheet_timeout_seconds=60)
    client.flush()
    client.discard("a", ticket=client.quote(NEAR, customer="a").ticket)
    aggregator.online = False
    assert client.quote(NEAR, customer="a").ticket is None
    aggregator.online = True
    version = aggregator.publish(0, sales="known", items={"pro": 50})
    assert until(lambda: client.quote(NEAR, customer="a").sheet_version) == version


def test_with_hidden_sales_a_discard_causes_no_call_and_loses_no_purchase(wire):
    client = wire.client()
    quote = client.quote(NEAR, customer="a")
    wire.clock.advance(0)
    calls = len(wire.calls)
    quote.record_purchase()
    client.discard("a")
    assert (client.quote(NEAR, customer="a").price, len(wire.calls)) == (10, calls)
    assert client._ledger.look(b"a").entry.visit.quantity == 1


@pytest.mark.slow
def test_a_ticket_from_a_sheet_that_a_restore_lost_is_not_offered_again(tmp_path, folder):
    (path := tmp_path / "veilprice.toml").write_text(SETTINGS)
    with Daemon(path) as daemon:
        assert run("backup", path, tmp_path / "backup").exit_code == 0
        assert [run(command, path, "test").exit_code for command in ("pause", "resume")] == [0, 0]
        until(lambda: daemon.sheet("test").version == 3)
        with connect(daemon.address, state_dir=folder) as client:
            lost = client.quote({"seats": 1}, customer="a").ticket
        daemon.kill()
        path.write_text(path.read_text().replace("veilprice.db", "restored.db"))
        assert run("restore", path, tmp_path / "backup").exit_code == 0
        daemon.start()
        link = {"campaign": "test", "insecure": True, "sales_token": SALES_TOKEN}
        with (
            connect(daemon.address, state_dir=folder) as client,
            veilprice.Checkout(daemon.address, **link) as checkout,
        ):
            with pytest.raises(veilprice.PriceError):
                checkout.verify_ticket(lost)
            quote = until(lambda: (quote := client.quote({"seats": 1}, customer="a")).ticket != lost and quote)
            assert checkout.verify_ticket(quote.ticket).items == quote.items
