"""What an arm asks of its customers, and how a sheet's baselines and weights ask it."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings.campaign import QuantityRange

FULL = 0.999
"""A mean this far up the quantity range fills every band, so more demand would not show."""


@dataclass(frozen=True, eq=False)
class Arms:
    """Tables with a row for each arm and a column for each cell.

    v runs in a straight line from `v_low` to `v_high` as the quantity crosses a band, and is flat outside. Both are -1
    or 1, so that v uses all of its range. Where they are equal, the arm counts customers whatever they buy.
    """

    prices: Floats
    v_low: NDArray[np.int8]
    v_high: NDArray[np.int8]
    bands: NDArray[np.float32]
    """Each arm's lower ends and upper ends, as shares of the quantity range; neither if that is always the band."""

    def take(self, rows: slice | NDArray[Any]) -> Self:
        return type(self)(*(table[rows] for table in vars(self).values()))

    def join(self, other: Self) -> Self:
        return type(self)(*(np.concatenate([table, vars(other)[name]]) for name, table in vars(self).items()))

    def v_without_sale(self, quantity: QuantityRange) -> Floats:
        low, high = self.bands.swapaxes(0, 1) if self.bands.size else (0.0, 1.0)
        across = np.clip((quantity.min / (quantity.min - quantity.max) - low) / (high - low), 0, 1)
        v: Floats = self.v_low + (self.v_high - self.v_low) * across
        return v

    def baselines_and_weights(self, quantity: QuantityRange) -> tuple[Floats, Floats]:
        span = quantity.max - quantity.min
        low, high = self.bands.astype(np.float64).swapaxes(0, 1) if self.bands.size else (0.0, 1.0)
        counting = self.v_low == self.v_high
        # A counting cell's band lies below every quantity, so that v is always `v_high`.
        middle = quantity.min + span * np.where(counting, -1.0, (low + high) / 2)
        half = span * np.where(counting, 0.5, (high - low) / 2)
        return self.prices * middle, self.v_high / (self.prices * half)


def draw_chance(levels: Floats | int, price_epsilon: float | None) -> Floats | float:
    """The chance that a customer draws one given level other than their own, in an arm with so many distinct ones."""
    return 0.0 if price_epsilon is None else 1 / (math.exp(price_epsilon) + levels - 1)


def fill(mean: Floats, scatter: float, bands: NDArray[np.float32]) -> tuple[Floats, Floats, Floats]:
    """How far across its band a quantity lies on average, and the derivatives by `mean` and by log `scatter`.

    All are shares of the quantity range. A quantity is taken to be logistic with scale `scatter`, clipped to the range.
    That spans steady amounts (little scatter), mostly nothing with a tail of baskets, and all or nothing (much).
    """
    ends = bands.astype(np.float64) / scatter
    centre = np.minimum(mean, FULL)[:, None] / scatter
    top = centre - 1 / scatter
    past_top, at_end = np.exp(top), np.exp(-ends)
    past_end = np.exp(centre) * at_end
    # scatter × log(tail) is the mean excess of a quantity over an end, up to a constant.
    tail = 1 - past_top + past_end - at_end
    width = ends[:, 1] - ends[:, 0]
    by_mean = (past_end - past_top) / tail
    by_scatter = (top * past_top - (centre - ends) * past_end - ends * at_end) / tail
    share = np.log(tail[:, 0] / tail[:, 1]) / width
    return (
        share,
        (by_mean[:, 0] - by_mean[:, 1]) / (width * scatter) * (mean < FULL),
        share + (by_scatter[:, 0] - by_scatter[:, 1]) / width,
    )
