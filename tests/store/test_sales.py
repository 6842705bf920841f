"""Sales and refunds, through the intake into both stores."""

import itertools
import math
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal

import pytest

from tests.daemons import ticket
from tests.store.ledger import Ledger, figures
from tests.store.support import DAY, NAME, NOW, newest, phase, record, reports, rows, sale, start, start_known
from veilprice.protocol.sales import CONTROL
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import lifecycle, updates
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.store import migrations, open_store
from veilprice_aggregator.store.pruning import ID_GRACE_SECONDS
from veilprice_aggregator.store.totals import Size, Totals


@pytest.fixture
def sheet(store):
    return start_known(store)


def units(store, name=NAME):
    return store.items(name, 1)[name].units


def sold(store, name=NAME):
    return [(t.arm, t.count, t.sold, t.sold_sums.tolist()) for t in store.load(name)[1].tallies]


def test_a_sale_counts_once_and_brings_its_own_report(store, sheet):
    first, later, intake = ticket(sheet, 512), ticket(sheet, 256), Intake(store)
    verdict = intake.count([later.as_report()], NOW, [sale(first, "a", sold=2), sale(later, "b"), sale(later, "b")])
    assert [outcome.fate for outcome in verdict.sales] == [pb.FATE_COUNTED, pb.FATE_COUNTED, pb.FATE_DUPLICATE]
    assert (verdict.refused, +verdict.traffic) == ({}, {(NAME, "counted"): 2})
    assert intake.count([first.as_report()], NOW).refused[0].fate == pb.FATE_DUPLICATE

    price, revenue = first.price / 100, Decimal(3 * first.price) / 100
    sizes = {n - 1: pytest.approx(Size(1, 0, n * price, (n * price) ** 2, price, price**2)) for n in (1, 2)}
    assert phase(store)[3:] == (Totals(), Totals(2, 2, 2, revenue, revenue, sizes), 2, 1, NOW, 2)
    assert (sold(store), store.heads()[NAME].sales) == ([(0, 2, 3, [1.25] * sheet.slots)], 2)


@pytest.mark.slow
def test_every_order_of_events_gives_the_very_same_sums(store):
    events = [("a", {"sold": 0.7}), ("a", {"refunded": 0.1}), ("b", {"sold": 2.9}), ("b", {"refunded": 1.3})]
    results = []
    for number, order in enumerate(itertools.permutations(events)):
        bought = ticket(start_known(store, name := str(number)), 333)
        for each, event in order:
            record(store, sale(bought, each, **event))
        results.append((phase(store, name).others, units(store, name), sold(store, name)))
    assert results == results[:1] * 24 and results[0][1] == 2.2


def test_a_full_refund_leaves_nothing_behind_even_if_it_comes_first(store, sheet):
    early, late = ticket(sheet, 333), ticket(sheet, -77)
    assert record(store, sale(early, "a", refunded_all=True), sale(late, "b", sold=0.1)) == ["counted"] * 2
    assert record(store, sale(early, "a", sold=1e9), sale(late, "b", refunded=0.1)) == ["counted"] * 2
    assert (phase(store).others, store.levels(NAME, 1), store.items(NAME, 1)) == (Totals(2), {}, {})
    assert sold(store) == [(0, 2, 0, [0] * sheet.slots)]


@pytest.mark.slow
def test_a_ticket_used_for_a_thousand_orders_teaches_no_more_than_one_visit_can(store, sheet):
    bought = ticket(sheet)
    record(store, *(sale(bought, str(order)) for order in range(1000)))
    assert (phase(store).others.buyers, units(store), sold(store)[0][2]) == (1, 1000, 2)
    record(store, *(sale(bought, str(order), refunded_all=True) for order in range(999)))
    assert (phase(store).others.orders, units(store), sold(store)[0][2]) == (1, 1, 1)


def test_the_first_ticket_of_a_report_or_of_an_order_stands(store, sheet):
    bought = ticket(sheet, 100)
    record(store, sale(bought, "a"))
    before = phase(store)
    updates.advance(store, NAME, NOW + 2 * DAY)
    control = ticket(sheet, 100, sheet.arm_number(CONTROL))
    edits = [
        replace(bought, report=bought.report._replace(values=ticket(sheet, 900).report.values)),
        replace(control, report=control.report._replace(id=bought.report.id)),
        replace(bought, sheet_version=2),
    ]
    requests = [sale(each, order, **event) for each in edits for order, event in (("b", {}), ("a", {"refunded": 1}))]
    assert record(store, *requests, sale(ticket(sheet), "a", sold=3)) == ["edited_ticket"] * 6 + ["other_ticket"]
    assert (phase(store).control, replace(phase(store).others, visits=1)) == (before.control, before.others)


def test_a_ticket_that_differs_from_its_counted_report_adds_one_sale_and_no_visit(store, sheet):
    honest = ticket(sheet, 100, sheet.arm_number(CONTROL))
    Intake(store).count([honest.as_report()], NOW)
    edited = replace(other := ticket(sheet, 900), report=other.report._replace(id=honest.report.id))
    assert record(store, sale(edited, "a")) == ["counted"]
    assert [(group.visits, group.buyers) for group in (phase(store).control, phase(store).others)] == [(1, 0), (0, 1)]


def test_bad_requests_are_told_why_and_move_nothing(store, sheet):
    good, hidden = ticket(sheet), ticket(start(store, "hidden"))
    text = good.encode()
    cases = [
        *((sale(each, "a"), "bad_ticket") for each in ("", text[:-3], text[:9] + "x" + text[9:], "A" * 3_000_000)),
        (sale(ticket(start_known(store, "other")).encode(), "a"), "bad_ticket"),
        (sale(replace(good, price=1), "a"), "bad_ticket"),
        (sale(replace(good, report=good.report._replace(arm=sheet.arm_number(CONTROL) + 1)), "a"), "bad_ticket"),
        (sale(replace(good, report=good.report._replace(values=good.report.values * 2)), "a"), "bad_ticket"),
        (sale(ticket(sheet, 2**31 - 1), "a"), "bad_ticket"),
        (sale(hidden, "a"), "bad_ticket"),
        (sale(replace(good, report=None), "a"), "no_report"),
        (sale(replace(good, sheet_version=2), "a"), "unknown_sheet"),
        (sale(replace(good, campaign="no\0such"), "a"), "unknown_campaign"),
        (pb.RecordSaleRequest(), "unknown_campaign"),
        *((sale(good, order), "bad_order") for order in ("", "x" * 1001)),
        *((sale(good, "a", sold=each), "bad_quantity") for each in (-1, math.nan, math.inf, None)),
        (sale(good, "a", refunded=-1), "bad_quantity"),
        (sale(good, "a", refunded_all=False), "bad_quantity"),
    ]
    outcomes = Intake(store).count([], NOW, [request for request, _ in cases]).sales
    assert [outcome.label for outcome in outcomes] == [label for _, label in cases]
    assert all(outcome.fate == pb.FATE_INVALID and 0 < len(outcome.reason) < 400 for outcome in outcomes)
    assert (figures(store, NAME), reports(store), reports(store, "hidden")) == ({}, 0, 0)
    assert record(store, sale(good, "'; \0 東京" + "x" * 990)) == ["counted"]


def test_a_refused_sale_is_logged_and_noted_but_a_buyer_who_sent_no_report_is_routine(store, sheet, caplog):
    good = ticket(sheet)
    record(store, sale(replace(good, report=None), "a"), sale(good, "a"), sale(good, "a"))
    assert store.all_notes() == {}
    record(store, *[sale(replace(good, price=1), "b")] * 9, sale(replace(good, campaign="gone"), "c"))
    assert {name: notes["sales_refused"][1:3] for name, notes in store.all_notes().items()} == {
        NAME: ("sheet 1 did not offer this price", 9),
        "": ("the aggregator has no such campaign", 1),
    }
    assert [entry.campaign for entry in caplog.records if "refused" in entry.message] == [NAME, ""]


def test_a_sale_on_a_damaged_sheet_is_put_off_and_fails_no_other(store, sheet):
    sound = start_known(store, "sound")
    with store.database.session("write") as session:
        session.run("UPDATE sheets SET body = ? WHERE campaign = 1", b"nonsense")
    assert record(store, sale(ticket(sheet), "a"), sale(ticket(sound), "a")) == ["deferred", "counted"]


@pytest.mark.slow
def test_without_value_days_sales_end_with_the_reports_and_refunds_200_days_later(store, sheet):
    bought = ticket(sheet)
    record(store, sale(bought, "a", sold=2))
    lifecycle.set_mode(store, NAME, "retired", None, NOW)
    assert record(store, sale(bought, "b"), now=sheet.reports_until + 1) == ["expired"]
    list(store.prune(later := sheet.reports_until + 200 * DAY))
    assert record(store, sale(bought, "a", refunded=0.5), now=later) == ["counted"]
    assert Intake(store).count([bought.as_report()], NOW).refused[0].label == "expired", "even with the clock set back"

    list(store.prune(later + ID_GRACE_SECONDS + 1))
    assert [rows(store, table) for table in ("sheets", "report_ids", "tickets", "orders")] == [[]] * 4
    assert record(store, sale(bought, "a", sold=3)) == ["expired"], "a clock set back must not count it again"
    assert (reports(store), units(store)) == (1, 1.5)


def test_observed_sales_leave_no_order_id_ticket_or_report_in_the_store(store, sheet):
    bought = ticket(sheet, 0x0123)
    record(store, sale(bought, "order-of-ada"), sale(bought, "order-of-ada", refund="refund-of-ada", amount="1"))
    updates.advance(store, NAME, NOW)
    kept = [value for table in ("pending", "tickets", "orders") for row in rows(store, table) for value in row]
    everything = repr([rows(store, table) for table in migrations.TABLES])
    assert "of-ada" not in everything and bought.encode() not in everything
    assert {len(value) for value in kept if isinstance(value, bytes)} == {16}


@pytest.mark.slow
def test_replicas_that_race_for_the_same_orders_agree_with_the_model(store, location, sheet):
    tickets = [ticket(sheet, 100 * n, n % (sheet.arm_number(CONTROL) + 1)) for n in range(10)]
    ledger = Ledger(sheet, settings_of(store.load(NAME)[0]))
    events = [{"sold": 1, "paid_at": NOW}, {"sold": 2.5, "paid_at": NOW}, {"refunded": 0.25}]
    sales = [(t, sale(t, f"{n}/{order}", **e)) for n, t in enumerate(tickets) for order in range(2) for e in events]
    for each in sales:
        ledger.record(*each)

    def send(seed):
        mine = [request for _, request in random.Random(seed).sample(sales, len(sales))]
        with open_store(location) as replica:
            intake = Intake(replica)
            for at in range(0, len(mine), 3):
                intake.count([], NOW, mine[at : at + 3])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(send, range(4)))
    assert (figures(store, NAME), phase(store).tickets_first) == (ledger.figures(), 10)


@pytest.mark.slow
def test_a_restarted_campaign_takes_no_earlier_report_and_its_replicas_read_it_afresh(store, sheet):
    intake = Intake(store)
    intake.prepare()
    start_known(store, epsilon=0.1)
    wide = ticket(newest(store), 100_000)
    verdict = intake.count([ticket(sheet).as_report()], NOW, [sale(ticket(sheet), "a"), sale(wide, "b")])
    assert [each.label for each in (verdict.refused[0], *verdict.sales)] == ["expired", "expired", "counted"]
    assert store.sheet(NAME, sheet.version)

    row = store.load(NAME)[0]
    assert not store.restart(row, replace(sheet, version=row.sheet_version + 1), 0), "it has a report"
