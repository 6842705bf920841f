"""Amounts, items, currencies, renewals and refunds, through the intake. The stateful test covers PostgreSQL too."""

import math
from decimal import Decimal

import pytest

from tests.daemons import ticket
from tests.store.support import (
    DAY,
    ITEMS,
    NAME,
    NOW,
    newest,
    phase,
    record,
    reports,
    rows,
    sale,
    start_known,
    start_list,
)
from veilprice.protocol.sales import CONTROL
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.policies import weights
from veilprice_aggregator.store.pruning import ID_GRACE_SECONDS


@pytest.fixture
def kind():
    return "sqlite"


@pytest.fixture
def sheet(store):
    return start_list(store)


def at_todays_prices(sheet):
    return ticket(sheet, 100, sheet.arm_number(CONTROL))


def money(store):
    """Buyers, orders, revenue and profit."""
    totals = phase(store).control + phase(store).others
    return totals.buyers, totals.orders, str(totals.revenue), str(totals.profit)


def test_an_order_is_worth_its_items_at_the_tickets_prices_unless_it_has_an_amount(store, sheet):
    record(store, sale(at_todays_prices(sheet), "a", items={"pro": 2, "basic": 1}))
    assert money(store) == (1, 1, "67", "61")
    record(store, sale(at_todays_prices(sheet), "b", items={"pro-eur": 1}, amount="20.50"))
    assert money(store) == (2, 2, "89.14", "80.98")
    record(store, sale(at_todays_prices(sheet), "c", amount="10", currency="eur"))
    assert {name: (item.units, str(item.revenue)) for name, item in store.items(NAME, 1).items()} == {
        "": (1, "10.8"),
        "basic": (1, "9"),
        "pro": (2, "58"),
        "pro-eur": (1, "22.14"),
    }


def test_money_is_never_clipped_though_the_policys_weight_is(store):
    sheet = start_known(store, quantity={}, price={"min": 5, "max": 50, "start": 27.49})
    record(store, sale(at_todays_prices(sheet), "a", sold=2))
    assert money(store) == (1, 1, "54.98", "54.98")
    assert phase(store).control.sizes[0][:3] == (1, 1, pytest.approx(27.49))
    assert [(tally.arm, tally.sold) for tally in store.load(NAME)[1].tallies] == [(CONTROL, 1)]


@pytest.mark.slow
def test_one_huge_order_weighs_no_more_than_twice_what_is_common(store):
    sheet = start_known(store, quantity={"max": 100})
    record(store, *(sale(ticket(sheet), f"{n}", sold=1 + 3 * (n % 2)) for n in range(100)))
    record(store, sale(ticket(sheet), "huge", sold=100))
    [tally] = store.load(NAME)[1].tallies
    assert (tally.sold, tally.sold_squares) == (50 + 50 * 4 + 8, 50 + 50 * 16 + 64)
    buyers = {number: size.buyers for number, size in phase(store).others.sizes.items()}
    assert (buyers, weights.cap(buyers)) == ({0: 50, 2: 50, 7: 1}, 8)
    assert phase(store).others.revenue == 350 * Decimal(ticket(sheet).price) / 100


def test_a_refund_counts_once_and_its_cancellation_is_final(store, sheet):
    bought = at_todays_prices(sheet)
    refund = sale(bought, "a", refund="re_1", amount="10")
    assert record(store, sale(bought, "a", items={"pro": 1}), refund, refund)[1:] == ["counted", "duplicate"]
    assert money(store) == (1, 1, "19", "16")
    record(store, sale(bought, "a", refund="dispute"))
    assert money(store) == (0, 0, "0", "0")
    record(store, *(sale(bought, "a", refund=each, cancel_refund=True) for each in ("dispute", "re_1", "re_2")))
    assert record(store, refund, sale(bought, "a", refund="re_2", amount="29")) == ["duplicate"] * 2
    assert money(store) == (1, 1, "29", "26")


def test_a_refund_is_in_its_orders_currency_even_if_it_comes_first(store, sheet):
    bought = at_todays_prices(sheet)
    record(store, sale(bought, "a", refund="re_1", amount="7"), sale(bought, "a", items={"pro-eur": 1}))
    assert money(store)[2] == "21.6"


def test_a_refund_with_no_id_states_all_that_has_been_refunded_so_far(store, sheet):
    bought = at_todays_prices(sheet)
    record(store, sale(bought, "a", items={"pro": 4}))
    record(store, *(sale(bought, "a", refunded=0, amount=amount) for amount in ("10", "40", "20")))
    assert money(store) == (1, 1, "76", "64")
    record(store, sale(bought, "a", refunded=1))
    assert money(store) == (1, 1, "76", "67")


@pytest.mark.parametrize("months", [range(12), range(11, -1, -1)])
def test_twelve_invoices_are_one_buyer_with_the_money_within_value_days(store, sheet, months):
    bought = at_todays_prices(sheet)
    for month in months:
        invoice = sale(bought, f"in_{month}", items={"pro": 1}, paid_at=NOW + 60 + 30 * DAY * month)
        assert record(store, invoice, now=NOW + DAY) == ["counted" if month <= 3 else "past_value_days"]
    assert money(store) == (1, 4, "116", "104")
    days = {day.day - NOW // DAY: day.control.orders for day in store.days(NAME, 1)}
    assert days == {0: 1, 1: 3}, "a payment that is dated ahead stands on the day when it was recorded"
    assert store.notes(NAME) == {}


def test_a_late_first_payment_does_not_move_the_quote_past_its_sheets_replacement(store, sheet):
    bought = at_todays_prices(sheet)
    updates.advance(store, NAME, NOW + 2 * DAY)
    labels = [record(store, sale(bought, str(day)), now=NOW + day * DAY) for day in (14, 92, 93)]
    assert labels == [["counted"], ["counted"], ["past_value_days"]]


def test_a_trial_is_no_buyer_until_it_pays_and_its_visit_counts_once_however_late(store, sheet):
    bought = at_todays_prices(sheet)
    record(store, sale(bought, "trial", items={"basic": 1}, amount="0"))
    assert money(store) == (0, 1, "0", "0")
    list(store.prune(later := sheet.reports_until + DAY))
    assert record(store, sale(bought, "first"), now=later) == ["counted"]
    assert (money(store), reports(store)) == ((1, 2, "9", "9"), 1)


def test_a_dispute_counts_200_days_after_the_last_payment_and_then_only_the_totals_stay(store, sheet):
    bought = at_todays_prices(sheet)
    record(store, sale(bought, "a"), sale(bought, "b", sold=1, paid_at=NOW + 90 * DAY))
    list(store.prune(later := NOW + 290 * DAY))
    assert record(store, sale(bought, "b", refund="dispute"), now=later) == ["counted"]

    updates.advance(store, NAME, later)
    list(store.prune(later := sheet.valid_until + 290 * DAY + ID_GRACE_SECONDS + 1))
    assert [rows(store, table) for table in ("report_ids", "tickets", "orders")] == [[]] * 3
    assert record(store, sale(bought, "renewal"), now=later) == ["past_value_days"]
    assert (money(store), store.notes(NAME)) == ((1, 1, "9", "9"), {})


def test_a_ticket_keeps_the_prices_costs_and_rates_of_its_sheet(store, sheet):
    old = at_todays_prices(sheet)
    items = {
        "basic": ITEMS["basic"],
        "pro": ITEMS["pro"] | {"unit_cost": 5},
        "pro-eur": {"price": 28, "currency": "EUR"},
    }
    start_list(store, items=items, rates={"EUR": 1.1})
    list(store.prune(NOW))
    record(store, sale(old, "a", items={"pro-eur": 1, "pro": 1}))
    assert money(store) == (1, 1, "58.16", "53")
    record(store, sale(at_todays_prices(newest(store)), "b", items={"pro-eur": 1, "pro": 1}))
    assert money(store) == (2, 2, "117.96", "107.8")
    assert len(rows(store, "settings")) == 2


def test_a_mistake_is_named_and_records_nothing(store, sheet):
    cases = [
        ({"items": {"basic": 1, "gold": 1}}, "no item 'gold'; it has 'basic', 'pro', 'pro-eur'"),
        *(({"items": {"pro": each}}, "quantity of 'pro'") for each in (-1, math.nan, math.inf, 1e14)),
        ({"items": dict.fromkeys(map(str, range(1001)), 1)}, "1,001 items"),
        ({"amount": "5", "currency": "CAD"}, "'CAD' had no rate"),
        ({"amount": "5", "currency": "\0", "refund": "r"}, "had no rate"),
        ({"items": {"pro": 1, "pro-eur": 1}, "amount": "5"}, "in USD and EUR"),
        *(
            ({"amount": each}, "the amount is")
            for each in ("-1", "NaN", "Infinity", "1,5", " 1", "1e16", "1e99999", "0.0000000001", "\u0663", "9" * 10**6)
        ),
        ({"amount": "-1", "refund": "r"}, "the amount is '-1'"),
        ({"sold": 1, "paid_at": NOW * 1000}, "in seconds"),
        ({"cancel_refund": True}, "give its id"),
        ({"cancel_refund": False, "refund": "r"}, "set cancel_refund to true"),
        ({"items": {"pro": 1}, "refund": "r"}, "neither sold nor items"),
        ({"refund": "r" * 1001}, "1,001 characters"),
    ]
    outcomes = Intake(store).count([], NOW, [sale(ticket(sheet), "a", **event) for event, _ in cases]).sales
    for outcome, (_, words) in zip(outcomes, cases, strict=True):
        assert outcome.mistake and words in outcome.reason and len(outcome.reason) < 400
    assert [rows(store, table) for table in ("report_ids", "pending", "totals", "tickets", "orders")] == [[]] * 5


def test_with_private_prices_the_policy_is_told_what_each_buyer_paid(store):
    sheet = start_list(store, price_epsilon=3)
    tickets = [ticket(sheet, 100, arm) for arm in range(len(sheet.arms))]
    record(store, *(sale(each, str(number)) for number, each in enumerate(tickets)))
    paid = {(tally.arm, tally.price) for tally in store.load(NAME)[1].tallies if tally.sold}
    assert paid == {(each.report.arm, each.price / 10**sheet.price_decimals) for each in tickets}


def test_a_sources_sales_share_its_commit_and_each_item_gets_its_own_outcomes(store, sheet):
    bought = at_todays_prices(sheet)

    def source(session, items):
        session.run("INSERT INTO facts VALUES ('items', ?)", str(len(items)))
        return [[sale(bought, order) for order in item] for item in items]

    verdict = Intake(store).count([], NOW, [sale(bought, "a")], [(source, "ab"), (source, ""), (source, "c")])
    fates = [[outcome.fate for outcome in each] for each in (verdict.sales, *verdict.sourced)]
    assert fates == [[pb.FATE_COUNTED], [pb.FATE_DUPLICATE, pb.FATE_COUNTED], [], [pb.FATE_COUNTED]]
    assert (store.fact("items"), money(store)[1]) == ("3", 3)
