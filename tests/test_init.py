"""What `veilprice init` writes."""

import os
import platform
import stat

import pytest

from tests.daemon.support import edit
from tests.daemons import run, status
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator import browser_client, load_settings
from veilprice_aggregator.campaigns.sheets import make_sheet
from veilprice_aggregator.policies import make_policy


def first_sheet(folder):
    [campaign] = load_settings(folder / "veilprice.toml").campaigns.values()
    policy = make_policy(campaign)
    return make_sheet(campaign, policy.grid, policy.offer(), version=1, now=0)


@pytest.mark.parametrize(
    ("options", "sales", "format_"),
    [("", "hidden", 0), ("--sales known", "known", 0), ("--policy lppq", "hidden", 0), ("--shop", "known", 2)],
)
def test_day_one_has_round_prices_near_the_start(tmp_path, options, sales, format_):
    assert run("init", tmp_path, *options.split()).exit_code == 0
    assert run("check", tmp_path / "veilprice.toml").exit_code == 0
    sheet = first_sheet(tmp_path)
    assert (sheet.sales, pb.PriceSheet.FromString(sheet.encode()).format) == (sales, format_)
    today = sheet.items_at(sheet.fallback_price)
    for level in sheet.distinct_prices:
        for name, item in sheet.items_at(level).items():
            assert not item.price % 1 and abs(item.price / today[name].price - 1) < 0.25


def test_the_starter_still_experiments_with_another_ladder(tmp_path):
    run("init", tmp_path, "--sales", "known")
    edit(tmp_path / "veilprice.toml", "[24, 27, 29, 32, 35]", "[19, 24, 29, 35]")
    assert len(first_sheet(tmp_path).distinct_prices) > 1


def test_the_shop_has_three_plans_and_private_prices(tmp_path):
    run("init", tmp_path, "--shop")
    sheet = first_sheet(tmp_path)
    assert (list(sheet.items_at(sheet.fallback_price)), sheet.price_epsilon) == (["basic", "pro", "team"], 3)


@pytest.mark.parametrize("options", ["--shop --sales hidden", "--shop --policy lppq", "--policy lppq --sales known"])
def test_options_that_disagree_write_nothing(tmp_path, options):
    assert "leave out" in run("init", tmp_path, *options.split()).stderr
    assert not list(tmp_path.iterdir())


def test_known_sales_come_with_a_private_token_and_the_browser_client(tmp_path):
    run("init", tmp_path, "--sales", "known")
    assert (tmp_path / "veilprice.js").read_bytes() == browser_client.bundle()
    assert len((tmp_path / "sales.token").read_text()) >= 16
    assert {stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("sales.token", "signing.key")} == {0o600}
    found = status(tmp_path / "veilprice.toml", "plans")
    assert (found["sales"], found["measured_gain_percent"], found["gain_percent"]) == (0, None, None)
    assert "no data yet" in run("status", tmp_path / "veilprice.toml").stdout


def test_on_windows_a_new_folder_is_private_and_an_old_one_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    run("init", tmp_path / "new")
    assert os.name == "nt" or stat.S_IMODE((tmp_path / "new").stat().st_mode) == 0o700
    assert "icacls" in run("init", tmp_path).stderr
