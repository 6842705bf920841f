"""Rows as text, for a terminal, a spreadsheet or a program. Users' text stays text in each."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_NUMBER = re.compile(r"[-+]?\d[\d,.]*(%| ± [\d.]+)?")


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe. Numbers stay numbers."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(map(_cell, row))
    return buffer.getvalue()


def json_text(document: object) -> str:
    """Amounts become JSON numbers, which hold any of up to 15 digits exactly."""
    return json.dumps(document, indent=2, default=float)


def table_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns, with numbers to the right and control characters escaped. None is an empty cell."""
    lines = [["" if cell is None else printable(str(cell)) for cell in row] for row in (header, *rows)]
    columns = []
    for column in zip(*lines, strict=True):
        numeric = all(_NUMBER.fullmatch(cell) for cell in column[1:] if cell)
        width = max(map(len, column))
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in column])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def printable(text: str) -> str:
    """The text with its control characters written as escapes, so that it cannot steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _cell(value: object) -> object:
    if isinstance(value, Decimal):
        return f"{value:f}"
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text
