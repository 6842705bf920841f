"""The items that a sheet prices together, and what each costs at each level."""

from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Self

from veilprice.protocol import limits
from veilprice.protocol.errors import SheetError
from veilprice.v1 import aggregator_pb2 as pb


def to_decimal(units: int, decimals: int) -> Decimal:
    """A sheet's integer price in currency units; exact whatever the app's decimal context."""
    return Decimal(f"{units}E-{decimals}")


@dataclass(frozen=True)
class ItemPrice:
    """What one item costs in a quote."""

    price: Decimal
    currency: str


@dataclass(frozen=True)
class Item:
    """The fields are those of `Item` in the proto file."""

    name: str
    currency: str
    price_decimals: int
    prices: tuple[int, ...]


@dataclass(frozen=True)
class PriceList:
    """The fields are those of `PriceList` in the proto file. Making an invalid one raises SheetError."""

    levels: tuple[int, ...]
    items: tuple[Item, ...]

    def __post_init__(self) -> None:
        _check_sizes(len(self.levels), len(self.items))
        if any(low >= high for low, high in pairwise((0, *self.levels, limits.MAX_PRICE_UNITS + 1))):
            raise SheetError(f"the sheet's levels must ascend, from 1 to {limits.MAX_PRICE_UNITS}")
        if len({item.name for item in self.items}) < len(self.items):
            raise SheetError("the sheet lists an item twice")
        for item in self.items:
            _check_item(item, len(self.levels))

    def at(self, level: int) -> dict[str, ItemPrice]:
        """Every item's price, in the list's order."""
        column = self.levels.index(level)
        return {
            item.name: ItemPrice(to_decimal(item.prices[column], item.price_decimals), item.currency)
            for item in self.items
        }

    def encode(self) -> pb.PriceList:
        return pb.PriceList(levels=self.levels, items=[pb.Item(**vars(item)) for item in self.items])

    @classmethod
    def decode(cls, message: pb.PriceList) -> Self:
        _check_sizes(len(message.levels), len(message.items))  # First, so that a million items cost nothing to refuse.
        items = (Item(item.name, item.currency, item.price_decimals, (*item.prices,)) for item in message.items)
        return cls((*message.levels,), (*items,))


def _check_sizes(levels: int, items: int) -> None:
    for what, count, most in ("levels", levels, limits.MAX_LIST_LEVELS), ("items", items, limits.MAX_ITEMS):
        if not 1 <= count <= most:
            raise SheetError(f"the sheet's list has {count} {what}; it must have from 1 to {most}")


def _check_item(item: Item, levels: int) -> None:
    label = f"the sheet's item {item.name[:80]!r}"
    for what, text, most in (
        ("name", item.name, limits.MAX_ITEM_NAME_LENGTH),
        ("currency", item.currency, limits.MAX_CURRENCY_LENGTH),
    ):
        if not (1 <= len(text) <= most and text.isprintable()):
            raise SheetError(f"{label} must have a {what} of 1 to {most} printable characters")
    if not 0 <= item.price_decimals <= limits.MAX_PRICE_DECIMALS:
        raise SheetError(f"{label} has {item.price_decimals} decimals; the limit is {limits.MAX_PRICE_DECIMALS}")
    if len(item.prices) != levels:
        raise SheetError(f"{label} has {len(item.prices)} prices for {levels} levels")
    if not 0 <= min(item.prices) <= max(item.prices) <= limits.MAX_PRICE_UNITS:
        raise SheetError(f"{label} must have prices from 0 to {limits.MAX_PRICE_UNITS}")
