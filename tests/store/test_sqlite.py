"""The SQLite store under other versions of SQLite and Python."""

import sqlite3
from dataclasses import replace

import pytest

from tests.daemons import ticket
from tests.store.support import NAME, NOW, batch, fresh_ids, reports, sale, start, start_known
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import open_existing, open_store, sqlite
from veilprice_aggregator.store.backup import back_up, restore


@pytest.fixture
def path(tmp_path):
    return tmp_path / "veilprice.db"


@pytest.mark.slow
def test_it_works_with_999_variables_and_with_options_by_keyword_only(path, tmp_path, monkeypatch):
    """The limit is that of SQLite before 3.32, and the signature is Python 3.15's."""
    connect = sqlite3.connect

    def strict_connect(database, /, **options):
        connection = connect(database, **options)
        connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
        return connection

    monkeypatch.setattr(sqlite3, "connect", strict_connect)
    with open_store(path) as store:
        sheet = start_known(store)
        Intake(store).count([], NOW, [sale(ticket(sheet), str(order)) for order in range(1100)])
        one = batch(store, sheet, fresh_ids(1))
        many_sheets = [replace(one, terms=one.terms._replace(reports_until=NOW + n)) for n in range(1100)]
        assert (store.count(many_sheets), store.count(many_sheets)) == ([[]] * 1100, [[0]] * 1100)
        store.add_traffic({(str(name), "counted"): 1 for name in range(1100)}, NOW)
        back_up(store, tmp_path / "backup", NOW)
    restore(tmp_path / "backup", tmp_path / "restored", NOW)
    with open_store(tmp_path / "restored") as store:
        updates.advance(store, NAME, NOW)
        assert (reports(store), store.heads()[NAME].sales) == (2200, 1100)


def test_a_version_that_is_too_old_is_refused_by_name(path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.22.0")
    with pytest.raises(StoreError, match=r"has SQLite 3\.22\.0, and the store needs 3\.26 or later"):
        open_store(path)
    assert not path.exists()


def test_a_command_leaves_checkpoints_to_the_daemon(path, monkeypatch):
    monkeypatch.setattr(sqlite, "CHECKPOINT_PAGES", 1)
    with open_store(path) as daemon:
        sheet, before = start(daemon), path.stat().st_size
        with open_existing(path) as command:
            command.count([batch(command, sheet, fresh_ids(2000))])
        assert path.stat().st_size == before
        daemon.count([])
        assert path.stat().st_size > before
