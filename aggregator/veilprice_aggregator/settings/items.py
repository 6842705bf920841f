"""The `[campaigns.NAME.items]` table: the things that a campaign prices together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from statistics import mean

from pydantic import Field

from veilprice.protocol import limits
from veilprice.protocol.sales import Sales
from veilprice_aggregator.settings.currency import minor_unit
from veilprice_aggregator.settings.price import PriceRange, decimals_of, quoted_decimals
from veilprice_aggregator.settings.table import Money, Table


class ItemSettings(Table):
    """Today's `price`, which moves by whole steps; or else `levels`, with a price for each percentage."""

    price: Money | None = None
    step: Money | None = Field(default=None, gt=0)
    levels: tuple[Money, ...] | None = None
    unit_cost: Money = Decimal(0)
    currency: str | None = Field(default=None, min_length=1, max_length=limits.MAX_CURRENCY_LENGTH)


@dataclass(frozen=True)
class ListedItem:
    """An item with its defaults filled in. Its prices and its cost are in its own currency."""

    currency: str
    rate: Decimal
    """What one unit of that currency counts as, in the campaign's."""
    unit_cost: Decimal
    today: Decimal
    prices: tuple[Decimal, ...]
    """One for each level, from the lowest percentage up, with the decimals that a quote shows."""


def list_items(items: Mapping[str, ItemSettings], price: PriceRange, sales: Sales) -> dict[str, ListedItem]:
    """Raises ValueError, naming the item, unless each can be priced at every level."""
    if not 1 <= len(items) <= limits.MAX_ITEMS:
        raise ValueError(f"it has {len(items):,} items; a list must have 1 to {limits.MAX_ITEMS:,}")
    listed = {}
    for name, item in items.items():
        try:
            if not (name.isprintable() and name == name.strip() and 1 <= len(name) <= limits.MAX_ITEM_NAME_LENGTH):
                raise ValueError(
                    f"a name must be 1 to {limits.MAX_ITEM_NAME_LENGTH} printable characters, with no outer spaces"
                )
            listed[name] = _listed(item, price, sales)
        except ValueError as error:
            raise ValueError(f"item {name[:80]!r}: {error}") from None
    if not any(item.today for item in listed.values()):
        raise ValueError("every item is free, so there is nothing to price")
    return listed


def reference_price(items: Sequence[ListedItem], price: PriceRange, sales: Sales) -> Decimal:
    """The one price that stands for today's list before the policy. An order's quantity is measured in it.

    A hidden sale is clipped to `quantity.max`, so there one unit of any item must fit within it at every level.
    """
    if sales is Sales.HIDDEN:
        exact = max(each / factor for item in items for each, factor in zip(item.prices, price.factors, strict=True))
    else:
        exact = mean(item.today * item.rate for item in items if item.today)
    return exact.quantize(minor_unit(price.currency), "ROUND_UP")


def cost_share(items: Sequence[ListedItem]) -> Decimal:
    """The items' unit costs as a share of today's prices."""
    return sum(item.unit_cost * item.rate for item in items) / Decimal(sum(item.today * item.rate for item in items))


def _listed(item: ItemSettings, price: PriceRange, sales: Sales) -> ListedItem:
    currency = item.currency or price.currency
    if sales is Sales.HIDDEN and (item.unit_cost or currency.upper() != price.currency.upper()):
        raise ValueError(
            f"with hidden sales a report holds plain revenue, so every item must be in {price.currency} and have no "
            'unit_cost. Remove them, or use sales = "known"'
        )
    if (rate := price.rate(currency)) is None:
        raise ValueError(
            f"its currency {currency!r} has no rate. Under price, add rates = {{ {currency.upper()} = ... }}, with "
            f"what one {currency.upper()} counts as in {price.currency}"
        )
    currency = price.currency if currency.upper() == price.currency.upper() else currency
    prices = _moved(item, price, currency) if item.levels is None else _given(item, item.levels, price)
    unit = minor_unit(currency, default=Decimal(1).scaleb(-limits.MAX_PRICE_DECIMALS))
    for amount in prices:
        if decimals_of(amount) > decimals_of(unit):
            raise ValueError(f"a price in {currency} may have at most {decimals_of(unit)} decimal places, not {amount}")
    decimals = quoted_decimals(currency, decimals_of(*prices), max(prices))
    if max(prices).scaleb(decimals) > limits.MAX_PRICE_UNITS:
        raise ValueError("its prices may have at most 15 digits")
    prices = [amount.quantize(Decimal(1).scaleb(-decimals)) for amount in prices]
    return ListedItem(currency, rate, item.unit_cost, prices[price.factors.index(1)], tuple(prices))


def _moved(item: ItemSettings, price: PriceRange, currency: str) -> list[Decimal]:
    """At each level, the nearest whole number of steps from today's price. No step takes it down to nothing."""
    if (today := item.price) is None:
        raise ValueError("give today's price, or levels with a price for each percentage")
    step = item.step or minor_unit(currency)
    fewest = min(1 - (today / step).to_integral_value("ROUND_UP"), Decimal(0))
    moves = ((today * (factor - 1) / step).to_integral_value(ROUND_HALF_UP) for factor in price.factors)
    return [today + max(steps, fewest) * step for steps in moves]


def _given(item: ItemSettings, levels: Sequence[Decimal], price: PriceRange) -> list[Decimal]:
    """The item's own levels are in the order in which the percentages were written."""
    percent = price.percent or ()
    if item.step is not None:
        raise ValueError("give either levels, or a price with a step")
    if len(levels) != len(percent):
        raise ValueError(f"it has {len(levels)} levels, but price.percent has {len(percent)}; give a price for each")
    if item.price not in (None, today := levels[percent.index(0)]):
        raise ValueError(f"its price is {item.price}, but its level for 0% is {today}; make them agree")
    return [level for _, level in sorted(zip(percent, levels, strict=True))]
