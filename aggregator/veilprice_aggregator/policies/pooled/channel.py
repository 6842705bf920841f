"""What a noisy report says about v.

Under Laplace noise, every z beyond ±1 is the same evidence as ±1 itself. Clipping z therefore loses nothing, removes
most of the variance at small ε, and bounds what a false report can do.
"""

import math

import numpy as np

from veilprice_aggregator.policies.base import Floats


class Channel:
    """The first two moments of clip(v + Lap(2/ε), -1, 1), for v = ±1."""

    def __init__(self, epsilon: float) -> None:
        scale = 2 / epsilon
        self.gain = 1 + scale / 2 * math.expm1(-epsilon)
        """The mean is gain × v. For v strictly between -1 and 1 its size is up to 15% more."""
        square = 1 - scale * (1 + math.exp(-epsilon)) - scale**2 * math.expm1(-epsilon)
        self.variance = square / self.gain**2
        """Of one report divided by `gain`, when v is as often -1 as 1."""

    def variances(self, means: Floats) -> Floats:
        """The same, for questions whose v has these means. Staying off ±1 keeps a lucky run from looking exact."""
        return self.variance - np.minimum(means**2, 0.8)
