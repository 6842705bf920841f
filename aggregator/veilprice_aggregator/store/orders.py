"""One order, as its sales and refunds describe it.

An event is an `Order` that knows one fact. `merge` is commutative, associative and idempotent, so events may come in
any order and any number of times. All amounts are integers, so sums of them are exact.
"""

import json
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, Self

PRICE_UNIT = 10**9
QUANTITY_UNIT = RATE_UNIT = 10**12
MONEY_UNIT = PRICE_UNIT * RATE_UNIT
"""The integers that stand for 1. A price times a rate, or times a quantity, is money in the campaign's currency."""

QUANTITY_SO_FAR, AMOUNT_SO_FAR = "quantity", "amount"
"""The keys of refunds that have no id. Each states a running total."""


class Line(NamedTuple):
    """One item of an order. Money that names no item is on a line for the item ""."""

    item: str
    units: int
    revenue: int
    cost: int


class Sold(NamedTuple):
    """Of two sales of one order, the greater tuple stands."""

    amount_given: bool
    revenue: int
    lines: tuple[Line, ...]
    rate: int
    """Of the order's currency."""


class Refund(NamedTuple):
    """Of two refunds with one id, the greater tuple stands, so a cancellation is final."""

    cancelled: bool = False
    whole: bool = False
    units: int = 0
    amount: int = 0
    """In PRICE_UNIT."""
    rate: int = 0
    """0 stands for the order's own, since a refund may come before its sale."""


class Order(NamedTuple):
    sold: Sold | None = None
    paid_at: int | None = None
    refunds: Mapping[str, Refund] = {}
    """By the hash of their id."""
    day: int = 0
    """Where its money stands in the totals: the day paid, or the day recorded if that is earlier. 0 with no sale."""

    def merge(self, other: "Order") -> "Order":
        refunds = {key: max(refund, self.refunds.get(key, refund)) for key, refund in other.refunds.items()}
        return Order(
            max((each for each in (self.sold, other.sold) if each is not None), default=None),
            min((each for each in (self.paid_at, other.paid_at) if each is not None), default=None),
            {**self.refunds, **refunds},
            min(self.day or other.day, other.day or self.day),
        )

    def net(self) -> Sequence[Line]:
        """Its lines after refunds; none if nothing was sold, or all of it was refunded.

        A refund by quantity returns those units' share of revenue and cost. One by amount returns revenue alone.
        """
        if self.sold is None:
            return ()
        _, revenue, lines, rate = self.sold
        refunds = {key: refund for key, refund in self.refunds.items() if not refund.cancelled}
        if not (refunds and lines):
            return lines
        units = sum(line.units for line in lines)
        kept = units - sum(refund.units for refund in refunds.values())
        amounts = {key: refund.amount * (refund.rate or rate) for key, refund in refunds.items()}
        if AMOUNT_SO_FAR in refunds and QUANTITY_SO_FAR in refunds:  # Two statements of one total: the larger stands.
            amounts[AMOUNT_SO_FAR] -= min(amounts[AMOUNT_SO_FAR], revenue * refunds[QUANTITY_SO_FAR].units // units)
        returned = sum(amounts.values())
        left = revenue * kept // units - returned
        if kept <= 0 or (returned and left <= 0) or any(refund.whole for refund in refunds.values()):
            return ()
        return [
            Line(line.item, line.units * kept // units, share, line.cost * kept // units)
            for line, share in zip(lines, split(left, [line.revenue for line in lines]), strict=True)
        ]

    def encode(self) -> str:
        return json.dumps(self, separators=(",", ":"))

    @classmethod
    def decode(cls, text: str) -> Self:
        sold, paid_at, refunds, day = json.loads(text)
        return cls(
            sold and Sold(sold[0], sold[1], tuple(Line(*line) for line in sold[2]), sold[3]),
            paid_at,
            {key: Refund(*refund) for key, refund in refunds.items()},
            day,
        )


def split(total: int, weights: Sequence[int]) -> list[int]:
    """Parts in proportion to `weights`, or equal ones if those are all 0. They add up to `total` exactly."""
    weights = weights if any(weights) else [1] * len(weights)
    whole = sum(weights)
    parts = [total * weight // whole for weight in weights]
    parts[weights.index(max(weights))] += total - sum(parts)
    return parts


def in_units(number: float | Decimal, unit: int) -> int:
    numerator, denominator = number.as_integer_ratio()
    whole, rest = divmod(numerator * unit, denominator)
    return round(Fraction(numerator * unit, denominator)) if rest else whole


def to_money(units: int) -> Decimal:
    """Exact, with no trailing zeros after the point."""
    whole, fraction = divmod(abs(units), MONEY_UNIT)
    return Decimal(f"{'-' * (units < 0)}{whole}.{fraction:021}".rstrip("0"))
