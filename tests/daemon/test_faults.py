import sqlite3
import sys
from contextlib import closing

import pytest

from tests.daemon.faults import CAMPAIGNS, NONE, Crowd, Relay, full_disk, stalled_store
from tests.daemon.support import COUNTED, DUPLICATE, Code, edit, healthy, metric, refusal, visit
from tests.daemons import Daemon, report, run, status, until
from veilprice import FlushTimeoutError
from veilprice.v1 import aggregator_pb2 as pb

pytestmark = pytest.mark.slow


def test_the_sdk_talks_over_tls_through_a_kill_and_a_restart(tmp_path, stack, connect):
    assert run("init", tmp_path).exit_code == 0
    edit(path := tmp_path / "veilprice.toml", ":50051", ":0")
    daemon = stack.enter_context(Daemon(path))
    pins = {"root_certificates": tmp_path / "tls.crt", "public_key": tmp_path / "signing.pub"}
    client = connect(daemon, state_dir=tmp_path / "state", **pins)
    visit(client, range(30))
    client.flush(60)

    daemon.kill()
    assert status(path)["reports"] == 30
    assert all(quote.record_purchase() and 5 <= quote.price <= 50 for quote in visit(client, range(30, 50)))
    daemon.start()
    client.flush(60)
    assert (status(path)["reports"], client.stats().sent, client.stats().dropped) == (50, 50, {})


def test_kill_9_during_commits_loses_and_doubles_nothing(serve):
    daemon = serve(*CAMPAIGNS)
    with Crowd(daemon) as crowd:
        for _ in range(3):
            crowd.wait_for_progress(300)
            daemon.restart()
    assert crowd.audit(daemon) == NONE

    with closing(sqlite3.connect(daemon.path.with_name("veilprice.db"))) as connection, connection:
        connection.execute("DELETE FROM report_ids WHERE id = ?", crowd.acknowledged[:1])
        connection.execute("UPDATE campaigns SET observed = observed + 2")
        connection.execute("DELETE FROM orders WHERE hash = (SELECT min(hash) FROM orders)")
        connection.execute("UPDATE totals SET sums = replace(sums, 'profit', 'other') WHERE kind = 'item'")
    damage = {"lost": 1, "doubled": 2, "wrong orders": 1, "wrong sales totals": 1}
    assert crowd.audit(daemon) == NONE | damage, "the audit must notice real damage"


def test_sigterm_commits_and_answers_the_calls_in_hand_and_takes_no_more(serve):
    daemon = serve()
    sheet = daemon.sheet()
    with stalled_store(daemon):
        requests = [pb.SubmitReportsRequest(reports=[report(sheet)]) for _ in range(5)]
        calls = [daemon.stub.SubmitReports.future(request, timeout=60) for request in requests]
        until(lambda: metric(daemon, "queue_bytes") == sum(request.ByteSize() for request in requests))
        daemon.process.terminate()
        until(lambda: not healthy(daemon))
        assert refusal(daemon.submit, [report(sheet)]).code() == Code.UNAVAILABLE
        assert not any(call.done() for call in calls), "no receipt may come before its commit"
    assert [call.result().receipts[0].fate for call in calls] == [COUNTED] * 5
    assert daemon.process.wait(60) == 0
    assert status(daemon.path)["reports"] == 5


def test_after_a_lost_reply_and_a_restart_the_sdk_sends_the_same_bytes_and_they_count_once(serve, stack, connect):
    daemon = serve()
    relay = stack.enter_context(Relay(daemon))
    relay.to_lose = 10**6
    visit(client := connect(relay), range(20))
    while not relay.batches:
        with pytest.raises(FlushTimeoutError):
            client.flush(1)
    daemon.restart()
    relay.to_lose = 0
    client.flush(60)
    assert len(relay.batches) > 1 and len(set(relay.batches)) == 1
    assert (status(daemon.path)["reports"], client.stats().sent) == (20, 20)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit another process's files")
def test_a_full_disk_refuses_reports_and_serves_sheets_until_there_is_room(serve):
    daemon = serve()
    sheet = daemon.sheet()
    before, during = report(sheet), report(sheet)
    daemon.submit([before])
    with full_disk(daemon):
        error = refusal(daemon.submit, [during])
        assert error.code() == Code.UNAVAILABLE and "retry-after-ms" in dict(error.trailing_metadata())
        assert daemon.sheet() == sheet
        assert metric(daemon, "failures_total", task="commit") >= 1
        until(lambda: not healthy(daemon))
    until(lambda: healthy(daemon))
    assert daemon.fates([before, during]) == [DUPLICATE, COUNTED]
    assert status(daemon.path)["reports"] == 2
    assert "veilprice.db" in daemon.events("commit failed")[0]["error"]


def test_a_postgresql_crash_loses_nothing_and_needs_no_restart_of_the_daemon(serve, postgres):
    daemon = serve(*CAMPAIGNS, store=f'"{postgres.url()}"')
    sheet = daemon.sheet()
    with Crowd(daemon) as crowd:
        crowd.wait_for_progress(300)
        postgres.crash()
        until(lambda: not healthy(daemon))
        assert healthy(daemon, "") and daemon.sheet() == sheet
        postgres.start()
        until(lambda: healthy(daemon))
        crowd.wait_for_progress()
    assert crowd.failures and crowd.audit(daemon) == NONE
    assert postgres.password not in daemon.log()


def test_replicas_share_reports_sheets_and_keys_and_losing_one_loses_nothing(serve, postgres):
    first, second = (serve(*CAMPAIGNS, store=f'"{postgres.url()}"') for _ in range(2))
    assert first.fetch() == second.fetch()
    with Crowd(first, second) as crowd:
        crowd.wait_for_progress(300)
        assert run("pause", first.path, "pro-plan").exit_code == 0
        until(lambda: first.sheet().paused and second.sheet().paused)
        assert first.fetch() == second.fetch()
        first.kill()
        crowd.wait_for_progress(300)
    assert crowd.audit(second) == NONE
    assert second.fates([report(second.sheet(version=1), id=crowd.acknowledged[0])]) == [DUPLICATE]


def test_clients_that_hold_a_newer_sheet_recover_after_a_restore_into_postgresql(serve, postgres, connect, tmp_path):
    daemon = serve()
    visit(client := connect(daemon), range(10))
    client.flush(60)
    assert run("backup", daemon.path, tmp_path / "backup").exit_code == 0
    for command in ("pause", "resume"):
        run(command, daemon.path, "pro-plan")
    until(lambda: client.flush(60) or client.stats().sheet_version == 3)
    visit(client, range(10, 14))

    daemon.kill()
    edit(daemon.path, "[server]", f'[server]\nstore = "{postgres.url()}"')
    assert "1 campaign with 10 reports" in run("restore", daemon.path, tmp_path / "backup").stdout
    daemon.start()
    until(lambda: client.flush(60) or client.stats().sheet_version > 3)
    assert refusal(daemon.fetch, version=3).code() == Code.NOT_FOUND
    visit(client, range(14, 20))
    client.flush(60)
    assert (status(daemon.path)["reports"], client.stats().dropped) == (16, {"expired": 4})
