"""The price sheet, validated whole: once a Sheet exists, no customer can make a look-up in it fail."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

from google.protobuf.internal.containers import RepeatedCompositeFieldContainer
from google.protobuf.message import DecodeError

from veilprice.protocol import limits
from veilprice.protocol.cells import CategoryFeature, Feature, NumberFeature, count_cells
from veilprice.protocol.errors import SheetError
from veilprice.protocol.price_list import Items, PriceList
from veilprice.protocol.sales import CONTROL, Assignment, Sales
from veilprice.protocol.values import Terms
from veilprice.v1 import aggregator_pb2 as pb


@dataclass(frozen=True)
class Arm:
    """One price list, with an entry for each cell."""

    prices: tuple[int, ...]
    slots: tuple[int, ...]
    baselines: tuple[float, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True)
class Sheet:
    """The fields are those of `PriceSheet` in the proto file. Making an invalid one raises SheetError."""

    campaign: str
    version: int
    epsilon: float
    window_seconds: float
    issued_at: int
    valid_until: int
    reports_until: int
    currency: str
    price_decimals: int
    fallback_price: int
    quantity_min: float
    quantity_max: float
    slots: int
    features: tuple[Feature, ...]
    arms: tuple[Arm, ...]
    best_prices: tuple[int, ...]
    paused: bool = False
    revoked_before: int = 0
    sales: Sales = Sales.HIDDEN
    control_per_million: int = 0
    price_list: PriceList | None = None
    price_epsilon: float = 0.0

    def __post_init__(self) -> None:
        _check_header(self)
        _check_features(self.features)
        _check_tables(self)
        if self.price_list:
            _check_list(self, self.price_list)

    def arm_number(self, assignment: Assignment) -> int:
        """What stands for an arm, or for the control group, in a report and a ticket."""
        return len(self.arms) if assignment is CONTROL else assignment

    def assignment(self, arm_number: int) -> Assignment:
        """The inverse of `arm_number`."""
        return CONTROL if arm_number == len(self.arms) else arm_number

    @cached_property
    def distinct_prices(self) -> frozenset[int]:
        """Every price in the sheet. If there are K, the one that is paid tells at most log2 K bits on average."""
        return frozenset({self.fallback_price, *self.best_prices}).union(*(arm.prices for arm in self.arms))

    def prices_in(self, arm: int | None) -> tuple[int, ...]:
        """The distinct prices of an arm or, with None, of the best prices; in ascending order."""
        return self._tables[arm]

    @cached_property
    def _tables(self) -> dict[int | None, tuple[int, ...]]:
        tables = [(None, self.best_prices), *enumerate(arm.prices for arm in self.arms)]
        return {arm: tuple(sorted(set(prices))) for arm, prices in tables}

    def offers(self, arm: Assignment | None, price: int) -> bool:
        """Whether a visit in this arm could be quoted this price. None is a quote whose arm is not known."""
        if arm is None and not self.paused:
            return price in self.distinct_prices
        if arm is CONTROL:
            return not self.paused and self.control_per_million > 0 and price == self.fallback_price
        if arm is not None and (self.paused or not 0 <= arm < len(self.arms)):
            return False
        prices = self.prices_in(arm)
        return price in (self.fallback_price, prices[bisect_left(prices, price, hi=len(prices) - 1)])

    def personalised(self, arm: Assignment | None, price: int) -> bool:
        """Whether other features would have had another price in this arm, or with None among the best prices."""
        return arm is not CONTROL and self.prices_in(arm) != (price,)

    def terms(self, arm: Assignment, cell: int | None) -> Terms:
        """The terms of a visit. With no cell, or in the control group: the fallback price, and noise alone."""
        if cell is None or arm is CONTROL:
            price, slot, baseline, weight = self.fallback_price, 0, 0.0, 0.0
        else:
            row = self.arms[arm]
            price, slot, baseline, weight = row.prices[cell], row.slots[cell], row.baselines[cell], row.weights[cell]
        return Terms(price, self.price_decimals, slot, baseline, weight, self.quantity_min, self.quantity_max)

    def best_price(self, cell: int | None) -> int:
        """The price for a customer who sends no report."""
        return self.fallback_price if cell is None else self.best_prices[cell]

    def items_at(self, price: int) -> Items:
        """What each item costs at one of the sheet's prices. One product is a list of one, named after its campaign."""
        if self.price_list:
            return self.price_list.at(price)
        return Items.of_one(self.campaign, price, self.price_decimals, self.currency)

    def encode(self) -> bytes:
        message = pb.PriceSheet(
            **{name: getattr(self, name) for name in _SCALARS},
            features=[_encode_feature(feature) for feature in self.features],
            best_prices=self.best_prices,
            price_list=self.price_list.encode() if self.price_list else None,
            format=2 if self.price_list or self.price_epsilon else 0,
        )
        if self.sales is Sales.KNOWN:
            message.known_sales.SetInParent()
            message.known_sales.control_per_million = self.control_per_million
        arms_in(message).extend(pb.Arm(**vars(arm)) for arm in self.arms)
        return message.SerializeToString(deterministic=True)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        message = parse(data)
        listed = message.HasField("price_list")
        if message.format != (2 if listed or message.price_epsilon else 0):
            raise SheetError(f"the sheet's format {message.format} does not fit its content, or needs a newer SDK")
        arms = arms_in(message)
        if len(arms) < len(message.arms) + len(message.known_sales.arms) + len(message.format_2_arms):
            raise SheetError("the sheet has arms for another format, or for the other kind of sales")
        # Counted first, so that a million empty arms cost nothing to refuse.
        _check_range("number of arms", len(arms), 0, limits.MAX_ARMS)
        _check_range("number of features", len(message.features), 0, limits.MAX_FEATURES)
        return cls(
            **{name: getattr(message, name) for name in _SCALARS},
            features=tuple(_decode_feature(feature) for feature in message.features),
            arms=tuple(Arm((*a.prices,), (*a.slots,), (*a.baselines,), (*a.weights,)) for a in arms),
            best_prices=tuple(message.best_prices),
            sales=Sales.KNOWN if message.HasField("known_sales") else Sales.HIDDEN,
            control_per_million=message.known_sales.control_per_million,
            price_list=PriceList.decode(message.price_list) if listed else None,
        )


_NESTED = {"features", "arms", "best_prices", "sales", "control_per_million", "price_list"}
_SCALARS = tuple(name for name in Sheet.__dataclass_fields__ if name not in _NESTED)


def parse(data: bytes) -> pb.PriceSheet:
    """The message, with none of its rules checked yet."""
    _check_range("size in bytes", len(data), 0, limits.MAX_MESSAGE_BYTES)
    try:
        return pb.PriceSheet.FromString(data)
    except (DecodeError, UnicodeDecodeError) as error:
        raise SheetError("the sheet is not a PriceSheet message") from error


def arms_in(message: pb.PriceSheet) -> "RepeatedCompositeFieldContainer[pb.Arm]":
    """Each new meaning moved the arms, so that older clients find none and refuse the sheet."""
    if message.format:
        return message.format_2_arms
    return message.known_sales.arms if message.HasField("known_sales") else message.arms


def _encode_feature(feature: Feature) -> pb.Feature:
    if isinstance(feature, NumberFeature):
        return pb.Feature(name=feature.name, number=pb.NumberFeature(edges=feature.edges))
    return pb.Feature(name=feature.name, category=pb.CategoryFeature(values=feature.values))


def _decode_feature(feature: pb.Feature) -> Feature:
    match feature.WhichOneof("kind"):
        case "number":
            return NumberFeature(feature.name, tuple(feature.number.edges))
        case "category":
            return CategoryFeature(feature.name, tuple(feature.category.values))
    raise SheetError(f"the sheet's feature {feature.name[:80]!r} is of a kind that this SDK does not know")


def _check_range(what: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:  # Written so that NaN fails.
        raise SheetError(f"the sheet's {what} is {value}; it must be from {low} to {high}")


def _check_each(what: str, values: Sequence[float], count: int, low: float, high: float) -> None:
    if len(values) != count:
        raise SheetError(f"the sheet has {count} cells, but a list of {len(values)} for its {what}")
    for value in values:
        if not low <= value <= high:
            _check_range(what, value, low, high)


def _check_header(sheet: Sheet) -> None:
    _check_range("version", sheet.version, 1, limits.MAX_VERSION)
    _check_range("epsilon", sheet.epsilon, limits.MIN_EPSILON, limits.MAX_EPSILON)
    _check_range("window_seconds", sheet.window_seconds, limits.MIN_WINDOW_SECONDS, limits.MAX_MAGNITUDE)
    _check_range("issued_at", sheet.issued_at, 0, limits.MAX_TIME)
    _check_range("valid_until", sheet.valid_until, sheet.issued_at + 1, limits.MAX_TIME)
    _check_range("reports_until", sheet.reports_until, sheet.valid_until, limits.MAX_TIME)
    _check_range("currency's length", len(sheet.currency), 1, limits.MAX_CURRENCY_LENGTH)
    if not sheet.currency.isprintable():
        raise SheetError(f"the sheet's currency {sheet.currency!r} must be printable text")
    _check_range("price_decimals", sheet.price_decimals, 0, limits.MAX_PRICE_DECIMALS)
    _check_range("fallback_price", sheet.fallback_price, 0, limits.MAX_PRICE_UNITS)
    _check_range("quantity_min", sheet.quantity_min, -limits.MAX_MAGNITUDE, 0)
    _check_range("quantity_max", sheet.quantity_max, 5e-324, limits.MAX_MAGNITUDE)
    _check_range("number of slots", sheet.slots, 1, sheet.sales.max_slots)
    if sheet.price_epsilon:
        _check_range("price_epsilon", sheet.price_epsilon, limits.MIN_EPSILON, limits.MAX_EPSILON)
        if sheet.sales is Sales.HIDDEN:
            raise SheetError("the sheet has a price_epsilon, which needs known sales")
    _check_range("revoked_before", sheet.revoked_before, 0, sheet.version)
    _check_range("control_per_million", sheet.control_per_million, 0, sheet.sales.max_control_per_million)


def _check_features(features: Sequence[Feature]) -> None:
    _check_range("number of features", len(features), 0, limits.MAX_FEATURES)
    _check_range("number of cells", count_cells(features), 1, limits.MAX_CELLS)
    names = {feature.name for feature in features}
    if "" in names or len(names) < len(features):
        raise SheetError("the sheet's features must have distinct names, none of them empty")
    for feature in features:
        label = f"feature {feature.name[:80]!r}"
        if isinstance(feature, NumberFeature):
            for edge in feature.edges:
                _check_range(f"edge of {label}", edge, -limits.MAX_MAGNITUDE, limits.MAX_MAGNITUDE)
            if any(low >= high for low, high in pairwise(feature.edges)):
                raise SheetError(f"the edges of the sheet's {label} must ascend")
        elif len(set(feature.values)) < len(feature.values):
            raise SheetError(f"the sheet's {label} lists a value twice")


def _check_tables(sheet: Sheet) -> None:
    cells = count_cells(sheet.features)
    _check_range("number of arms", len(sheet.arms), 1, limits.MAX_ARMS)
    _check_each("best price", sheet.best_prices, cells, 0, limits.MAX_PRICE_UNITS)
    for index, arm in enumerate(sheet.arms):
        _check_each(f"price in arm {index}", arm.prices, cells, 0, limits.MAX_PRICE_UNITS)
        _check_each(f"slot in arm {index}", arm.slots, cells, 0, sheet.slots - 1)
        _check_each(f"baseline in arm {index}", arm.baselines, cells, -limits.MAX_MAGNITUDE, limits.MAX_MAGNITUDE)
        _check_each(f"weight in arm {index}", arm.weights, cells, -limits.MAX_MAGNITUDE, limits.MAX_MAGNITUDE)


def _check_list(sheet: Sheet, price_list: PriceList) -> None:
    if strays := sheet.distinct_prices.difference(price_list.levels):
        raise SheetError(f"the sheet's price {min(strays)} is no level of its list")
    if sheet.sales is Sales.HIDDEN and any(item.currency != sheet.currency for item in price_list.items):
        raise SheetError("with hidden sales, every item must be in the sheet's currency")
