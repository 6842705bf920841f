"""The daemon as a process: its start, signals, reloads, health and stop."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.daemon.faults import stalled_store
from tests.daemon.support import COUNTED, Code, edit, failed_start, healthy, known_campaign, metric, settings
from tests.daemons import Daemon, report, run, until
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator import load_settings
from veilprice_aggregator.daemon import control
from veilprice_aggregator.results.advice import notices_for

pytestmark = pytest.mark.slow

STUCK = """
import threading
from veilprice_aggregator.daemon import process
process.STOP_SECONDS = 0.1
with process.Process() as running:
    running.run(lambda: print(flush=True) or threading.Event().wait())
"""
MODULES = """
from veilprice_aggregator import cli
from veilprice_aggregator.daemon import process, server
from veilprice_aggregator.daemon.intake import committer
"""
DYING = """
import threading
from veilprice_aggregator.daemon import process
with process.Process() as running:
    running.run(lambda: threading.Thread(target=lambda: 1 / 0).start() or running.stopping.wait() and print("drained"))
"""


def hurried(tmp_path, stack, **seconds):
    """A daemon with shorter waits. Each key is a constant, after the name of its module in MODULES."""
    changes = "".join(f"{key.replace('_', '.', 1)} = {value}\n" for key, value in seconds.items())
    daemon = Daemon(settings(tmp_path))
    command = [sys.executable, "-c", f"{MODULES}{changes}cli.main()", *daemon.command()[3:]]
    daemon.command = lambda: command
    return stack.enter_context(daemon)


def starting(stack, path):
    """A daemon that has loaded its first library, and is far from serving."""
    process = stack.enter_context(subprocess.Popen(Daemon(path).command(), stdout=subprocess.PIPE, text=True))
    stack.callback(process.kill)
    maps = Path(f"/proc/{process.pid}/maps")
    until(lambda: any(name in maps.read_text() for name in ("numpy", "pydantic", "grpc", "cryptography")))
    return process


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_signals_during_the_start_wait_their_turn(tmp_path, stack):
    process = starting(stack, path := settings(tmp_path))
    process.send_signal(signal.SIGHUP)
    assert process.stdout.readline().startswith("listening on ")
    assert run("reload", path).exit_code == 0
    process.terminate()
    assert process.wait(60) == 0

    process = starting(stack, path)
    process.terminate()
    assert process.wait(60) == 0


def test_sigterm_ends_a_process_that_is_stuck():
    with subprocess.Popen([sys.executable, "-c", STUCK], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.terminate()
        assert process.wait(60) == 1 and b"nothing acknowledged is lost" in process.stderr.read()


def test_the_death_of_any_thread_stops_the_process_with_an_error():
    result = subprocess.run([sys.executable, "-c", DYING], capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stdout) == (1, "drained\n") and "a thread has died" in result.stderr


def test_health_and_a_metric_follow_the_store_with_no_traffic(tmp_path, stack):
    daemon = hurried(tmp_path, stack, committer_PROBE_SECONDS=0.2)
    request = health_pb2.HealthCheckRequest(service="veilprice.v1.Aggregator")
    changes = health_pb2_grpc.HealthStub(daemon.channel).Watch(request, timeout=120)
    states = health_pb2.HealthCheckResponse
    assert next(changes).status == states.SERVING and metric(daemon, "can_commit") == 1
    with stalled_store(daemon):
        assert next(changes).status == states.NOT_SERVING and metric(daemon, "can_commit") == 0
        assert healthy(daemon, "") and daemon.sheet().version == 1
        assert "locked" in until(lambda: control.trouble(daemon.path))
    assert next(changes).status == states.SERVING and metric(daemon, "can_commit") == 1
    assert [len(daemon.events(text)) for text in ("cannot commit", "can commit again")] == [1, 1]
    assert control.trouble(daemon.path) is control.trouble(daemon.log_path) is None


def test_sigterm_does_not_wait_for_a_stuck_commit_or_acknowledge_it(tmp_path, stack):
    daemon = hurried(tmp_path, stack, server_DRAIN_SECONDS=0.5, process_STOP_SECONDS=4.5)
    request = pb.SubmitReportsRequest(reports=[report(daemon.sheet())])
    with stalled_store(daemon):
        call = daemon.stub.SubmitReports.future(request, timeout=60)
        until(lambda: metric(daemon, "queue_bytes"))
        daemon.stop()
        assert call.code() == Code.UNAVAILABLE and "send the same request again" in call.details()
    assert daemon.start().fates(request.reports) == [COUNTED]


def test_reload_gives_the_daemons_verdict_and_not_its_own(serve, monkeypatch):
    daemon = serve()
    monkeypatch.setenv("ONLY_HERE", "a-token-that-the-daemon-lacks")
    monkeypatch.chdir(daemon.path.parent)
    edit(daemon.path, "[server]", '[server]\nsales_token = "env:ONLY_HERE"')
    result = run("reload", daemon.path.name)
    assert result.exit_code == 2 and "ONLY_HERE is not set" in result.stderr
    assert metric(daemon, "reload_ok") == 0

    edit(daemon.path, "env:", "now-written-out-")
    assert "with 1 campaign" in run("reload", daemon.path).stdout and metric(daemon, "reload_ok") == 1
    daemon.kill()
    monkeypatch.setattr(control, "START_SECONDS", 0.1)
    assert "no daemon on this machine is serving" in run("reload", daemon.path).stderr


def test_serve_names_its_store_and_finds_it_through_a_link(tmp_path, stack):
    (real := tmp_path / "real").mkdir()
    (link := tmp_path / "veilprice.toml").symlink_to(path := settings(real))
    with Daemon(path) as daemon:
        assert f"made a new store: {real / 'veilprice.db'}" in daemon.said()
        assert run("retire", path, "pro-plan").exit_code == 0
    with Daemon(link) as daemon:
        assert f"using the store: {real / 'veilprice.db'}" in daemon.said()
        assert daemon.sheet().paused and run("reload", path).exit_code == 0
    assert not (tmp_path / "veilprice.db").exists()


def test_a_second_daemon_on_the_port_exits_before_it_touches_a_store(serve):
    daemon = serve()
    edit(daemon.path, "[server]", '[server]\nstore = "other.db"')
    assert "the port is in use" in failed_start(daemon.path)
    assert not daemon.path.with_name("other.db").exists()


def test_advice_is_logged_at_the_start_and_at_each_reload(serve):
    daemon = serve(known_campaign(expected_customers=100, price='{ min = 5, max = 50, currency = "EUO" }'))
    advice = [notice.about("pro-plan") for notice in notices_for(load_settings(daemon.path).campaigns["pro-plan"])]
    daemon.reload()
    assert advice and [entry["level"] for entry in daemon.events(*advice)] == ["warning"] * 2 * len(advice)
