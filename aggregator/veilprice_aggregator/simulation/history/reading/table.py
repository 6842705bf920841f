"""Reads a history once, in bounded memory: checks every row, accounts for each, and keeps a sample to fit."""

import random
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from veilprice_aggregator.settings import numerals
from veilprice_aggregator.simulation.history.offers import Floats, usual_range
from veilprice_aggregator.simulation.history.reading import fields, headings, text_file, workbook
from veilprice_aggregator.simulation.history.reading.column import Column
from veilprice_aggregator.simulation.history.reading.options import MAX_BYTES, Options
from veilprice_aggregator.simulation.history.reading.sieve import Row, Sieve
from veilprice_aggregator.simulation.history.remarks import HistoryError, Remarks, counted, quoted

SAMPLE_ROWS = 50_000  # Of sales, and as many again of the other offers, so that rare sales are all kept.
_CHUNK_FIELDS = 50_000
_OTHER_FORMATS = (b"\xd0\xcf\x11\xe0", b"%PDF", b"\x1f\x8b", b"PAR1", b"SQLite format 3")


class Table:
    """`rows` and `weights` go with each column's sample: its row in the file, and how many offers it stands for."""

    def __init__(self, path: Path, options: Options, remarks: Remarks) -> None:
        if path.exists() and not path.is_file():
            raise HistoryError("it is a folder or a pipe. Give a CSV or xlsx file")
        if path.stat().st_size > MAX_BYTES:
            raise HistoryError(f"it is larger than the limit of {MAX_BYTES >> 30} GiB. Use fewer rows or columns")
        with path.open("rb") as file:
            start = file.read(16)  # Its name may mislead.
        if start.startswith(_OTHER_FORMATS):
            raise HistoryError("it is in another format, such as old xls, or has a password. Save it as CSV or xlsx")
        if not (is_workbook := start.startswith(b"PK\x03\x04")) and options.worksheet is not None:
            raise HistoryError("--sheet is for xlsx workbooks, and this is a text file")
        rows, index, separator = (workbook.read if is_workbook else text_file.read)(path, options, remarks)
        self.options, self.remarks, self.header_row, self._commas = options, remarks, index + 1, separator == ","
        with closing(rows):
            *above, header = ([" ".join(text.split()) for text in row] for row in islice(rows, self.header_row))
            while not header[-1]:
                header.pop()
            if titles := sum(map(any, above)):
                remarks.notes.append(f"The header is row {self.header_row}, below {counted(titles, 'row')} of text.")
            price, outcome = headings.price_and_outcome(header, self.header_row, options)
            uses = Counter(map(numerals.folded, header))
            self.columns = [Column(name, i, uses[numerals.folded(name)] > 1) for i, name in enumerate(header)]
            self.price, self.outcome = self.columns[price], self.columns[outcome]
            sieve = Sieve(header, price, outcome, separator, remarks)
            offers = sieve.offers(rows, self.header_row + 1)
            self._take(sieve.decided(offers, options) if options.sale_values or options.no_sale_values else offers)
        self.rows_left_out = dict(sieve.left_out)
        self.others = [c for c in self.columns if c not in (self.price, self.outcome) and (c.name or c.filled)]

    def _take(self, offers: Iterator[Row]) -> None:
        """Samples sales and refusals apart, by Vitter's algorithm R. The same file always gives the same sample."""
        outcome, draw = self.columns.index(self.outcome), random.Random(0).random
        seen, sample = [0, 0], {}
        while chunk := list(islice(offers, max(1, _CHUNK_FIELDS // len(self.columns)))):
            numbers, rows = zip(*chunk, strict=True)
            for column, each in zip(self.columns, zip(*rows, strict=True), strict=True):
                column.add(numbers, each)
            for number, texts in chunk:
                sold = bool(fields.meaning(texts[outcome]))
                seen[sold] += 1
                if (place := seen[sold] - 1 if seen[sold] <= SAMPLE_ROWS else int(draw() * seen[sold])) < SAMPLE_ROWS:
                    sample[sold, place] = number, "\0".join(texts), sold
        if not sample:
            raise HistoryError(f"it has no offers below the header in row {self.header_row}")
        self.rows, joined, outcomes = zip(*sorted(sample.values()), strict=True)
        self.weights = np.array([max(1, seen[sold] / SAMPLE_ROWS) for sold in outcomes], dtype=np.float64)
        self.offers, self.sales = sum(seen), seen[True]
        for column, each in zip(self.columns, zip(*(text.split("\0") for text in joined), strict=True), strict=True):
            column.sample = each

    def outliers(self, column: Column, values: Floats, fate: str) -> list[str]:
        low, high = usual_range(values)
        if not len(far := np.flatnonzero((values < low) | (values > high))):
            return []
        place = f"Row {self.rows[far[0]]}, column {quoted(column.name)}: {values[far[0]]:g}"
        return [f"{place} is far from the usual {low:g} to {high:g} ({counted(len(far), 'such row')}). {fate}"]

    def error(self, column: Column, index: int | np.intp, cause: str) -> HistoryError:
        """The error for a field of the sample."""
        return column.error((self.rows[index], column.sample[int(index)]), cause)

    def numbers(self, column: Column, advice: str = "") -> Floats:
        """The sample, with yes as 1, no as 0, 15% as 15 and a gap as NaN."""
        units, campaign = column.units, self.options.campaign
        if "%" in units and "no unit" in column.examples:
            units[""] = column.examples["no unit"]
        column.check_one_unit(units, self.options.currency or (campaign.price.currency if campaign else None), advice)
        mark = self._decimal_mark(column)
        return column.mapped(lambda text: fields.value(text, mark))

    def _decimal_mark(self, column: Column) -> str:
        """Settled by the option, by the column's own fields, or by the file's other columns."""
        own = [mark for mark in ("point", "comma") if column.counts[mark]]
        if given := self.options.decimal:
            column.refuse({"comma" if given == "point" else "point": f"cannot be read with --decimal {given}"})
            return given
        if len(own) == 2:
            both = " and ".join(f"{quoted(text)} in row {row}" for row, text in map(column.examples.__getitem__, own))
            column.refuse({"two ways": f"can be read two ways, as the column has both {both}. Use one decimal mark"})
            self.remarks.warnings.append(f"Column {quoted(column.name)} mixes decimal marks: {both}. Both were read.")
        if own or not column.counts["two ways"]:
            return own[0] if own else "point"
        row, text = column.examples["two ways"]
        reading = {mark: f"{fields.value(text, mark):g}" for mark in ("point", "comma")}
        read_as = f"Row {row}, column {quoted(column.name)}: {quoted(text)} was read as"
        marks = {mark: quoted(c.name) for c in self.columns for mark in reading if c.is_numeric and c.counts[mark]}
        if len(marks) == 1:
            mark, witness = marks.popitem()
            self.remarks.notes.append(f"{read_as} {reading[mark]}, since column {witness} has a decimal {mark}.")
            return mark
        # Where commas part the fields, a point is nearly always the decimal mark; but 950 beside 1.200 says otherwise.
        if self._commas and "." in text and not marks and not column.counts["sure"]:
            self.remarks.warnings.append(f"{read_as} {reading['point']}. For {reading['comma']}, give --decimal comma.")
            return "point"
        advice = "Give --decimal point for {point}, or --decimal comma for {comma}".format_map(reading)
        raise column.error((row, text), f"can be read two ways. {advice}")
