"""Rows from an xlsx workbook, as the text that its fields show but with every digit."""

import re
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from openpyxl import load_workbook

from veilprice_aggregator.settings.numerals import EXACT, currencies, folded
from veilprice_aggregator.simulation.history.reading.headings import SEARCHED_ROWS, find_headers
from veilprice_aggregator.simulation.history.reading.options import MAX_BYTES, Options
from veilprice_aggregator.simulation.history.remarks import HistoryError, Remarks, listed, quoted


def read(path: Path, options: Options, remarks: Remarks) -> tuple[Generator[list[str], None, None], int, None]:
    """The rows of the worksheet that holds the offers, the header's index, and no separator."""
    with _opened(path) as book:
        visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
        names = [name for name in visible if options.worksheet is None or folded(name) == folded(options.worksheet)]
        starts = {name: list(islice(_rows(book[name]), SEARCHED_ROWS)) for name in names}
    if not starts:
        raise HistoryError(f"it has no worksheet {quoted(options.worksheet or '')}, only {listed(visible)}")
    found = find_headers(starts, options)
    chosen, *rivals = [name for name in found if visible[name]] or found
    if rivals:
        raise HistoryError(f"worksheets {listed([chosen, *rivals])} each hold offers. Choose one with --sheet")
    if others := [name for name in visible if name != chosen]:
        remarks.notes.append(f"Worksheet {quoted(chosen)} was read, and not {listed(others)}.")

    def rows() -> Generator[list[str], None, None]:
        with _opened(path) as book:
            yield from _rows(book[chosen])

    return rows(), found[chosen], None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # Given a file and not a path, openpyxl accepts a workbook whatever its name ends in.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles and extensions.
        try:
            if sum(part.file_size for part in ZipFile(file).infolist()) <= MAX_BYTES:
                with closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                    yield book
                return
        except Exception as error:  # A damaged workbook fails in the zip reader, the XML parser or openpyxl itself.
            cause = f"it is damaged, or is not an xlsx workbook ({type(error).__name__})"
            raise HistoryError(f"{cause}. Save it again as xlsx or CSV") from error
    raise HistoryError(f"unpacked, it is larger than the limit of {MAX_BYTES >> 30} GiB. Use fewer rows or columns")


def _rows(worksheet: Any) -> Iterator[list[str]]:
    worksheet.reset_dimensions()  # Some programs save a wrong size, which would cut rows off.
    return (list(map(_text, row)) for row in worksheet.iter_rows())


def _text(field: Any) -> str:
    value = field.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    unit = _unit(field.number_format)
    digits = f"{Decimal(repr(value)).scaleb(2 if unit == '%' else 0).normalize():f}"
    return f"{digits} {unit}".strip() + (EXACT if "." in digits else "")


@lru_cache(maxsize=256)
def _unit(number_format: str) -> str:
    """The percent or currency sign that a field's format shows."""
    positive = number_format.split(";")[0]
    if "%" in re.sub(r'"[^"]*"|\\.', "", positive):
        return "%"
    shown = re.sub(r"\[\$([^]-]*)[^]]*\]|\[[^]]*\]|[_*].", r" \1 ", positive)
    return next((sign for sign in re.findall(r"[^\s#0?,.()-]+", re.sub(r'["\\]', "", shown)) if currencies(sign)), "")
