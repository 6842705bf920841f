"""What one visit's known sales weigh, for learning and for the measured gain. Totals of money never use this.

A weight is a visit's profit in units of its level's margin, so that margin × weight is the profit whatever was bought.
One order can be a hundred times the usual size, so weights are capped a little above the largest that are common. The
cap is worked out from all groups together, and is the same for each.

The store takes a visit out of its totals by working its weight and size class out again. To change either is therefore
to change the store's format.
"""

import math
from collections.abc import Mapping

LEAST_CAP = 2.0
COMMON_BUYERS, COMMON_SHARE = 5, 0.002
"""A size is common once this many buyers, and this share of all, have reached it."""


def weight(revenue: float, cost: float, price: float, unit_cost: float, units: float = 0.0) -> float:
    """`price` is the visit's level, and `unit_cost` the campaign's. The money is in the campaign's currency."""
    if price > unit_cost:
        return (revenue - cost) / (price - unit_cost)
    if unit_cost:  # There is no margin to measure in, so units are counted by their cost.
        return cost / unit_cost
    return units  # They were free.


def size_class(weight: float) -> int:
    """Class n holds the weights whose size is above 2^(n - 1) and at most 2^n. Class 0 holds the smaller ones too."""
    return max(0, math.ceil(math.log2(abs(weight)) - 1e-9)) if weight else 0


def cap(buyers: Mapping[int, int]) -> float:
    """The largest weight that counts in full, given the number of buyers in each size class. It is a class's border."""
    needed, reached = max(COMMON_BUYERS, COMMON_SHARE * sum(buyers.values())), 0
    for size in sorted(buyers, reverse=True):
        if (reached := reached + buyers[size]) >= needed:
            return LEAST_CAP * 2.0**size
    return LEAST_CAP
