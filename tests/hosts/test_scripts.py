"""Scripts that just end, pools, signals, freezes, sleep, and other programs in the state folder."""

import gc
import signal
import sqlite3
import sys
import time
from contextlib import closing

import pytest

from tests.daemons import until
from tests.sdk.support import NEAR, connect, run_app, start_app, visit
from veilprice import _clock
from veilprice._state import database
from veilprice._state.folder import Folder, file_name


@pytest.mark.slow
def test_a_script_that_just_ends_sends_what_is_due_learns_of_a_pause_and_ends_no_visit(wire, folder):
    def script(customer):
        return run_app(wire, folder, f"client = connect(); print(client.quote(NEAR, customer={customer!r}).price)")

    with wire.client(state_dir=folder) as client:
        wire.clock.jump(-900)
        visit(client, ["ended"])
    wire.clock.jump(900)
    script("open")
    assert len(wire.reports) == 1
    wire.publish(30, paused=True)
    script("open")
    wire.online = False
    assert (script("new"), len(wire.reports)) == ("30.00\n", 1)


@pytest.mark.slow
def test_with_known_sales_a_script_that_just_ends_has_reported(wire):
    wire.publish(10, sales="known")
    run_app(wire, None, "connect().quote(NEAR, customer='a')")
    until(lambda: wire.reports)


@pytest.mark.slow
def test_a_daemon_that_hangs_does_not_hold_up_the_exit(wire):
    timed_out = []

    def hang(call):
        deadline = time.monotonic() + call.context.time_remaining()
        until(lambda: not call.context.is_active())
        timed_out.append(time.monotonic() > deadline - 0.5)

    wire.before = hang
    with start_app(wire, None, "client = connect(); input()") as app:
        until(lambda: wire.calls)
        app.communicate("\n", timeout=60)
    assert (app.returncode, until(lambda: timed_out)) == (0, [False])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_the_workers_of_a_pool_report_before_they_end(wire, tmp_path, monkeypatch, method):
    wire.publish(10, sales="known")
    (tmp_path / "work.py").write_text(
        "import veilprice\n"
        f"client = veilprice.Client({wire.address!r}, campaign='test', max_epsilon=1, insecure=True, state_dir=None,"
        " sheet_timeout_seconds=60)\n"
        "def quote(customer): return client.quote({}, customer=customer)\n"
    )
    body = f"""
        sys.path.insert(0, {str(tmp_path)!r})
        import multiprocessing, work
        work.quote("the parent's")
        pool = multiprocessing.get_context({method!r}).Pool(2)
        assert all(quote.reported and quote.ticket for quote in pool.map(work.quote, range(10)))
        pool.close()
        pool.join()
    """
    run_app(wire, None, body)
    until(lambda: len(wire.reports) == 11)


@pytest.mark.slow
def test_the_next_call_works_after_an_interrupt_at_any_moment(wire, state_dir):
    body = """
        import itertools, random, signal, threading
        client, customers, chance = connect(), itertools.count(), random.Random(0)
        client.flush()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for turn in range(1000):
            try:
                signal.setitimer(signal.ITIMER_REAL, chance.uniform(1e-5, 4e-4))
                for _ in range(1000):
                    client.quote(NEAR, customer=next(customers)).record_purchase()
                signal.setitimer(signal.ITIMER_REAL, 0)  # Python drops an interrupt that lands in a finalizer.
            except KeyboardInterrupt:
                pass
            assert client.quote(NEAR, customer=next(customers)).reported
        (other := threading.Thread(target=client.withdraw_consent, args=["a"], daemon=True)).start()
        other.join(60)
        assert not other.is_alive() and not client.has_consent("a")
        assert client.stats().open_visits == sum(not client.budget_left(n) for n in range(next(customers)))
    """
    run_app(wire, state_dir, body)


@pytest.mark.slow
def test_a_signal_handler_can_close_the_client_in_the_middle_of_its_own_threads_transaction(wire, state_dir):
    wire.publish(10, sales="known")
    visit(client := wire.client(state_dir=state_dir), "a")
    waited = []

    def handler(*_):
        client.close()
        waited.append(time.monotonic() >= client._scheduler.thread.stop_by)

    usual = signal.signal(signal.SIGTERM, handler)
    try:
        client._database.run(lambda _: signal.raise_signal(signal.SIGTERM))
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert waited == [False]
    until(lambda: wire.reports)


@pytest.mark.slow
def test_a_process_that_was_frozen_looks_for_a_pause_before_it_quotes(wire, state_dir):
    body = """
        client = connect(refresh_seconds=0.9)
        while True:
            print(client.quote(NEAR, customer=input()).price)
    """
    with start_app(wire, state_dir, body) as app:
        try:
            print("a", file=app.stdin, flush=True)
            assert app.stdout.readline() == "20.00\n"
            app.send_signal(signal.SIGSTOP)
            wire.publish(30, paused=True)
            print("b", file=app.stdin, flush=True)
            time.sleep(2)
            app.send_signal(signal.SIGCONT)
            assert app.stdout.readline() == "30.00\n"
        finally:
            app.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="it imitates Linux's clocks")
def test_time_asleep_counts_towards_a_budgets_renewal(wire, monkeypatch):
    client = wire.client(budget_period_seconds=86_400, clock=None)
    visit(client, "a")
    wall, clocks = time.time, time.clock_gettime
    monkeypatch.setattr(_clock.time, "time", lambda: wall() + 86_400)
    assert client.budget_left("a") == 0
    monkeypatch.setattr(_clock.time, "clock_gettime", lambda n: clocks(n) + 86_400 * (n == time.CLOCK_BOOTTIME))
    assert client.budget_left("a") == 1


def test_a_client_that_is_dropped_unclosed_warns_of_what_it_loses(wire, caplog):
    visit(connect(wire.address), "ab")
    gc.collect()
    until(lambda: "dropped 2 open visits" in caplog.text)


@pytest.fixture
def other_program(wire, folder):
    visit(client := wire.client(state_dir=folder), "a")
    with closing(sqlite3.connect(next(folder.glob("*.sqlite")), isolation_level=None, timeout=60)) as connection:
        yield client, connection


def test_another_programs_read_holds_nothing_up(wire, other_program, monkeypatch):
    client, connection = other_program
    connection.execute("BEGIN")
    connection.execute("SELECT * FROM visits").fetchall()
    monkeypatch.setattr(database, "_BUSY_SECONDS", 0)  # So that any wait would be a failure.
    assert client._database.run(lambda ours: ours.execute("PRAGMA busy_timeout").fetchone()) == (0,)
    client.flush()
    assert client.quote(NEAR, customer="b").reported
    assert (client.withdraw_consent("b"), len(wire.reports)) == (True, 1)


def test_another_programs_write_holds_up_one_quote_and_not_the_rest(other_program, monkeypatch):
    client, connection = other_program
    connection.execute("BEGIN IMMEDIATE")
    monkeypatch.setattr(database, "_BUSY_SECONDS", 0.05)
    assert not client.quote(NEAR, customer="b").reported
    monkeypatch.setattr(database, "_BUSY_SECONDS", 3600)
    assert client.quote(NEAR, customer="b").price == 20
    connection.execute("ROLLBACK")
    assert client.quote(NEAR, customer="b").reported


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock")
def test_no_client_writes_while_another_checkpoints(wire, folder):
    """Together they could corrupt the file, on an SQLite before 3.51.3."""
    visit(client := wire.client(state_dir=folder), "a")
    other, excluded = Folder(folder, file_name("test")), {}

    def trace(statement):
        try:
            other.lock()
            other.unlock()
            excluded[statement] = False
        except BlockingIOError:
            excluded.setdefault(statement, True)

    client._database.run(lambda connection: connection.set_trace_callback(trace))
    visit(client, "b")
    client.flush()
    client.close()
    other.close()
    assert excluded["PRAGMA wal_checkpoint(TRUNCATE)"]
    assert all(excluded.values())
