"""Each check must be able to fail. A case runs only the experiment that should catch its client."""

import shlex
import sys
from pathlib import Path

import pytest

from tests.daemons import run
from veilprice_aggregator.audit import content, repeats, wire
from veilprice_aggregator.audit.hostile_sheets import hostile_sheets
from veilprice_aggregator.audit.probes import worst_sheet
from veilprice_aggregator.audit.run import play_crowds
from veilprice_aggregator.audit.stage import SDK_COMMAND, Stage

EPSILON = 2.0


def broken(name):
    return [sys.executable, str(Path(__file__).with_name("broken.py")), name, SDK_COMMAND[-1]]


def on_crowds(check):
    return lambda stage, sheet: check(play_crowds(stage, sheet, 300))


def on_loners(check):
    return lambda stage, sheet: check(wire.play_loners(stage, sheet))


def order(stage, sheet):
    return wire.order(wire.play_mixed(stage, sheet, 4000))


@pytest.mark.parametrize(
    ("name", "reports", "attack"),
    [
        ("half_the_noise", 3000, "likelihood ratio"),
        ("noise_in_the_hot_slot_only", 1500, "low bits and support"),
        ("noise_in_the_hot_slot_only", 1500, "learned from raw bytes"),
        ("floating_point_noise", 4000, "low bits and support"),
        ("no_clipping", 1000, "likelihood ratio"),
    ],
)
def test_an_attack_on_the_content_catches(name, reports, attack):
    sheet = worst_sheet(EPSILON)
    with Stage(broken(name)) as stage:
        crowds = play_crowds(stage, sheet, reports)
    found = content.attack_pairs(sheet, {kind: device.aggregator.reports for kind, device in crowds.items()})
    assert not content.judge([each for each in found if each.name == attack], EPSILON).passed


@pytest.mark.parametrize(
    ("name", "experiment", "fault"),
    [
        ("reports_on_sales_only", on_crowds(lambda crowds: wire.number_of_reports(crowds, {})), "'no sale' gave 0"),
        ("variable_length_integers", on_crowds(wire.sizes), "where the sheet fixes 8"),
        ("the_sale_in_the_id", on_crowds(wire.ids), "bit 127 of the id"),
        ("an_arm_for_each_cell", on_crowds(wire.arms), "'sale' from 'another cell'"),
        ("sending_at_the_purchase", on_loners(wire.arrival_times), "before its visit's window"),
        ("buyers_sent_late", on_loners(wire.arrival_times), "seconds from sheet to report"),
        ("a_fetch_at_the_purchase", on_loners(wire.sheet_requests), "tell"),
        (
            "the_sale_in_a_header",
            on_loners(lambda loners: wire.metadata(loners, "unused")),
            "in call metadata tells 'sale'",
        ),
        ("buyers_last_in_the_batch", order, "not sorted by id"),
        ("buyers_in_a_batch_of_their_own", order, "arrive next to each other"),
        ("fresh_noise_on_a_retry", repeats.hostile_replies, "second version"),
        ("the_same_noise_after_a_fork", repeats.fresh_noise, "the same noise"),
        ("a_budget_that_a_restart_refills", repeats.repeat_visits, "of a budget of 5.5"),
        ("no_limit_on_the_sheet", hostile_sheets, "an ε just above"),
        ("silence_on_an_unknown_category", hostile_sheets, "4 of 5 visits reported"),
    ],
    ids=lambda value: value if isinstance(value, str) and "_" in value else "",
)
def test_a_check_catches(name, experiment, fault):
    with Stage(broken(name)) as stage:
        check = experiment(stage, worst_sheet(EPSILON))
    assert any(fault in found for found in check.faults), check


def test_the_command_exits_1_on_a_violation_and_names_it(tmp_path):
    command = shlex.join([*broken("no_clipping"), "<script>alert(1)</script>"])
    result = run("audit", "--reports", 500, "--command", command, "--output", tmp_path)
    assert result.exit_code == 1
    assert "VIOLATION" in result.stdout
    assert [line.split()[0] for line in result.stdout.splitlines() if "FAIL" in line] == ["content"] * 4
    page = (tmp_path / "veilprice-audit.html").read_text(encoding="utf-8")
    assert "violation found" in page
    assert "<script" not in page
