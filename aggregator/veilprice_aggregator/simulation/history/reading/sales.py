"""The price, its currency and the outcome of each offer, checked."""

import re

import numpy as np
from scipy.stats import mannwhitneyu

from veilprice_aggregator.settings import numerals
from veilprice_aggregator.simulation.history.offers import Floats, Offers
from veilprice_aggregator.simulation.history.reading import fields
from veilprice_aggregator.simulation.history.reading.column import Column
from veilprice_aggregator.simulation.history.reading.headings import QUANTITY, is_qualified
from veilprice_aggregator.simulation.history.reading.table import Table
from veilprice_aggregator.simulation.history.remarks import HistoryError, counted, listed, quoted

MIN_OFFERS = 20

_CURRENCY = fields.word_set("currency ccy währung devise moneda moeda valuta waluta валюта 通貨")
_ONE_CURRENCY = ", or if every price is already in one, name it with --currency"
_SAY_WHICH = "Name the sales with --sale-value or the refusals with --no-sale-value; give both to leave the rest out"
_NO_ANSWER_CODES = {7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999, 99999}


def read_offers(table: Table) -> Offers:
    prices, quantities, weights = _prices(table), _quantities(table), table.weights
    for column, values in ((table.outcome, quantities), (table.price, prices)):
        rest = values[:-1]
        if len(rest) > 2 and values[-1] > rest.max() > 0 and np.isclose(values[-1], rest @ weights[:-1], 0.02):
            raise table.error(column, -1, "looks like the total of the rows above. Remove the row, or label it Total")
    if table.offers < MIN_OFFERS:
        raise HistoryError(f"it has {counted(table.offers, 'offer')}, and a fit needs at least {MIN_OFFERS}")
    _check_quantities(table, prices, quantities)
    if campaign := table.options.campaign:
        low, high = campaign.quantity.min, campaign.quantity.max
        if len(outside := np.flatnonzero((quantities < low) | (quantities > high))):
            some = f"{weights[outside].sum() / table.sales:.1%} of sales, the first in row {table.rows[outside[0]]},"
            table.remarks.warnings.append(f"{some} were clipped to the campaign's quantity of {low:g} to {high:g}.")
        quantities = np.clip(quantities, low, high)
    if not np.ptp(quantities):
        shown = "the same sale in every row" if table.sales else "no sale"
        advice = "A fit needs both sales and offers turned down. If it has both, give --outcome-column or --sale-value"
        raise HistoryError(f"column {quoted(table.outcome.name)} shows {shown}. {advice}")
    if not np.ptp(prices):
        cause = f"column {quoted(table.price.name)} is {prices[0]:g} in every row"
        raise HistoryError(f"prices do not vary: {cause}. To see what a price does, first offer a few at random")
    for column, values, role in ((table.price, prices, "price"), (table.outcome, quantities, "outcome")):
        table.remarks.warnings += table.outliers(column, values, "It was kept, and can sway the fit.")
        if is_qualified(column.name) and not (getattr(table.options, role) or QUANTITY.intersection(column.words)):
            doubt = f"Is {quoted(column.name)} the {role} of this offer? It was read so, as no other heading fits"
            table.remarks.warnings.append(f"{doubt}. Confirm it, or name another, with --{role}-column.")
    return Offers(prices, quantities, weights, np.empty((len(prices), 0)))


def read_currencies(table: Table) -> tuple[str, ...]:
    """The currencies that the prices may be in, the likeliest first; none if the file does not say."""
    price, given = table.price, table.options.currency
    if given:
        wrong = [f"unit {unit}" for unit in price.units if given not in numerals.currencies(unit)]
        price.refuse(dict.fromkeys(wrong, f"is not in {given}, which --currency names"))
        return (given,)
    heading = [sign for sign in re.findall(r"[^\s()\[\]_,/]+", price.name) if numerals.currencies(sign)]
    signs = [*price.units, *heading]
    if not any(len(numerals.currencies(sign)) == 1 for sign in heading):
        # "Converted amount" goes with "Converted currency", and not with "Currency".
        shared = {c: len(set(c.words) & set(price.words)) for c in table.others if c.filled and _holds_currencies(c)}
        for column in (column for column, count in shared.items() if count == max(shared.values())):
            found = {t: (row, t) for t, row in column.first_rows.items() if fields.traits(t)[0] != "missing"}
            column.check_one_unit(found, None, _ONE_CURRENCY)
            signs += found
    return min(filter(None, map(numerals.currencies, signs)), key=len, default=())


def _holds_currencies(column: Column) -> bool:
    """By its heading, or by its codes and signs. Two letters, as in FR and KR, are more likely a country."""
    codes = (numerals.currencies(text) and not re.fullmatch("[A-Za-z]{2}", text) for text in column.values if text)
    return bool(_CURRENCY.intersection(column.words)) or all(codes)


def _prices(table: Table) -> Floats:
    column = table.price
    causes = dict.fromkeys(("text", "answer"), "is not a number") | {
        "date": "is a date, not a price. A spreadsheet may have converted it",
        "missing": "gives no price. Fill in the price that was offered, sale or not, or remove the row",
        "negative": "is a negative price. Remove refunds",
    }
    if not table.options.price:
        causes["unit %"] = "is a percentage. If every price is one, such as an interest rate, give --price-column"
    column.refuse(causes)
    prices = table.numbers(column, _ONE_CURRENCY)
    if prices.max() >= 1e12:
        raise table.error(column, prices.argmax(), "is too large for a price")
    if len(column.units) + ("no unit" in column.examples) > 1 and not table.options.currency:
        _check_one_level(table, prices)
    return prices


def _check_one_level(table: Table, prices: Floats) -> None:
    """$ may be the same as US$, and no sign the same as €. But then the sign would say nothing of the amount."""
    for unit, example in table.price.units.items():
        signed = np.array([getattr(numerals.number(text), "unit", "") == unit for text in table.price.sample])
        ours, rest = prices[signed], prices[~signed & (prices > 0)]
        if len(ours) and len(rest) and mannwhitneyu(ours, rest).pvalue < 1e-3:
            cause = f"seems to be in another currency: prices with its sign average {ours.mean():.4g}, and the others "
            raise table.price.error(example, f"{cause}{rest.mean():.4g}. Use one currency{_ONE_CURRENCY}")


def _quantities(table: Table) -> Floats:
    column, campaign = table.outcome, table.options.campaign
    advice = f"The column has {listed(column.values, 6)}. {_SAY_WHICH}"
    causes = dict.fromkeys(("text", "date"), f"is not yes, no or a quantity. {advice}")
    causes["missing"] = f"could mean no sale, or not known. {advice}"
    for unit in column.units:
        causes[f"unit {unit}"] = f"is {'a rate' if unit == '%' else 'money'}, not yes, no or a quantity. {_SAY_WHICH}"
    if campaign is None or not campaign.quantity.min:
        causes["negative"] = f"is a code, or a negative quantity, which quantity.min must allow. {advice}"
    column.refuse(causes)
    return table.numbers(column)


def _check_quantities(table: Table, prices: Floats, quantities: Floats) -> None:
    """Revenue and codes are numbers too."""
    column, sold = table.outcome, np.flatnonzero((quantities > 0) & (prices > 0))
    units = quantities[sold] / prices[sold]
    if len(sold) >= 10 and len(np.unique(prices[sold])) > 2 and np.allclose(units, np.rint(units), rtol=1e-6, atol=0):
        advice = "Give a column of quantities, or count each as one sale with --no-sale-value 0"
        raise table.error(column, sold[0], f"looks like revenue: every sale is a multiple of its price. {advice}")
    *lower, top = values = np.unique(quantities).tolist()
    if not lower or top <= 1 or (quantities % 1).any():
        return
    plain = [value for value in values if value not in _NO_ANSWER_CODES]
    stands_apart = top in _NO_ANSWER_CODES and top > 3 * max(plain, default=0)
    counts, shown = QUANTITY.intersection(column.words), listed((f"{value:g}" for value in values), 6)
    if not counts and (values == [1, 2] or (stands_apart and set(plain) <= {0, 1, 2})):
        cause = f"could be a quantity or a code: the column has {shown}. {_SAY_WHICH}. Or head it quantity"
        raise table.error(column, quantities.argmax(), cause)
    if stands_apart or not (counts or values[:6] == list(range(6))):
        reading = f"Column {quoted(column.name)} has {shown}, and {top:g} was read as a sale of {top:g} units"
        table.remarks.warnings.append(f"{reading}. Is it a code? {_SAY_WHICH}.")
