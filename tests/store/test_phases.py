"""Reports and sales count in the phase of their own sheet, and under its settings."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.daemons import ticket, until
from tests.store.support import DAY, NAME, NOW, newest, record, reports, sale, start, start_known
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.store import open_store


def counts(store):
    return [(each.number, each.others.visits, each.others.orders) for each in store.phases(NAME)]


def test_an_earlier_ticket_counts_in_its_own_phase_under_its_own_epsilon_and_never_reaches_the_policy(store):
    first = start_known(store, epsilon=0.1)
    record(store, sale(bought := ticket(first), "a"))
    second = start_known(store, now=NOW + DAY, epsilon=4, phase=2)
    wide = [ticket(sheet, 100_000).as_report() for sheet in (first, second)]
    verdict = Intake(store).count(wide, NOW + DAY, [sale(bought, "a", refunded_all=True), sale(ticket(second), "b")])
    assert {place: outcome.label for place, outcome in verdict.refused.items()} == {1: "out_of_bounds"}

    pending = store.load(NAME)[1]
    assert (pending.reports, [(tally.count, tally.sold) for tally in pending.tallies]) == (2, [(1, 1)])
    assert counts(store) == [(1, 2, 0), (2, 1, 1)]
    updates.advance(store, NAME, NOW + DAY)
    assert (counts(store), reports(store)) == ([(1, 2, 0), (2, 1, 1)], 3)
    phases = [(each.began_at, settings_of(store.record_at(NAME, each.last_version))) for each in store.phases(NAME)]
    assert [(began_at, campaign.epsilon) for began_at, campaign in phases] == [(NOW, 0.1), (NOW + DAY, 4)]


def test_visits_stand_on_their_day_and_week_with_hidden_sales_too(store):
    sheet, monday = start(store), NOW // DAY + 3
    for day in (0, 2, 3, 3, 9):
        Intake(store).count([ticket(sheet).as_report()], NOW + day * DAY)
        if day == 2:
            updates.advance(store, NAME, NOW)

    def visits(**options):
        return [(each.day - monday, each.others.visits) for each in store.days(NAME, 1, **options)]

    assert visits() == [(-3, 1), (-1, 1), (0, 2), (6, 1)]
    assert (visits(span=7), visits(since=monday)) == ([(-7, 2), (0, 3)], [(0, 2), (6, 1)])


@pytest.mark.slow
def test_phases_that_begin_while_replicas_take_sales_lose_nothing(store, location):
    sheets, done = {1: start_known(store)}, threading.Event()
    record(store, sale(ticket(sheets[1]), "first"))
    sold = [1]

    def sell():
        with open_store(location) as replica:
            while not done.is_set() and len(sold) < 2000:
                for number, sheet in list(sheets.items()):
                    bought = ticket(sheet)
                    assert record(replica, sale(bought, bought.report.id.hex())) == ["counted"]
                    sold.append(number)
                    done.wait(0.01)  # SQLite lets a writer that never rests starve the others.

    with ThreadPoolExecutor(2) as pool:
        sellers = [pool.submit(sell) for _ in range(2)]
        try:
            for number in 2, 3:
                sheets[number] = start_known(store, epsilon=number, phase=number)
                until(lambda number=number: sold.count(number) >= 5 or any(each.done() for each in sellers))
                updates.advance(store, NAME, NOW)
        finally:
            done.set()
        [each.result() for each in sellers]
    assert counts(store) == [(number, sold.count(number), sold.count(number)) for number in (1, 2, 3)]
    assert (reports(store), store.heads()[NAME].sales, newest(store).epsilon) == (len(sold), len(sold), 3)
