"""What the client does with each kind of answer."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal

import grpc
import pytest

from tests import samples
from tests.daemons import until
from tests.sdk.support import NEAR, visit
from veilprice import Client, FlushTimeoutError
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.audit.hostile import Hostile, count_all
from veilprice_aggregator.campaigns.sheets import paused_sheet


@pytest.fixture
def meet():
    made = []

    def meet(reply=count_all, sheet=None, **options):
        made.append(aggregator := Hostile(pool, (sheet or samples.sheet()).encode(), reply, bool))
        options = {"campaign": "pro-plan", "max_epsilon": 1, "state_dir": None, "sheet_timeout_seconds": 60} | options
        made.append(client := Client(aggregator.address, insecure=True, **options))
        return aggregator, client

    with ThreadPoolExecutor(4) as pool:
        yield meet
        for each in reversed(made):
            each.close()


def test_each_fate_is_counted_under_its_name(meet):
    _, client = meet(lambda repeats: [pb.FATE_COUNTED, pb.FATE_DUPLICATE, pb.FATE_EXPIRED, pb.FATE_INVALID])
    visit(client, range(4))
    client.flush(60)
    assert (client.stats().sent, client.stats().dropped) == (2, {"expired": 1, "invalid": 1})


def test_a_batch_that_is_too_large_for_a_proxy_is_halved_until_it_fits(meet):
    aggregator, client = meet(lambda r: count_all(r) if len(r) <= 3 else grpc.StatusCode.INVALID_ARGUMENT)
    visit(client, range(20))
    client.flush(60)
    assert client.stats().sent == len(aggregator.reports) == 20


@pytest.mark.slow
def test_a_report_stays_queued_until_it_has_a_fate(meet):
    aggregator, client = meet(lambda repeats: [pb.FATE_UNSPECIFIED] * len(repeats))
    visit(client, range(3))
    with pytest.raises(FlushTimeoutError):
        client.flush(1)
    assert client.stats().queued == 3
    assert len(aggregator.reports) <= 3


def test_a_token_goes_with_every_call(meet):
    aggregator, client = meet(token="s3cret")
    visit(client, ["a"])
    client.flush(60)
    calls = aggregator.fetches + aggregator.submissions
    assert {dict(call.metadata)["authorization"] for call in calls} == {"Bearer s3cret"}


def test_a_new_client_asks_for_its_sheet_once(meet):
    aggregator, client = meet(sheet=samples.sheet(window_seconds=0.1), refresh_seconds=3600)
    visit(client, ["a"])
    until(lambda: client.stats().sent)
    assert len(aggregator.fetches) == 1


def test_a_paused_sheet_gives_its_safe_price_and_spends_nothing(meet):
    aggregator, client = meet(sheet=paused_sheet(samples.sheet(), 1234))
    quote = client.quote(NEAR, customer="a")
    client.flush(60)
    assert (quote.price, quote.reported, client.budget_left("a")) == (Decimal("12.34"), False, 1)
    assert aggregator.submissions == []


@pytest.mark.parametrize(("version", "later", "taken"), [(6, 0, True), (4, 1, True), (4, 0, False), (5, -1, False)])
def test_a_sheet_is_newer_by_its_version_or_its_date(meet, version, later, taken):
    first = replace(samples.sheet(), version=5, issued_at=int(time.time()) - 60)
    aggregator, client = meet(sheet=first)
    client.flush(60)
    aggregator.offer(replace(first, version=version, issued_at=first.issued_at + later, currency="EUR").encode())
    client.flush(60)
    assert client.quote(NEAR, customer="a").currency == ("EUR" if taken else "USD")
