"""A list's items, from TOML and from CSV."""

from decimal import Decimal

import pytest

from tests.daemon.support import campaign, known_campaign, settings
from veilprice_aggregator import Campaign, SettingsError, load_settings
from veilprice_aggregator.settings import read_settings

PERCENT = "{ percent = [-20, -10, 0, 10, 20], rates = { EUR = 1.08 } }"


def listed(folder, items, price=PERCENT, make=known_campaign):
    return load_settings(settings(folder, make(price=price, items=items))).campaigns["pro-plan"]


def from_csv(folder, text, encoding="utf-8", price=PERCENT):
    (folder / "items.csv").write_bytes(text.encode(encoding))
    items = listed(folder, '"file:items.csv"', price).listed_items
    return {name: (str(item.today), item.currency, item.unit_cost) for name, item in items.items()}


@pytest.mark.parametrize(
    ("item", "prices"),
    [
        ("price = 9, step = 1", "7.00 8.00 9.00 10.00 11.00"),
        ("price = 9.99", "7.99 8.99 9.99 10.99 11.99"),
        ("price = 28.99, step = 5", "23.99 23.99 28.99 33.99 33.99"),
        ("price = 0.01", "0.01 0.01 0.01 0.01 0.01"),
        ("levels = [24, 27, 29, 32, 35]", "24.00 27.00 29.00 32.00 35.00"),
    ],
)
def test_an_item_moves_from_todays_price_by_whole_steps(tmp_path, item, prices):
    assert " ".join(map(str, listed(tmp_path, f"{{ a = {{ {item} }} }}").listed_items["a"].prices)) == prices


def test_levels_follow_the_percentages_as_written_and_no_step_makes_an_item_free(tmp_path):
    items = "{ a = { levels = [10, 12, 3] }, b = { price = 5, step = 5 }, free = { price = 0 } }"
    found = listed(tmp_path, items, "{ percent = [0, 20, -70] }").listed_items
    assert [item.prices for item in found.values()] == [(3, 10, 12), (5, 5, 5), (0, 0, 0)]


def test_with_hidden_sales_one_of_any_item_fits_in_a_quantity_of_one(tmp_path):
    found = listed(tmp_path, "{ a = { price = 9 }, b = { levels = [24, 27, 29, 32, 39] } }", make=campaign)
    assert (
        max(price / level for price, level in zip(found.listed_items["b"].prices, found.price.levels, strict=True)) == 1
    )


def test_a_list_is_stored_and_read_back_as_it_was(tmp_path):
    found = listed(tmp_path, '{ a = { price = 9, unit_cost = 2 }, b = { price = 27, currency = "EUR" } }')
    assert Campaign.model_validate(found.model_dump(mode="json", exclude_unset=True)) == found


@pytest.mark.parametrize(
    ("items", "price", "cause"),
    [
        ('{ a = { price = 9, currency = "GBP" } }', PERCENT, "item 'a': its currency 'GBP' has no rate"),
        ("{ a = { price = -9 } }", PERCENT, "items.a.price: must be"),
        ("{ a = { price = nan } }", PERCENT, "items.a.price: must be a finite"),
        ("{ a = { price = 9.999 } }", PERCENT, "at most 2 decimal places"),
        ("{ a = { prize = 9 } }", PERCENT, "did you mean price"),
        ("{ a = { step = 1 } }", PERCENT, "give today's price"),
        ("{ a = { levels = [1, 2] } }", PERCENT, "it has 2 levels, but price.percent has 5"),
        ("{ a = { price = 4, levels = [1, 2, 3, 4, 5] } }", PERCENT, "its level for 0% is 3"),
        ("{ a = { price = 0 } }", PERCENT, "every item is free"),
        ("{}", PERCENT, "it has 0 items"),
        ('"items.csv"', PERCENT, "file:items.csv"),
        ('"file:absent.csv"', PERCENT, "cannot read"),
        (None, PERCENT, "needs both its items and price.percent"),
        ("{ a = { price = 9 } }", "{ levels = [8, 9] }", "needs both its items and price.percent"),
        ("{ a = { price = 9 } }", "{ percent = [5, 10] }", "must include 0"),
        ("{ a = { price = 9 } }", "{ percent = [0, 1.234] }", "at most two decimal places"),
        ("{ a = { price = 9 } }", "{ percent = [0, -100] }", "percent.1: must be"),
        ("{ a = { price = 9 } }", "{ percent = [0, 10], start = 9 }", "remove start"),
        ("{ a = { price = 9 } }", "{ percent = [0, 10], rates = { EUR = 0 } }", "rates.EUR: must be"),
        ("{ " + ", ".join(f"i{n}.price = 1" for n in range(1001)) + " }", PERCENT, "1,001 items"),
    ],
    ids=range(20),
)
def test_a_bad_list_is_refused_with_its_cause(tmp_path, items, price, cause):
    with pytest.raises(SettingsError, match=cause):
        listed(tmp_path, items, price)


@pytest.mark.parametrize("item", ["price = 9, unit_cost = 1", 'price = 9, currency = "EUR"'])
def test_hidden_sales_take_no_cost_and_no_other_currency(tmp_path, item):
    with pytest.raises(SettingsError, match="with hidden sales"):
        listed(tmp_path, f"{{ a = {{ {item} }} }}", make=campaign)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,price,unit_cost,currency\ncafé,9.50,,\n007,1299,3.5,EUR\n", "utf-8"),
        (
            "Prices 2026\r\n\r\nName;Price;Unit cost\r\ncafé;9,50;\r\n007;1.299,00 €;3,50 €\r\nTotal;1.308,50;\r\n",
            "cp1252",
        ),
        ('sep=\t\nSKU\tRegular price\tCost\tCurrency\ncafé\t$9.50\tN/A\tusd\n="007"\t1,299\t3.5\teur\n', "utf-16"),
        (
            "Handle,Title,Body (HTML),Variant SKU,Variant Price,Cost per item,Image Src\n"
            'c,Coffee,"<p>Hot,\nstrong</p>",café,9.50,,a.png\nc,,,,,,b.png\nb,Bond,,007,"€1,299.00",3.50,\n',
            "utf-8-sig",
        ),
    ],
    ids=["plain", "German Excel", "tabs", "a shop's export"],
)
def test_a_csv_is_read_as_shops_export_it(tmp_path, text, encoding):
    assert from_csv(tmp_path, text, encoding) == {"café": ("9.50", "USD", 0), "007": ("1299.00", "EUR", Decimal("3.5"))}


@pytest.mark.parametrize("cell", ["24 27 29 32 35", "24;27;29;32;35", '"[24, 27, 29, 32, 35]"', '"24,27,29,32,35"'])
def test_a_cell_lists_levels_with_any_separator(tmp_path, cell):
    assert from_csv(tmp_path, f"name,levels\npro,{cell}\n")["pro"][0] == "29.00"


def test_a_currency_without_decimals_settles_what_a_separator_means(tmp_path):
    price = '{ percent = [0, 10], currency = "JPY" }'
    assert from_csv(tmp_path, "name;price\na;¥1,200\nb;1.500\n", price=price) == {
        "a": ("1200", "JPY", 0),
        "b": ("1500", "JPY", 0),
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name;price\na;1.299\n", "row 2: the price '1.299' can be read two ways"),
        ("name;price\na;1.5\nb;2,5\n", "use one decimal mark"),
        ("name,price\na,9,99\n", "row 2 has more cells than the header"),
        ("name,price\na,9\na,10\n", "row 3: 'a' is listed twice"),
        ("name,price\na,\n", "row 2: 'a' has no price"),
        ("name,price\n,9\n", "row 2 has no 'name'"),
        ("name,price\na,free\n", "'free' is not an amount"),
        ("name,price\na,-9\n", "items.a.price: must be"),
        ("name,price,currency\na,£9,EUR\n", "do not name one currency"),
        ("name,price,unit_cots\na,9,1\n", "did you mean unit_cost"),
        ("name,price (USD),price (EUR)\na,9,8\n", "two columns headed 'price'"),
        ("a,9\nb,10\n", "has the headings name and price"),
        ("name,price\n", "no items"),
        ("name,price\n" + "".join(f"i{n},1\n" for n in range(5000)), "too many items"),
    ],
    ids=range(14),
)
def test_a_csv_that_could_be_misread_is_refused_with_its_row(tmp_path, text, cause):
    with pytest.raises(SettingsError, match=cause):
        from_csv(tmp_path, text)


def test_a_mistake_in_one_campaign_leaves_the_others_readable(tmp_path):
    path = settings(tmp_path, campaign("good"), campaign("typo", epsilom=1), known_campaign("csv", items='"file:no"'))
    found, refused = read_settings(path)
    assert list(found.campaigns) == ["good"]
    assert "campaigns.typo.epsilom: unknown key" in refused["typo"] and "cannot read" in refused["csv"]
