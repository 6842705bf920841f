"""The gain that a control group measures, with an interval that holds however often someone looks.

If the other visits earn R times what the control group's do, each unit of earnings falls in the control group with the
chance π = n_control / (n_control + R n_others), however demand swings from day to day. The interval holds every R whose
π has not been rejected by a beta-binomial mixture martingale. Ville's inequality would make it cover at all times
together, but for two approximations: the observed numbers of visits stand in for their expected values, and sales of
unequal size are counted in units of Σe² / Σe, as in a quasi-likelihood. benchmarks/measured_gain.py measures the
coverage that results.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from veilprice_aggregator.policies import weights
from veilprice_aggregator.store.totals import Totals

ALPHA = 0.1
PRECISION, PRECISE_WEIGHT = 50, 0.9
"""The mixture's main part, on the log of the odds. It makes the interval tightest at about 300 sales in the smaller
group. The rest of the weight has a precision of 1, so that a collapse shows after a few sales."""
_SHARE_ALPHA = 1e-6
_TOTAL_ERRORS = 2.5
"""Standard errors: about as many as the gain's own interval spans on each side."""
_FURTHEST = math.log(1e6)
_WIDEST = 16
"""An interval that holds 0, and whose ends are further apart than this factor, says nothing."""


class Earnings(NamedTuple):
    """A group's visits, and the sums of their capped earnings e and of e²."""

    visits: int = 0
    total: float = 0.0
    squares: float = 0.0


class Interval(NamedTuple):
    low: float
    estimate: float
    high: float


class Comparison(NamedTuple):
    """The control group, and all other visits."""

    control: Earnings
    others: Earnings
    capped: int = 0
    """The buyers whose earnings do not count in full."""

    @classmethod
    def of(cls, control: Totals, others: Totals, cap: float | None = None) -> "Comparison":
        """Caps each visit's weight, by default at `cap_for` these two groups."""
        cap = cap or cap_for(control, others)
        groups, capped = [], 0
        for totals in control, others:
            total = squares = 0.0
            for number, size in totals.sizes.items():
                above = 2**number > cap
                total += cap * size.margins if above else size.earnings
                squares += cap**2 * size.margin_squares if above else size.squares
                capped += size.buyers if above else size.limited
            groups.append(Earnings(totals.visits, total, squares))
        return cls(groups[0], groups[1], capped)

    @property
    def visits(self) -> int:
        return self.control.visits + self.others.visits

    def sales(self) -> tuple[float, float]:
        """Each group's earnings, as a number of sales of one size that would vary as much. A loss counts as none."""
        inside, outside = max(self.control.total, 0), max(self.others.total, 0)
        if not (inside + outside and self.control.visits and self.others.visits):
            return 0, 0
        # The variance lies mostly in the control group, which may be too small to have seen a large order yet.
        pooled = (self.control.squares + self.others.squares) / (inside + outside)
        size = max(pooled, inside and self.control.squares / inside)
        return (inside / size, outside / size) if size > 0 else (0, 0)

    def gain_percent(self) -> Interval | None:
        """What a visit earns outside the control group, over what one earns inside it. None with too few sales.

        If one group has earned next to nothing, only one end is a bound. The other is then -100, or infinity.
        """
        inside, outside = self.sales()
        if not inside + outside:
            return None
        odds = self.others.visits / self.control.visits

        def rejected(log_ratio: float) -> bool:
            return _log_martingale(inside, outside, 1 / (1 + odds * math.exp(log_ratio))) > -math.log(ALPHA)

        ratio = outside / (inside * odds) if inside else math.inf
        middle = min(max(math.log(ratio or 1e-300), -_FURTHEST), _FURTHEST)
        low = math.exp(_border(rejected, middle, -_FURTHEST)) if rejected(-_FURTHEST) else 0
        high = math.exp(_border(rejected, middle, _FURTHEST)) if rejected(_FURTHEST) else math.inf
        if low <= 1 <= high and high >= _WIDEST * low:
            return None
        return Interval(100 * (min(low, ratio) - 1), 100 * (ratio - 1), 100 * (max(high, ratio) - 1))

    def extra_money(self, gain: Interval) -> Interval:
        """What the other visits earned beyond what they would have at the start.

        The gain says how the two groups' total divides. That total is uncertain too, which widens each end.
        """
        earned = max(self.control.total, 0) + max(self.others.total, 0)
        inside, outside = self.control.visits, self.others.visits

        def extra(percent: float) -> float:
            ratio = 1 + percent / 100
            return earned if math.isinf(ratio) else earned * outside * (ratio - 1) / (inside + ratio * outside)

        low, estimate, high = map(extra, gain)
        factor = math.exp(_TOTAL_ERRORS / math.sqrt(max(sum(self.sales()), 1)))
        return Interval(min(low * factor, low / factor), estimate, max(high * factor, high / factor))


def cap_for(control: Totals, others: Totals) -> float:
    """One cap for both groups, from their buyers together."""
    return weights.cap({number: size.buyers for number, size in (control + others).sizes.items()})


def share_is_wrong(control_visits: int, other_visits: int, share: float) -> bool:
    """Whether the control group's share of the reports is not the one set. Chance alone says so once in a million."""
    return 0 < share < 1 and _log_martingale(control_visits, other_visits, share) > -math.log(_SHARE_ALPHA)


def _log_martingale(heads: float, tails: float, chance: float) -> float:
    """The log of the likelihood ratio, between a mixture of two betas around `chance` and `chance` itself."""
    parts = []
    for precision, weight in (PRECISION, PRECISE_WEIGHT), (1, 1 - PRECISE_WEIGHT):
        a, b = precision / (1 - chance), precision / chance
        parts.append(math.log(weight) + _log_beta(a + heads, b + tails) - _log_beta(a, b))
    mixture = max(parts) + math.log1p(math.exp(min(parts) - max(parts)))
    return mixture - heads * math.log(chance) - tails * math.log1p(-chance)


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


def _border(rejected: Callable[[float], bool], inside: float, outside: float) -> float:
    for _ in range(18):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if rejected(middle) else (middle, outside)
    return outside
