"""The gain that a control group measures, with an interval that holds however often someone looks.

If the other visits earn R times what the control group's do, each sale falls in the control group with the chance
π = n_control / (n_control + R n_others), however demand swings from day to day. The interval holds every R whose π
has not been rejected by a beta-binomial mixture martingale, so by Ville's inequality it covers at all times together.
Sales of unequal size are counted in units of Σe² / Σe, as in a quasi-likelihood; that step is an approximation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

ALPHA = 0.1
_SHARE_ALPHA = 1e-6
_MIXTURE_PRECISION = 50
"""Of the mixture, on the log of the odds. It makes the interval tightest at about 300 sales in the smaller group."""
_WIDEST_RATIO = 100.0


class Group(NamedTuple):
    """The visits in the control group, or those outside it: their number, and sums over them.

    A visit has a net quantity q, which is 0 without a sale, and a revenue r = q × price, in whole currency units.
    """

    visits: int = 0
    quantity: float = 0.0
    revenue: float = 0.0
    quantity_squares: float = 0.0
    products: float = 0.0
    """The sum of q × r. With it and the squares, earnings can be worked out for any unit cost."""
    revenue_squares: float = 0.0

    def earnings(self, unit_cost: float) -> tuple[float, float]:
        """The sum of the visits' earnings, and of their squares."""
        squares = self.revenue_squares - 2 * unit_cost * self.products + unit_cost**2 * self.quantity_squares
        return self.revenue - unit_cost * self.quantity, squares


def measured_gain(control: Group, others: Group, unit_cost: float) -> tuple[float, float, float] | None:
    """The other visits' earnings per visit over the control group's, in percent: (low, estimate, high).

    None until the data bound it on both sides, which takes about twenty sales in each group.
    """
    (inside, inside_squares), (outside, outside_squares) = control.earnings(unit_cost), others.earnings(unit_cost)
    if min(control.visits, others.visits, inside, outside, inside_squares, outside_squares) <= 0:
        return None
    size = max(inside_squares / inside, outside_squares / outside)
    estimate = (outside / others.visits) / (inside / control.visits)

    def rejected(ratio: float) -> bool:
        chance = control.visits / (control.visits + ratio * others.visits)
        return _log_martingale(inside / size, outside / size, chance) > -math.log(ALPHA)

    lowest, highest = estimate / _WIDEST_RATIO, estimate * _WIDEST_RATIO
    if not (rejected(lowest) and rejected(highest)):
        return None
    low, high = _border(rejected, estimate, lowest), _border(rejected, estimate, highest)
    return 100 * (low - 1), 100 * (estimate - 1), 100 * (high - 1)


def share_is_wrong(control_visits: int, other_visits: int, share: float) -> bool:
    """Whether the control group's share of the reports is not the one set. Chance alone says so once in a million."""
    return 0 < share < 1 and _log_martingale(control_visits, other_visits, share) > -math.log(_SHARE_ALPHA)


def _log_martingale(heads: float, tails: float, chance: float) -> float:
    """The log of the likelihood ratio, between a beta mixture around `chance` and `chance` itself."""
    a, b = _MIXTURE_PRECISION / (1 - chance), _MIXTURE_PRECISION / chance
    mixture = _log_beta(a + heads, b + tails) - _log_beta(a, b)
    return mixture - heads * math.log(chance) - tails * math.log1p(-chance)


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


def _border(rejected: Callable[[float], bool], inside: float, outside: float) -> float:
    for _ in range(30):
        middle = math.sqrt(inside * outside)
        inside, outside = (inside, middle) if rejected(middle) else (middle, outside)
    return outside
