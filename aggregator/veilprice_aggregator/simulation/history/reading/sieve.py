"""Tells offers from the other rows that people leave in a table, and counts those."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from veilprice_aggregator.settings import numerals
from veilprice_aggregator.simulation.history.reading import fields
from veilprice_aggregator.simulation.history.reading.headings import QUANTITY, column_letter, words
from veilprice_aggregator.simulation.history.reading.options import Options
from veilprice_aggregator.simulation.history.remarks import HistoryError, Remarks, listed, quoted

_TOTAL = re.compile(
    r"((?P<sure>(grand |sub-? ?)totals?|zwischensumme|gesamtsumme|gesamtergebnis)"
    r"|(?P<sum>(.+ )?totals?|totale|totaal|sum|summe|suma|somme|gesamt|итого|合計)|average|avg|mean|median|count)\W*",
    re.IGNORECASE,
)
_BESIDE = "What stands beside the table was not read"

Row = tuple[int, list[str]]


class Sieve:
    def __init__(self, header: list[str], price: int, outcome: int, separator: str | None, remarks: Remarks) -> None:
        self._header, self._price, self._outcome = header, price, outcome
        self._separator, self._remarks = separator, remarks
        self._first: dict[str, list[str]] = {}
        self.left_out: Counter[str] = Counter()

    def offers(self, rows: Iterable[list[str]], first_row: int) -> Iterator[Row]:
        width, price, outcome = len(self._header), self._price, self._outcome
        heading = numerals.folded(self._header[price])
        categories: set[str] = set()  # Such as "average", where it turned out to be a customer's.
        doubtful: list[Row] = []  # Full rows with a label like "Total": totals only if no offer follows.
        for number, raw in enumerate(rows, first_row):
            texts = list(map(str.strip, raw))
            if len(texts) != width:
                texts = self._to_width(number, texts)
            label = texts[0] or next(filter(None, texts), "")
            total = _TOTAL.fullmatch(label) if label not in categories else None
            full = texts[price] and texts[outcome]
            if not label:
                self.left_out["empty"] += 1
            elif total and (total["sure"] or not full or (total["sum"] and (fields.value(texts[outcome]) or 0) > 1)):
                self._leave_out("totals", number, label)
            elif total and len(doubtful) < 20:
                doubtful.append((number, texts))
            elif not full and sum(map(bool, texts)) == 1 and fields.traits(label)[0] in ("text", "date"):
                self._leave_out("notes", number, label)
            elif number == first_row and numerals.currencies(texts[price].strip("()[]")):
                self._leave_out("units", number, texts[price])
            elif texts[price][-1:] > "9" and numerals.folded(texts[price]) == heading:
                self._leave_out("repeated headers", number, label)
            else:
                if doubtful:
                    categories.update(next(filter(None, row)) for _, row in doubtful)
                    yield from doubtful
                    doubtful.clear()
                yield number, texts
        for number, texts in doubtful:
            self._leave_out("totals", number, next(filter(None, texts)))
        for kind, places in self._first.items():
            more = f" and {self.left_out[kind] - len(places):,} more" if self.left_out[kind] > len(places) else ""
            self._remarks.warnings.append(f"Left out as {kind}, not offers: {', '.join(places)}{more}.")

    def decided(self, offers: Iterable[Row], options: Options) -> Iterator[Row]:
        """The offers, with 1 and 0 for the outcomes that the seller has named as a sale and as none."""
        name, sales, others = self._header[self._outcome], options.sale_values, options.no_sale_values
        known = dict.fromkeys(map(fields.meaning, sales), "1") | dict.fromkeys(map(fields.meaning, others), "0")
        if both := [text for text in sales if known[fields.meaning(text)] == "0"]:
            raise HistoryError(f"{listed(both)} cannot be both a --sale-value and a --no-sale-value")
        keep_quantities = not sales and QUANTITY.intersection(words(name))
        seen: dict[float | str, str] = {}
        for number, texts in offers:
            text = texts[self._outcome]
            if (key := fields.meaning(text)) in known or len(seen) < 1000:
                seen.setdefault(key, text)
            if key not in known and sales and others:
                self.left_out["undecided"] += 1
            else:
                texts[self._outcome] = known.get(key, text if keep_quantities else "0" if sales else "1")
                yield number, texts
        if absent := [text for text in (*sales, *others) if fields.meaning(text) not in seen]:
            raise HistoryError(f"column {quoted(name)} has no outcome {listed(absent)}, only {listed(seen.values())}")
        if rest := [text for key, text in seen.items() if key not in known]:
            fate = "were left out as undecided" if sales and others else "are no sale" if sales else "are sales"
            self._remarks.notes.append(f"Rows with {listed(rest)} in column {quoted(name)} {fate}.")

    def _to_width(self, number: int, texts: list[str]) -> list[str]:
        width = len(self._header)
        if extra := next(filter(None, texts[width:]), ""):
            if texts[0].startswith("#"):
                return [texts[0]] + [""] * (width - 1)
            if self._separator:
                place = f"row {number}, column {column_letter(texts.index(extra, width))}: {quoted(extra)}"
                raise HistoryError(f"{place} has no heading. Put quotes around a field that holds {self._separator!r}")
            if not any(note.startswith(_BESIDE) for note in self._remarks.notes):
                self._remarks.notes.append(f"{_BESIDE}, such as {quoted(extra)} in row {number}.")
        return texts[:width] + [""] * (width - len(texts))

    def _leave_out(self, kind: str, number: int, label: str) -> None:
        self.left_out[kind] += 1
        if len(first := self._first.setdefault(kind, [])) < 5:
            first.append(f"row {number} ({quoted(label)})")
