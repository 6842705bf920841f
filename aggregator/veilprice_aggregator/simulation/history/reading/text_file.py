"""Rows from a CSV file, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import re
from collections.abc import Generator
from contextlib import closing, suppress
from itertools import chain, filterfalse, islice
from pathlib import Path

from charset_normalizer import from_bytes

from veilprice_aggregator.settings.encodings import unicode_encoding
from veilprice_aggregator.simulation.history.reading import headings
from veilprice_aggregator.simulation.history.reading.options import MAX_COLUMNS, MAX_LINE, MAX_ROWS, Options
from veilprice_aggregator.simulation.history.remarks import HistoryError, Remarks, quoted

_SEPARATORS = ",;\t|"
# The commonest first, to settle ties.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1254", "cp1255"]
_CODE_PAGES += ["cp1256", "cp1257", "mac_roman", "cp850"]
_TOO_MANY_ROWS = f"it has more rows than the limit of {MAX_ROWS:,}. Use the latest, or a random sample"


def read(path: Path, options: Options, remarks: Remarks) -> tuple[Generator[list[str], None, None], int, str]:
    """The rows, the header's index, and the separator under which most of the first rows are as wide as the header."""
    encoding = options.encoding or _encoding_of(path, options, remarks)
    lines = _count_lines(path, encoding)
    with path.open(encoding=encoding) as file:
        start = (file.read(MAX_LINE) + file.readline()).removeprefix("\ufeff").split("\n")
    declared = re.match(r'"?sep=(.)"?[,;\s]*$', start[0], re.IGNORECASE)
    starts: dict[str, list[list[str]]] = {each: [] for each in (declared[1] if declared else "") + _SEPARATORS}
    for separator, first in starts.items():
        with suppress(csv.Error):  # The rows before it are kept.
            first += islice(csv.reader(start, delimiter=separator, skipinitialspace=True), headings.SEARCHED_ROWS)
    found = headings.find_headers(starts, options)

    def agreement(separator: str) -> tuple[int, int]:
        header, *rows = starts[separator][found[separator] :]
        return sum(len(row) == len(header) for row in rows), len(header)

    separator = declared[1] if declared and declared[1] in found else max(found, key=agreement)
    if lines > MAX_ROWS:  # Empty lines, and line breaks within fields, are not rows.
        with closing(_rows(path, encoding, separator)) as rows:
            if next(islice(filter(any, islice(rows, found[separator] + 1, None)), MAX_ROWS, None), None):
                raise HistoryError(_TOO_MANY_ROWS)
    return _rows(path, encoding, separator), found[separator], separator


def _rows(path: Path, encoding: str, separator: str) -> Generator[list[str], None, None]:
    with path.open(encoding=encoding) as file:
        lines = chain([file.readline().removeprefix("\ufeff")], file)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        row = end = 0
        try:
            for row, texts in enumerate(reader, 1):
                if reader.line_num > end + 1:
                    _check_quotes(row, texts, separator)
                end = reader.line_num
                yield texts
        except csv.Error:
            limit = f"the limit of {csv.field_size_limit():,} characters"
            raise HistoryError(f'row {row + 1}: a field is longer than {limit}. Is a quote (") left open?') from None


def _check_quotes(row: int, texts: list[str], separator: str) -> None:
    """An open quote takes the rows below it into one field, and they would be lost without a word."""
    for index, line in ((index, line) for index, text in enumerate(texts) for line in text.split("\n")[1:]):
        parts = line.split(separator)
        if len(parts) >= max(2, len(texts)) and any(re.fullmatch(r"[\d.,]+", part.strip()) for part in parts):
            place = f"row {row}, column {headings.column_letter(index)}"
            raise HistoryError(f'{place}: a quote (") is left open, and takes in the row {quoted(line)}. Close it')


def _count_lines(path: Path, encoding: str) -> int:
    """It also checks, without parsing, that the whole file is text, with no row past the limits."""
    lines = 0
    try:
        with path.open(encoding=encoding) as file:
            while block := file.read(MAX_LINE // 2) + file.readline(MAX_LINE + 2):
                if "\0" in block:
                    row = lines + block.count("\n", 0, block.index("\0")) + 1
                    raise HistoryError(f"row {row} has a zero byte, so it is not text. Save it as CSV or xlsx")
                if len(block) - block.rfind("\n", 0, -1) > MAX_LINE + 2:
                    raise HistoryError(f"a row is past the limit of {MAX_COLUMNS:,} columns or {MAX_LINE:,} characters")
                if (lines := lines + block.count("\n")) > 3 * MAX_ROWS:
                    raise HistoryError(_TOO_MANY_ROWS)
    except LookupError:
        raise HistoryError(f"{quoted(encoding)} is not an encoding; try utf-8 or cp1252") from None
    except UnicodeError:
        place, advice = "it", "Save the file as CSV UTF-8, or name its encoding with --encoding"
        with suppress(UnicodeError), path.open(encoding=encoding, errors="replace") as file:
            place = next((f"row {row}" for row, line in enumerate(file, 1) if "\ufffd" in line), place)
        raise HistoryError(f"{place} is not {encoding.removesuffix('-sig')} text. {advice}") from None
    return lines


def _encoding_of(path: Path, options: Options, remarks: Remarks) -> str:
    with path.open("rb") as file:
        start = file.read(256)
    # One stray zero byte does not make a file UTF-16.
    encoding = unicode_encoding(start if start.count(0) * 8 > len(start) else start.replace(b"\0", b""))
    if encoding != "utf-8-sig" or start.startswith(codecs.BOM_UTF8):
        return encoding
    with path.open(encoding="latin-1") as text:
        lines = islice(text, 3 * MAX_ROWS)
        sample = [line[:MAX_LINE].encode("latin-1") for line in islice(filterfalse(str.isascii, lines), 500)]
    # A file that is mostly UTF-8 and partly not is damaged, and is refused at the row where that shows.
    if sum(line.decode(errors="ignore").encode() == line for line in sample) * 2 >= len(sample):
        return encoding
    # Digits and separators would drown the few letters that tell one code page from another.
    names = list(dict.fromkeys(filterfalse(bytes.isascii, re.split(rb"[,;\t\n]", b"".join(sample)))))
    encoding = _code_page(b" ".join(names), options)
    example = quoted(names[0].decode(encoding))
    remarks.warnings.append(f"The file is not UTF-8, so {encoding} was tried. If {example} is wrong, give --encoding.")
    return encoding


def _code_page(data: bytes, options: Options) -> str:
    """The code page that spells the most words that we expect, and then the one that looks least like noise."""
    features = options.campaign.features.values() if options.campaign else ()
    vocabulary = {*headings.PRICE, *headings.BOUGHT, *headings.QUANTITY, "€", "£", "zł", *options.features}
    vocabulary |= {options.price or "", options.outcome or "", *options.sale_values, *options.no_sale_values}
    vocabulary |= {value for feature in features for value in feature.values or ()}
    expected = [word.casefold() for word in vocabulary if not word.isascii()]
    ranks = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeError):
            text = data.decode(page).casefold()
            match = from_bytes(data, cp_isolation=[page], threshold=10).best()
            ranks[page] = (-sum(word in text for word in expected), round(match.chaos, 1) if match else 10)
    return min(ranks, key=ranks.__getitem__)
