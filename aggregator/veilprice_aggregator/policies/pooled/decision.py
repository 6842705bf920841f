"""What a posterior means for the seller: the prices to stand by, and how sure their gain is."""

import math

import numpy as np

from veilprice_aggregator.policies.base import Estimates, Floats
from veilprice_aggregator.policies.pooled.arms import draw_chance
from veilprice_aggregator.policies.pooled.estimator.model import Posterior, Surface
from veilprice_aggregator.policies.pooled.limits import Limits

Z90 = 1.645
VAGUE = 0.1
"""Prices whose log margins are in more doubt than this are not yet known."""


def best_guesses(belief: Posterior, limits: Limits, previous: Floats) -> tuple[Floats, Floats]:
    """The log margins to aim at, and the allowed prices for them.

    Near its peak the loss of earnings is a square, so the posterior mean of log m* maximises expected earnings.
    """
    surface, model = belief.mode, belief.mode.model
    target = surface.log_best.clip(*model.log_margins(limits.rungs[[0, -1]]))
    prices = limits.prices(target)
    if limits.price_epsilon:
        prices = _few_levels(surface, prices, limits.price_epsilon)
        target = model.log_margins(prices)
    return target, limits.best(prices, previous, surface)


def _few_levels(surface: Surface, prices: Floats, price_epsilon: float) -> Floats:
    """With private prices, each level is also drawn by customers whom it does not suit. This drops the least useful
    level, again and again, and keeps the set that earns most."""
    levels = np.unique(prices)
    levels = levels[:: 1 + len(levels) // 24]  # Bounds the work on a fine ladder.
    table, kept, choices = surface.earnings(surface.model.log_margins(levels)[:, None]), np.arange(len(levels)), []
    sets = kept[None]
    while sets.size:
        count = sets.shape[1]
        chance = draw_chance(count, price_epsilon)
        earned = (1 - count * chance) * table[sets].max(1).sum(1) + chance * table.sum(1)[sets].sum(1)
        kept = sets[earned.argmax()]
        choices.append((earned.max(), kept))
        sets = np.broadcast_to(kept, (count, count))[~np.eye(count, dtype=np.bool_)].reshape(count, -1)
    kept = max(choices, key=lambda choice: choice[0])[1]
    few: Floats = levels[kept[table[kept].argmax(0)]]
    return few


def earnings(surface: Surface, prices: Floats, price_epsilon: float | None) -> Floats:
    """Per customer, from each price list; with private prices, over the levels that customers would draw."""
    own: Floats = surface.earnings(surface.model.log_margins(prices)).sum(1)
    if not price_epsilon:
        return own
    levels, places = np.unique(prices, return_inverse=True)
    used = np.zeros((len(prices), len(levels)))
    used[np.arange(len(prices))[:, None], places.reshape(prices.shape)] = 1
    flat = surface.earnings(surface.model.log_margins(levels)[:, None]).sum(1)
    own += draw_chance(used.sum(1), price_epsilon) * (used @ flat - used.sum(1) * own)
    return own


def _log_gain(
    posterior: Posterior, new: Floats, old: Floats | float, price_epsilon: float | None
) -> tuple[float, float]:
    """The log of what the prices `new` earn over what `old` earns, and its standard deviation."""
    surface, prices = posterior.mode, np.stack(np.broadcast_arrays(new, old))
    log_margins = surface.model.log_margins(prices)
    own, jacobian = surface.total(surface.demand(log_margins), 0.0, np.exp(log_margins))
    slope = np.array([1, -1]) @ (jacobian / (own[:, None] + 1e-100))
    earned = earnings(surface, prices, price_epsilon)
    return math.log(earned[0]) - math.log(earned[1]), math.sqrt(max(slope @ posterior.covariance @ slope, 0))


def estimates(posterior: Posterior, prices: Floats, limits: Limits, *, with_gain: bool) -> Estimates:
    surface, deviations = posterior.mode, posterior.log_best_deviations()
    reach = Z90 * surface.model.tuning.widening

    def percent(over: float) -> tuple[float, float, float]:
        gain, deviation = _log_gain(posterior, prices, over, limits.price_epsilon)
        low, middle, high = (100 * math.expm1(min(gain + z * deviation, 20)) for z in (-reach, 0, reach))
        return low, middle, high

    flat = float(limits.rungs[surface.earnings(surface.model.log_margins(limits.rungs)[:, None]).sum(1).argmax()])
    gain = percent(limits.start)
    return Estimates(
        prices=prices,
        low=np.minimum(limits.prices(surface.log_best - reach * deviations), prices),
        high=np.maximum(limits.prices(surface.log_best + reach * deviations), prices),
        interval="a 90% interval for the best price",
        gain_percent=gain if with_gain else None,
        too_little_signal=bool(gain[0] <= 0 and surface.average(deviations) > VAGUE),
        best_flat_price=flat if with_gain else None,
        personal_gain_percent=percent(flat) if with_gain else None,
    )
