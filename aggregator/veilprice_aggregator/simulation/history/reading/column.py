"""One column of a history: what all its fields were like, and the sampled ones as numbers."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd  # type: ignore[import-untyped, unused-ignore]

from veilprice.protocol.limits import MAX_CELLS
from veilprice_aggregator.settings import numerals
from veilprice_aggregator.simulation.history.offers import Floats, Variable
from veilprice_aggregator.simulation.history.reading import fields, headings
from veilprice_aggregator.simulation.history.remarks import HistoryError, quoted

_MOST_VALUES = 2 * MAX_CELLS  # Room for the largest category, in two spellings.
_MONEY = headings.PRICE | fields.word_set("discount margin markup commission tax vat net gross total cents")
_PRICING = _MONEY | fields.word_set("uplift multiplier surcharge rabatt remise descuento")
_TRIAL = fields.word_set("test ab abtest experiment exp variant variante variation arm bucket split version")
_TRIAL |= fields.word_set(
    "treatment treated control holdout condition assignment assigned random randomised randomized"
)
_ARM_NAME = re.compile(r"[a-e]|(group|cohort|cell|grupo|gruppe|groupe) ?([a-e]|\d)")

Example = tuple[int, str]


class Column:
    """Sees every field once and keeps a bounded record, so that a bad one is found even outside the sample."""

    def __init__(self, name: str, index: int, repeated: bool) -> None:
        self.name, self.words = name, headings.words(name)
        self.label = f"{name} (column {headings.column_letter(index)})".strip() if repeated or not name else name
        self.counts: Counter[str] = Counter()  # By trait.
        self.examples: dict[str, Example] = {}  # The first field of each trait.
        self.values: Counter[str] = Counter()  # Until there are too many.
        self.first_rows: dict[str, int] = {}
        self.sample: Sequence[str] = ()

    @property
    def too_varied(self) -> bool:
        return len(self.values) > _MOST_VALUES

    @property
    def filled(self) -> int:
        return sum(self.counts[kind] for kind in ("number", "answer", "date", "text"))

    @property
    def is_numeric(self) -> bool:
        """Whether any other fields are more likely mistakes than categories."""
        return self.counts["number"] > 0.9 * self.filled

    @property
    def names_the_offer(self) -> bool:
        """Whether its heading or its values speak of a price or of a test's arms, and so not of the customer."""
        if (_TRIAL | _PRICING).intersection(self.words) or headings.speaks_of_price(self.name):
            return not headings.is_elsewhere(self.name)
        values = [headings.words(text) for text in self.values if text] if len(self.values) <= 12 else []
        return bool(values) and all(_TRIAL.intersection(each) or _ARM_NAME.fullmatch(" ".join(each)) for each in values)

    @property
    def units(self) -> dict[str, Example]:
        return {trait[5:]: example for trait, example in self.examples.items() if trait.startswith("unit ")}

    def add(self, rows: Sequence[int], texts: Sequence[str]) -> None:
        if not self.too_varied:
            self.values.update(texts)
            if len(self.values) > len(self.first_rows):
                self.first_rows = dict(zip(reversed(texts), reversed(rows), strict=True)) | self.first_rows
        shapes = fields.shapes(texts)
        for shape, count in Counter(shapes).items():
            for trait in fields.traits(shape):
                self.counts[trait] += count
                if trait not in self.examples:
                    index = shapes.index(shape)
                    self.examples[trait] = rows[index], texts[index]

    def mapped(self, read: Callable[[str], float | None]) -> Floats:
        """The sample, with NaN for None. Each different text is read once."""
        values = {text: read(text) for text in set(self.sample)}
        return np.array([values[text] for text in self.sample], dtype=np.float64)

    def variable(self) -> Variable:
        """A rough reading, which neither warns nor fails, since nobody may have asked for this column."""
        if self.is_numeric:
            mark = "comma" if self.counts["comma"] > self.counts["point"] else "point"
            money = _MONEY.intersection(self.words) and not headings.is_elsewhere(self.name)
            return Variable("money" if money else "number", self.mapped(lambda text: fields.value(text, mark)))
        if self.counts["date"] * 2 > self.filled and np.isfinite(days := self._days()).sum() * 2 > self.counts["date"]:
            return Variable("time", days)
        keys = {text: numerals.folded(text) for text in set(self.sample)}
        ranks = {key: rank for rank, key in enumerate(sorted(set(keys.values()) - {""}), 1)}
        return Variable("text", self.mapped(lambda text: ranks.get(keys[text])))

    def _days(self) -> Floats:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern the order of day and month, and both are tried.
            readings = [pd.to_datetime(self.sample, errors="coerce", utc=True, dayfirst=day) for day in (False, True)]
        times = min(readings, key=lambda reading: reading.isna().sum()).to_numpy("datetime64[s]")
        return np.asarray((times - np.datetime64(0, "s")) / np.timedelta64(1, "D"))

    def error(self, example: Example, cause: str) -> HistoryError:
        row, text = example
        shown = quoted(text) if text else "an empty field, or a formula with no saved value,"
        return HistoryError(f"row {row}, column {quoted(self.name)}: {shown} {cause}")

    def refuse(self, causes: Mapping[str, str]) -> None:
        """Raises at the first field with any of these traits."""
        if found := [trait for trait in causes if trait in self.examples]:
            trait = min(found, key=self.examples.__getitem__)
            more = f". There are {self.counts[trait] - 1:,} more like it" if self.counts[trait] > 1 else ""
            raise self.error(self.examples[trait], causes[trait] + more)

    def check_one_unit(self, units: Mapping[str, Example], currency: str | None, advice: str = "") -> None:
        """A sign that several currencies use stands for `currency` if it can, and else for the commonest of them."""
        first: dict[str, Example] = {}
        for unit, example in sorted(units.items(), key=lambda pair: pair[1]):
            possible = numerals.currencies(unit) or (numerals.folded(unit),)
            first.setdefault(currency if currency and currency in possible else possible[0], example)
        if len(first) > 1:
            (row, text), other, *_ = first.values()
            kind = "unit" if "%" in first else "currency"
            raise self.error(other, f"is not in the {kind} of {quoted(text)} in row {row}. Use one {kind}{advice}")
