"""What is dropped, and by whose clock."""

import threading

from tests.daemons import ticket, until
from tests.store.support import DAY, NAME, NOW, newest, record, rows, sale, start_known
from tests.store.test_formats import load_sample
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.daemon import maintenance
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.store import open_store
from veilprice_aggregator.store.backup import adopt

KEPT = ("sheets", "report_ids", "tickets", "orders")


def prune_as_a_daemon_does(store, now, monkeypatch):
    stop, passes, prune = threading.Event(), [], store.prune

    def one_pass(trusted):
        passes.append(list(prune(trusted)))
        return ()

    with monkeypatch.context() as patch:
        patch.setattr(maintenance.time, "time", lambda: now)
        patch.setattr(store, "prune", one_pass)
        thread = threading.Thread(target=maintenance.Maintenance(store, Metrics()).keep_pruning, args=[stop])
        thread.start()
        until(lambda: passes)
        stop.set()
        thread.join()


def test_a_clock_that_is_a_year_ahead_prunes_nothing_and_is_logged(store, monkeypatch, caplog):
    record(store, sale(ticket(start_known(store)), "a"))
    prune_as_a_daemon_does(store, NOW, monkeypatch)
    before = [rows(store, table) for table in KEPT]
    for _ in range(2):
        prune_as_a_daemon_does(store, NOW + 365 * DAY, monkeypatch)
    assert [rows(store, table) for table in KEPT] == before and all(before)
    assert [entry.days_ahead for entry in caplog.records if "check the clock" in entry.message] == [365, 365]


def test_nor_does_it_when_it_upgrades_a_released_store(kind, location, monkeypatch):
    load_sample(f"2.{kind}", location)
    with open_store(location) as store:
        prune_as_a_daemon_does(store, NOW + 365 * DAY, monkeypatch)
        assert [len(rows(store, table)) for table in KEPT] == [3, 12, 2, 2]


def test_after_a_long_stop_the_time_catches_up_and_a_clock_set_back_does_not_hold_it_back(store):
    steps = [(0, 0), (10, 0), (14, 4), (20, 6), (-5000, 0), (21, 1)]
    times = [store.trusted_time(NOW + day * DAY, running * DAY) for day, running in steps]
    assert [(each - NOW) / DAY for each in times] == [0, 0, 8, 20, -5000, 21]
    adopt(store, later := NOW + 5000 * DAY)
    assert store.trusted_time(later, 0) == later


def test_settings_go_with_their_last_sheet_but_for_each_phases_latest(store):
    for customers in (1000, 2000, 3000):
        start_known(store, expected_customers=customers)
    list(store.prune(NOW))
    assert [row[1] for row in rows(store, "settings")] == [1, 2, 3]
    updates.advance(store, NAME, later := NOW + 365 * DAY)
    list(store.prune(later))
    assert ([row[1] for row in rows(store, "settings")], newest(store).version) == ([3], 4)
    assert store.phases(NAME)[0][:3] == (1, NOW, 3)
