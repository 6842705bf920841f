import codecs
import re
from decimal import Decimal

import pytest

from tests.samples import SETTINGS
from veilprice_aggregator import SettingsError, load_settings

TEXT = SETTINGS.replace("desktop", "écran")


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "veilprice.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(path)

    return load


def test_a_file_loads_with_exact_prices_and_its_features_in_order(load):
    campaign = load(TEXT).campaigns["pro-plan"]
    assert (campaign.name, campaign.price.step, campaign.price.starting_price) == ("pro-plan", Decimal("0.01"), 27.5)
    assert list(campaign.features) == ["distance", "device"]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_any_unicode_encoding_and_line_end_gives_the_same_settings(load, mark, encoding, line_end):
    assert load(mark + TEXT.replace("\n", line_end).encode(encoding)) == load(TEXT)


def test_a_legacy_code_page_is_refused_rather_than_guessed(load):
    with pytest.raises(SettingsError, match=r"line 14 .* save the file as UTF-8"):
        load(TEXT.encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("epsilon", "epsilom", "campaigns.pro-plan.epsilom: unknown key; did you mean epsilon?"),
        ("step =", "stpe =", "campaigns.pro-plan.price.stpe: unknown key; did you mean step?"),
        ("bins =", "bin =", "features.distance.bin: unknown key; did you mean bins?"),
        ("[server]", "[sever]", "sever: unknown key; did you mean server?"),
        ('policy = "lppq"', "", "policy: this key is required; it must be one of 'lppq', 'pooled', 'cppq'"),
        ('"lppq"', '"best"', "policy: must be 'lppq', 'pooled' or 'cppq', not 'best'"),
        ("1.0", "21", "epsilon: must be from 0.001 to 20"),
        ("1.0", "1e-320", "epsilon: must be from 0.001 to 20"),
        ("1.0", "nan", "epsilon: must be a finite number"),
        ("1.0", "true", "epsilon: must be a number, not True"),
        ("1.0", "1,0", "not valid TOML"),
        ("62500", "0", "expected_customers: must be from 1 to"),
        ("62500", "1.5", "expected_customers: must be a whole number"),
        ("max = 50", "max = 5", "price: min (5) must be less than max (5)"),
        ("max = 50", "max = inf", "price.max: must be a finite number"),
        ("step = 0.01", "step = 0", "price.step: must be greater than 0"),
        ("step = 0.01", "step = 60", "leaves only one price"),
        ("step = 0.01", "step = 1e-12", "at most 9 decimal places"),
        ("step = 0.01", "start = 60", "start (60) must be from min (5) to max (50)"),
        ("step = 0.01", "step = 1, start = 9.5", "whole steps"),
        ("step = 0.01", "unit_cost = 50", "every sale loses"),
        ("window_seconds = 900", "quantity = { min = 1, max = 2 }", "quantity.min: must be less than or equal to 0"),
        ("bins = 2", "bins = 4096", "8,192 cells; the limit is 4,096"),
        ("bins = 2", "edges = [30, 10]", "edges must ascend"),
        ("bins = 2", "bins = 2, edges = [10]", "bins or edges, not both"),
        ('"écran"', '"phone"', "none twice"),
        ('"écran"', "2", "values.1: must be text in quotes"),
        ("device =", "".join(f"x{i} = {{min = 0, max = 1}}\n" for i in range(15)) + "y =", "the limit is 16"),
        ("[server]", "format = 2\n[server]", "format 2 is from a newer Veilprice"),
    ],
)
def test_a_mistake_is_named_with_its_file_its_key_and_what_is_allowed(load, old, new, message):
    with pytest.raises(SettingsError, match=r"veilprice\.toml: .*" + re.escape(message)):
        load(TEXT.replace(old, new, 1))


def test_more_than_a_thousand_campaigns_are_refused(load):
    with pytest.raises(SettingsError, match="1,001 campaigns; there must be 1 to 1,000"):
        load("".join(f"[campaigns.c{i}]\n" for i in range(1001)))


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(SettingsError, match=r"absent\.toml: no such file"):
        load_settings(tmp_path / "absent.toml")
    with pytest.raises(SettingsError, match="cannot read"):
        load_settings(tmp_path)


def test_identity_ignores_spelling_and_tuning_but_not_the_order_of_features(load):
    def identity(text):
        return load(text).campaigns["pro-plan"].identity()

    assert identity(TEXT.replace("max = 50", "max = 50.0").replace("62500", "1000")) == identity(TEXT)
    *head, distance, device = TEXT.splitlines()
    assert identity("\n".join([*head, device, distance])) != identity(TEXT)
