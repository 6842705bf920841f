import pytest
from hypothesis import given
from hypothesis import strategies as st

from veilprice_aggregator.settings import numerals
from veilprice_aggregator.simulation.history.reading import fields


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[(text, 12.5) for text in ("12.5", "12,5", "$12.50", "12,50 €", "EUR 12.50", "12.50usd", "R$ 12,50", "'12.5")],
        *[
            (text, 12.5)
            for text in ("kr. 12,50", "1.25E+1", "+12.5", '="12.5"', "１２．５", "12,50\xa0zł", "Fr. 12.50")
        ],
        *[(text, 1234.5) for text in ("1,234.50", "1.234,50", "1 234,5", "1\u202f234,5", "1'234.50", "1’234.50")],
        *[(text, -3.5) for text in ("-3.5", "−3,5", "(3.50)", "($3.50)", "-$3.50", "$-3.50", "3.5-")],
        *[("12,-", 12), ("12,34,567", 1234567), ("1.234.567", 1234567), ("0.123", 0.123), ("1234,567", 1234.567)],
        *[(".5", 0.5), ("$.50", 0.5), ("1.234" + numerals.EXACT, 1.234)],
    ],
)
def test_a_number_with_one_meaning_is_read_whatever_the_decimal_mark(text, value):
    assert numerals.number(text).value("point") == numerals.number(text).value("comma") == value


@pytest.mark.parametrize(
    "text", ["1.2.3", "12,34,5", "1,23.4", "5k", "A12", "inf", "nan", "1e999", "--3", "3-4", "1 2", "Top 10"]
)
def test_what_only_resembles_a_number_is_not_one(text):
    assert numerals.number(text) is None


@pytest.mark.parametrize("text", ["1.234", "12,345", "$999,000"])
def test_three_digits_after_one_mark_can_be_read_two_ways(text):
    assert "two ways" in fields.traits(text)


@given(st.text("0123456789.,-$ %", max_size=10))
def test_a_field_and_its_shape_are_of_one_kind(text):
    (shape,) = fields.shapes([text])
    assert fields.traits(shape)[:2] == fields.traits(text)[:2]


@given(st.text("0123456789.,٣²", max_size=20))
def test_the_quick_way_to_a_plain_number_agrees_with_the_full_one(text):
    found = numerals.number(text)
    assert fields.value(text) == (found and found.value("point"))


@pytest.mark.slow
@given(st.text())
def test_any_text_has_a_kind(text):
    assert fields.traits(text)[0] in {"missing", "answer", "number", "date", "text"}
