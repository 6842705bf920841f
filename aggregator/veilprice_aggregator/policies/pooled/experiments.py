"""The design of experiments: the prices that the next round's arms try, and the value v that each cell reports."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.arms import Arms
from veilprice_aggregator.policies.pooled.decision import earnings
from veilprice_aggregator.policies.pooled.estimator.likelihood import HiddenSales, KnownSales, Likelihood
from veilprice_aggregator.policies.pooled.estimator.model import SCATTER, SHARPNESS, Posterior, Response
from veilprice_aggregator.policies.pooled.limits import Limits

PAIRS = 2
"""Of arms on a sheet."""


@dataclass(frozen=True)
class Horizon:
    reports: float
    """Those expected in the next round."""
    later: float
    """The customers who gain from them afterwards."""
    orders: float
    """The known orders that a visit brings."""
    watching: bool
    """Whether this round should be able to show a shift in demand."""


def design(
    belief: Posterior, target: Floats, best: Floats, limits: Limits, likelihood: Likelihood, horizon: Horizon
) -> Arms:
    """Pairs of arms about `best`, each the one whose saving in later regret most exceeds its cost.

    `target` has the log margins that `best` was rounded from.
    """
    surface, model, tuning = belief.mode, belief.mode.model, belief.mode.model.tuning
    # The expected regret is |root' (error in the terms of log m*)|².
    root = _curvature_root(belief, limits)
    cross_covariance = belief.covariance[:, model.margin] @ root
    principal = np.linalg.eigh(root.T @ cross_covariance[model.margin])[1][:, ::-1][:, : tuning.directions]
    directions = (cross_covariance @ principal).T

    offsets = np.outer(tuning.spreads, (-1, tuning.upward)).reshape(-1, 1)
    lists = np.concatenate([[best, best], limits.experiments(target, best, offsets, neighbours=True)])
    candidates_for, add_arms = _QUESTIONS[type(likelihood)]
    candidates = candidates_for(belief, directions, lists)
    earned = earnings(surface, candidates.prices, limits.price_epsilon)
    costs = ((earned[0] - earned) / earned.max()).reshape(-1, 2).mean(1)
    means, jacobian = likelihood.predict(surface, candidates)
    reports = horizon.reports / PAIRS
    jacobian /= np.sqrt(likelihood.variances(means, horizon.orders) / (reports / 2))[..., None]
    worth = horizon.later / reports
    picked = _pick(belief, jacobian.reshape(len(costs), -1, model.size), root, worth, costs)
    return add_arms(belief, candidates.take(picked), horizon)


def _curvature_root(belief: Posterior, limits: Limits) -> Floats:
    """A square root of H, the curvature of regret in the terms of log m*."""
    surface, values = belief.mode, belief.mode.model.terms.values
    rungs = surface.model.log_margins(limits.rungs)
    earned = surface.earnings(surface.log_best.clip(rungs[0], rungs[-1]))
    # An error costs only if it takes m* across a border between two prices: not past the range, or well inside a step.
    borders = surface.model.log_margins((limits.rungs[1:] + limits.rungs[:-1]) / 2)
    scales = np.maximum(belief.log_best_deviations(), 0.03) / 0.85  # The logistic curve nearest to the normal one.
    crossing = np.diff(rungs) @ (1 - np.tanh((borders[:, None] - surface.log_best) / scales) ** 2) / (2 * scales)
    weights = earned / earned.sum() * crossing * surface.sharpness / 2
    root: Floats = np.linalg.cholesky((values.T * weights) @ values + 1e-9 * np.eye(values.shape[1]))
    return root


def _pick(belief: Posterior, jacobians: Floats, root: Floats, worth: float, costs: Floats) -> NDArray[np.intp]:
    """The arms of the best pairs, each chosen as if the measurements of those before it were in."""
    model, covariance = belief.mode.model, belief.covariance.copy()
    covariance[model.level.start, model.level.start] += belief.swing
    arms: list[int] = []
    for _ in range(PAIRS):
        crossed = (jacobians.reshape(-1, model.size) @ covariance).reshape(jacobians.shape)
        inverses = np.linalg.inv(crossed @ jacobians.swapaxes(1, 2) + np.eye(jacobians.shape[1]))
        with_regret = crossed[..., model.margin] @ root
        savings = (with_regret * (inverses @ with_regret)).sum((1, 2))
        choice = int(np.argmax(worth * savings - costs))
        arms += [2 * choice, 2 * choice + 1]
        covariance -= crossed[choice].T @ inverses[choice] @ crossed[choice]
    return np.array(arms)


def _for_known_sales(belief: Posterior, directions: Floats, lists: Floats) -> Arms:
    """Each list for each direction. v is 1 for the cells whose share of the buyers the direction raises, else -1."""
    surface, best = belief.mode, lists[0]
    demand, (level, margin, share) = surface.demand(surface.model.log_margins(best)), surface.effects(directions)
    sold = surface.shares * demand.value + 1e-300
    change = level + demand.by_margin / (demand.value + 1e-300) * margin + share
    v = np.where(change >= (change @ sold / sold.sum())[:, None], 1, -1).astype(np.int8).repeat(len(lists), 0)
    return Arms(np.tile(lists, (len(directions), 1)), v, v, np.zeros((len(v), 0, len(best)), dtype=np.float32))


def _for_hidden_sales(belief: Posterior, directions: Floats, lists: Floats) -> Arms:
    """Each list for each direction. v is 1 for the outcomes that the direction makes more common, else -1."""
    surface = belief.mode
    demand = surface.demand(surface.model.log_margins(lists))
    bands = _bands(belief, demand)
    filled = surface.fill(demand, bands)
    level, margin, share = (effect[:, None] for effect in surface.effects(directions))
    more = filled.by_level * level + filled.by_margin * margin + filled.value * share
    more += filled.by_sharpness * directions[:, SHARPNESS, None, None]
    if filled.by_scatter is not None:
        more += filled.by_scatter * directions[:, SCATTER, None, None]
    low, high = (np.where(up, 1, -1).astype(np.int8).reshape(-1, lists.shape[1]) for up in (share > more, more >= 0))
    return Arms(np.tile(lists, (len(directions), 1)), low, high, np.tile(bands, (len(directions), 1, 1)))


def _bands(belief: Posterior, demand: Response) -> NDArray[np.float32]:
    """For each price list and cell, a band that should hold most quantities. A narrow one magnifies the signal."""
    surface, model = belief.mode, belief.mode.model
    if not model.banded:
        return np.zeros((len(demand.value), 0, len(surface.shares)), dtype=np.float32)
    level, margin, _ = surface.effects(np.linalg.cholesky(belief.covariance).T.astype(np.float64))
    span = model.quantity.max - model.quantity.min
    variance = demand.by_level**2 * (level**2).sum(0) + demand.by_margin**2 * (margin**2).sum(0)
    variance += 2 * demand.by_level * demand.by_margin * (level * margin).sum(0)
    variance = np.maximum(variance, 0) / span**2 + (np.pi * surface.scatter) ** 2 / 3
    reach = np.minimum(model.tuning.band * np.sqrt(variance), 1)
    centre = np.minimum((demand.value - model.quantity.min) / span, 1)
    bands: NDArray[np.float32] = np.stack([centre - reach, centre + reach], 1).clip(0, 1).astype(np.float32)
    return bands


def _with_gauges(belief: Posterior, arms: Arms, horizon: Horizon) -> Arms:
    """Adds arms for what the fit needs to know of hidden sales, and the pairs would not ask."""
    model, pair, ones = belief.mode.model, arms.take(slice(2)), np.ones_like(arms.v_low[:2])
    if model.banded and belief.covariance[SCATTER, SCATTER] > model.tuning.scatter_known**2:
        # How many quantities reach the bottom and the top of their bands.
        low, high = pair.bands.swapaxes(0, 1)
        reach = (high - low) * np.float32(0.4)
        bands = np.array([[low[0], low[0] + reach[0]], [high[1] - reach[1], high[1]]])
        return arms.join(Arms(pair.prices, -ones, ones, bands))
    if horizon.watching and (arms.prices == arms.prices[0]).all():
        # The pairs now ask only who buys. Unless one arm asks how many do, a shift in demand could go unseen.
        return arms.join(replace(pair, v_low=-ones, v_high=ones).take(slice(1)))
    return arms


_QUESTIONS: dict[
    type, tuple[Callable[[Posterior, Floats, Floats], Arms], Callable[[Posterior, Arms, Horizon], Arms]]
] = {
    HiddenSales: (_for_hidden_sales, _with_gauges),
    KnownSales: (_for_known_sales, lambda belief, arms, horizon: arms),
}
