"""Real daemons over a real PostgreSQL primary and its synchronous standby."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.daemon.faults import CAMPAIGNS, NONE, Crowd
from tests.daemon.support import COUNTED, DUPLICATE, Code, healthy, metric
from tests.daemons import report, ticket, until
from tests.store.postgres import Cluster
from tests.store.support import NAME, batch, fresh_ids, publishing, reports, sale, start, start_known
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.settings.server import PostgresUrl
from veilprice_aggregator.store import open_existing, open_store
from veilprice_aggregator.store import postgres as postgres_module

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture
def store(cluster):
    with open_store(PostgresUrl(cluster.new_store())) as store:
        yield store


@pytest.fixture
def background():
    with ThreadPoolExecutor(2) as pool:
        yield pool.submit


def cancel_waiting_commits(cluster):
    for pid in until(cluster.waiting_commits):
        cluster.primary.execute(f"SELECT pg_cancel_backend({pid})")


def test_a_restart_a_lost_standby_and_promotions_lose_and_double_nothing(cluster, serve):
    url = cluster.new_store()
    daemons = [serve(*CAMPAIGNS, store=f'"{url}"') for _ in range(2)]
    with Crowd(*daemons) as crowd:
        crowd.wait_for_progress()
        cluster.primary.restart()
        crowd.wait_for_progress()
        with cluster.standby_away():
            until(cluster.waiting_commits)
            cluster.primary.restart()
            until(cluster.waiting_commits)
        for _ in range(2):
            crowd.wait_for_progress()
            cluster.promote()
        crowd.wait_for_progress()
    assert crowd.failures and crowd.audit(daemons[0]) == NONE
    until(lambda: all(map(healthy, daemons)))


def test_a_lost_standby_shows_in_health_with_no_traffic_and_sigterm_still_ends_the_daemon(cluster, serve):
    url = cluster.new_store()
    idle, stopping = (serve(store=f'"{url}"') for _ in range(2))
    request = pb.SubmitReportsRequest(reports=[report(sheet := stopping.sheet())])
    with cluster.standby_away():
        call = stopping.stub.SubmitReports.future(request, timeout=60)
        until(lambda: metric(stopping, "queue_bytes"))
        stopping.stop()
        assert call.exception().code() == Code.UNAVAILABLE
        until(lambda: not healthy(idle))
        assert metric(idle, "can_commit") == 0 and healthy(idle, "") and idle.sheet() == sheet
    until(lambda: healthy(idle))
    assert idle.fates(request.reports)[0] in (COUNTED, DUPLICATE)
    until(lambda: metric(idle, "stored_reports") == 1)


@pytest.mark.parametrize("kind", ["report", "sale"])
def test_a_repeat_gets_no_fate_until_the_standby_has_the_original(cluster, store, background, kind):
    bought, intake = ticket(start_known(store, now=time.time())), Intake(store)
    sent, sales = ([bought.as_report()], []) if kind == "report" else ([], [sale(bought, "a")])
    with cluster.standby_away():
        first = background(intake.count, sent, time.time(), sales)
        until(cluster.waiting_commits)
        cluster.primary.restart()
        assert isinstance(first.exception(), StoreError)
        assert reports(store) == 1, "the primary shows what the standby lacks"
        retry = background(intake.count, sent, time.time(), sales)
        until(lambda: retry.done() or cluster.waiting_commits())
        assert not retry.done()
    verdict = retry.result()
    assert [each.fate for each in (*verdict.refused.values(), *verdict.sales)] == [DUPLICATE]


def test_a_commit_whose_wait_for_the_standby_is_cancelled_has_failed(cluster, store, background):
    sent = batch(store, start(store), fresh_ids(1))
    with cluster.standby_away():
        commit = background(store.count, [sent])
        cancel_waiting_commits(cluster)
        assert "the synchronous standby did not confirm" in str(commit.exception())


def test_a_sheet_is_not_served_before_the_standby_has_it(cluster, store, stack, background):
    start(store, now=time.time())
    publisher = stack.enter_context(publishing(store))
    with cluster.standby_away():
        pause = background(lifecycle.set_mode, store, NAME, "paused", None, time.time())
        cancel_waiting_commits(cluster)
        assert isinstance(pause.exception(), StoreError) and store.heads()[NAME].sheet_version == 2
        until(cluster.waiting_commits)
        asked = [background(publisher.older, NAME, 2), background(publisher.listed, NAME, 0, 0)]
        until(lambda: len(cluster.waiting_commits()) == 3)
        assert publisher.newest[NAME].version == publisher.older(NAME, 1).version == 1
        assert not any(each.done() for each in asked)
    until(lambda: publisher.newest[NAME].version == 2)
    assert all(each.result() for each in asked)


def test_a_hung_commit_is_given_up_and_leaves_no_backend_waiting(cluster, store, monkeypatch):
    sent = batch(store, start(store), fresh_ids(1))
    with cluster.standby_away(), monkeypatch.context() as patch:
        patch.setattr(postgres_module, "GIVE_UP_SECONDS", 0.5)
        with pytest.raises(StoreError, match=r"no answer in 0\.5 s|did not confirm"):
            store.count([sent])
        until(lambda: not cluster.waiting_commits())


def test_a_frozen_server_is_given_up(cluster, store, monkeypatch):
    with store.database.session("read") as session:
        [(backend,)] = session.rows("SELECT pg_backend_pid()")
    os.kill(backend, signal.SIGSTOP)
    try:
        with monkeypatch.context() as patch, pytest.raises(StoreError, match=r"no answer in 0\.5 s"):
            patch.setattr(postgres_module, "GIVE_UP_SECONDS", 0.5)
            store.count([])
        assert store.count([]) == []
    finally:
        os.kill(backend, signal.SIGCONT)


@pytest.mark.parametrize(
    ("default", "used"), [("off", "on"), ("local", "on"), ("remote_write", "on"), ("remote_apply",) * 2]
)
def test_commits_wait_for_the_standbys_disk_whatever_the_default(cluster, default, used):
    url = PostgresUrl(f"{cluster.new_store()}%20-csynchronous_commit%3D{default}")
    with open_store(url) as store, store.database.session("write") as session:
        assert session.rows("SELECT current_setting('synchronous_commit')") == [(used,)]


def test_turning_synchronous_commit_off_under_an_open_store_loses_nothing_in_a_crash(cluster, store):
    sheet, primary = start(store), cluster.primary
    for change in ("SET synchronous_commit = off", "SET wal_writer_delay = '10s'"):
        primary.execute(f"ALTER SYSTEM {change}")
    primary.execute("SELECT pg_reload_conf()")
    until(lambda: primary.execute("SHOW synchronous_commit") == [("off",)])
    for _ in range(10):
        store.count([batch(store, sheet, fresh_ids(1))])
    primary.execute("ALTER SYSTEM RESET ALL")
    primary.restart()
    assert reports(store) == 10


def test_a_server_that_cannot_keep_commits_safe_gets_a_warning(cluster, postgres, caplog):
    with open_store(PostgresUrl(cluster.new_store())):
        assert not caplog.messages
    postgres.execute("ALTER SYSTEM SET fsync = off")
    postgres.restart()
    with open_store(PostgresUrl(postgres.url().replace("@", f"@127.0.0.1:{cluster.standby.port},"))) as store:
        start(store)
    assert [text.split(",")[0] for text in sorted(caplog.messages)] == [
        "PostgreSQL has no synchronous standby",
        "PostgreSQL's fsync is off",
    ]
    assert (
        store.database.name
        == f"the PostgreSQL store 127.0.0.1:{cluster.standby.port},127.0.0.1:{postgres.port}/postgres"
    )


def test_a_standby_alone_can_be_read_by_commands_but_not_served(cluster):
    url = cluster.primary.new_store()
    with open_store(PostgresUrl(url)) as store:
        start(store)
    standby = PostgresUrl(url.replace(f":{cluster.primary.port}/", f":{cluster.standby.port}/"))
    with pytest.raises(StoreError, match="read-only"):
        open_store(standby)
    with until(lambda: open_existing(standby)) as store:
        until(store.heads)
