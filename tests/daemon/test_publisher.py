"""The publisher and the intake in this process, where a test can decide how long to wait and what to damage."""

import time

import pytest

from tests.daemons import report, ticket, until
from tests.store.support import NAME, batch, fresh_ids, newest, publishing, sale, start, start_known
from veilprice.protocol import signing
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.daemon import publisher as publisher_module
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.daemon.metrics import Metrics
from veilprice_aggregator.store import open_store


@pytest.fixture
def store(stack, tmp_path):
    return stack.enter_context(open_store(tmp_path / "veilprice.db"))


def rising(sheet):
    return [report(sheet, 100 * arm, arm=arm) for arm in range(5)]


def test_a_fetch_after_a_commit_gets_the_sheet_that_those_reports_bring(stack, store, monkeypatch):
    monkeypatch.setattr(publisher_module, "MAX_WAIT_SECONDS", 60)
    sheet = start(store, now=time.time(), lppq={"kappa1": 0, "kappa2": 5})
    publisher = stack.enter_context(publishing(store))
    Intake(store).count(rising(sheet), time.time())
    publisher.reports_arrived()
    publisher.catch_up()
    assert publisher.newest["pro-plan"].version == 2


def test_one_campaigns_damaged_state_loses_no_report_and_stops_no_other(stack, store):
    sheets = [start(store, name, time.time(), lppq={"kappa1": 0, "kappa2": 5}) for name in ("damaged", "sound")]
    Intake(store).count(rising(sheets[0]), time.time())
    with store.database.session("write") as session:
        session.run("UPDATE campaigns SET state = ? WHERE name = 'damaged'", b"nonsense")
    publisher = stack.enter_context(publishing(store, metrics := Metrics()))

    verdict = Intake(store).count([report(sheets[0]), *rising(sheets[1])], time.time())
    assert verdict.refused == {}
    until(lambda: publisher.newest["sound"].version == 2)
    assert metrics.registry.get_sample_value("veilprice_failures_total", {"task": "update"}) >= 1
    assert (store.heads()["damaged"].pending, publisher.newest["damaged"].version) == (6, 1)


def test_a_busy_sheet_is_renewed_with_the_same_prices(stack, store, monkeypatch):
    monkeypatch.setattr(publisher_module, "BUSY_REPORTS", 100)
    monkeypatch.setattr(publisher_module, "MAX_WAIT_SECONDS", 60)
    sheet = start(store, now=time.time())
    publisher, versions = stack.enter_context(publishing(store)), []
    for count in (0, 99, 1, 0, 99):
        Intake(store).count([report(sheet) for _ in range(count)], time.time())
        publisher.reports_arrived()
        publisher.catch_up()
        versions.append(publisher.newest[NAME].version)
    assert versions == [1, 1, 2, 2, 2] and newest(store).arms == sheet.arms


def test_a_late_sale_is_observed_with_no_new_report(stack, store, monkeypatch):
    monkeypatch.setattr(publisher_module, "OBSERVE_SECONDS", 0)
    bought = ticket(start_known(store, now=time.time()))
    Intake(store).count([bought.as_report()], time.time())
    updates.advance(store, NAME, time.time())
    before = store.load(NAME)[0].state
    Intake(store).count([], time.time(), [sale(bought, "a")])
    assert store.heads()[NAME][-3:] == (0, 1, 1)
    stack.enter_context(publishing(store))
    until(lambda: not store.heads()[NAME].pending_rows)
    assert store.load(NAME)[0].state != before


def test_quiet_campaigns_take_turns_but_many_rows_are_observed_at_once(stack, store, monkeypatch):
    monkeypatch.setattr(publisher_module, "OBSERVE_SECONDS", 0)
    monkeypatch.setattr(publisher_module, "QUIET_SECONDS", 3600)
    for name, commits in {"a": 1, "b": 1, "busy": publisher_module.OBSERVE_ROWS}.items():
        sheet = start(store, name, time.time(), lppq={"kappa1": 1e9, "kappa2": 1000})
        store.count([batch(store, sheet, fresh_ids(1)) for _ in range(commits)])
    stack.enter_context(publishing(store))
    until(lambda: [head.pending for head in store.heads().values()] == [0, 1, 0])


@pytest.mark.slow
def test_campaigns_that_want_an_update_after_each_report_take_turns_and_none_is_left_out(store, monkeypatch):
    monkeypatch.setattr(publisher_module, "TURNS_PER_ROUND", 2)
    sheets = [start(store, name, time.time(), lppq={"kappa1": 1e9, "kappa2": 1}) for name in "abcde"]
    Intake(store).count([each for sheet in sheets for each in rising(sheet)], time.time())
    rounds, advance = [], publisher_module.Publisher._advance

    def advance_and_report_again(publisher, due, stop):
        rounds.append("".join(head.name for head in due))
        advance(publisher, due, stop)
        Intake(store).count([report(newest(store, head.name)) for head in due], time.time())

    monkeypatch.setattr(publisher_module.Publisher, "_advance", advance_and_report_again)
    with publishing(store):
        until(lambda: len(rounds) >= 3)
    assert rounds[:3] == ["ab", "cd", "ea"]


@pytest.mark.slow
def test_sheets_are_listed_newest_first_in_pages_without_those_whose_quotes_have_ended(stack, store, monkeypatch):
    start(store, now=time.time() - 8 * 86_400)
    for version in range(1, 40):
        updates.advance(store, NAME, time.time(), outgrown=version)
    publisher = stack.enter_context(publishing(store))

    def listed(after, before):
        page = pb.ListPriceSheetsResponse.FromString(publisher.listed(NAME, after, before))
        return [signing.verify(each).version for each in page.sheets], page.more

    assert listed(0, 0) == listed(0, 2**64 - 1) == (list(range(40, 1, -1)), False)
    assert (listed(3, 6), listed(40, 0), listed(2**64 - 1, 0)) == (([5, 4], False), ([], False), ([], False))
    assert [publisher.nothing_new(NAME, *each) for each in ((40, 0), (39, 0), (40, 42))] == [True, False, False]
    monkeypatch.setattr(publisher_module, "PAGE_BYTES", 1)
    assert (listed(0, 0), listed(0, 3)) == (([40], True), ([2], False))
