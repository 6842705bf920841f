"""Finds the header row, and its price and outcome. A heading is taken only if no other could be meant."""

import re
from collections.abc import Mapping, Sequence

from veilprice_aggregator.settings.numerals import currencies, folded
from veilprice_aggregator.simulation.history.reading.fields import traits, word_set
from veilprice_aggregator.simulation.history.reading.options import MAX_COLUMNS, Options
from veilprice_aggregator.simulation.history.remarks import HistoryError, listed, quoted

SEARCHED_ROWS = 200

PRICE = word_set("price preis prix precio prezzo preço prijs pris cena цена 価格")
BOUGHT = word_set("bought buy purchased purchase sold sale converted conversion accepted won ordered outcome gekauft")
BOUGHT |= word_set("kauf acheté achat comprado compró acquistato gekocht купил 購入")
QUANTITY = word_set("quantity qty units sales demand menge anzahl quantité cantidad quantità aantal количество 数量")
_FILLERS = word_set("the did has is was in per unit offer offered quoted shown y n flag")
_UNITS = _FILLERS | word_set("incl excl inc vat tax net gross netto brutto inkl mwst ttc iva each cents dollars")
# These words never choose a column. They only show that the choice is not plain.
_OURS = word_set("our ours own my final actual after discount discounted selling sale unser notre nuestro nostro nosso")
_ELSEWHERE = re.compile(
    r"compet|rival|[ck]on[ck][ou]rr?[eiê]|bewerb|конкур|競合|vorjahr|anterior|précédent"
    r"|\b(old|last|prev|previous\w*|prior|before(?! (tax|vat)))\b"
)
_BRACKETS = re.compile(r"\([^()]*\)|\[[^][]*\]")

Rows = Sequence[Sequence[str]]


def words(heading: str) -> list[str]:
    """A heading's words in lower case: `unitPrice`, `Unit price` and `UNIT_PRICE` give the same."""
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)))


def column_letter(index: int) -> str:
    return (column_letter(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def named(headings: Sequence[str], name: str) -> list[int]:
    """The columns of this name: as it is written, or else whatever the case, spacing and brackets."""
    for key in (str.strip, folded, lambda text: "".join(words(text)), lambda text: "".join(words(_bare(text)))):
        if key(name) and (found := [i for i, heading in enumerate(headings) if key(heading) == key(name)]):
            return found
    return []


def one_column(headings: Sequence[str], row: int, found: Sequence[int], what: str, advice: str) -> int:
    if not found:
        raise HistoryError(f"row {row}: no column for {what} among {listed(filter(None, headings))}. {advice}")
    if len(found) > 1:
        places = " and ".join(f"{column_letter(i)} ({quoted(headings[i])})" for i in found[:5])
        alike = len({headings[i] for i in found}) < len(found)
        raise HistoryError(f"row {row}: columns {places} could each be {what}. {'Rename one' if alike else advice}")
    return found[0]


def price_and_outcome(headings: Sequence[str], row: int, options: Options) -> tuple[int, int]:
    what = f"the price {quoted(options.price)}" if options.price else "the price offered"
    price = one_column(headings, row, _prices(headings, options), what, "Name it with --price-column")
    what = f"the outcome {quoted(options.outcome)}" if options.outcome else "the outcome (bought, or quantity)"
    outcome = one_column(headings, row, _outcomes(headings, options), what, "Name it with --outcome-column")
    if price == outcome:
        raise HistoryError(f"row {row}: column {quoted(headings[price])} cannot be both price and outcome")
    return price, outcome


def is_qualified(heading: str) -> bool:
    """Whether its brackets hold more than a unit, as in "(€ per seat)", or a legend, as in "(1 = yes)"."""
    inside = re.sub(r"(\bper |/)\w+|\b(\d\d\d|\w\w?)\b", " ", folded(" ".join(_BRACKETS.findall(heading))))
    return any(traits(word)[0] != "answer" for word in _core(inside) - _UNITS - BOUGHT - QUANTITY)


def is_elsewhere(heading: str) -> bool:
    """Whether it speaks of another seller or an earlier time."""
    return bool(_ELSEWHERE.search(" ".join(words(heading))))


def speaks_of_price(heading: str) -> bool:
    return any(word.endswith(tuple(PRICE)) for word in words(_bare(heading)))  # As "Verkaufspreis" does.


def is_plain_price(heading: str) -> bool:
    return _core(_bare(heading)) <= PRICE and not is_qualified(heading)


def find_headers(starts: Mapping[str, Rows], options: Options) -> dict[str, int]:
    """The header's index in each of the ways to read a file's first rows that has one. Raises if none has."""
    found = {way: index for way, rows in starts.items() if (index := _header_in(rows, options)) is not None}
    if found:
        return found
    rows = max(starts.values(), key=lambda rows: sum(map(len, rows)))
    filled = [sum(bool(text.strip()) for text in row) for row in rows]
    if not any(filled):
        raise HistoryError("it is empty" if len(rows) < SEARCHED_ROWS else "its first rows are all empty")
    index = filled.index(max(filled))
    if sum(traits(text)[0] == "number" for text in rows[index]) * 2 < filled[index]:
        price_and_outcome([text.strip() for text in rows[index]], index + 1, options)
    raise HistoryError(f"row {index + 1} has no header above it. Add a row of names, such as age, price, bought")


def _header_in(rows: Rows, options: Options) -> int | None:
    """The row that names a price and an outcome. A title may too, so the fullest such row wins."""
    found: dict[int, int] = {}
    for index, row in enumerate(rows):
        if any(text.strip() for text in row[MAX_COLUMNS:]):
            raise HistoryError(f"row {index + 1} has more columns than the limit of {MAX_COLUMNS:,}. Remove some")
        filled = [text for text in row if text.strip()]
        if found and any(traits(text)[0] == "number" for text in filled):
            break
        prices, outcomes = _prices(filled, options), _outcomes(filled, options)
        if prices and outcomes and len({*prices, *outcomes}) > 1:
            found[index] = len(filled)
    return max(found, key=found.__getitem__, default=None)


def _prices(headings: Sequence[str], options: Options) -> list[int]:
    if options.price is not None:
        return named(headings, options.price)
    found = [i for i in _free(headings, options) if speaks_of_price(headings[i])]
    if any(is_plain_price(headings[i]) for i in found):  # "Price" stands out from "list price", not from "our price".
        return [i for i in found if is_plain_price(headings[i]) or _core(headings[i]) <= PRICE | _OURS]
    return found if any(_core(_bare(headings[i])) & PRICE and not is_elsewhere(headings[i]) for i in found) else []


def _outcomes(headings: Sequence[str], options: Options) -> list[int]:
    if options.outcome is not None:
        return named(headings, options.outcome)
    free = {i: _core(_bare(headings[i])) for i in _free(headings, options) if not is_elsewhere(headings[i])}
    order = (QUANTITY, BOUGHT) if options.campaign and options.campaign.quantity.max > 1 else (BOUGHT, QUANTITY)
    # "Units sold" is an outcome; "bought online" and "purchase date" are not.
    tiers = ([i for i, core in free.items() if core and core <= each] for each in (*order, BOUGHT | QUANTITY))
    return next(filter(None, tiers), [])


def _free(headings: Sequence[str], options: Options) -> list[int]:
    taken = {i for name in (*options.features, options.price, options.outcome) if name for i in named(headings, name)}
    return [i for i in range(len(headings)) if i not in taken]


def _core(heading: str) -> set[str]:
    return {word for word in words(heading) if not currencies(word)} - _FILLERS


def _bare(heading: str) -> str:
    return _BRACKETS.sub(" ", heading)
