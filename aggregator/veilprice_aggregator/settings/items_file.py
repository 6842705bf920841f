"""A list's items from a CSV file, as a shop or a spreadsheet exports it."""

import csv
import difflib
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice

from veilprice.protocol.limits import MAX_ITEMS
from veilprice_aggregator.settings import numerals
from veilprice_aggregator.settings.currency import minor_decimals
from veilprice_aggregator.settings.encodings import unicode_encoding

_HEADINGS = {
    "name": ("name", "sku", "variant sku", "item", "item name", "product name", "product", "plan", "title", "handle"),
    "price": ("price", "variant price", "regular price", "unit price", "list price"),
    "unit_cost": ("unit cost", "cost", "cost per item", "cost of goods", "cost price"),
    "step": ("step",),
    "levels": ("levels",),
    "currency": ("currency",),
}
"""The headings that give each key. If a file has several of them, the first here is used."""
_SEPARATORS = ",;\t|"
_HEADER_SEARCH_ROWS = 30
_BLANKS = ("", "-", "—", "n/a", "na", "#n/a", "null", "none", "nan", "\\n")
_TOTALS = ("total", "totals", "sum", "grand total", "subtotal")


@dataclass(frozen=True)
class _Row:
    number: int
    name: str
    currency: str
    amounts: dict[str, list[tuple[str, numerals.Number]]]
    """By key, each as written and as read. Only `levels` has more than one."""


def read_items(data: bytes, currency: str) -> dict[str, dict[str, object]]:
    """The table that TOML would give. `currency` is the campaign's. A ValueError names the row and what to mend."""
    text = _decoded(data)
    separator, header_row, header = _find_header(text)
    rows = list(islice(_rows(text, separator, header_row, header), MAX_ITEMS + 2))
    if rows and numerals.folded(rows[-1].name).rstrip(":") in _TOTALS:
        rows.pop()
    if not 1 <= len(rows) <= MAX_ITEMS:
        raise ValueError(f"it has {'too many' if rows else 'no'} items; a list must have 1 to {MAX_ITEMS:,}")
    mark = _decimal_mark(rows) or ("point" if separator == "," else None)
    items: dict[str, dict[str, object]] = {}
    for row in rows:
        if row.name in items:
            raise ValueError(f"row {row.number}: {row.name[:80]!r} is listed twice; give each item a name of its own")
        own = _currency(row, currency)
        item = items[row.name] = {} if own == currency.upper() else {"currency": own}
        for key, found in row.amounts.items():
            amounts = [_amount(row, key, *each, mark, own) for each in found]
            item[key] = amounts if key == "levels" else amounts[0]
    return items


def _decoded(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive; save it as CSV UTF-8")
    with suppress(UnicodeDecodeError):
        return data.decode(unicode_encoding(data)).lstrip("\ufeff").rstrip("\x1a")
    # Excel's plain CSV in western Europe and the Americas. Other scripts have long runs of such bytes.
    if not re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", data):
        with suppress(UnicodeDecodeError):
            return data.decode("cp1252")
    raise ValueError("it is not UTF-8, UTF-16 or Western European text; save it as CSV UTF-8")


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ValueError(f'row {reader.line_num}: {error}. Is a quote (") left open?') from None


def _heading(text: str) -> str:
    """ "Unit_Cost (EUR)" is "unit cost"."""
    return " ".join(re.sub(r"\(.*?\)|\[.*?\]|[\W_]", " ", numerals.folded(text)).split())


def _columns(header: list[str]) -> dict[str, int]:
    headings = [_heading(text).replace(" ", "") for text in header]
    columns = {}
    for key, names in _HEADINGS.items():
        if found := [name for name in (name.replace(" ", "") for name in names) if name in headings]:
            columns[key] = headings.index(found[0])
    return columns


def _find_header(text: str) -> tuple[str, int, list[str]]:
    """The separator, the header's row and its cells. A title may stand above it."""
    for separator in _SEPARATORS:
        for number, cells in islice(_records(text, separator), _HEADER_SEARCH_ROWS):
            if "name" in (columns := _columns(cells)) and columns.keys() & {"price", "levels"}:
                _check_headings(cells, columns)
                return separator, number, cells
    raise ValueError("no row near its top has the headings name and price, or name and levels; add such a row")


def _check_headings(header: list[str], columns: dict[str, int]) -> None:
    """Other columns are left out, so a doubled or misspelt one would be lost without a word."""
    used = {_heading(header[column]) for column in columns.values()}
    missing = [key.replace("_", " ") for key in _HEADINGS if key not in columns]
    for column, text in enumerate(header):
        if column in columns.values():
            continue
        if _heading(text) in used:
            raise ValueError(f"it has two columns headed {_heading(text)!r}; rename the one that is not meant")
        if guess := difflib.get_close_matches(_heading(text), missing, n=1, cutoff=0.85):
            raise ValueError(f"the heading {text[:80]!r} is unknown; did you mean {guess[0].replace(' ', '_')}?")


def _rows(text: str, separator: str, header_row: int, header: list[str]) -> Iterator[_Row]:
    columns = _columns(header)
    for number, cells in _records(text, separator):
        if number <= header_row or cells == header:
            continue
        if any(cells[len(header) :]):
            raise ValueError(f"row {number} has more cells than the header; put quotes around text with {separator!r}")
        given = {key: cells[column] for key, column in columns.items() if column < len(cells)}
        name = re.sub(r'^="(.*)"$', r"\1", given.pop("name", ""))
        given = {key: cell for key, cell in given.items() if numerals.folded(cell) not in _BLANKS}
        if not name and not given:
            continue
        if not name:
            raise ValueError(f"row {number} has no {header[columns['name']]!r}, which is the item's name")
        if not given.keys() & {"price", "levels"}:
            raise ValueError(f"row {number}: {name[:80]!r} has no price; give one, or remove the row")
        currency = given.pop("currency", "")
        amounts = {key: _numbers(number, key, cell, header[columns[key]]) for key, cell in given.items()}
        yield _Row(number, name, currency, amounts)


def _numbers(row: int, key: str, cell: str, heading: str) -> list[tuple[str, numerals.Number]]:
    parts = [cell]
    if key == "levels":
        listed = cell.strip("[]() ")
        splits = (re.split(gap, listed) for gap in (r"[;|/]", r",\s+", r"\s+", ","))
        parts = next((split for split in splits if len(split) > 1), parts)
    unit = next((sign for sign in re.findall(r"[(\[](.*?)[)\]]", heading) if numerals.currencies(sign)), "")
    found = []
    for part in parts:
        if (number := numerals.number(part)) is None or number.unit == "%":
            raise ValueError(f"row {row}: the {key} {part[:40]!r} is not an amount of money")
        found.append((part, number._replace(unit=number.unit or unit)))
    return found


def _decimal_mark(rows: list[_Row]) -> str | None:
    """The one that some amount shows beyond doubt, such as 9.99 or 1.299,50."""
    shown: dict[str, str] = {}
    for row in rows:
        for text, number in (each for found in row.amounts.values() for each in found):
            if (number.point is None) != (number.comma is None):
                shown.setdefault("comma" if number.point is None else "point", f"{text!r} in row {row.number}")
    if len(shown) > 1:
        raise ValueError(f"it has both {' and '.join(shown.values())}; use one decimal mark throughout")
    return next(iter(shown), None)


def _amount(row: _Row, key: str, text: str, number: numerals.Number, mark: str | None, currency: str) -> Decimal:
    if mark is None and number.point != number.comma:
        if minor_decimals(currency) != 0:
            raise ValueError(f"row {row.number}: the {key} {text!r} can be read two ways; write it with two decimals")
        mark = "point" if "," in text else "comma"
    return Decimal(f"{number.value(mark or 'point'):.15g}")


def _currency(row: _Row, default: str) -> str:
    """The one that the row's column and the signs beside its amounts agree on. "$" is the campaign's, if it can be."""
    signs = {number.unit for found in row.amounts.values() for _, number in found} | {row.currency}
    meanings = [set(numerals.currencies(sign) or [sign.upper()]) for sign in signs if sign]
    possible = set.intersection(*meanings) if meanings else {default.upper()}
    if default.upper() in possible:
        return default.upper()
    if len(possible) != 1:
        shown = " and ".join(sorted(repr(sign[:20]) for sign in signs if sign))
        raise ValueError(f"row {row.number}: {shown} do not name one currency; give its code in a currency column")
    return possible.pop()
