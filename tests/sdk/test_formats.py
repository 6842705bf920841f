"""State folders that a release has written must open whole in every later one. Never regenerate a sample."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.sdk.support import NEAR
from veilprice._state.schema import FORMAT

WRITTEN_AT = 1_800_000_901


def open_sample(aggregator, folder, number):
    shutil.copytree(Path(__file__).with_name(f"state_format_{number}"), folder)
    if number > 1:  # From then on, a folder knows its aggregator's address.
        for path in folder.glob("?" * 16 + ".sqlite"):
            with closing(sqlite3.connect(path)) as connection, connection:
                connection.execute("UPDATE addresses SET address = ?", (aggregator.address,))
    aggregator.clock.jump(WRITTEN_AT - aggregator.clock.time())
    aggregator.online = False


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_stored_sample_opens_whole(veilprice_aggregator, folder, number):
    aggregator = veilprice_aggregator
    open_sample(aggregator, folder, number)
    client = aggregator.client(state_dir=folder, max_epsilon=20, total_epsilon=50, public_key=None)

    assert [client.budget_left(name) for name in ("sent", "queued", "open", "new")] == [30, 30, 30, 50]
    assert client.quote(NEAR, customer="open").price == 40
    refused = client.quote(NEAR, customer="withdrew")
    assert (refused.price, refused.reported) == (20, False)
    stats = client.stats()
    assert (stats.sent, stats.queued, stats.open_visits) == (1, 1, 1)
    aggregator.online = True
    client.flush(60)
    assert [len(report.values) for report in aggregator.reports] == [4, 4]


def test_a_stored_list_last_draw_overall_account_and_checkout_open_whole(veilprice_aggregator, folder):
    aggregator = veilprice_aggregator
    open_sample(aggregator, folder, 3)
    link = {"campaign": "plans", "state_dir": folder, "public_key": None}
    client = aggregator.client(total_epsilon=40, overall_epsilon=50, **link)
    quote = client.quote({}, customer="sent")
    assert (str(quote.items["pro"].price), client.budget_left("sent")) == ("31.90", 50 - 20 - 21)
    assert aggregator.checkout(**link).verify_ticket(quote.ticket).items == quote.items
    aggregator.clock.advance(900)
    assert client.quote({}, customer="sent").items == quote.items


def test_a_folder_from_a_newer_release_is_left_alone(aggregator, folder):
    with aggregator.client(state_dir=folder) as client:
        client.quote(NEAR, customer="a")
    with closing(sqlite3.connect(path := next(folder.glob("*.sqlite")))) as connection:
        connection.execute(f"PRAGMA user_version = {FORMAT + 1}")
    before = path.read_bytes()
    with aggregator.client(state_dir=folder) as client:
        assert not client.quote(NEAR, customer="b").reported
        assert "newer Veilprice" in client.stats().state_error
    assert path.read_bytes() == before
