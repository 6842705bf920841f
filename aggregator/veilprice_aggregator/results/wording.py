"""Money, percentages, dates and prices as a seller reads them."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Context, Decimal

from veilprice_aggregator.results.gain import Interval
from veilprice_aggregator.settings import Campaign, currency

_LISTED_PRICES = 6
_WIDE = Context(prec=60, rounding=ROUND_HALF_UP)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def money(campaign: Campaign, amount: Decimal) -> str:
    """An exact amount, to the currency's minor unit and without its name."""
    return _grouped(campaign, amount.quantize(currency.minor_unit(campaign.price.currency), context=_WIDE))


def _grouped(campaign: Campaign, amount: Decimal) -> str:
    """Where every price has five digits, as in rupiah, decimals of 0 would only take up room."""
    return f"{amount:,.0f}" if campaign.price.min >= 10_000 and amount == int(amount) else f"{amount:,f}"


def rough_money(amount: float, sign: str = "+") -> str:
    """An estimate, to three digits."""
    rounded = float(f"{amount:.3g}") + 0.0
    return f"{rounded:{sign},.{0 if abs(rounded) >= 100 else 2}f}"


def gain_text(gain: Interval) -> str:
    if math.isinf(gain.high):
        return f"{gain.low:+,.1f}% or better"
    if gain.low <= -100:
        return f"{gain.high:+.1f}% or worse"
    return f"{gain.estimate:+,.1f}% ({gain.low:+,.1f}% to {gain.high:+,.1f}%)"


def day_text(seconds: float) -> str:
    moment = datetime.fromtimestamp(seconds, UTC)
    return f"{moment.day} {moment:%b %Y}"


def time_text(seconds: float) -> str:
    return f"{day_text(seconds)}, {datetime.fromtimestamp(seconds, UTC):%H:%M} UTC"


def percent_text(percent: Decimal) -> str:
    return f"{percent.normalize():+f}%" if percent else "0%"


def price_text(campaign: Campaign, price: Decimal | float) -> str:
    """One product's price, or a list's level. The one price that names a level is never shown."""
    if campaign.items:
        return percent_text(campaign.price.percent_at(price))
    return _grouped(campaign, price if isinstance(price, Decimal) else campaign.price.amount(price))


def price_phrase(campaign: Campaign, price: Decimal | float) -> str:
    """The same, for use in a sentence."""
    if not campaign.items:
        return f"{price_text(campaign, price)} {campaign.price.currency}"
    percent = campaign.price.percent_at(price)
    return f"today's prices {percent_text(percent)}" if percent else "today's prices"


def span_text(campaign: Campaign, low: Decimal | float, high: Decimal | float) -> str:
    return " to ".join(dict.fromkeys(price_text(campaign, price) for price in (low, high)))


def prices_text(campaign: Campaign, prices: Iterable[Decimal]) -> str:
    """All of them if they are few, and otherwise their range."""
    if len(distinct := sorted(set(prices))) > _LISTED_PRICES:
        return span_text(campaign, distinct[0], distinct[-1])
    return ", ".join(price_text(campaign, price) for price in distinct)
