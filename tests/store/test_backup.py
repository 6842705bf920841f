import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.daemons import ticket
from tests.store.support import NAME, NOW, batch, fresh_ids, newest, reports, rows, sale, start, start_known
from veilprice_aggregator.campaigns import lifecycle, updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import open_existing, open_store
from veilprice_aggregator.store.backup import adopt, back_up, restore


@pytest.fixture
def path(tmp_path):
    return tmp_path / "backup"


@pytest.mark.slow
def test_a_backup_moves_everything_between_any_two_stores(store, other_location, path):
    sheet, ids = start(store), fresh_ids(1300)
    store.settle_fact("signing_key", "ab")
    store.count([batch(store, sheet, ids[:700])])
    updates.advance(store, NAME, NOW)
    store.count([batch(store, sheet, ids[700:])])
    store.add_traffic({(NAME, "counted"): 1300}, NOW)
    bought = ticket(start_known(store, "shop"), 100)
    sales = [sale(bought, "a", sold=0.1), sale(bought, "b"), sale(bought, "b", refunded_all=True)]
    Intake(store).count([], NOW, sales)
    back_up(store, path, NOW)
    restore(path, other_location, NOW)

    with open_store(other_location) as restored:
        for table in (
            "sheets",
            "report_ids",
            "pending",
            "totals",
            "visits",
            "settings",
            "tickets",
            "orders",
            "history",
            "traffic",
        ):
            assert rows(restored, table) == rows(store, table) != []
        assert restored.load(NAME)[0].state == store.load(NAME)[0].state
        assert restored.fact("signing_key") == "ab"
        assert restored.count([batch(restored, sheet, [*ids, *fresh_ids(1)])]) == [list(range(1300))]
        assert reports(restored) == 1301
        assert [each.label for each in Intake(restored).count([], NOW, sales).sales] == ["duplicate"] * 3
    assert [each.name for each in path.parent.iterdir()] == ["backup"]
    assert path.stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_a_backup_taken_during_commits_is_of_one_moment(store, new_location, tmp_path):
    sheet, done = start(store), threading.Event()

    def keep_counting():
        for _ in range(2000):
            store.count([batch(store, sheet, fresh_ids(7))])
            updates.advance(store, NAME, NOW)
            if done.is_set():
                return

    with ThreadPoolExecutor(1) as pool:
        counting = pool.submit(keep_counting)
        for number in range(4):
            back_up(store, tmp_path / str(number), NOW)
        done.set()
        counting.result()
    for number in range(4):
        restore(tmp_path / str(number), location := new_location("sqlite"), NOW)
        with open_store(location) as restored:
            assert reports(restored) == len(rows(restored, "report_ids"))


@pytest.mark.slow
def test_no_version_is_used_twice_however_often_a_backup_is_restored(store, kind, new_location, path):
    start(store)
    back_up(store, path, NOW)
    used = [lifecycle.set_mode(store, NAME, mode, None, NOW).sheet_version for mode in ("paused", "running")]
    used.append(start(store, "added later").version)
    for now in (NOW + 1, NOW + 2):
        restore(path, location := new_location(kind), now)
        with open_store(location) as restored:
            assert start(restored, "added later", now).version > max(used)
            assert start(restored, NAME, now).version > max(used)
            used.append(lifecycle.set_mode(restored, NAME, "paused", None, now).sheet_version)


def test_a_store_put_back_by_other_means_skips_its_lost_versions_too(store):
    start(store)
    adopt(store, NOW + 5)
    assert start(store, now=NOW + 5).version == (NOW + 5) * 10**6


def test_a_restore_does_not_bring_a_retired_campaign_back(store, new_location, path):
    start(store)
    lifecycle.set_mode(store, NAME, "retired", None, NOW)
    back_up(store, path, NOW)
    restore(path, location := new_location("sqlite"), later := NOW + 30 * 86_400)
    with open_store(location) as restored:
        assert start(restored, now=later) == newest(store)


def test_neither_a_backup_nor_a_restore_overwrites(store, location, path):
    sheet = start(store)
    back_up(store, path, NOW)
    store.count([batch(store, sheet, fresh_ids(3))])
    before = path.read_bytes()
    with pytest.raises(StoreError, match="exists already"):
        back_up(store, path, NOW)
    with pytest.raises(StoreError, match="already holds campaigns"):
        restore(path, location, NOW)
    assert (path.read_bytes(), reports(store)) == (before, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:-8192] + b"\xff" * 8192]
)
def test_a_damaged_backup_is_refused_and_restores_nothing(store, new_location, path, damage):
    store.count([batch(store, start(store), fresh_ids(2000))])
    back_up(store, path, NOW)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(StoreError, match=str(path)):
        restore(path, location := new_location("sqlite"), NOW)
    assert open_existing(location) is None


def test_a_backup_cannot_be_served_as_it_is(store, path):
    start(store)
    back_up(store, path, NOW)
    with pytest.raises(StoreError, match="is a backup, not a store"):
        open_store(path)
