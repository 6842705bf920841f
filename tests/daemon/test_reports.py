"""The fate of each report, and the sheets that are served. Each test has a campaign of its own in one daemon."""

import itertools
import time

import grpc
import numpy as np
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from tests import samples
from tests.daemon.faults import SUBMIT
from tests.daemon.support import (
    COUNTED,
    DUPLICATE,
    EXPIRED,
    INVALID,
    Code,
    campaign,
    healthy,
    metric,
    refusal,
    settings,
)
from tests.daemons import Daemon, report, status, until
from veilprice.protocol import signing, values
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.daemon.api.service import METHODS
from veilprice_aggregator.store import open_store


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("daemon")
    with open_store(folder / "veilprice.db") as store:
        lifecycle.enrol(store, samples.campaign(name="old"), time.time() - 15 * 86_400)
        lifecycle.enrol(store, samples.campaign(name="elsewhere"), time.time())
    tables = [campaign(f"c{number}") for number in range(12)]
    tables += [campaign("moving", lppq="{ kappa1 = 0, kappa2 = 5 }"), campaign("brief", sheet_valid_seconds=4)]
    with Daemon(settings(folder, *tables, campaign("old"))) as daemon:
        yield daemon


@pytest.fixture
def sheet(daemon, numbers=itertools.count()):  # noqa: B008
    return daemon.sheet(f"c{next(numbers)}")


@pytest.mark.slow
def test_a_repeated_report_counts_once(daemon, sheet):
    first, second = report(sheet), report(sheet)
    assert daemon.fates([first, first]) == [COUNTED, DUPLICATE]
    assert daemon.fates([second, first]) == [COUNTED, DUPLICATE]
    assert status(daemon.path, sheet.campaign)["reports"] == 2


def test_bad_reports_are_told_why_and_do_not_sink_their_batch(daemon, sheet):
    bound = values.bound(sheet.epsilon)
    bad = [
        (report(sheet, campaign="no\0such"), "no such campaign"),
        (pb.Report(), "no such campaign"),
        (report(sheet, sheet_version=0), "never made"),
        (report(sheet, sheet_version=2**64 - 1), "never made"),
        (report(sheet, id=b"short"), "must have 16"),
        (report(sheet, arm=5), "from 0 to 4"),
        (report(sheet, values=bytes(15)), "4 slots take 16"),
        (report(sheet, bound + 1), "outside"),
        (report(sheet, -(2**31)), "outside"),
    ]
    reply = daemon.submit([report(sheet, bound), *(each for each, _ in bad), report(sheet, -bound)])
    assert [receipt.fate for receipt in reply.receipts] == [COUNTED, *[INVALID] * len(bad), COUNTED]
    for receipt, (_, reason) in zip(reply.receipts[1:], bad, strict=False):
        assert reason in receipt.reason
    assert reply.newest_versions == {sheet.campaign: 1}
    assert status(daemon.path, sheet.campaign)["reports"] == 2
    assert daemon.fates([report(sheet, id=bad[-1][0].id)]) == [COUNTED], "a refused report must not use up its id"


@pytest.mark.slow
def test_calls_that_share_a_commit_each_get_their_own_receipts(daemon, sheet):
    other = daemon.sheet("brief")
    kinds = [([], [], set()), ([report(sheet, arm=9)], [INVALID], {sheet.campaign})]
    cases = [*kinds * 20, *(([report(s)] * 2, [COUNTED, DUPLICATE], {s.campaign}) for s in (sheet, other) * 20)]
    cases = [cases[index] for index in np.random.default_rng(0).permutation(len(cases))]
    calls = [daemon.stub.SubmitReports.future(pb.SubmitReportsRequest(reports=case[0]), timeout=60) for case in cases]
    replies = [call.result() for call in calls]
    assert [([r.fate for r in reply.receipts], set(reply.newest_versions)) for reply in replies] == [
        case[1:] for case in cases
    ]


def test_enough_reports_bring_a_new_sheet_and_late_ones_still_count(daemon):
    first = daemon.sheet("moving")
    daemon.submit([report(first, 100 * arm, arm=arm) for arm in range(4)])
    assert daemon.sheet("moving") == first
    daemon.submit([report(first, 400, arm=4)])
    second = until(lambda: (sheet := daemon.sheet("moving")).version == 2 and sheet)
    assert min(second.arms[0].prices) > max(first.arms[0].prices)

    reply = daemon.submit([report(first)])
    assert (reply.receipts[0].fate, reply.newest_versions["moving"]) == (COUNTED, 2)
    assert status(daemon.path, "moving")["reports"] == 6
    assert daemon.sheet("moving", version=1) == first


def test_a_report_expires_with_its_sheet(daemon):
    sheet = daemon.sheet("old")
    assert daemon.fates([report(sheet, sheet_version=1), report(sheet)]) == [EXPIRED, COUNTED]
    until(lambda: "old" not in stored_first_sheets(daemon))
    assert refusal(daemon.fetch, "old", version=1).code() == Code.NOT_FOUND


def stored_first_sheets(daemon):
    with open_store(daemon.path.with_name("veilprice.db")) as store:
        return {name: body for name in store.heads() if (body := store.sheet(name, 1))}


def test_reports_count_for_a_campaign_that_only_another_replica_lists(daemon):
    assert daemon.fates([report(Sheet.decode(stored_first_sheets(daemon)["elsewhere"]))]) == [COUNTED]
    assert refusal(daemon.fetch, "elsewhere").code() == Code.NOT_FOUND


@pytest.mark.slow
def test_a_sheet_is_renewed_with_the_same_prices_even_without_reports(daemon):
    first = daemon.sheet("brief")
    later = until(lambda: (sheet := daemon.sheet("brief")).valid_until > first.valid_until and sheet)
    assert later.version > first.version and later.arms == first.arms


def test_an_unchanged_sheet_is_not_sent_again(daemon, sheet):
    reply = daemon.fetch(sheet.campaign)
    assert daemon.fetch(sheet.campaign, known_digest=signing.digest(reply.sheet)).ByteSize() == 0
    assert daemon.fetch(sheet.campaign, known_digest=b"another") == reply


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "message", "code", "text"),
    [
        (SUBMIT, b"\xff\xff", Code.INVALID_ARGUMENT, "not a SubmitReportsRequest"),
        (SUBMIT, b"\n\0" * 120_001, Code.INVALID_ARGUMENT, "the limit is 120,000"),
        (SUBMIT, bytes(4 * 2**20 + 1), Code.RESOURCE_EXHAUSTED, "4194304"),
        ("/veilprice.v1.Aggregator/GetPriceSheet", b"\n\1\xff", Code.INVALID_ARGUMENT, "not a GetPriceSheetRequest"),
        ("/veilprice.v1.Aggregator/GetPriceSheet", b"\n\1x", Code.NOT_FOUND, "no campaign 'x'"),
    ],
    ids=["garbage", "too many", "too large", "not UTF-8", "no campaign"],
)
def test_a_bad_call_is_refused_with_its_cause(daemon, method, message, code, text):
    error = refusal(daemon.channel.unary_unary(method), message, timeout=60, wait_for_ready=True)
    assert error.code() == code and text in error.details()


@pytest.mark.slow
def test_the_reply_to_the_largest_batch_of_bad_reports_fits_in_a_message(daemon):
    assert set(daemon.fates([pb.Report()] * 120_000)) == {INVALID}


def test_a_compressed_call_cannot_pass_the_size_limit(daemon):
    call = daemon.channel.unary_unary(SUBMIT)
    error = refusal(call, bytes(2**25), timeout=60, wait_for_ready=True, compression=grpc.Compression.Gzip)
    assert error.code() == Code.RESOURCE_EXHAUSTED


def test_health_and_reflection_follow_the_standards(daemon):
    assert healthy(daemon) and healthy(daemon, "")
    database = ProtoReflectionDescriptorDatabase(daemon.channel)
    assert {"veilprice.v1.Aggregator", "grpc.health.v1.Health"} <= set(database.get_services())
    [service] = database.FindFileContainingSymbol("veilprice.v1.Aggregator").service
    assert {method.name for method in service.method} == METHODS.keys()


def test_metrics_count_outcomes_and_take_no_label_from_a_caller(daemon, sheet):
    good = report(sheet)
    daemon.submit([good, good, report(sheet, arm=9), report(sheet, campaign="made-up")])
    for outcome in ("counted", "duplicate", "bad_arm"):
        assert metric(daemon, "reports_total", campaign=sheet.campaign, outcome=outcome) == 1
    until(lambda: metric(daemon, "stored_reports", campaign=sheet.campaign) == 1)
    assert metric(daemon, "sheet_expiry_seconds", campaign=sheet.campaign) == sheet.valid_until
    assert "made-up" not in daemon.http("metrics") + daemon.log()
