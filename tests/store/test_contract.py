"""What both stores promise."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import pytest

from tests.daemons import ticket
from tests.store.support import NAME, NOW, batch, fresh_ids, newest, reports, rows, sale, start, start_known
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.policies.state import unpack
from veilprice_aggregator.store import notes, open_store, pruning, sheets
from veilprice_aggregator.store.pruning import ID_GRACE_SECONDS
from veilprice_aggregator.store.records import Pending

DAY = 86_400


@pytest.fixture
def replicas(location):
    with ExitStack() as stack:
        yield [stack.enter_context(open_store(location)) for _ in range(4)]


def together(work, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(work, items))


def test_reports_add_up_by_arm_and_outlive_the_connection(store, location):
    sheet = start(store)
    store.count([batch(store, sheet, fresh_ids(3), [0, 2, 2], [0.5, 1, -4])])
    store.count([batch(store, sheet, fresh_ids(1), [2], [0.25])])
    with open_store(location) as reopened:
        tallies = reopened.load(NAME)[1].tallies
    assert [(t.arm, t.count, t.sums.tolist()) for t in tallies] == [(0, 1, [0.5] * 4), (2, 3, [-2.75] * 4)]


def test_an_id_counts_once_within_a_batch_across_batches_and_across_commits(store):
    sheet, (a, b, c) = start(store), fresh_ids(3)
    batches = [batch(store, sheet, [a, b, a], values=[1, 2, 100]), batch(store, sheet, [b, c], values=[100, 4])]
    assert store.count(batches) == [[2], [0]]
    assert store.count([batch(store, sheet, [c, b, a])]) == [[0, 1, 2]]
    [tally] = store.load(NAME)[1].tallies
    assert (tally.count, tally.sums[0]) == (3, 7)


def test_ids_are_compared_as_bytes(store):
    sheet = start(store)
    ids = [bytes(16), bytes(15) + b"\1", b"\xff" * 16, b"'%s?\\" + bytes(11), b"a" * 16, b"A" * 16]
    assert store.count([batch(store, sheet, ids)]) == [[]]
    assert store.count([batch(store, sheet, [*ids, b"b" * 16])]) == [[0, 1, 2, 3, 4, 5]]


def test_campaigns_keep_their_ids_and_names_apart(store):
    names, ids = ["a'; DROP TABLE campaigns; --", "100% ?", "ε\\N"], fresh_ids(2)
    for name in names:
        assert store.count([batch(store, start(store, name), ids)]) == [[]]
    assert {name: head.pending for name, head in store.heads().items()} == dict.fromkeys(names, 2)


def test_a_commit_that_fails_part_way_counts_nothing(store):
    sheet, ids = start(store), fresh_ids(5)
    good, bad = batch(store, sheet, ids), batch(store, sheet, fresh_ids(1))
    with pytest.raises(StoreError):
        store.count([good, replace(bad, terms=bad.terms._replace(round=None))])
    assert reports(store) == 0
    assert store.count([good]) == [[]]


@pytest.mark.slow
def test_replicas_that_race_for_the_same_reports_count_each_once(store, replicas):
    sheet, ids = start(store), fresh_ids(400)

    def send(numbered):
        seed, replica = numbered
        mine, counted = random.Random(seed).sample(ids, len(ids)), []
        for at in range(0, len(mine), 40):
            [repeats] = replica.count([batch(replica, sheet, mine[at : at + 40])])
            counted += [each for place, each in enumerate(mine[at : at + 40]) if place not in repeats]
            updates.advance(replica, NAME, NOW)
        return counted

    assert sorted(each for part in together(send, list(enumerate(replicas))) for each in part) == sorted(ids)
    updates.advance(store, NAME, NOW)
    record, pending = store.load(NAME)
    assert (record.observed, pending.reports) == (400, 0)
    assert unpack(record.state, "lppq", 2)["sums"][0].tolist() == [400] * 4


@pytest.mark.slow
def test_replicas_that_race_make_each_sheet_version_once(store, replicas):
    together(start, replicas)
    together(lambda replica: updates.advance(replica, NAME, NOW + 2 * DAY), replicas)
    assert [point.version for point in store.history(NAME)] == [1, 2]


def test_the_first_value_of_a_fact_stands(replicas):
    assert len(set(together(lambda replica: replica.settle_fact("key", str(id(replica))), replicas))) == 1


def test_a_save_from_a_stale_reading_changes_nothing(store):
    sheet = start(store)
    store.count([batch(store, sheet, fresh_ids(2))])
    record, pending = store.load(NAME)
    assert store.save(record, Pending(), None, 0)
    assert not store.save(replace(record, observed=2), pending, replace(sheet, version=2), 1)
    assert (store.heads()[NAME].observed, store.heads()[NAME].pending, store.sheet(NAME, 2)) == (0, 2, None)


def test_reports_that_arrive_during_an_update_stay_pending(store):
    sheet = start(store)
    store.count([batch(store, sheet, fresh_ids(2))])
    record, pending = store.load(NAME)
    store.count([batch(store, sheet, fresh_ids(3))])
    assert store.save(replace(record, observed=2), pending, None, 0)
    assert store.load(NAME)[1].reports == 3


def test_the_stamp_changes_whenever_the_heads_do(store):
    stamps = [store.stamp()]
    bought = ticket(sheet := start_known(store))
    for step in (
        lambda: None,
        lambda: store.count([batch(store, sheet, fresh_ids(1))]),
        lambda: Intake(store).count([], NOW, [sale(bought, "a", sold=3)]),
        lambda: Intake(store).count([], NOW, [sale(bought, "past the ticket's limit")]),
        lambda: updates.advance(store, NAME, NOW),
    ):
        step()
        stamps.append(store.stamp())
    store.count([])
    assert len(set(stamps)) == len(stamps) and store.stamp() == stamps[-1]


def test_versions_that_were_never_made_are_absent(store):
    start(store)
    with store.counting() as counting:
        found = counting.sheets([("no\0such", 1), ("other", 1), *((NAME, v) for v in (*range(1200), 2**64 - 1))])
    assert [(name, each.newest, list(each.terms)) for name, each in found.items()] == [(NAME, 1, [1])]
    assert [store.sheet(NAME, 2), store.sheet(NAME, 2**64 - 1), store.sheet("other", 1)] == [None] * 3


def test_observed_reports_leave_only_their_ids(store):
    sheet = start(store)
    for _ in range(5):
        store.count([batch(store, sheet, fresh_ids(10))])
    updates.advance(store, NAME, NOW)
    assert (rows(store, "pending"), len(rows(store, "report_ids")), reports(store)) == ([], 50, 50)


def test_pruning_drops_the_ids_of_expired_sheets_and_no_others(store, monkeypatch):
    monkeypatch.setattr(pruning, "PRUNE_ROWS", 70)
    kept = []
    for name in ("a", "b"):
        old = start(store, name)
        updates.advance(store, name, NOW + 2 * DAY)
        kept += (ids := fresh_ids(150))
        store.count([batch(store, old, fresh_ids(250)), batch(store, newest(store, name), ids)])

    assert sum(store.prune(old.reports_until + ID_GRACE_SECONDS)) == 0
    steps = list(store.prune(old.reports_until + ID_GRACE_SECONDS + 1))
    assert sum(steps) == 500 and max(steps) == 70
    assert sorted(row[1] for row in rows(store, "report_ids")) == sorted(kept)
    assert (store.sheet("a", 1), newest(store, "a").version, reports(store, "a")) == (None, 2, 400)


def test_the_history_is_bounded_and_covers_the_whole_life(store, monkeypatch):
    monkeypatch.setattr(sheets, "HISTORY_POINTS", 5)
    start(store)
    for day in (2, 4, 6, 8, 10, 100, 102, 104, 106, 200):
        updates.advance(store, NAME, NOW + day * DAY)
    assert [(point.issued_at - NOW) // DAY for point in store.history(NAME)] == [0, 10, 100, 106, 200]


def test_notes_are_counted_cleared_and_bounded(store, monkeypatch):
    store.note("", "origin_refused", "first", NOW)
    store.note("", "origin_refused", "a\0\ud800" + "x" * 5000, NOW + 5, count=2)
    assert store.notes("") == {"origin_refused": ("origin_refused", "a?" + "x" * 997, 3, NOW, NOW + 5)}
    for number in range(4):
        store.note(NAME, str(number), "", NOW + 10 + number)
    store.clear_note(NAME, "2")
    monkeypatch.setattr(notes, "MAX_NOTES", 2)
    list(store.prune(NOW))
    assert {name: list(found) for name, found in store.all_notes().items()} == {NAME: ["1", "3"]}


def test_traffic_is_kept_for_a_day(store):
    for now in (NOW, NOW + DAY, NOW + DAY + 1):
        store.add_traffic({(NAME, "counted"): 2}, now)
    list(store.prune(NOW + DAY))
    assert rows(store, "traffic") == [(NAME, (NOW + DAY) // 60, "counted", 4)]
