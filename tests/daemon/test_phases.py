"""Changing a running campaign: its items, its phases, and settings that it cannot take."""

import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from threading import Event

import pytest

from tests.daemon.support import COUNTED, campaign, edit, known_campaign, settings
from tests.daemons import Daemon, report, run, status, ticket, until
from veilprice.protocol.sales import CONTROL
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator import SettingsError, load_settings
from veilprice_aggregator.campaigns import lifecycle, updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.policies import FitError
from veilprice_aggregator.store import open_store

LADDER = known_campaign(price="{ levels = [24, 29, 35], start = 24 }", control_percent=10, phase=1)
LIST = known_campaign(
    price="{ percent = [-10, 0, 10] }", items="{ basic.price = 10, pro.price = 30 }", control_percent=10, phase=1
)


class Shop:
    """A campaign in a store, with no daemon."""

    def __init__(self, folder, store, table, reports=20):
        self.path, self.store = settings(folder, table), store
        self.change()
        self.visit(reports)

    def change(self, *pairs):
        for old, new in zip(pairs[::2], pairs[1::2], strict=True):
            edit(self.path, old, new)
        lifecycle.enrol(self.store, load_settings(self.path).campaigns["pro-plan"], time.time())
        return self.record.phase, self.record.learning_phase

    def visit(self, count):
        sheet = self.sheet
        Intake(self.store).count([report(sheet) for _ in range(count)], time.time())

    @property
    def record(self):
        return self.store.load("pro-plan")[0]

    @property
    def sheet(self):
        return Sheet.decode(self.store.sheet("pro-plan", self.record.sheet_version))

    @property
    def today(self):
        return {name: item.price for name, item in self.sheet.items_at(self.sheet.fallback_price).items()}


@pytest.fixture
def shop(tmp_path, stack):
    store = stack.enter_context(open_store(tmp_path / "veilprice.db"))
    return lambda table, **options: Shop(tmp_path, store, table, **options)


def test_a_new_start_begins_a_phase_with_its_own_comparison_and_keeps_what_was_learned(shop):
    shop = shop(LADDER)
    edit(shop.path, "start = 24", "start = 35")
    assert "begins phase 2" in run("check", shop.path).stdout
    assert shop.change() == shop.change() == (2, 1)
    shop.visit(3)
    assert [phase.others.visits for phase in shop.store.phases("pro-plan")] == [20, 3]
    assert shop.today == {"pro-plan": 35} and status(shop.path)["reports"] == 23


@pytest.mark.parametrize(
    ("old", "new", "learning_since"),
    [("29, 35]", "29, 35, 39]", 1), ("control_percent = 10", "control_percent = 20", 1), ("bins = 2", "bins = 3", 2)],
)
def test_a_change_of_meaning_waits_for_a_higher_phase(shop, old, new, learning_since):
    shop = shop(LADDER)
    with pytest.raises(SettingsError, match="Set phase = 2"):
        shop.change(old, new)
    assert shop.change("phase = 1", "phase = 2") == (2, learning_since)
    with pytest.raises(SettingsError, match="cannot go back"):
        shop.change("phase = 2", "phase = 1")


def test_the_setting_may_catch_up_with_a_phase_that_began_by_itself(shop):
    shop = shop(LADDER)
    shop.change("start = 24", "start = 29")
    assert shop.change("phase = 1", "phase = 2") == (2, 1)
    assert shop.change("phase = 2", "phase = 7") == (7, 1)


def test_no_phase_changes_the_currency(shop):
    with pytest.raises(SettingsError, match="one currency"):
        shop(LADDER).change("start = 24", 'start = 24, currency = "EUR"', "phase = 1", "phase = 2")


def test_items_come_go_and_change_within_a_phase_and_the_policy_does_not_notice(shop):
    shop = shop(LIST)
    before = shop.sheet
    assert shop.change("basic.price = 10", "team.price = 790", "pro.price = 30", "pro.price = 31") == (1, 1)
    assert shop.today == {"team": 790, "pro": 31}
    assert (shop.sheet.arms, shop.sheet.price_list.levels) == (before.arms, before.price_list.levels)


def test_small_moves_of_a_list_add_up_to_a_new_phase_at_half_a_level(shop):
    shop = shop(LIST)
    first = shop.sheet.fallback_price / 10**shop.sheet.price_decimals
    assert shop.change("= 10,", "= 10.3,", "= 30 ", "= 30.9 ") == (1, 1)
    assert shop.change("= 10.3,", "= 10.5,", "= 30.9 ", "= 31.5 ") == (2, 1)
    assert shop.sheet.fallback_price / 10**shop.sheet.price_decimals == pytest.approx(1.05 * first)
    assert shop.change("= 10.5,", "= 10.6,") == (2, 1)


def test_a_list_with_none_of_its_items_left_learns_afresh(shop):
    assert shop(LIST).change("basic.", "small.", "pro.price", "large.price") == (2, 2)


def test_one_product_can_become_a_list_and_a_list_can_get_more_levels(shop):
    shop = shop(LADDER)
    as_list = "{ percent = [-10, 0, 10] }\nitems = { pro.price = 24 }"
    assert shop.change("{ levels = [24, 29, 35], start = 24 }", as_list, "phase = 1", "phase = 2") == (2, 2)
    assert shop.change("0, 10]", "0, 10, 20]", "phase = 2", "phase = 3") == (3, 2)


def test_a_list_pauses_at_a_percentage_and_check_prints_its_prices(shop):
    shop = shop(LIST)
    assert "give --percent with -10, 0, 10" in run("pause", shop.path, "pro-plan", "--price", 30).stderr
    assert "paused at today's list -10%" in run("pause", shop.path, "pro-plan", "--percent", -10).stdout
    assert shop.today == {"basic": 9, "pro": 27}
    rows = [line.split() for line in run("check", shop.path).stdout.splitlines()]
    assert ["pro", "USD", "27.00", "30.00", "33.00", "0"] in rows


def test_a_pause_at_the_start_follows_a_new_start(shop):
    shop = shop(LADDER)
    run("pause", shop.path, "pro-plan")
    shop.change("start = 24", "start = 29")
    assert shop.sheet.paused and shop.today == {"pro-plan": 29}


def test_retiring_at_the_learned_prices_goes_on_serving_them_with_no_reports(shop):
    shop = shop(known_campaign(price="{ levels = [24, 29, 35], start = 24 }"))
    learned = shop.sheet.best_prices
    assert "at its learned prices" in run("retire", shop.path, "pro-plan", "--learned").stdout
    assert updates.advance(shop.store, "pro-plan", later := time.time() + 30 * 86_400)
    assert (shop.sheet.paused, shop.sheet.best_prices) == (True, learned) and shop.sheet.valid_until > later
    with pytest.raises(SettingsError, match="retired"):
        shop.change("epsilon = 1.0", "epsilon = 2.0")
    assert "retired at 35.00 USD" in run("retire", shop.path, "pro-plan", "--price", 35).stdout
    assert "final" in run("retire", shop.path, "pro-plan", "--learned").stderr


def test_learned_percentages_follow_a_later_rise_of_the_whole_list(shop):
    shop = shop(LIST)
    run("retire", shop.path, "pro-plan", "--learned")
    learned = shop.sheet.best_prices
    assert shop.change("= 10,", "= 12,", "= 30 ", "= 36 ") == (1, 1)
    assert (shop.today, shop.sheet.best_prices) == ({"basic": 12, "pro": 36}, learned)


def test_a_failed_fit_keeps_its_reports_and_shows_until_one_succeeds(shop, monkeypatch):
    shop = shop(LADDER, reports=500)

    def fail(*_):
        raise FloatingPointError("overflow")

    with monkeypatch.context() as patch, pytest.raises(FitError):
        patch.setattr("numpy.linalg.solve", fail)
        patch.setattr("numpy.linalg.cholesky", fail)
        updates.advance(shop.store, "pro-plan", time.time())
    assert shop.record.observed == 500
    assert "fit_failed" in [warning["code"] for warning in status(shop.path)["warnings"]]
    shop.visit(shop.record.wanted)
    updates.advance(shop.store, "pro-plan", time.time())
    assert "fit_failed" not in shop.store.notes("pro-plan")


@pytest.mark.slow
def test_a_stop_loss_pauses_at_the_start_and_only_a_new_phase_resumes(serve):
    daemon = serve(LADDER.replace("control_percent = 10", "control_percent = 50\nstop_loss_percent = 5"))
    sheet = daemon.sheet()
    daemon.submit([report(sheet, arm=arm) for arm in (0, sheet.arm_number(CONTROL)) for _ in range(1000)])
    for order in range(100):
        daemon.record(ticket(sheet, arm=sheet.arm_number(CONTROL)), str(order))
    until(lambda: daemon.sheet().paused)
    assert set(daemon.sheet().best_prices) == {2400}
    until(lambda: "stop_loss" in [warning["code"] for warning in status(daemon.path)["warnings"]])
    assert "would pause again" in run("resume", daemon.path, "pro-plan").stderr
    edit(daemon.path, "phase = 1", "phase = 2")
    daemon.reload()
    assert "stop_loss" not in [warning["code"] for warning in status(daemon.path)["warnings"]]
    assert daemon.sheet().paused and run("resume", daemon.path, "pro-plan").exit_code == 0


@pytest.mark.slow
def test_a_mistake_in_one_campaign_stops_no_other_at_a_reload_or_a_start(serve):
    daemon = serve(campaign(), campaign("typo", window_seconds=60), campaign("dropped"))
    first, page = daemon.sheet(), daemon.status_page
    daemon.submit([report(first)])
    tables = campaign(epsilon=2.0), campaign("typo", window_secs=60), campaign("added"), campaign("new", policy=1)
    server = daemon.path.read_text().partition("[campaigns")[0]
    daemon.path.write_text(server + "".join(tables))
    error = daemon.reload()["error"]
    assert all(cause in error for cause in ("epsilon was 1.0", "typo.window_secs", "new.policy"))
    for _ in "reloaded", "restarted":
        assert daemon.sheet() == first and daemon.sheet("typo").window_seconds == 60
        assert daemon.fates([report(daemon.sheet(name)) for name in ("pro-plan", "typo", "added")]) == [COUNTED] * 3
        for name, code in ("pro-plan", "settings_refused"), ("typo", "settings_refused"), ("dropped", "not_served"):
            assert code in [warning["code"] for warning in status(daemon.path, name)["warnings"]]
        daemon.restart()
    assert until(lambda: daemon.events("serving")[2:])[0]["status_page"] == page
    assert run("pause", daemon.path, "typo").exit_code == 0

    daemon.path.write_text(server + campaign() + campaign("dropped"))
    assert daemon.reload()["campaigns"] == 2
    for name in "pro-plan", "dropped":
        assert not {"settings_refused", "not_served"} & {each["code"] for each in status(daemon.path, name)["warnings"]}


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [1, 2], ids=["SQLite", "PostgreSQL"])
def test_phases_change_while_traffic_flows_and_each_sale_counts_in_its_own(request, stack, tmp_path, replicas):
    server = {"store": f'"{request.getfixturevalue("postgres").new_store()}"'} if replicas > 1 else {}
    daemons = []
    for number in range(replicas):
        (tmp_path / str(number)).mkdir()
        daemons.append(stack.enter_context(Daemon(settings(tmp_path / str(number), LADDER, **server))))
    stop, held, sold = Event(), [], []

    def shop_at(daemon):
        while not stop.is_set():
            sheet = daemon.sheet()
            held.append((sheet.epsilon, sheet.fallback_price, ticket(sheet)))
            sale = held.pop(0) if len(held) > 20 else None  # So that tickets outlive their phase.
            if sale:
                assert daemon.record(sale[2], sale[2].report.id.hex()).fate == pb.FATE_COUNTED
                sold.append(sale)

    with ThreadPoolExecutor() as pool:
        flowing = [pool.submit(shop_at, daemon) for daemon in daemons]
        try:
            for edits in (
                [("start = 24", "start = 29")],
                [("epsilon = 1.0", "epsilon = 2.0"), ("phase = 1", "phase = 3")],
            ):
                count = len(sold)
                until(lambda count=count: len(sold) > count + 40 or any(each.done() for each in flowing))
                for daemon in daemons:
                    for pair in edits:
                        edit(daemon.path, *pair)
                assert {each["message"] for each in pool.map(Daemon.reload, daemons)} == {"reloaded"}
            until(lambda: sold[-1][0] == 2 or any(each.done() for each in flowing))
        finally:
            stop.set()
        for each in flowing:
            each.result()

    with open_store(load_settings(daemons[0].path).server.store_location()) as store:
        found = [(phase.number, phase.others.revenue) for phase in store.phases("pro-plan")]
    assert found == [
        (number, sum(Decimal(sale[2].price) / 100 for sale in sold if sale[:2] == terms))
        for number, terms in enumerate([(1, 2400), (1, 2900), (2, 2900)], 1)
    ]


def test_a_report_on_a_phase_with_no_data_gives_no_advice_from_the_last(shop):
    shop = shop(LADDER, reports=2000)
    updates.advance(shop.store, "pro-plan", time.time())
    shop.change("start = 24", "start = 29")
    text = run("report", shop.path).stdout
    assert "not measurements:\n  " in text and "the model would choose" not in text and "allowed" not in text
