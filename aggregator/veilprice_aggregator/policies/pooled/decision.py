"""What a posterior means for the seller: the prices to stand by, and how sure their gain is."""

import math

import numpy as np

from veilprice_aggregator.policies.base import Estimates, Floats
from veilprice_aggregator.policies.pooled.fit import Posterior
from veilprice_aggregator.policies.pooled.limits import Limits

LEVEL_CAUTION = 0.1
PERSONAL_CAUTION = 0.08
"""A move is halved when its expected gain is this many standard deviations."""
TOLERATED_REGRET = 0.004
"""Where an error in the level is expected to cost a larger share of earnings than this, evidence is scarce."""
EARLY = 0.3
"""Within this share of the expected customers, a wrong move is likely to be undone soon."""
FULL_REACH = 0.3
"""About how far experiments go when the seller sets no limit."""
Z90 = 1.645
REACH = 1.25 * Z90
"""Of a 90% interval, in standard deviations: widened, since the model's own doubt leaves out its misfit."""
VAGUE = 0.1
"""Prices whose log margins are in more doubt than this are not yet known."""


def scarcity(posterior: Posterior, limits: Limits, elapsed: float) -> float:
    """1 where the traffic can teach the level in time, and more where it cannot.

    `elapsed` is the share of the expected customers who have been seen.
    """
    surface, model = posterior.mode, posterior.mode.model
    average = surface.average(model.terms.values.T)
    variance = float(average @ posterior.covariance[model.margin, model.margin] @ average)
    # Doubt that comes of the seller's limit on experiments is no lack of traffic, and must not hold prices for ever.
    variance *= float(np.clip(limits.reach / FULL_REACH, 1 / 3, 1)) ** 2
    # However little is known, a narrow range of prices bounds the error: it is taken to span six deviations.
    width = float(np.ptp(model.log_margins(limits.rungs)))
    regret = surface.sharpness / 2 * min(variance, (width / 6) ** 2)
    return max(regret * min(elapsed / EARLY, 1) / TOLERATED_REGRET, 1)


def cautious_log_margins(posterior: Posterior, limits: Limits, elapsed: float) -> Floats:
    """The best log margins, drawn back towards the starting price while their move or its gain could be chance.

    The prior allows for a start that is far off. Without this, a seller whose start is good would pay for that.
    """
    surface, model, factor = posterior.mode, posterior.mode.model, scarcity(posterior, limits, elapsed) ** 2
    ends = model.log_margins(limits.rungs[[0, -1]])
    start = np.full_like(surface.log_best, model.log_margins(limits.start))
    flat, personal = np.full_like(start, np.clip(surface.log_best_flat(), *ends)), np.clip(surface.log_best, *ends)
    level_move = _shrunk(posterior, flat, start, factor * LEVEL_CAUTION)
    return start + level_move + _shrunk(posterior, personal, flat, factor * PERSONAL_CAUTION)


def _shrunk(posterior: Posterior, new: Floats, old: Floats, caution: float) -> Floats:
    """The move from `old` to `new`. The fourth power leaves a clear one almost whole, and a doubtful one almost 0."""
    gain, deviation = _log_gain(posterior, new, old)
    weight = 1 / (1 + (caution * deviation / math.expm1(min(gain, 20))) ** 4) if gain > 1e-12 else 0.0
    return weight * (new - old)


def log_gain(posterior: Posterior, prices: Floats, limits: Limits) -> tuple[float, float]:
    """The log of what `prices` earn over what the starting price earns, and its standard deviation."""
    return _log_gain(
        posterior, *posterior.mode.model.log_margins(np.stack([prices, np.full_like(prices, limits.start)]))
    )


def _log_gain(posterior: Posterior, new: Floats, old: Floats) -> tuple[float, float]:
    log_margins = np.stack([new, old])
    earnings, jacobian = posterior.mode.total(posterior.mode.demand(log_margins), 0.0, np.exp(log_margins))
    earnings = np.maximum(earnings, 1e-100)
    slope = jacobian[0] / earnings[0] - jacobian[1] / earnings[1]
    return math.log(earnings[0] / earnings[1]), math.sqrt(max(slope @ posterior.covariance @ slope, 0))


def estimates(posterior: Posterior, prices: Floats, limits: Limits, *, with_gain: bool) -> Estimates:
    surface, deviations = posterior.mode, posterior.log_best_deviations()
    gain, deviation = log_gain(posterior, prices, limits)
    low, middle, high = (100 * math.expm1(min(gain + z * deviation, 20)) for z in (-REACH, 0, REACH))
    flat = limits.rungs[surface.earnings(surface.model.log_margins(limits.rungs)[:, None]).argmax()]
    added, doubt = _log_gain(posterior, *surface.model.log_margins(np.stack([prices, np.full_like(prices, flat)])))
    least, usual, most = (100 * math.expm1(min(added + z * doubt, 20)) for z in (-REACH, 0, REACH))
    return Estimates(
        best_flat_price=float(flat) if with_gain else None,
        personal_gain_percent=(least, usual, most) if with_gain else None,
        robot_cells=surface.idle_cells,
        prices=prices,
        low=np.minimum(limits.prices(surface.log_best - REACH * deviations), prices),
        high=np.maximum(limits.prices(surface.log_best + REACH * deviations), prices),
        interval="a 90% interval for the best price",
        gain_percent=(low, middle, high) if with_gain else None,
        too_little_signal=bool(gain <= Z90 * deviation and np.average(deviations, weights=surface.shares) > VAGUE),
    )
