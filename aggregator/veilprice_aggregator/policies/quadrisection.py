"""The search that LPPQ and CPPQ share: five prices a cell, and a step that drops the lowest or highest quarter."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings.price import PriceRange

ARMS = 5
_QUARTERS = np.linspace(0, 1, ARMS)[:, None]

Mask = NDArray[np.bool_]


def slopes(revenue: Floats) -> tuple[Floats, Floats]:
    """From five revenues along the first axis: the least rise over the lower three, the least fall over the upper."""
    rises = revenue[1:] - revenue[:-1]
    return np.minimum(rises[0], rises[1]), -np.maximum(rises[2], rises[3])


def running_sums(sums: Floats, arms: NDArray[np.intp], rows: Floats) -> Floats:
    """Each arm's `sums` (first axis) as they would stand after each of `rows` (second axis) is added to its arm's."""
    running = np.zeros((ARMS, *rows.shape))
    running[arms, np.arange(len(arms))] = rows
    running[:, 0] += sums
    return np.cumsum(running, axis=1, out=running)


class Quadrisection:
    """The price interval of every cell; its five evenly spaced prices are the paper's ρ_j."""

    def __init__(self, price: PriceRange, cells: int, intervals: NDArray[Any] | None = None) -> None:
        self._price, self._start = price, price.starting_price
        self._low, self._high, self._step = float(price.min), float(price.max), float(price.step)
        self._move_to(np.tile([[self._low], [self._high]], cells) if intervals is None else intervals)

    def prices(self) -> Floats:
        """The five ascending prices (rows) of each cell (columns), on the step."""
        return self._prices

    def best_prices(self) -> Floats:
        """Each interval's middle; the starting price for a cell that has not moved."""
        low, high = self.intervals
        return np.where((low == self._low) & (high == self._high), self._start, self._prices[ARMS // 2])

    def searching(self) -> Mask:
        """The cells whose neighbouring prices are still more than one step apart."""
        return self._searching

    def step(self, rising: Mask, falling: Mask) -> Mask:
        """Drops the lowest quarter where revenue is rising, or else the highest where falling. Returns who moved."""
        moved = (rising | falling) & self._searching
        if moved.any():
            low, high = self.intervals
            quarter = (high - low) / 4
            self._move_to(np.array([low + quarter * (moved & rising), high - quarter * (moved & ~rising)]))
        return moved

    def _move_to(self, intervals: Floats) -> None:
        low, high = self.intervals = intervals
        self._prices = self._price.snap(low + _QUARTERS * (high - low))
        self._searching: Mask = (high - low) / 4 > self._step
