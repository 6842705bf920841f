import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from tests.store.formats import FOLDER, IDS, POLICIES, list_sales, sales
from tests.store.support import NOW, batch, fresh_ids, newest, phase, record, reports, start
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.settings.server import PostgresUrl
from veilprice_aggregator.store import backup, migrations, open_existing, open_store
from veilprice_aggregator.store.totals import Totals

FORMATS = range(1, len(migrations.MIGRATIONS) + 1)


def load_sample(name, location):
    script = (FOLDER / f"{name}.sql").read_text(encoding="utf-8")
    if isinstance(location, Path):
        with closing(sqlite3.connect(location)) as connection:
            connection.executescript(script)
    else:
        with psycopg.connect(location.text) as connection:
            connection.execute(script)


def assert_sample_goes_on(number, location):
    with open_store(location) as store:
        for policy in POLICIES:
            sheet = start(store, policy, policy=policy)
            assert store.count([batch(store, sheet, [*IDS, *fresh_ids(500)])]) == [[0, 1, 2, 3, 4]]
            updates.advance(store, policy, NOW + 2 * 86_400)
            assert store.heads()[policy].observed == 505
            assert newest(store, policy).version > sheet.version
        if number > 1:
            outcomes = Intake(store).count([], NOW, sales(Sheet.decode(store.sheet("shop", 1)))).sales
            assert [each.label for each in outcomes] == ["duplicate"] * 4
            updates.advance(store, "shop", NOW)
            control = phase(store, "shop").control
            assert (store.heads()["shop"].sales, control.visits, control.buyers, control.revenue) == (1, 2, 1, 13.75)
            refund = sales(Sheet.decode(store.sheet("shop", 1)))[2]
            refund.refunded_all = True
            assert record(store, refund) == ["counted"]
            assert (phase(store, "shop").control, store.items("shop", 1)) == (Totals(visits=2), {})
        if number > 2:
            events = list_sales(Sheet.decode(store.sheet("plans", 1)))
            assert (record(store, *events), str(phase(store, "plans").control.profit)) == (["duplicate"] * 3, "34.8")
            events[1].amount = "40"
            assert (record(store, events[1]), phase(store, "plans").control) == (["counted"], Totals(visits=1))
            assert store.notes("plans")["fit_failed"].detail == "a detail"


@pytest.mark.slow
@pytest.mark.parametrize("number", FORMATS)
def test_a_stored_sample_of_each_format_opens_and_goes_on(number, kind, location):
    load_sample(f"{number}.{kind}", location)
    assert_sample_goes_on(number, location)


@pytest.mark.slow
@pytest.mark.parametrize("number", FORMATS)
def test_a_stored_backup_of_each_format_restores(number, location, tmp_path):
    load_sample(f"{number}.backup", tmp_path / "backup")
    backup.restore(tmp_path / "backup", location, NOW)
    assert_sample_goes_on(number, location)


def test_replicas_that_start_together_migrate_once(location):
    def migrations_run(_):
        with open_store(location) as store, store.database.session("read") as session:
            return [number for (number,) in session.rows("SELECT number FROM veilprice_migrations ORDER BY 1")]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(migrations_run, range(4))) == [list(FORMATS)] * 4


def add_migration(monkeypatch, *statements):
    monkeypatch.setattr(migrations, "MIGRATIONS", (*migrations.MIGRATIONS, statements))


def test_an_upgrade_keeps_the_data_and_shuts_older_releases_out(store, location, monkeypatch):
    store.count([batch(store, start(store), fresh_ids(3))])
    add_migration(monkeypatch, "ALTER TABLE campaigns ADD COLUMN note TEXT")
    with open_store(location) as upgraded:
        assert reports(upgraded) == 3

    monkeypatch.undo()
    for opener in (open_store, open_existing):
        with pytest.raises(StoreError, match=f"format {len(FORMATS) + 1}, from a newer Veilprice.*Upgrade"):
            opener(location)


def test_a_migration_that_fails_changes_nothing(store, location, monkeypatch):
    add_migration(monkeypatch, "DROP TABLE history", "NOT SQL")
    with pytest.raises(StoreError):
        open_store(location)
    assert migrations.format_of(store.database) == len(FORMATS)
    assert store.history("pro-plan") == []


def test_looking_at_a_store_does_not_make_one(location):
    assert open_existing(location) is None
    assert open_existing(location) is None
    assert not (isinstance(location, Path) and location.exists())


def test_a_file_that_is_no_store_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("not a database\n" * 100)
    with pytest.raises(StoreError, match=r"notes\.txt.*check the path"):
        open_store(path)
    assert path.read_text() == "not a database\n" * 100


@pytest.mark.parametrize("password", ["hunter2", "hun@ter2", "hun/ter2", "hun%ter2", "hun ter2"])
def test_a_failed_connection_never_shows_the_password(postgres, password):
    with pytest.raises(StoreError, match=r"authentication failed|percent-encode") as failure:
        open_store(PostgresUrl(postgres.url().replace(postgres.password, password)))
    assert "hun" not in str(failure.value) and "ter2" not in str(failure.value)
