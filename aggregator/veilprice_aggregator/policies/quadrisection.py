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
    rises = np.diff(revenue, axis=0)
    return np.minimum(rises[0], rises[1]), np.minimum(-rises[2], -rises[3])


def running_sums(sums: Floats, arms: NDArray[np.intp], rows: Floats) -> Floats:
    """Each arm's `sums` (first axis) as they would stand after each of `rows` (second axis) is added to its arm's."""
    running = np.zeros((ARMS, *rows.shape))
    running[arms, np.arange(len(arms))] = rows
    running[:, 0] += sums
    return np.cumsum(running, axis=1, out=running)


class Quadrisection:
    """The price interval of every cell; its five evenly spaced prices are the paper's ρ_j."""

    def __init__(self, price: PriceRange, cells: int, intervals: NDArray[Any] | None = None) -> None:
        self._price = price
        self._whole = np.array([[float(price.min)], [float(price.max)]])
        self.intervals: Floats = np.tile(self._whole, cells) if intervals is None else intervals

    def prices(self) -> Floats:
        """The five ascending prices (rows) of each cell (columns), on the step."""
        low, high = self.intervals
        return self._price.snap(low + _QUARTERS * (high - low))

    def best_prices(self) -> Floats:
        """Each interval's middle; the starting price for a cell that has not moved."""
        unmoved = (self.intervals == self._whole).all(axis=0)
        return np.where(unmoved, self._price.starting_price, self._price.snap(self.intervals.mean(axis=0)))

    def searching(self) -> Mask:
        """The cells whose neighbouring prices are still more than one step apart."""
        searching: Mask = (self.intervals[1] - self.intervals[0]) / 4 > float(self._price.step)
        return searching

    def step(self, rising: Mask, falling: Mask) -> Mask:
        """Drops the lowest quarter where revenue is rising, or else the highest where falling. Returns who moved."""
        moved = (rising | falling) & self.searching()
        low, high = self.intervals
        quarter = (high - low) / 4
        self.intervals = np.stack([low + quarter * (moved & rising), high - quarter * (moved & ~rising)])
        return moved
