"""What one field's text can mean: a number however it is written, yes or no, a date, or nothing."""

import re
from collections.abc import Sequence
from functools import lru_cache

from veilprice_aggregator.settings.numerals import folded, number

_YES = "yes|y|true|t|x|✓|✔|bought|purchased|sold|sale|won|accepted|converted|ja|j|wahr|waar|oui|vrai|si|sí|sì|sim"
_YES += "|verdadero|verdadeiro|vero|tak|prawda|ano|да|истина|はい|是"
_NO = "no|n|false|f|✗|✘|not bought|not purchased|not sold|no sale|lost|declined|rejected|not converted|nein|nee|nej|nei"
_NO += "|falsch|onwaar|non|faux|não|nao|falso|nie|fałsz|ne|нет|ложь|いいえ|否"
_ANSWERS = dict.fromkeys(_YES.split("|"), 1.0) | dict.fromkeys(_NO.split("|"), 0.0)
_MISSING = frozenset(["", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "\\n"])

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}([ t,].*)?|\d\d?:\d\d.*|\d{{4}}-\d\d|(\w+,? )?\d\d?\.?[- ]{_MONTH}[- ,]+\d+.*"
    rf"|(\w+,? )?{_MONTH}[- ]\d+.*"
)
_FIRST_ZERO = re.compile(r"0(?<![0-9.,]0)")
_TO_NINES = str.maketrans("012345678\x01", "9999999990")


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def value(text: str, decimal: str = "point") -> float | None:
    """The number, or 1 for a yes and 0 for a no."""
    if decimal == "point" and len(text) < 18 and text.replace(".", "", 1).isdecimal():
        return float(text)  # Most numbers are this plain, and `number` is twenty times slower.
    return found.value(decimal) if (found := number(text)) else _ANSWERS.get(folded(text))


@lru_cache(maxsize=4096)
def meaning(text: str) -> float | str:
    """The same for TRUE, yes and 1, for 2 and 2.0, and for Won and won."""
    return folded(text) if (found := value(text)) is None else found


@lru_cache(maxsize=4096)
def traits(text: str) -> tuple[str, ...]:
    """The field's kind (missing, answer, number, date or text), then what else its column needs to know of it."""
    if found := number(text):
        marks = {(True, False): "point", (False, True): "comma"}
        mark = marks.get((found.point is not None, found.comma is not None))
        amount = found.value("point")
        return (
            "number",
            mark or ("sure" if found.point == found.comma else "two ways"),
            *([f"unit {found.unit}"] if found.unit else ["no unit"] if amount else []),
            *(["negative"] if amount < 0 else []),
        )
    plain = folded(text)
    if plain in _MISSING:
        return ("missing",)
    if plain in _ANSWERS:
        return ("answer",)
    return ("date",) if _DATE.fullmatch(plain) else ("text",)


def shapes(texts: Sequence[str]) -> list[str]:
    """The texts with each digit but a leading zero made a 9. A million different numbers have few shapes."""
    return _FIRST_ZERO.sub("\x01", "\0".join(texts)).translate(_TO_NINES).split("\0")
