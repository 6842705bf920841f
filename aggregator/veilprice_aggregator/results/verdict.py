"""Whether a campaign earns more than its starting prices, and how long it may take to find out."""

import math
from enum import StrEnum
from functools import cache

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.results.gain import ALPHA, PRECISE_WEIGHT, PRECISION, Comparison, Interval

CLOSE_PERCENT, CLOSE_AT_THE_END_PERCENT = 10, 30
"""An interval that holds 0 settles the matter once it lies within the first of these on both sides. After the
campaign's expected customers have come, the second is enough."""
_FEWEST_SALES = 10
"""With fewer, the rate of sales is too uncertain for a forecast."""
_QUANTILE = 0.35
"""The time to a verdict has a long tail, so this quantile is more often within a factor of two than the median."""
_GROWTH = np.geomspace(1, 10_000, 160)[1:]
"""The times at which a forecast looks, as multiples of the visits so far."""


class Verdict(StrEnum):
    TOO_EARLY = "too early"
    GAINING = "gaining"
    LOSING = "losing"
    NO_CLEAR_DIFFERENCE = "no clear difference"


def judge(gain: Interval | None, visits: int, expected_customers: int) -> Verdict:
    if gain is None:
        return Verdict.TOO_EARLY
    if gain.low > 0:
        return Verdict.GAINING
    if gain.high < 0:
        return Verdict.LOSING
    close = CLOSE_PERCENT if visits < expected_customers else CLOSE_AT_THE_END_PERCENT
    return Verdict.NO_CLEAR_DIFFERENCE if max(-gain.low, gain.high) <= close else Verdict.TOO_EARLY


def loses_more_than(gain: Interval | None, percent: float) -> bool:
    """The stop-loss's rule: the whole interval must show a larger loss."""
    return gain is not None and gain.high < -percent


def visits_left(comparison: Comparison, expected_customers: int) -> float | None:
    """A likely number of further visits until `judge` has a verdict. None with too few sales to tell.

    The log of the ratio of earnings is taken to be normal, with a wide prior of variance 1. The forecast follows a
    fixed set of possible futures from the posterior, each up to its first verdict.
    """
    inside, outside = comparison.sales()
    if inside + outside < _FEWEST_SALES:
        return None
    share = comparison.control.visits / comparison.visits
    information = (inside + outside) * share * (1 - share)
    score = share * outside - (1 - share) * inside
    later, (truths, noise) = information * _GROWTH, _futures()
    truth = (score + truths * math.sqrt(information + 1)) / (information + 1)
    estimates = (score + truth * (later - information) + noise * math.sqrt(information)) / later
    evidence = np.log1p(later / PRECISION) - 2 * math.log(ALPHA * PRECISE_WEIGHT)
    radius = np.sqrt((later + PRECISION) * evidence) / later
    close = np.where(comparison.visits * _GROWTH < expected_customers, CLOSE_PERCENT, CLOSE_AT_THE_END_PERCENT) / 100
    settled = (abs(estimates) > radius) | (
        (estimates + radius <= np.log1p(close)) & (estimates - radius >= np.log1p(-close))
    )
    settled[:, -1] = True
    return comparison.visits * (float(np.quantile(_GROWTH[settled.argmax(axis=1)], _QUANTILE)) - 1)


@cache
def _futures() -> tuple[Floats, Floats]:
    """For each future, a standard normal and a Brownian path over `_GROWTH`. They are fixed, so a forecast repeats."""
    draws = np.random.default_rng(0).standard_normal((150, 1 + len(_GROWTH)))
    draws = np.concatenate([draws, -draws])
    return draws[:, :1], np.cumsum(draws[:, 1:] * np.sqrt(np.diff(_GROWTH, prepend=1)), axis=1)
