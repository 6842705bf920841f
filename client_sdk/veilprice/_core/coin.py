"""Randomised response on a price: one's own is e^ε times as likely as each other. docs/privacy.md has the proof."""

import math
import os
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

OTHER_WEIGHT = 2**32
_RANGE = 2**128


class Toss(NamedTuple):
    """All the chance in one private price. It depends on the number of prices, K, and on no feature."""

    stand_in: int
    """Below K. It names the price that counts as their own for a customer with an invalid feature."""
    draw: int
    """Below the sum of the K prices' weights."""


@lru_cache(maxsize=64)
def own_weight(epsilon: float) -> int:
    """2^32 e^ε, rounded down. Every term of the series is positive, so cutting it short errs towards privacy."""
    x = Fraction(epsilon)
    return math.floor(OTHER_WEIGHT * sum(x**n / math.factorial(n) for n in range(101)))


def below(limit: int) -> int:
    """Exactly uniform: a word past the last whole multiple of the limit would favour low numbers, and is redrawn."""
    while (word := int.from_bytes(os.urandom(16))) >= _RANGE - _RANGE % limit:
        pass
    return word % limit


def toss(prices: int, epsilon: float) -> Toss:
    return Toss(below(prices), below((prices - 1) * OTHER_WEIGHT + own_weight(epsilon)))


def respond(prices: Sequence[int], own: int | None, coin: Toss) -> int:
    """Each of the ascending prices takes 2^32 of the draws, and one's own takes all the rest as well."""
    number, last = coin.draw // OTHER_WEIGHT, len(prices) - 1
    choices = (prices[min(number, last)], own or 0, prices[coin.stand_in])
    return choices[(number > last) * (1 + (own is None))]  # An index, so that no branch depends on the customer.
