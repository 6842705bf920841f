import csv
import io
from decimal import Decimal

import pytest

from veilprice_aggregator.results.output import csv_text, table_text


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+2", "@SUM(A1)", "  =1", "\t=1", "\r=1", "＝1"])
def test_text_in_csv_cannot_become_a_formula(text):
    header, row = csv.reader(io.StringIO(csv_text([text], [[text]])))
    assert header == row
    assert row[0][0] in "'\\"


def test_numbers_and_plain_text_pass_through_csv():
    assert csv_text(["a", "b", "c"], [[-1.5, Decimal("-2"), 'x, "y"']]) == 'a,b,c\n-1.5,-2,"x, ""y"""\n'


def test_a_table_aligns_numbers_and_escapes_control_characters():
    assert table_text(["name", "n"], [["\x1b[2J", 5], ["b", 100], ["c", None]]).splitlines() == [
        "name       n",
        "\\x1b[2J    5",
        "b        100",
        "c",
    ]
