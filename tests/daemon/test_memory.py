"""What callers can make the daemon hold, and how it fares when the system has no more to give."""

import re
import shutil
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import grpc
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from tests.daemon.faults import stalled_store
from tests.daemon.support import COUNTED, Code, metric, settings, web
from tests.daemon.test_web import PROTO, SUBMIT, batch, call, fates, post_head, sending
from tests.daemons import QUICK_RECONNECT, Daemon, report, until
from veilprice.v1 import aggregator_pb2 as pb
from veilprice.v1.aggregator_pb2_grpc import AggregatorStub
from veilprice_aggregator.daemon.api.batches import has_more_fields
from veilprice_aggregator.daemon.api.web_connections import MAX_BODY_BYTES

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def peak_megabytes(daemon):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())[1]) / 1024


@hypothesis_settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.sampled_from([0, 1, 127, 128, 20_000]), max_size=6), st.integers(1, 6))
def test_reports_are_counted_without_being_parsed_whatever_they_hold(sizes, most):
    data = batch(*(pb.Report(values=b"\n" * size) for size in sizes))
    assert has_more_fields(data, most) == (len(sizes) > most)


@on_linux
@pytest.mark.slow
def test_millions_of_empty_reports_and_waves_of_stalled_uploads_take_little_memory(serve):
    daemon = serve(web=web())
    sheet, before = daemon.sheet(), peak_megabytes(daemon)
    for _ in range(2):
        with ExitStack() as wave:
            for _ in range(500):
                with suppress(ConnectionError):
                    sending(wave, daemon, post_head(MAX_BODY_BYTES) + bytes(MAX_BODY_BYTES - 1))
            assert fates(call(daemon, SUBMIT, batch(report(sheet)), PROTO)) == [COUNTED]
    for empty in b"\n\0", b"\x8a\0\0":  # The second spells the same field's number in two bytes.
        future = daemon.channel.unary_unary(SUBMIT).future(empty * (4_000_000 // len(empty)), timeout=60)
        assert future.code() == Code.INVALID_ARGUMENT
    assert peak_megabytes(daemon) - before < 100


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("prlimit"), reason="needs prlimit")
def test_calls_wait_their_turn_when_a_limit_on_memory_allows_no_more_threads(tmp_path, stack):
    daemon = Daemon(settings(tmp_path))
    command = ["prlimit", "--data=1073741824", "--stack=8388608", *daemon.command()]
    daemon.command = lambda: command
    sheet = stack.enter_context(daemon).sheet()
    stubs = [AggregatorStub(stack.enter_context(grpc.insecure_channel(daemon.address, QUICK_RECONNECT))) for _ in "ab"]
    with stalled_store(daemon):
        requests = (pb.SubmitReportsRequest(reports=[report(sheet)]) for _ in range(200))
        calls = [stubs[n % 2].SubmitReports.future(request, timeout=120) for n, request in enumerate(requests)]
        until(lambda: "allows no more threads" in daemon.log())
        assert metric(daemon, "queue_bytes")
    assert {call.result().receipts[0].fate for call in calls} == {COUNTED}
    assert daemon.stop() == 0
