"""The audit's statistics. All are exact for any number of reports, so its rate of false alarms is known."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from veilprice_aggregator.policies.base import Floats

CONFIDENCE = 0.999
"""Of the lower bound on ε that is shown, over all pairs and attacks together."""
CONTENT_ALARM = 2.5e-7
"""The most that the chance can be of an honest client's reports being called a violation; the same for tickets."""
TEST_ALARM = 8e-9
"""The same for each other statistical test. There are fewer than sixty, so all alarms add up to under 1e-6."""


def epsilon_bound(right: ArrayLike, wrong: ArrayLike, reports: int, error: float) -> Floats:
    """A lower bound on ε, false with a chance of at most `error`, from guesses about equally many reports a side.

    An attack may decline to guess. Under ε-privacy a right guess is at most e^ε times as likely as a wrong one.
    Clopper-Pearson intervals cover the mean of two sides' unequal chances too (Hoeffding, 1956).
    """
    right, wrong = np.asarray(right), np.asarray(wrong)
    least_right = np.where(right > 0, stats.beta.ppf(error / 2, np.maximum(right, 1), reports - right + 1), 0)
    most_wrong = np.where(wrong < reports, stats.beta.isf(error / 2, wrong + 1, np.maximum(reports - wrong, 1)), 1)
    return np.asarray(np.log(np.maximum(least_right / most_wrong, 1)))


def counts_differ(hits: ArrayLike, size: int, other_hits: ArrayLike, other_size: int) -> int | None:
    """The index of a trait that one side has more often than chance allows, if any: Fisher's test, with Bonferroni."""
    present = np.flatnonzero(np.add(hits, other_hits))
    if not (size and other_size and present.size):
        return None
    ours, theirs = np.atleast_1d(hits)[present], np.atleast_1d(other_hits)[present]
    # Only the tail on the side of the excess can be small.
    ahead = ours * other_size > theirs * size
    excess, among = np.where(ahead, ours, theirs), np.where(ahead, size, other_size)
    tails = stats.hypergeom.sf(excess - 1, size + other_size, ours + theirs, among)
    return int(present[tails.argmin()]) if 2 * tails.min() * present.size < TEST_ALARM else None


def traits_differ(one: Sequence[Collection[Hashable]], other: Sequence[Collection[Hashable]]) -> Hashable | None:
    """The same, given each member's set of traits."""
    ours, theirs = (Counter(trait for member in side for trait in member) for side in (one, other))
    traits = list(ours | theirs)
    found = counts_differ([ours[t] for t in traits], len(one), [theirs[t] for t in traits], len(other))
    return None if found is None else traits[found]


def numbers_differ(one: Sequence[float], other: Sequence[float]) -> float | None:
    """A value that one side exceeds more often than chance allows, if any."""
    if not (one and other):
        return None
    cuts = np.unique(np.quantile([*one, *other], np.linspace(0, 1, 11), method="lower"))
    ours, theirs = ((np.array(side)[:, None] > cuts).sum(axis=0) for side in (one, other))
    found = counts_differ(ours, len(one), theirs, len(other))
    return None if found is None else float(cuts[found])
