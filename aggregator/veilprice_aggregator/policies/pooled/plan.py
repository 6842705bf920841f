"""Chooses the next round's arms: the prices to try, and the value v that each cell reports."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.design import Design
from veilprice_aggregator.policies.pooled.fit import Posterior
from veilprice_aggregator.policies.pooled.likelihood import Likelihood
from veilprice_aggregator.policies.pooled.limits import Limits
from veilprice_aggregator.policies.pooled.model import SCATTER, SHARPNESS, Response, Surface
from veilprice_aggregator.policies.pooled.survey import Survey

SPREADS = (0.06, 0.12, 0.2, 0.3)
"""How far below the best guess a pair's lower arm may be, in log margin."""
CHALLENGES = (1.0, 1.9)
"""An arm may also make the move that caution held back, this many times over."""
UPWARD = 0.8
"""The upper arm goes less far, since earnings fall faster on that side."""
DIRECTIONS = 4
"""How many of the posterior's directions are tried, in order of the regret that they are expected to cause."""
PAIRS = 2
TILT = 0.6
"""A pair that moves cells' prices apart goes this share as far, in root mean square."""
BAND = 1.5
"""A band's reach on either side of the expected quantity, in standard deviations."""
SCATTER_KNOWN = 0.2
"""Until the log of the scatter is known this closely, two more arms measure it."""


@dataclass(frozen=True)
class Horizon:
    """The reports expected in the next round, and the customers who gain from them afterwards."""

    reports: float
    later: float
    allowance: float
    """The largest share of the round's earnings that experiments may cost."""


@dataclass(frozen=True, eq=False)
class Plan:
    prices: Floats
    design: Design
    cost: float
    """The share of earnings that its experiments are expected to cost."""


def plan(
    posterior: Posterior,
    survey: Survey | None,
    target: Floats,
    best: Floats,
    limits: Limits,
    likelihood: Likelihood,
    horizon: Horizon,
) -> Plan:
    """Pairs of arms about `best`, each the one whose saving in later regret most exceeds its cost.

    `target` has the log margins that `best` was rounded from.
    """
    surface, model = posterior.mode, posterior.mode.model
    # The expected regret is |root' (error in the terms of log m*)|².
    root = _curvature_root(posterior, limits)
    cross_covariance = posterior.covariance[:, model.margin] @ root
    principal = np.linalg.eigh(root.T @ cross_covariance[model.margin])[1][:, ::-1][:, :DIRECTIONS]
    directions = (cross_covariance @ principal).T

    prices, lists, asked = _candidates(surface, directions, target, best, limits, known=likelihood.known)
    log_margins = model.log_margins(prices)
    demand = surface.demand(log_margins)
    earnings = (demand.value * np.exp(log_margins)) @ surface.shares
    costs = ((earnings[0] - earnings) / max(float(earnings.max()), 1e-300))[lists]
    # The budget is charged as if `target` were right too. Or experiments would undo its caution, at no seeming cost.
    charges = np.maximum(_losses_if_best(surface, target, log_margins)[lists], costs)

    bands = _bands(posterior, demand)
    if likelihood.known:
        v_low = v_high = _buyer_signs(surface, demand.take(np.zeros(1, dtype=np.intp)), directions)[asked]
    else:
        v_low, v_high = _outcome_signs(surface, surface.fill(demand, bands).take(lists), directions, asked)
    candidates = Design(prices[lists].astype(np.float32), v_low.astype(np.int8), v_high.astype(np.int8), bands[lists])
    means, jacobian = likelihood.predict(surface, candidates)

    pair_reports, pair_costs = horizon.reports / PAIRS, costs.reshape(-1, 2).mean(1)
    jacobian /= np.sqrt(likelihood.variances(means, posterior.dispersion) / (pair_reports / 2))[..., None]
    barred = np.where(charges.reshape(-1, 2).mean(1) > max(horizon.allowance, 0), np.inf, 0)
    worth = horizon.later / pair_reports
    arms = _pick(posterior, jacobian.reshape(len(pair_costs), -1, model.size), root, worth, pair_costs + barred)

    design = candidates.take(arms)
    if model.banded and posterior.covariance[SCATTER, SCATTER] > SCATTER_KNOWN**2:
        design = Design.join([design, _scatter_probes(design.take(slice(2)))])
        arms = np.concatenate([arms, arms[:2]])
    prices, costs = prices[lists[arms]], charges[arms]
    if survey and (probe := survey.probe(horizon.later * surface.usual_demand / posterior.dispersion.basket)):
        far, far_cost = probe
        if far_cost / (len(arms) + 2) < max(horizon.allowance, 0):
            prices = limits.within(np.concatenate([prices, [far, best]]), best)
            costs = np.concatenate([costs, [far_cost, 0]])
            design = replace(design.take(np.arange(len(prices)) % len(arms)), prices=prices.astype(np.float32))
    return Plan(prices, design, max(float(costs.mean()), 0.0))


def _losses_if_best(surface: Surface, log_best: Floats, log_margins: Floats) -> Floats:
    """The share of earnings that each price list loses against the first, were `log_best` the best log margins."""
    weights, away = surface.shares * surface.demand(log_best).value * np.exp(log_best) + 1e-300, log_margins - log_best
    kept = np.exp(away - np.expm1(np.minimum(surface.sharpness * away, 5)) / surface.sharpness) @ weights
    losses: Floats = (kept[0] - kept) / weights.sum()
    return losses


def _curvature_root(posterior: Posterior, limits: Limits) -> Floats:
    """A square root of the curvature of regret in the terms of log m*."""
    surface = posterior.mode
    rungs = surface.model.log_margins(limits.rungs)
    log_best = np.clip(surface.log_best, rungs[0], rungs[-1])
    earned = surface.shares * surface.demand(log_best).value * np.exp(log_best)
    # An error costs only if it takes m* across a border between two prices: not past the range, or well inside a step.
    borders = surface.model.log_margins((limits.rungs[1:] + limits.rungs[:-1]) / 2)
    scales = np.maximum(posterior.log_best_deviations(), 0.03) / 0.85
    crossing = np.diff(rungs) @ (1 - np.tanh((borders[:, None] - surface.log_best) / scales) ** 2) / (2 * scales)
    weights = earned / max(earned.sum(), 1e-300) * crossing * surface.sharpness / 2
    values = surface.model.terms.values
    root: Floats = np.linalg.cholesky((values.T * weights) @ values + 1e-9 * np.eye(values.shape[1]))
    return root


def _candidates(
    surface: Surface, directions: Floats, target: Floats, best: Floats, limits: Limits, *, known: bool
) -> tuple[Floats, NDArray[np.intp], NDArray[np.intp]]:
    """Price lists, of which the first is `best`; and for each arm of each candidate pair, its list and direction."""
    offsets = np.outer(SPREADS, (-1, UPWARD)).reshape(-1, 1)
    common = limits.experiments(target, best, offsets, neighbours=True)
    held_back = np.clip(surface.log_best - target, -0.3, 0.3)
    challengers = limits.experiments(target, best, np.outer(CHALLENGES, held_back))
    common = np.concatenate([[best, best], common, *([best, challenger] for challenger in challengers)])
    lists, asked = np.tile(np.arange(len(common)), len(directions)), np.arange(len(directions)).repeat(len(common))
    if not known:
        return common, lists, asked
    # Known sales are exact but have no sign, so only prices that move apart show who minds them more.
    sold = surface.shares * surface.demand(surface.model.log_margins(best)).value + 1e-300
    tilts = surface.effects(directions)[1]
    tilts = np.clip(tilts / (np.sqrt(tilts**2 @ sold / sold.sum())[:, None] + 1e-300), -2, 2)
    moves = (np.outer(SPREADS, (-TILT, TILT)).reshape(-1, 1) * tilts[:, None]).reshape(-1, len(best))
    tilted = limits.experiments(target, best, np.where(moves > 0, UPWARD * moves, moves))
    lists = np.concatenate([lists, len(common) + np.arange(len(tilted))])
    return (
        np.concatenate([common, tilted]),
        lists,
        np.concatenate([asked, np.arange(len(directions)).repeat(len(offsets))]),
    )


def _buyer_signs(surface: Surface, demand: Response, directions: Floats) -> Floats:
    """v for each direction: 1 for the cells whose share of the buyers it raises, else -1."""
    level, margin, share = surface.effects(directions)
    change = (demand.by_level * level + demand.by_margin * margin) / (demand.value + 1e-300) + share
    sold = surface.shares * demand.value[0] + 1e-300
    return np.where(change >= (change @ sold / sold.sum())[:, None], 1.0, -1.0)


def _outcome_signs(
    surface: Surface, filled: Response, directions: Floats, asked: NDArray[np.intp]
) -> tuple[Floats, Floats]:
    """`v_low` and `v_high` for each arm: 1 for the outcomes that its direction makes more common, else -1."""
    level, margin, share = (effect[asked] for effect in surface.effects(directions))
    change = filled.by_level * level + filled.by_margin * margin
    change += filled.by_sharpness * directions[asked, SHARPNESS, None]
    if filled.by_scatter is not None:
        change += filled.by_scatter * directions[asked, SCATTER, None]
    more = change + share * filled.value
    return np.where(share > more, 1.0, -1.0), np.where(more >= 0, 1.0, -1.0)


def _pick(posterior: Posterior, jacobians: Floats, root: Floats, worth: float, costs: Floats) -> NDArray[np.intp]:
    """The arms of the best pairs, each chosen as if the measurements of those before it were in."""
    model, covariance = posterior.mode.model, posterior.covariance.copy()
    covariance[model.level.start, model.level.start] += posterior.dispersion.swing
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


def _bands(posterior: Posterior, demand: Response) -> NDArray[np.float32]:
    """For each price list and cell, a band that should hold most quantities. A narrow one magnifies the signal."""
    surface, model = posterior.mode, posterior.mode.model
    lists, cells = demand.value.shape
    if not model.banded:
        return np.zeros((lists, 0, cells), dtype=np.float32)
    level, margin, _ = surface.effects(np.linalg.cholesky(posterior.covariance).T.astype(np.float64))
    span = model.quantity.max - model.quantity.min
    variance = demand.by_level**2 * (level**2).sum(0) + demand.by_margin**2 * (margin**2).sum(0)
    variance += 2 * demand.by_level * demand.by_margin * (level * margin).sum(0)
    reach = np.minimum(BAND * np.sqrt(np.maximum(variance, 0) / span**2 + (1.8 * surface.scatter) ** 2), 1)
    centre = np.minimum((demand.value - model.quantity.min) / span, 1)
    bands: NDArray[np.float32] = np.clip(np.stack([centre - reach, centre + reach], 1), 0, 1).astype(np.float32)
    return bands


def _scatter_probes(pair: Design) -> Design:
    """The pair's prices again, asking how many quantities reach the bottom and the top of their bands."""
    low, high = pair.bands.swapaxes(0, 1)
    reach = (high - low) * np.float32(0.4)
    bands = np.array([[low[0], low[0] + reach[0]], [high[1] - reach[1], high[1]]])
    return Design(pair.prices, -np.ones_like(pair.v_low), np.ones_like(pair.v_low), bands)
