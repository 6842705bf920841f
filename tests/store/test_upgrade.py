"""Stores and backups that the last release itself writes."""

import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest

from tests import released
from tests.daemon.support import COUNTED, DUPLICATE, Code, campaign, known_campaign, refusal, settings
from tests.daemons import SALES_TOKEN, Daemon, bearer, report, run, status, ticket, until
from tests.store.support import NAME, rows, sale
from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.store import open_existing

pytestmark = pytest.mark.slow


def run_released(*arguments):
    command = [sys.executable, "-m", "veilprice_aggregator", *map(str, arguments)]
    return subprocess.run(command, env=released.environment(), capture_output=True, text=True, timeout=120)


@pytest.fixture
def settings_for(tmp_path_factory):
    def make(location):
        store = f"'{location if isinstance(location, Path) else location.text}'"
        return settings(
            tmp_path_factory.mktemp("daemon"), campaign(), campaign("pooled", policy='"pooled"'), store=store
        )

    return make


def test_a_report_retried_across_the_upgrade_counts_once(kind, location, new_location, settings_for, tmp_path):
    if kind == "postgresql":
        pytest.importorskip("psycopg_pool", reason="the last release needs psycopg_pool")
    path = settings_for(location)
    with ExitStack() as stack:
        old = stack.enter_context(Daemon(path, released.environment()))
        sheets = [old.sheet(), old.sheet("pooled")]
        sent = [report(sheet, 100, arm=n % len(sheet.arms)) for sheet in sheets for n in range(300)]
        assert old.fates(sent) == [COUNTED] * 600
        assert run_released("backup", path, tmp_path / "backup").returncode == 0

        # This release's commands leave the store to the daemon that is running on it.
        assert run("pause", path, NAME, "--price", "30").exit_code == 0
        paused = until(lambda: (sheet := old.sheet()).paused and sheet)
        assert "upgrade it first" in run("pause", path, NAME, "--revoke").stderr
        assert status(path)["reports"] == 300

        if kind == "sqlite":
            old.kill()
        new = stack.enter_context(Daemon(settings_for(location)))
        fresh = report(sheets[0])
        if kind == "postgresql":
            assert refusal(old.submit, [fresh]).code() == Code.UNAVAILABLE, "a replica left behind counts nothing"
        assert new.fates([*sent, fresh]) == [DUPLICATE] * 600 + [COUNTED]
        assert (new.sheet(), new.sheet("pooled", version=1)) == (paused, sheets[1])
    assert (status(path)["reports"], status(path, "pooled")["reports"]) == (301, 300)

    restored = new_location(kind)
    assert "2 campaigns with 600 reports" in run("restore", settings_for(restored), tmp_path / "backup").stdout
    with open_existing(restored) as store:
        assert {row[1] for row in rows(store, "report_ids")} == {each.id for each in sent}


def test_the_last_releases_sales_keep_their_totals_and_can_be_refunded(location, new_location, tmp_path_factory):
    def settings_at(location):
        shop = known_campaign(control_percent=10, price="{ min = 5, max = 50, start = 27.49, unit_cost = 2 }")
        store = f"'{location if isinstance(location, Path) else location.text}'"
        return settings(tmp_path_factory.mktemp("daemon"), shop, store=store)

    def money(location):
        with open_existing(location) as store:
            [phase] = store.phases(NAME)
        groups = phase.control, phase.others
        return [(each.visits, each.buyers, each.orders, str(each.revenue), str(each.profit)) for each in groups]

    def send(daemon, *requests):
        return [daemon.stub.RecordSale(each, 60, bearer(SALES_TOKEN)).receipt.fate for each in requests]

    path, backup = settings_at(location), tmp_path_factory.mktemp("backup") / "backup"
    with ExitStack() as stack:
        old = stack.enter_context(Daemon(path, released.environment(released.COMMITS[1])))
        sheet = old.sheet()
        a, b, c = (ticket(sheet, 0, sheet.arm_number(CONTROL)) for _ in range(3))
        d = replace(ticket(sheet), price=sheet.fallback_price)
        sent = [sale(a, "a"), sale(b, "b", sold=2), sale(c, "c", refunded_all=True), sale(d, "d")]
        assert send(old, *sent) == [COUNTED] * 4
        assert run("backup", path, backup).exit_code == 0
        before = money(location)
        assert before == [(3, 2, 2, "54.98", "50.98"), (1, 1, 1, "27.49", "25.49")]
        assert run("pause", path, NAME, "--revoke").exit_code == 0
        assert until(lambda: old.sheet().revoked_before) and status(path)["sales"] == 3

        if isinstance(location, Path):
            old.kill()
        new = stack.enter_context(Daemon(settings_at(location)))
        if not isinstance(location, Path):
            for call, request in (lambda each: send(old, each), sale(a, "e")), (old.submit, [report(sheet)]):
                assert refusal(call, request).code() == Code.UNAVAILABLE, "a replica left behind counts nothing"
        assert (send(new, *sent), money(location)) == ([DUPLICATE] * 4, before)
        refunds = [sale(a, "a", refund="re_1", amount="7.49"), sale(b, "b", refunded=0.5), sale(d, "d", refunded=1)]
        assert send(new, *refunds, sale(c, "c")) == [COUNTED] * 4
    # The release clipped the two units of order b to one. Its next event has counted it in full.
    assert money(location) == [(3, 2, 2, "61.235", "56.235"), (1, 0, 0, "0", "0")]

    assert run("restore", settings_at(restored := new_location("sqlite")), backup).exit_code == 0
    assert money(restored) == before
