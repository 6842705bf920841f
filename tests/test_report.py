"""What `status`, `prices` and `report` say of a store that was filled as the daemon fills it."""

import csv
import io
import json
import re
import time
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

from tests.daemon.support import campaign, edit, known_campaign, settings
from tests.daemons import report, run, status, ticket
from tests.store.support import DAY, NAME, newest, sale
from tests.store.test_formats import FORMATS, load_sample
from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.results import suggestions, warnings
from veilprice_aggregator.results.summary import stored_summary
from veilprice_aggregator.settings import load_settings
from veilprice_aggregator.store import open_store

LADDER = {"price": "{ levels = [19, 24, 29, 35], start = 29 }", "control_percent": 10}
FORMULA = '=HYPERLINK("<script>")'
LIST = {
    "price": "{ percent = [-10, 0, 10], rates = { EUR = 1.08 } }",
    "items": f"{{ basic = {{ price = 10 }}, '{FORMULA}' = {{ price = 30, unit_cost = 3, currency = 'EUR' }} }}",
    "control_percent": 50,
}


class Shop:
    def __init__(self, path, store, days_ago):
        self.path, self.store, self.intake, self.now = path, store, Intake(store), time.time() - days_ago * DAY
        self.orders = iter(range(10**9))
        self.reload()

    def reload(self):
        lifecycle.enrol_all(self.store, load_settings(self.path).campaigns, {}, self.now)

    def trade(self, control=(0, 0), others=(0, 0), **event):
        """Each group's visits, and how many of them buy. All pay the starting price."""
        sheet, sales = newest(self.store), []
        for arm, (visits, buyers) in (len(sheet.arms), control), (0, others):
            self.intake.count([report(sheet, arm=arm) for _ in range(visits - buyers)], self.now)
            bought = (replace(ticket(sheet, arm=arm), price=sheet.fallback_price) for _ in range(buyers))
            sales += [sale(each, str(next(self.orders)), **event) for each in bought]
        assert {outcome.label for outcome in self.intake.count([], self.now, sales).sales} <= {"counted"}

    def say(self, command, *options):
        result = run(command, self.path, *options)
        assert result.exit_code == 0, result.output
        return result.stdout

    def report(self, *options):
        return json.loads(self.say("report", "--campaign", NAME, "--json", *options))

    def warnings(self):
        return {each["code"]: each["text"] for each in status(self.path)["warnings"]}

    def believing(self, **estimates):
        summary = stored_summary(self.store, NAME, self.now)
        return replace(summary, round=5, reports=1000, estimates=replace(summary.estimates, **estimates))


@pytest.fixture
def open_shop(tmp_path):
    with open_store(tmp_path / "veilprice.db") as store:
        yield lambda table, days_ago=0: Shop(settings(tmp_path, table), store, days_ago)


def test_every_part_of_a_lists_report_adds_up_to_the_same_exact_money(open_shop):
    shop = open_shop(known_campaign(**LIST), days_ago=1)
    shop.trade((10, 2), (10, 1), items={"basic": 1}, amount="9.99")
    shop.now += DAY
    shop.trade((10, 1), (10, 3), items={FORMULA: 2})
    revenue, profit = 3 * Decimal("9.99") + 4 * Decimal("64.80"), 3 * Decimal("9.99") + 4 * Decimal("58.32")

    assert status(shop.path).items() >= {"revenue": float(revenue), "profit": float(profit), "buyers": 7}.items()
    assert f"7 sales to 7 buyers: revenue {revenue} USD, profit {profit} USD" in shop.say("status")
    found = shop.report()
    assert found["groups"]["control"] == {"visits": 20, "buyers": 3, "orders": 3, "revenue": 84.78, "profit": 78.3}
    assert [len(found[key]) for key in ("days", "levels", "items", "phases")] == [2, 3, 2, 1]
    assert [(level["percent"], level["orders"]) for level in found["levels"]] == [(-10, 0), (0, 7), (10, 0)]
    rows = list(csv.DictReader(io.StringIO(shop.say("report", "--csv"))))
    for section in "group", "day", "level", "item", "phase":
        assert sum(Decimal(row["profit"]) for row in rows if row["section"] == section) == profit
    assert [row["item"] for row in rows if row["item"]] == [f"'{FORMULA}", "basic"]


def test_the_html_report_needs_nothing_else_and_keeps_names_as_text(open_shop):
    shop = open_shop(known_campaign(**LIST))
    shop.trade((100, 30), (100, 90), items={FORMULA: 1})
    page = shop.say("report", "--html")
    assert not re.search(r"<(script|link|img)|\b(href|src)=|url\(|@import", page) and "&lt;script&gt;" in page
    parts = ["Gaining", "Extra profit", "Days left", "not measurements", "Measured gain over time", "Orders by item"]
    assert sorted(parts, key=page.index) == parts


def test_a_list_shows_percentages_and_items_and_never_the_price_that_names_a_level(open_shop):
    shop = open_shop(known_campaign(**LIST))
    shop.trade(others=(2, 1), items={"basic": 1})
    forms = {"status": ["", "--json"], "prices": ["", "--json", "--csv"], "report": ["", "--json", "--csv", "--html"]}
    levels = {float(level) for level in load_settings(shop.path).campaigns[NAME].price.levels}
    for command, options in forms.items():
        for option in options:
            text = re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", shop.say(command, *option.split()))
            assert levels.isdisjoint(map(float, re.findall(r"\d+\.\d+", text)))
    assert re.search(r"Item +-10% +0% +\+10%.*\nbasic +9.00 +10.00 +11.00", shop.say("prices"))
    document = json.loads(shop.say("prices", "--json"))["campaigns"][NAME]
    assert document["prices"][0].items() >= {"price": 10, "percent": 0}.items()
    assert document["levels"][2]["items"][FORMULA] == {"price": 33, "currency": "EUR"}


def test_a_collapse_is_a_loss_and_silences_the_model(open_shop):
    shop = open_shop(known_campaign(**LADDER))
    shop.trade((200, 40), (1800, 1))
    found = shop.report()
    assert (found["verdict"], found["days_left"]) == ("losing", 0) and found["measured_gain_percent"]["high"] < -90
    assert found["extra_profit"]["estimate"] == pytest.approx(29 * (1 - 9 * 40))
    assert "too few" not in shop.say("status") and "about 10,400 USD less revenue" in shop.say("status")
    hopeful = shop.believing(best_flat_price=35.0, gain_percent=(5, 10, 15))
    assert suggestions.model_lines(hopeful)[0].endswith("Trust the measurement.")


def test_an_unbounded_gain_is_valid_json_and_keeps_the_released_key_to_numbers(open_shop):
    shop = open_shop(known_campaign(**LADDER))
    shop.trade((100, 0), (900, 150))
    assert shop.report()["measured_gain_percent"]["high"] is None and "or better" in shop.say("report", "--html")
    assert status(shop.path).items() >= {"verdict": "gaining", "measured_gain_percent": None}.items()


def test_a_large_order_is_exact_in_the_totals_and_capped_in_the_gain(open_shop):
    shop = open_shop(known_campaign(**LADDER, quantity="{ max = 100 }"))
    shop.trade((100, 30), (900, 270))
    shop.trade(control=(1, 1), sold=100)
    found = shop.report()
    assert (found["revenue"], found["capped_buyers"]) == (29 * 400, 1)
    assert found["measured_gain_percent"]["estimate"] == pytest.approx(100 * (0.3 / (32 / 101) - 1))
    assert found["days"][-1]["measured_gain_percent"] == pytest.approx(found["measured_gain_percent"])
    assert "1 unusually large buyer" in shop.say("status")


def test_days_left_follow_the_traffic_and_end_with_a_pause(open_shop):
    shop = open_shop(known_campaign(**LADDER), days_ago=2)
    shop.trade((100, 10), (900, 90))
    slow = stored_summary(shop.store, NAME, shop.now + 4 * DAY).present.days_left
    assert shop.report()["verdict"] == "too early" and slow == pytest.approx(2 * shop.report()["days_left"], abs=2)
    assert slow > 10
    shop.say("pause", NAME)
    assert shop.report()["days_left"] is None


@pytest.mark.parametrize("days_ago", [89, 91])
def test_a_verdict_from_before_the_first_renewals_are_all_in_says_so(open_shop, days_ago):
    shop = open_shop(known_campaign(**LADDER, value_days=90), days_ago)
    shop.trade((100, 2), (900, 200))
    assert "Gaining" in (text := shop.say("report")) and "compares only those that have arrived" in text
    assert ("may change the verdict" in text) == (days_ago < 90)


def test_each_phase_has_its_own_verdict_and_status_covers_them_all(open_shop):
    shop = open_shop(known_campaign(**LADDER), days_ago=1)
    shop.trade((100, 10), (900, 400))
    edit(shop.path, "start = 29", "start = 35")
    shop.now += DAY
    shop.reload()
    shop.trade((1, 1), (9, 1))
    found = shop.report()
    assert [(each["verdict"], each["revenue"]) for each in found["phases"]] == [
        ("gaining", 29 * 410),
        ("too early", 70),
    ]
    assert found["groups"]["others"]["visits"] == 9 and shop.report("--phase", 1)["groups"]["others"]["visits"] == 900
    assert status(shop.path).items() >= {"phase": 2, "buyers": 412, "revenue": 29 * 410 + 70}.items()
    assert "An earlier phase" in shop.say("report", "--phase", 1, "--html")
    assert "no phase 3; it has 1, 2" in run("report", shop.path, "--phase", 3).stderr


def test_the_table_of_phases_shows_what_a_list_cost_in_each(open_shop):
    shop = open_shop(known_campaign(**LIST))
    shop.trade(others=(1, 0))
    edit(shop.path, "price = 10", "price = 15")
    shop.reload()
    assert re.search(r"\n1, from .* 10.00 / 30.00 .*\n2, from .* 15.00 / 30.00", shop.say("report"))


def test_hidden_sales_give_no_money_and_no_verdict(open_shop):
    shop = open_shop(campaign(price="{ percent = [0, 10] }", items="{ basic = { price = 9 } }"))
    shop.intake.count([report(newest(shop.store))], shop.now)
    found = shop.report()
    assert (found["verdict"], found["days_left"], found["revenue"], found["visits"]) == ("too early", None, None, 1)
    assert found["items"] == [{"item": "basic", "units": None, "orders": None, "revenue": None, "profit": None}]
    page = shop.say("report", "--html")
    assert "cannot count money" in page and "Visits by day" in page and "Revenue" not in page


def test_every_form_works_before_the_first_start(tmp_path):
    path = settings(tmp_path, known_campaign(**LIST), campaign("other"))
    for options in [], ["--json"], ["--csv"], ["--html"]:
        assert run("report", path, "--campaign", NAME, *options).exit_code == 0
    assert "choose a campaign with --campaign; there are pro-plan, other" in run("report", path).stderr
    assert run("report", path, "--csv", "--html").exit_code == run("report", path, "--campaign", "x").exit_code == 2


@pytest.mark.parametrize("number", FORMATS)
def test_a_store_of_each_format_is_reported_alike_before_and_after_its_upgrade(tmp_path, number):
    load_sample(f"{number}.sqlite", location := tmp_path / "veilprice.db")
    name, path = "pooled" if number == 1 else "shop", settings(tmp_path)
    for _ in range(2):
        for options in [], ["--csv"], ["--html"]:
            assert run("report", path, "--campaign", name, *options).exit_code == 0
        found = json.loads(run("report", path, "--campaign", name, "--json").stdout)
        assert (found["visits"], found["revenue"]) == ((5, None) if number == 1 else (2, 13.75))
        assert bool(re.search(r"Before the upgrade +1 +13.75", run("report", path, "--campaign", name).stdout)) == (
            number == 2
        )
        with open_store(location):
            pass


def test_a_pause_shows_what_is_quoted_apart_from_what_was_learned_and_which_quotes_stand(open_shop):
    shop = open_shop(known_campaign(**LADDER))
    shop.say("pause", NAME, "--price", 35)
    assert status(shop.path).items() >= {"lowest_price": 35, "highest_learned_price": 29}.items()
    text = shop.say("status")
    assert "New visitors are quoted 35.00 USD. Earlier quotes" in text and "best guess: 29.00" in text
    shop.say("pause", NAME, "--revoke")
    assert "Earlier quotes" not in shop.say("status")


def test_a_campaign_whose_sheet_has_ended_or_that_left_the_file_is_not_said_to_quote(open_shop):
    shop = open_shop(known_campaign(**LADDER), days_ago=8)
    assert "sheet_ended" in shop.warnings()
    edit(shop.path, NAME, "other")
    assert status(shop.path)["state"] == "not served" and "not_served" in shop.warnings()
    lifecycle.set_mode(shop.store, NAME, "retired", None, shop.now)
    assert "is retired. Its last price sheet has ended" in shop.say("status") and shop.warnings() == {}


def test_a_campaign_with_a_mistake_is_warned_of_whether_or_not_it_has_run(open_shop):
    shop = open_shop(known_campaign(**LADDER))
    edit(shop.path, "start = 29", "start = 30")
    shop.path.write_text(shop.path.read_text() + campaign("new", epsilon=-1))
    assert list(shop.warnings()) == ["settings_refused"] and "start (30) must be" in shop.warnings()["settings_refused"]
    [general] = json.loads(shop.say("status", "--json"))["warnings"]
    assert general["code"] == "not_served" and "'new': it cannot start" in general["text"]


def test_sales_that_never_come_or_that_stop_are_warned_of_until_the_next(open_shop):
    shop = open_shop(known_campaign(**LADDER))
    shop.trade((30, 0), (270, 0))
    assert shop.warnings() == {}
    a_week_on = stored_summary(shop.store, NAME, shop.now + 7 * DAY + 1)
    assert "no_sales" in dict(warnings.for_campaign(a_week_on))
    shop.trade((80, 0), (720, 0))
    assert "1,100 visits and no sale" in shop.warnings()["no_sales"] and "no sale" in run("check", shop.path).stderr
    shop.trade((20, 20), (180, 180))
    assert shop.warnings() == {}
    shop.trade((30, 0), (270, 0))
    assert "300 visits since the last sale" in shop.warnings()["no_sales"]


def test_notes_of_events_lapse_and_those_of_conditions_stand(open_shop):
    shop = open_shop(known_campaign(**LADDER))
    shop.store.note("", "origin_refused", "http://localhost:3000", shop.now)
    shop.store.note(NAME, "sales_refused", "long ago", shop.now - 8 * DAY)
    shop.store.note(NAME, "fit_failed", "a singular matrix", shop.now - 8 * DAY)
    assert list(found := shop.warnings()) == ["origin_refused", "fit_failed"]
    assert "http://localhost:3000 was refused. If it is yours, add it" in found["origin_refused"]


@pytest.mark.parametrize(
    ("best", "low", "high", "weak", "advice"),
    [
        (19, 19, 19, False, "the lowest allowed, 19.00, so a lower one may earn more. Add a lower level"),
        (35, 29, 35, False, "the highest allowed, 35.00"),
        ([19, 19, 35, 35], 19, 35, False, "Likewise, the best price for many customers is the highest allowed"),
        (35, 19, 35, True, None),
        (24, 19, 29, False, None),
    ],
)
def test_a_best_price_at_the_ladders_end_gets_advice_to_extend_it(open_shop, best, low, high, weak, advice):
    prices = {key: np.full(4, value, float) for key, value in {"prices": best, "low": low, "high": high}.items()}
    found = dict(warnings.for_campaign(open_shop(known_campaign(**LADDER)).believing(**prices, too_little_signal=weak)))
    assert advice in found["best_at_edge"] if advice else found == {}


def test_a_cell_of_robots_is_named(open_shop):
    found = dict(warnings.for_campaign(open_shop(known_campaign(**LADDER)).believing(robot_cells=(1,))))
    assert "with distance = 0 to 20, device = desktop, never buys" in found["robots"]


@pytest.mark.parametrize(
    ("gain", "words"),
    [((2, 5, 8), "to add roughly 5%"), ((-2, 2, 6), "not yet known to add"), ((-1, 0, 0.5), "add nothing")],
)
def test_the_advice_gives_the_best_flat_price_and_what_personal_prices_add(open_shop, gain, words):
    shop = open_shop(known_campaign(**LADDER))
    believed = shop.believing(best_flat_price=24.0, personal_gain_percent=gain, too_little_signal=False)
    flat, personal = suggestions.model_lines(believed)
    assert "would choose 24.00 USD" in flat and words in personal
