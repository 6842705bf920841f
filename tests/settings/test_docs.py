import re
from pathlib import Path

from veilprice_aggregator import Campaign, load_settings
from veilprice_aggregator.settings.campaign import FeatureSettings
from veilprice_aggregator.settings.items import ItemSettings
from veilprice_aggregator.settings.price import PriceRange

PAGE = (Path(__file__).parents[2] / "docs/settings.md").read_text(encoding="utf-8")


def test_the_sample_loads(tmp_path):
    path = tmp_path / "veilprice.toml"
    path.write_text("".join(re.findall(r"```toml\n(.*?)```", PAGE, re.S)))
    product, plans = load_settings(path).campaigns.values()
    assert (product.price.starting_price, product.fixed_cells) == (29, 6)
    assert plans.listed_items["basic"].prices == (7, 8, 9, 10, 11)


def test_every_key_is_documented():
    keys = {*Campaign.model_fields, *PriceRange.model_fields, *FeatureSettings.model_fields}
    keys = keys.union(ItemSettings.model_fields) - {"name", "reference"}
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.\]]", PAGE)] == []
