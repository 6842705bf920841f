"""Exact discrete Laplace noise of any scale, by the method of Canonne, Kamath and Steinke (2020).

The SDK's sampler is exact only up to a report's clamp. A tree's nodes have no such bound, so they need the whole tail.
Only whole numbers from the operating system's generator are used.
"""

import math
from secrets import randbelow

import numpy as np

from veilprice_aggregator.policies.base import Floats


def exact_laplace(scale: float, shape: tuple[int, ...]) -> Floats:
    """Whole numbers k with probability proportional to exp(-|k| / ⌈scale⌉)."""
    whole = math.ceil(scale)
    return np.array([_draw(whole) for _ in range(math.prod(shape))], dtype=np.float64).reshape(shape)


def _draw(scale: int) -> int:
    while True:
        negative, size = divmod(randbelow(2 * scale), scale)
        if not _coin(size, scale):
            continue
        while _coin(1, 1):
            size += scale
        if size or not negative:  # Or 0 would come twice as often as it should.
            return -size if negative else size


def _coin(numerator: int, denominator: int) -> bool:
    """True with probability exp(-x), for x = numerator / denominator up to 1."""
    # The first k coins, of chances x, x/2, … x/k, are all heads with probability x^k / k!: the series' terms.
    k = 1
    while randbelow(denominator * k) < numerator:
        k += 1
    return k % 2 == 1
