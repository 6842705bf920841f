"""Tree aggregation (Chan, Shi and Song): running totals whose error grows with the logarithm of their length.

Period t closes one node: the sum of the last 2^l periods, where 2^l is t's lowest bit. Each node gets noise once, and
the total at t adds up the nodes of t's binary digits. So it is the true total plus those nodes' noise, and the noise
can be drawn ahead of the data. All values are whole numbers, so the order of addition changes nothing.
"""

from collections.abc import Callable

import numpy as np

from veilprice_aggregator.policies.base import Floats

Sampler = Callable[[float, tuple[int, ...]], Floats]
"""Independent discrete Laplace variables of a scale, in an array of a shape."""


class TreeNoise:
    """The noise of many trees that are fed in step, for totals that one period's data moves by `sensitivity` in L1."""

    def __init__(self, periods: int, sensitivity: float, epsilon: float, shape: tuple[int, ...], draw: Sampler) -> None:
        # A period is in one node on each of the L + 1 levels. Raised a little, to cover floating point's rounding.
        self.scale = sensitivity * periods.bit_length() / epsilon * (1 + 2**-48)
        self._shape, self._draw = shape, draw
        self._time = 0
        self._path = {0: np.zeros(shape)}  # The error at the present time, and with its lower bits cleared in turn.

    def changes(self, count: int) -> Floats:
        """For each of the next `count` periods, how much the totals' error changes."""
        start, end = self._time, self._time + count
        errors = np.concatenate([self._path[start][None], self._draw(self.scale, (count, *self._shape))])
        # From the top level down, each node adds the finished error of the time just before its first period.
        for level in reversed(range(end.bit_length())):
            span = 1 << level
            time = start + 1 + (span - start - 1) % (2 * span)
            if time <= end and time - span < start:
                errors[time - start] += self._path[time - span]
                time += 2 * span
            nodes = errors[time - start :: 2 * span]
            if len(nodes):
                nodes += errors[time - start - span :: 2 * span][: len(nodes)]
        times = {end >> level << level for level in range(end.bit_length() + 1)}
        self._path = {time: self._path[time] if time < start else errors[time - start].copy() for time in times}
        self._time = end
        return np.diff(errors, axis=0)
