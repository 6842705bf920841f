"""The items that a sheet prices together, and what each costs at each level."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NoReturn, Self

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


class Items(dict[str, ItemPrice]):
    """Each item's price by its name, in the list's order. All quotes at one level share it, so it cannot be changed."""

    @staticmethod
    @lru_cache(maxsize=1024)
    def of_one(name: str, units: int, decimals: int, currency: str) -> "Items":
        return Items({name: ItemPrice(to_decimal(units, decimals), currency)})

    @classmethod
    def of(cls, items: Mapping[str, Any]) -> "Items":
        """From any mapping, even one whose entries `dataclasses.asdict` has turned into dictionaries."""
        if isinstance(items, Items) and not (items and isinstance(items.first, dict)):
            return items
        return cls({name: ItemPrice(**item) if isinstance(item, dict) else item for name, item in items.items()})

    @cached_property
    def first(self) -> ItemPrice:
        return next(iter(self.values()))

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[type[Self], tuple[dict[str, ItemPrice]]]:
        return type(self), (dict(self),)

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("a quote's items cannot be changed; make a copy with dict(quote.items)")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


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

    def at(self, level: int) -> Items:
        if (items := self._levels.get(level)) is None:
            column = self.levels.index(level)
            items = self._levels[level] = Items(
                (item.name, ItemPrice(to_decimal(item.prices[column], item.price_decimals), item.currency))
                for item in self.items
            )
        return items

    @cached_property
    def _levels(self) -> dict[int, Items]:
        return {}

    @cached_property
    def digest(self) -> bytes:
        """Equal lists have one digest, whichever sheets they came in."""
        return hashlib.sha256(self.encode().SerializeToString(deterministic=True)).digest()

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
