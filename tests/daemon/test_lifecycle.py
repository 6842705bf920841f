"""Mending settings, revoking quotes, and campaigns that the released daemon started."""

import json
import subprocess
import sys
import time
from decimal import Decimal

import pytest

from tests import released
from tests.daemon.support import campaign, edit, settings
from tests.daemons import report, run, status
from veilprice.protocol.price_list import to_decimal
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator import SettingsError, load_settings
from veilprice_aggregator.campaigns import lifecycle, updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.store import open_store

RELEASED_START = """
import sys, time
from decimal import Decimal
from veilprice_aggregator import load_settings
from veilprice_aggregator.daemon import campaigns
from veilprice_aggregator.store import open_store

settings = load_settings(sys.argv[1])
with open_store(settings.server.store_location()) as store:
    for campaign in settings.campaigns.values():
        campaigns.enrol(store, campaign, time.time())
    campaigns.set_mode(store, "dollars", "paused", Decimal(30), time.time())
    campaigns.set_mode(store, "yen", "paused", Decimal("3686.62"), time.time())
"""


@pytest.fixture
def store(tmp_path, stack):
    return stack.enter_context(open_store(tmp_path / "veilprice.db"))


def enrol(store, path, now=None):
    for each in load_settings(path).campaigns.values():
        lifecycle.enrol(store, each, now or time.time())


def newest(store, name="pro-plan"):
    return Sheet.decode(store.sheet(name, store.heads()[name].sheet_version))


def shown(sheet):
    return {str(to_decimal(units, sheet.price_decimals)) for units in sheet.distinct_prices}


def fates(intake, *reports):
    refused = intake.count(reports, time.time()).refused
    return [refused[place].fate if place in refused else pb.FATE_COUNTED for place in range(len(reports))]


@pytest.mark.parametrize(
    ("old", "new"),
    [("max = 50", "max = 50, step = 5"), ("min = 5, max = 50", "levels = [5, 20, 45]"), ("bins = 2", "bins = 3")],
)
def test_a_typo_can_be_mended_until_the_first_report(tmp_path, store, old, new):
    enrol(store, path := settings(tmp_path))
    before, intake = newest(store), Intake(store)
    assert fates(intake, report(before, arm=7)) == [pb.FATE_INVALID]
    edit(path, old, new)
    assert run("check", path).exit_code == 0
    enrol(store, path)
    after = newest(store)
    assert after.version == 2 and after.arms != before.arms
    assert fates(intake, report(before), report(after)) == [pb.FATE_EXPIRED, pb.FATE_COUNTED]

    edit(path, new, old)
    with pytest.raises(SettingsError, match="has changed since it started"):
        enrol(store, path)


@pytest.mark.parametrize(("price", "kept"), [("20", "20.00"), ("19.99", "25.00")])
def test_a_mended_campaign_stays_paused_at_an_allowed_price(tmp_path, store, price, kept):
    enrol(store, path := settings(tmp_path))
    run("pause", path, "pro-plan", "--price", price)
    edit(path, "max = 50", "max = 45, step = 5")
    enrol(store, path)
    assert newest(store).paused and shown(newest(store)) == {kept}


@pytest.mark.parametrize("policy", ["lppq", "pooled"])
def test_the_unit_cost_can_change_at_any_time_and_no_report_is_lost(tmp_path, store, policy):
    enrol(store, path := settings(tmp_path, campaign(policy=f'"{policy}"')))
    before, intake = newest(store), Intake(store)
    fates(intake, *(report(before) for _ in range(20)))
    edit(path, "max = 50", "max = 50, unit_cost = 4")
    enrol(store, path)
    assert newest(store).arms != before.arms
    assert fates(intake, report(before), report(newest(store))) == [pb.FATE_COUNTED] * 2
    assert updates.advance(store, "pro-plan", time.time())
    assert status(path)["reports"] == 22


def test_a_revocation_outlasts_a_resume_and_a_renewal(tmp_path, store):
    enrol(store, path := settings(tmp_path))
    assert "still stand" in run("pause", path, "pro-plan", "--price", "30").stdout
    assert newest(store).revoked_before == 0
    assert "revoked" in run("pause", path, "pro-plan", "--revoke").stdout
    assert (newest(store).revoked_before, shown(newest(store))) == (3, {"30.00"})
    run("resume", path, "pro-plan")
    enrol(store, path, time.time() + 3 * 86_400)
    assert (newest(store).version, newest(store).revoked_before) == (5, 3)
    run("retire", path, "pro-plan")
    run("retire", path, "pro-plan", "--revoke")
    assert newest(store).revoked_before == newest(store).version == 7


def test_a_sheet_made_under_a_clock_a_year_ahead_is_replaced_at_the_next_start(tmp_path, store):
    enrol(store, path := settings(tmp_path), time.time() + 365 * 86_400)
    enrol(store, path)
    assert newest(store).issued_at <= time.time()


def test_a_safe_price_must_be_on_the_ladder(tmp_path, store):
    enrol(store, path := settings(tmp_path, campaign(price="{ levels = [19, 24.5, 35] }")))
    assert "must be one of the levels: 19, 24.5, 35" in run("pause", path, "pro-plan", "--price", "30").stderr
    assert "paused at 24.50 USD" in run("pause", path, "pro-plan", "--price", "24.5").stdout


@pytest.mark.slow
def test_campaigns_of_the_released_daemon_keep_their_step_and_safe_price(tmp_path):
    yen = '{ min = 1000, max = 6000, currency = "JPY" }'
    tables = [campaign("dollars", price="{ min = 5, max = 50, step = 5 }"), campaign("yen", price=yen)]
    path = settings(tmp_path, *tables, campaign("dinars", price='{ min = 1, max = 2.01, currency = "KWD" }'))
    subprocess.run([sys.executable, "-c", RELEASED_START, path], env=released.environment(), check=True)
    assert "JPY has 0" in run("check", path).stderr
    assert (status(path, "dollars")["lowest_price"], status(path, "yen")["lowest_price"]) == (30, 3686.62)

    path.write_text(path.read_text() + campaign("new yen", price=yen))
    with open_store(tmp_path / "veilprice.db") as store:
        dinars = shown(newest(store, "dinars"))
        enrol(store, path, time.time() + 3 * 86_400)
        assert (shown(newest(store, "dollars")), shown(newest(store, "yen"))) == ({"30.00"}, {"3686.62"})
        assert shown(newest(store, "dinars")) == {price + "0" for price in dinars}
        assert newest(store, "new yen").price_decimals == 0
        assert lifecycle.set_mode(store, "yen", "paused", Decimal("1000.01"), time.time()).safe_price == 100_001
    assert json.loads(run("prices", path, "--json").stdout)["campaigns"]["dollars"]["prices"][0]["price"] == 30
