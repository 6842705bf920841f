"""What a belief means for the seller: the prices to stand by, and how sure their gain is."""

import math

import numpy as np

from veilprice_aggregator.policies.base import Estimates, Floats
from veilprice_aggregator.policies.pooled.fit import Belief
from veilprice_aggregator.policies.pooled.limits import Limits

LEVEL_CAUTION = 0.5
"""A move common to all cells is halved when its square is this share of its variance."""
GAIN_CAUTION = 0.63
"""All moves are halved when their expected gain is this many standard deviations."""
Z90 = 1.645
REACH = 1.25 * Z90
"""Of a 90% interval, in standard deviations: widened, since the model's own doubt leaves out its misfit."""
VAGUE = 0.1
"""Prices whose log margins are in more doubt than this are not yet known."""


def cautious_log_margins(belief: Belief, limits: Limits) -> Floats:
    """The best log margins, drawn back towards the starting price while their move or its gain could be chance.

    The prior allows for a start that is far off. Without this, a seller whose start is good would pay for that.
    """
    guess, model, start = belief.guess, belief.guess.model, limits.log_margins(limits.start)
    average = guess.shares @ model.terms.values / guess.shares.sum()
    move = float(average @ guess.theta[model.margin] - start)
    move_doubt = LEVEL_CAUTION * float(average @ belief.covariance[model.margin, model.margin] @ average)
    wished = guess.log_best - move * move_doubt / (move_doubt + move**2)

    gain, doubt = log_gain(belief, limits.prices(guess.log_best), limits)
    # The fourth power leaves a clear gain almost whole, and a doubtful one almost nothing.
    trust = 1 / (1 + (GAIN_CAUTION * doubt / gain) ** 4) if gain > 1e-12 else 0.0
    cautious: Floats = start + trust * (wished - start)
    return cautious


def log_gain(belief: Belief, prices: Floats, limits: Limits) -> tuple[float, float]:
    """The log of what `prices` earn over what the starting price earns, and its standard deviation."""
    log_margins = limits.log_margins(np.stack([prices, np.full_like(prices, limits.start)]))
    earnings, slopes = belief.guess.total(belief.guess.demand(log_margins), 0.0, np.exp(log_margins))
    earnings = np.maximum(earnings, 1e-100)
    slope = slopes[0] / earnings[0] - slopes[1] / earnings[1]
    return math.log(earnings[0] / earnings[1]), math.sqrt(max(slope @ belief.covariance @ slope, 0))


def estimates(belief: Belief, prices: Floats, limits: Limits, *, start_earns: bool) -> Estimates:
    guess, deviations = belief.guess, belief.log_best_deviations()
    gain, doubt = log_gain(belief, prices, limits)
    low, middle, high = (100 * math.expm1(min(gain + z * doubt, 20)) for z in (-REACH, 0, REACH))
    return Estimates(
        prices=prices,
        low=np.minimum(limits.prices(guess.log_best - REACH * deviations), prices),
        high=np.maximum(limits.prices(guess.log_best + REACH * deviations), prices),
        interval="a 90% interval for the best price",
        gain_percent=(low, middle, high) if start_earns else None,
        too_little_signal=bool(gain <= Z90 * doubt and np.average(deviations, weights=guess.shares) > VAGUE),
    )
