"""PostgreSQL as operators run it: with idle sessions cut off, and behind a pooler."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.daemons import ticket, until
from tests.store.support import NAME, NOW, batch, fresh_ids, phase, record, sale, start, start_list
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.settings.server import PostgresUrl
from veilprice_aggregator.store import open_store
from veilprice_aggregator.store.backup import back_up

pytestmark = pytest.mark.slow


def test_no_call_fails_when_the_server_has_closed_an_idle_connection(postgres):
    url = f"{postgres.new_store()}%20-cidle_session_timeout%3D1s&application_name=idler"
    sessions = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'idler'"
    with open_store(PostgresUrl(url)) as store:
        sent = batch(store, start(store), fresh_ids(1))
        until(lambda: not postgres.execute(sessions.replace("pg_terminate_backend", "")))
        for call in (store.heads, lambda: store.load(NAME), lambda: store.count([sent])):
            assert call()
            until(lambda: not postgres.execute(sessions))


def test_it_works_behind_a_pooler_in_transaction_mode(postgres, tmp_path):
    with postgres.pooler() as url, open_store(PostgresUrl(url)) as store:
        sheet = start_list(store)

        def sell(order):
            labels = record(store, sale(ticket(sheet), str(order)))
            if not order % 20:
                updates.advance(store, NAME, NOW)
            return labels

        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(sell, range(60))) == [["counted"]] * 60
        back_up(store, tmp_path / "backup", NOW)
        assert phase(store).others.buyers == 60
        with store.database.session("read") as session:
            assert session.rows("SHOW lock_timeout") == [("0",)], "it leaves no setting behind for the pooler's others"
