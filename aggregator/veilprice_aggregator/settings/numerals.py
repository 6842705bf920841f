"""An amount, however a person or a spreadsheet has written it."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import iso4217

# Ends a number that a workbook stored as a number, so that its point is never taken for a thousands mark.
EXACT = "\u2060"

# Some codes are also words that stand beside a number, as in "top 10".
_CODES = set(filter(None, iso4217.raw_table)) - {"ALL", "CUP", "GEL", "KGS", "TOP", "XXX"}
# Each sign with the currencies that use it, the likeliest first.
_CURRENCIES = {code.lower(): (code,) for code in _CODES} | {
    sign: tuple(codes.split())
    for signs, codes in {
        "$": "USD CAD AUD NZD MXN SGD HKD TWD ARS CLP COP BRL",
        "mx$": "MXN", "nt$": "TWD", "cn¥": "CNY", "jp¥": "JPY",
        "us$": "USD", "c$ ca$": "CAD", "a$ au$": "AUD", "nz$": "NZD", "hk$": "HKD", "s$": "SGD", "r$": "BRL",
        "€ euro euros": "EUR", "£": "GBP", "¥ 円 元": "JPY CNY", "₹ rs rs.": "INR", "₩ 원": "KRW",
        "₽ руб руб.": "RUB", "₴": "UAH", "₺": "TRY", "₪": "ILS", "฿": "THB", "₱": "PHP", "₫": "VND", "₦": "NGN",
        "fr fr.": "CHF", "kr kr.": "SEK NOK DKK ISK", "zł": "PLN", "kč": "CZK", "ft": "HUF",
    }.items()
    for sign in signs.split()
}  # fmt: skip

_AMOUNT = re.compile(
    r"(?P<sign>[-+]?) ?(?P<before>[^-+\d .,][^-+\d ,]{0,3}?)?? ?(?P<inner_sign>[-+]?)"
    r"(?P<digits>\d(?:[\d.,' ]*\d)?\.?|[.,]\d+)(?P<exponent>e[-+]?\d{1,3})?(?:[.,]--?)? ?(?P<after>[^-\d ]{1,5})?"
    r"(?P<last_sign>-?)"
)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "’": "'", EXACT: None, "\ufeff": None, "\u200b": None})


class Number(NamedTuple):
    """A number's value if the decimal mark is a point, and if it is a comma. None where that cannot be so."""

    point: float | None
    comma: float | None
    unit: str = ""

    def value(self, decimal: str) -> float:
        first, second = (self.comma, self.point) if decimal == "comma" else (self.point, self.comma)
        return first if first is not None else second or 0.0


def folded(text: str) -> str:
    """The text in lower case, without what a spreadsheet adds around it, and with one kind of space."""
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_LOOKALIKES).casefold().split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def currencies(sign: str) -> tuple[str, ...]:
    """The currencies that a sign or code may stand for."""
    return _CURRENCIES.get(folded(sign), ())


@lru_cache(maxsize=4096)
def number(text: str) -> Number | None:
    plain = folded(text).removeprefix("'")
    if bracketed := plain.startswith("(") and plain.endswith(")"):
        plain = plain[1:-1].strip()
    if len(plain) > 60 or not (match := _AMOUNT.fullmatch(plain)):
        return None
    signs = match["sign"] + match["inner_sign"] + match["last_sign"] + "-" * bracketed
    units = [unit for unit in (match["before"], match["after"]) if unit]
    if len(signs) > 1 or not all(unit in _CURRENCIES or units == ["%"] for unit in units):
        return None
    digits, exponent = match["digits"], match["exponent"] or ""
    readings = [_plain_digits(digits, mark) for mark in (".." if text.endswith(EXACT) else ".,")]
    point, comma = (None if reading is None else float(signs + reading + exponent) for reading in readings)
    if (point is None and comma is None) or max(abs(point or 0), abs(comma or 0)) > 1e18:
        return None
    return Number(point, comma, units[-1] if units else "")


def _plain_digits(digits: str, mark: str) -> str | None:
    whole, _, fraction = digits.partition(mark)
    if fraction and not fraction.isdecimal():
        return None
    if whole and not whole.isdecimal():
        # Groups of three, or India's groups of two before the last.
        if not re.fullmatch(r"[1-9]\d{0,2}(\D)(?:(?:\d{3}\1)*|(?:\d\d\1)*)\d{3}", whole):
            return None
        whole = re.sub(r"\D", "", whole)
    return f"{whole}.{fraction}"
