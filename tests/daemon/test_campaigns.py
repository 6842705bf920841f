"""Learning, pausing and retiring, and the commands that show them."""

import csv
import io
import json
import os
import subprocess
import sys
from decimal import Decimal

import pytest

from tests.daemon.support import COUNTED, INVALID, TOKEN, Code, campaign, refusal, settings, visit
from tests.daemons import report, run, status, until
from veilprice.protocol.sales import CONTROL
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice.v1 import aggregator_pb2 as pb

# Demand falls in a line to nothing at these prices, so the best in the campaign's range are 25 and 50.
HIGHEST = {"phone": 50, "desktop": 100}
TWO_KINDS = {"features": '{ device = { values = ["phone", "desktop"] } }', "price": "{ min = 5, max = 50, start = 10 }"}


def prices(path, name="pro-plan"):
    return json.loads(run("prices", path, "--json").stdout)["campaigns"][name]


def share_of_best(by_device):
    earned = sum(price * max(1 - price / HIGHEST[device], 0) for device, price in by_device.items())
    return earned / sum(highest / 4 for highest in HIGHEST.values())


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lppq", "pooled"])
def test_prices_move_towards_the_best_ones(serve, connect, policy):
    keys = {"epsilon": 20, "expected_customers": 8000, "lppq": "{ kappa1 = 0, kappa2 = 2500 }", **TWO_KINDS}
    daemon = serve(campaign(policy=f'"{policy}"', **keys))
    before = prices(daemon.path)
    assert before["too_little_signal"] and "too little signal" in run("status", daemon.path).stdout

    client = connect(daemon)
    for customer in range(8000):
        device = list(HIGHEST)[customer % 2]
        quote = client.quote({"device": device}, customer=str(customer))
        quote.record_purchase(1 - float(quote.price) / HIGHEST[device])
        if customer % 250 == 249:
            client.flush(60)
    daemon.stop()

    after = prices(daemon.path)
    learned = {cell["features"]["device"]: cell["price"] for cell in after["prices"]}
    assert after["reports"] == 8000 and not after["too_little_signal"]
    # The start earns 0.45 of the best. LPPQ takes at most three steps here, and ends above 0.8 even if the noise
    # sends it the wrong way wherever two prices earn nearly the same.
    assert share_of_best(learned) > 0.75
    assert all(cell["low"] <= cell["price"] <= cell["high"] for cell in after["prices"])
    if policy == "pooled":
        gain = after["gain_percent"]
        assert 0 < gain["low"] < gain["estimate"] < gain["high"]
        assert "Estimated gain over the starting price: +" in run("prices", daemon.path).stdout


@pytest.mark.slow
def test_a_campaign_pauses_at_a_safe_price_resumes_and_retires(serve, connect):
    daemon = serve()
    first, client = daemon.sheet(), connect(daemon)

    def change(command, *options, version):
        assert run(command, daemon.path, "pro-plan", *options).exit_code == 0
        until(lambda: client.flush(60) or client.stats().sheet_version == version)
        return visit(client, [version])[0]

    for price in ("4", "19.999", "nan", "cheap"):
        assert run("pause", daemon.path, "pro-plan", "--price", price).exit_code == 2
    assert "it has pro-plan" in run("pause", daemon.path, "other").stderr
    quote = change("pause", "--price", "19.99", version=2)
    assert (quote.price, quote.reported) == (Decimal("19.99"), False)
    assert daemon.fates([report(first), report(daemon.sheet())]) == [COUNTED, INVALID]
    assert daemon.restart().sheet().paused
    assert {cell["price"] for cell in prices(daemon.path)["prices"]} == {19.99}

    assert change("resume", version=3).reported
    assert daemon.sheet().arms == first.arms

    quote = change("retire", version=4)
    assert (quote.price, quote.reported) == (Decimal("27.50"), False)
    assert "is retired, which is final" in run("resume", daemon.path, "pro-plan").stderr
    assert (status(daemon.path)["state"], status(daemon.path)["reports"]) == ("retired", 2)


@pytest.mark.slow
def test_a_retired_campaign_is_not_served_after_its_last_sheet(serve):
    daemon = serve(campaign(sheet_valid_seconds=2))
    run("retire", daemon.path, "pro-plan")
    request = pb.GetPriceSheetRequest(campaign="pro-plan")
    until(lambda: daemon.stub.GetPriceSheet.future(request, timeout=60).code() == Code.NOT_FOUND)
    assert "retired" in refusal(daemon.fetch).details()


def test_status_and_prices_work_before_the_first_start_and_make_no_store(tmp_path):
    path = settings(tmp_path, campaign(policy='"pooled"', **TWO_KINDS))
    assert status(path).items() >= {"state": "not started", "reports": 0, "sheet_version": 0}.items()
    assert [cell["price"] for cell in prices(path)["prices"]] == [10, 10]
    assert "too little signal" in run("prices", path).stdout
    for arguments in (["backup", path, tmp_path / "copy"], ["restore", path, "--in-place"], ["restore", path]):
        assert run(*arguments).exit_code == 2
    assert list(tmp_path.iterdir()) == [path]


def test_names_stay_text_in_a_spreadsheet_and_a_terminal(tmp_path):
    path = settings(tmp_path, campaign("=1+1", features='{ price = { values = ["@SUM(A1)", "a,\\"b\\u001b[2J"] } }'))
    rows = list(csv.DictReader(io.StringIO(run("prices", path, "--csv").stdout)))
    assert [(row["campaign"], row["feature.price"]) for row in rows] == [
        ("'=1+1", "'@SUM(A1)"),
        ("'=1+1", 'a,"b\\x1b[2J'),
    ]
    assert all(5 <= float(row["price"]) <= 50 for row in rows)
    assert "\\x1b[2J" in run("prices", path).stdout


@pytest.mark.slow
def test_redirected_output_is_utf_8_whatever_the_code_page(tmp_path):
    path = settings(tmp_path, campaign(features='{ city = { values = ["東京", "Zürich"] } }'))
    command = [sys.executable, "-m", "veilprice_aggregator", "prices", path, "--csv"]
    output = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert [row["feature.city"] for row in csv.DictReader(io.StringIO(output.stdout.decode()))] == ["東京", "Zürich"]


@pytest.mark.slow
def test_status_and_the_page_show_sales_the_measured_gain_and_a_wrong_control_share(serve):
    keys = {"policy": '"pooled"', "sales": '"known"', "control_percent": 10, "price": "{ levels = [20, 25, 30] }"}
    daemon = serve(campaign(**keys), sales_token=f'"{TOKEN}"')
    sheet = daemon.sheet()
    assert "no data yet" in daemon.http() and "+0.0%" not in daemon.http()
    offered = sorted({sheet.fallback_price, *(arm.prices[0] for arm in sheet.arms)})
    assert len(offered) > 1 and prices(daemon.path)["prices"][0]["offered"] == [price / 100 for price in offered]
    assert "quoted " + ", ".join(f"{price / 100:.2f}" for price in offered) in daemon.http()

    def sell(each):
        ticket = Ticket("pro-plan", 1, sheet.fallback_price, TicketReport(each.arm, each.id, each.values)).encode()
        request = pb.RecordSaleRequest(campaign="pro-plan", ticket=ticket, order=each.id.hex(), sold=1)
        assert daemon.stub.RecordSale(request, metadata=[("authorization", f"Bearer {TOKEN}")]).receipt.fate == COUNTED

    control, others = (
        [report(sheet, arm=arm) for _ in range(n)] for arm, n in ((sheet.arm_number(CONTROL), 100), (0, 900))
    )
    daemon.submit(control[10:] + others)
    for each in control[:30] + others[:405]:
        sell(each)
    found = status(daemon.path)
    gain = found["measured_gain_percent"]
    assert gain["low"] < gain["estimate"] < gain["high"] and gain["estimate"] == pytest.approx(50)
    assert (found["sales"], found["control_warning"]) == (435, None)
    assert found["sales_first_percent"] == pytest.approx(100 * 10 / 435)
    assert "+50.0% (" in daemon.http() and "+50.0% (" in run("status", daemon.path).stdout

    daemon.submit([report(sheet, arm=sheet.arm_number(CONTROL)) for _ in range(1000)])
    for text in (daemon.http(), run("status", daemon.path).stdout):
        assert "the control group has 55.0% of the reports, not the 10% that was set" in text
