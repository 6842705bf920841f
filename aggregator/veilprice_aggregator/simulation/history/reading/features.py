"""Reads a history's other columns as features, and says which cannot be."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from veilprice.protocol.limits import MAX_CELLS
from veilprice_aggregator.settings import numerals
from veilprice_aggregator.settings.campaign import MAX_TEXT_LENGTH, FeatureSettings
from veilprice_aggregator.simulation.history.offers import MAX_LEVELS, Floats, usual_range
from veilprice_aggregator.simulation.history.reading import fields, headings
from veilprice_aggregator.simulation.history.reading.column import Column
from veilprice_aggregator.simulation.history.reading.table import Table
from veilprice_aggregator.simulation.history.remarks import HistoryError, counted, listed, quoted

_ID = fields.word_set("id uuid guid nr no ref index row email zip zipcode postcode")
_DATE = fields.word_set("date datetime timestamp datum fecha")


def column_named(table: Table, name: str) -> Column:
    names = [column.name for column in table.columns]
    found, what = headings.named(names, name), f"the feature {quoted(name)}"
    column = table.columns[headings.one_column(names, table.header_row, found, what, "Give both the same name")]
    if column not in table.others:
        raise HistoryError(f"column {quoted(column.name)} is the price or the outcome, so cannot be a feature")
    return column


def why_unfit(table: Table, column: Column) -> str | None:
    """Why the column is no feature, going by its heading and the kind of its fields."""
    words, distinct = column.words, len(set(map(numerals.folded, column.values)))
    if not column.name or words[:1] == ["unnamed"]:
        return "it has no heading"
    if column.label != column.name:
        return "another column has the same heading"
    # Among texts, "none" and "NA" may well be categories.
    filled = table.offers - column.values[""] if column.counts["text"] and not column.is_numeric else column.filled
    if filled * 2 < table.offers:
        return "it is mostly empty, or has formulas with no saved value"
    if column.counts["date"] * 2 > column.filled or _DATE.intersection(words):
        return "it holds dates or times"
    if not words or words[-1] in _ID or words[0] == "id" or column.name.endswith("#"):
        return "its heading is that of an id or a code"
    if set(words) <= headings.BOUGHT | headings.QUANTITY:
        return "it is another outcome; --outcome-column chooses between them"
    if len({fields.meaning(text) for text in column.values if text or not column.is_numeric}) < 2:
        return "it has one value"
    if not column.is_numeric and distinct > min(MAX_LEVELS, table.offers // 4):
        if column.counts["number"] * 2 > column.filled and "text" in column.examples:
            row, text = column.examples["text"]
            return f"it mixes numbers with text, such as {quoted(text)} in row {row}"
        return "it has too many different texts for a category, like an id or free text"
    return "it counts up or never repeats, like an id or a time" if column.is_numeric and _is_serial(column) else None


def _is_serial(column: Column) -> bool:
    texts = [text for text in column.sample if text]
    if not texts or not all(text.isdecimal() for text in texts) or len(set(texts)) < len(texts):
        return False
    numbers = np.array([float(text) for text in texts])
    steps = np.diff(numbers)
    packed = np.ptp(numbers) < len(numbers) ** 2 / 30  # Measured values that lay this close together would repeat.
    return min(map(len, texts)) >= 8 or bool(packed or (steps > 0).all() or (steps < 0).all())


def categories(column: Column) -> tuple[str, ...] | None:
    """The column's categories in their commonest spellings, or None if it holds numbers."""
    # A few numbers and a text that recurs, such as 1 to 4 and "5+", are categories.
    if column.is_numeric and not (len(column.values) <= 12 and column.counts["text"] >= 3):
        return None
    if len(column.values) > MAX_CELLS:
        raise HistoryError(f"column {quoted(column.name)} has more categories than the limit of {MAX_CELLS:,} cells")
    spellings = {numerals.folded(label_of(text)): label_of(text) for text, _ in reversed(column.values.most_common())}
    labels = [spellings[key] for key in sorted(spellings)]
    if column.counts["answer"] == column.filled and {0, 1} <= set(map(fields.value, labels)):
        return ("no", "yes", *(label for label in labels if fields.value(label) is None))
    return tuple(labels)


def fixed_bins(column: Column) -> int:
    """The bins that an inferred feature asks for. The policy chooses those of a number with over two values."""
    return len(categories(column) or ()) or (2 if len(set(map(fields.value, column.values)) - {None}) == 2 else 1)


def label_of(text: str) -> str:
    return "".join(filter(str.isprintable, " ".join(text.split())))[:MAX_TEXT_LENGTH].strip() or "(empty)"


def read_feature(table: Table, column: Column, settings: FeatureSettings | None) -> tuple[FeatureSettings, Floats]:
    """The sample in the campaign's units or as category indices, with the settings given or else inferred."""
    if not (labels := settings.values if settings else categories(column)):
        return _number(table, column, settings)
    alike: dict[str, str] = {}
    for label in () if settings else labels:
        if (other := alike.setdefault(re.sub(r"[\s.,_]", "", numerals.folded(label)), label)) != label:
            table.remarks.warnings.append(f"Column {quoted(column.name)} has both {quoted(other)} and {quoted(label)}.")
    return settings or FeatureSettings(values=labels), _category(table, column, labels)


def _number(table: Table, column: Column, settings: FeatureSettings | None) -> tuple[FeatureSettings, Floats]:
    wrong = ("text", "date") if column.counts["answer"] * 2 > column.filled else ("text", "date", "answer")
    otherwise = "" if settings else ", or choose other features with --feature-column"
    column.refuse(dict.fromkeys(wrong, f"is not a number. Correct it, or leave it empty{otherwise}"))
    values = table.numbers(column, otherwise)
    if np.isnan(values).all():
        raise HistoryError(f"column {quoted(column.name)} is empty, so it cannot be a feature")
    if "%" in column.units:
        scale = 100 if settings is None or settings.span[1] <= 2 else 1
        values /= scale
        table.remarks.notes.append(f"In column {quoted(column.name)}, 50% is {50 / scale:g}.")
    if missing := column.counts["missing"]:
        values[np.isnan(values)] = middle = np.nanmedian(values)
        _warn_of_gaps(table, column, missing, column.examples["missing"][0], f"the median, {middle:g}")
    low, high = usual_range(values)
    table.remarks.notes += table.outliers(column, values, "The fit holds it within that range.")
    if high - low <= 1e-8 * max(abs(low), abs(high), 1e-90):
        high = low + max(1.0, 1e-6 * abs(low))
    return settings or FeatureSettings(min=low, max=high, bins=2 if fixed_bins(column) == 2 else None), values


def _category(table: Table, column: Column, labels: tuple[str, ...]) -> Floats:
    keys: list[Callable[[str], object]] = [fields.meaning, lambda text: numerals.folded(label_of(text)), str]
    indices: dict[str, int] = {}
    for key in keys:  # The closer the match, the later, so that it wins.
        uses = Counter(map(key, labels))
        lookup = {key(label): index for index, label in enumerate(labels) if uses[key(label)] == 1}
        indices |= {text: lookup[key(text)] for text in column.values if key(text) in lookup}
    gaps = sorted((row, text) for text, row in column.first_rows.items() if text not in indices)
    for row, text in gaps:
        if fields.traits(text)[0] != "missing":
            raise column.error((row, text), f"is not one of the campaign's categories: {listed(labels)}")
    if not indices or column.too_varied:
        raise HistoryError(f"column {quoted(column.name)} is empty or too varied, so it cannot be a category")
    commonest = indices[max(indices, key=column.values.__getitem__)]
    if count := sum(column.values[text] for _, text in gaps):
        _warn_of_gaps(table, column, count, gaps[0][0], f"the commonest, {quoted(labels[commonest])}")
    return column.mapped(lambda text: indices.get(text, commonest))


def _warn_of_gaps(table: Table, column: Column, count: int, first_row: int, filling: str) -> None:
    gaps = f"has no value in {counted(count, 'row')}, the first being row {first_row}"
    table.remarks.warnings.append(f"Column {quoted(column.name)} {gaps}. The fit gives such rows {filling}.")
