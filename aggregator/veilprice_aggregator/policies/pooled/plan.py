"""Chooses the next round's arms: the prices to try, and the question that each arm's reports answer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.channel import Channel
from veilprice_aggregator.policies.pooled.fit import Belief
from veilprice_aggregator.policies.pooled.limits import Limits
from veilprice_aggregator.policies.pooled.model import SCATTER, SHARPNESS, Guess, Response
from veilprice_aggregator.policies.pooled.questions import Questions

SPREADS = (0.0, 0.06, 0.12, 0.2, 0.3)
"""How far below the best guess a pair's lower arm may be, in log margin."""
UPWARD = 0.8
"""The upper arm goes less far, since earnings fall faster on that side."""
DOUBTS = 4
"""How many of the costliest directions of doubt are tried as questions."""
PAIRS = 2
PATIENCE = 0.5
"""The share of a saving that an experiment is credited with; later reports would have made the rest anyway."""
BAND = 1.5
"""A band's reach on either side of the expected quantity, in standard deviations."""
SCATTER_KNOWN = 0.2
"""Until the log of the scatter is known this closely, two more arms measure it."""


@dataclass(frozen=True)
class Outlook:
    """The reports expected in the next round, and the customers who gain from them afterwards."""

    reports: float
    later: float
    allowance: float
    """The largest share of the round's earnings that experiments may cost."""


@dataclass(frozen=True, eq=False)
class Plan:
    prices: Floats
    questions: Questions
    cost: float
    """The share of earnings that its experiments are expected to cost."""


def plan(belief: Belief, best: Floats, limits: Limits, channel: Channel, outlook: Outlook) -> Plan:
    """Pairs of arms either side of `best`, each the one whose saving in later regret most exceeds its cost."""
    guess, model = belief.guess, belief.guess.model
    prices = limits.experiments(best, np.outer(SPREADS, (-1, UPWARD)).ravel())
    log_margins = limits.log_margins(prices)
    demand = guess.demand(log_margins)
    earnings = ((demand.value * np.exp(log_margins)) @ guess.shares).reshape(-1, 2).mean(1)
    scale = max(float(earnings.max()), 1e-300)
    costs = (earnings[0] - earnings) / scale

    # The expected regret is |stakes' (error in the terms of log m*)|², and `exposure` is its covariance with θ.
    stakes = _stakes(belief, limits)
    exposure = belief.covariance[:, model.margin] @ stakes
    costliest = np.linalg.eigh(stakes.T @ exposure[model.margin])[1][:, ::-1][:, :DOUBTS]
    doubts = (exposure @ costliest).T

    bands = _bands(belief, demand)
    filled = guess.fill(demand, bands)
    few, many = _ask(guess, filled, doubts)
    lists = np.tile(np.arange(len(prices)), len(doubts))
    means, slopes = guess.total(filled.take(lists), few, many - few)

    pair_costs = np.tile(costs, len(doubts))
    pair_reports = outlook.reports / PAIRS
    noise = channel.variances(means) / (pair_reports / 2)
    worth = PATIENCE * outlook.later / pair_reports
    barred = np.where(pair_costs > max(outlook.allowance, 0), np.inf, 0)
    arms = _pick(slopes @ belief.covariance @ slopes.T, noise, slopes @ exposure, worth, pair_costs + barred)

    chosen = lists[arms]
    questions = Questions(
        log_margins[chosen].astype(np.float32), few[arms].astype(np.int8), many[arms].astype(np.int8), bands[chosen]
    )
    if model.banded and belief.covariance[SCATTER, SCATTER] > SCATTER_KNOWN**2:
        questions = Questions.join([questions, _scatter_probes(questions.take(slice(2)))])
        chosen = np.concatenate([chosen, chosen[:2]])
    return Plan(prices[chosen], questions, max(float(costs[chosen // 2].mean()), 0.0))


def _stakes(belief: Belief, limits: Limits) -> Floats:
    """A square root of the curvature of regret in the terms of log m*."""
    guess = belief.guess
    low, high = limits.log_margins(np.array([limits.lowest, limits.highest]))
    log_best = np.clip(guess.log_best, low, high)
    earned = guess.shares * guess.demand(log_best).value * np.exp(log_best)
    # Doubt costs nothing in a cell whose best price is surely out of range.
    ends = (np.array([[low], [high]]) - guess.log_best) / belief.log_best_deviations()
    inside = np.diff(np.tanh(0.85 * ends), axis=0)[0] / 2
    weights = earned / max(earned.sum(), 1e-300) * inside * guess.sharpness / 2
    values = guess.model.terms.values
    root: Floats = np.linalg.cholesky((values.T * weights) @ values + 1e-9 * np.eye(values.shape[1]))
    return root


def _ask(guess: Guess, filled: Response, doubts: Floats) -> tuple[Floats, Floats]:
    """`few` and `many` for each doubt and price list: 1 for the outcomes that the doubt makes more common, else -1."""
    level, margin, share = (effect[:, None] for effect in guess.effects(doubts))
    change = (
        filled.by_level * level + filled.by_margin * margin + filled.by_sharpness * doubts[:, SHARPNESS, None, None]
    )
    if filled.by_scatter is not None:
        change += filled.by_scatter * doubts[:, SCATTER, None, None]
    more = change + share * filled.value
    cells = more.shape[-1]
    return np.where(share > more, 1.0, -1.0).reshape(-1, cells), np.where(more >= 0, 1.0, -1.0).reshape(-1, cells)


def _pick(covariance: Floats, noise: Floats, exposure: Floats, worth: float, costs: Floats) -> NDArray[np.intp]:
    """The arms of the best pairs, each chosen as if the answers to those before it were in."""
    pairs = np.arange(len(covariance)).reshape(-1, 2)
    arms: list[int] = []
    for _ in range(PAIRS):
        inverses = np.linalg.inv((covariance + np.diag(noise))[pairs[:, :, None], pairs[:, None]])
        savings = (exposure[pairs] * (inverses @ exposure[pairs])).sum((1, 2))
        choice = np.argmax(worth * savings - costs)
        pair = pairs[choice]
        arms.extend(pair)
        gain = covariance[:, pair] @ inverses[choice]
        covariance, exposure = covariance - gain @ covariance[pair], exposure - gain @ exposure[pair]
    return np.array(arms)


def _bands(belief: Belief, demand: Response) -> NDArray[np.float32]:
    """For each price list and cell, a band that should hold most quantities. A narrow one magnifies the signal."""
    guess, model = belief.guess, belief.guess.model
    lists, cells = demand.value.shape
    if not model.banded:
        return np.zeros((lists, 0, cells), dtype=np.float32)
    level, margin, _ = guess.effects(np.linalg.cholesky(belief.covariance).T.astype(np.float64))
    span = model.quantity.max - model.quantity.min
    doubt = demand.by_level**2 * (level**2).sum(0) + demand.by_margin**2 * (margin**2).sum(0)
    doubt += 2 * demand.by_level * demand.by_margin * (level * margin).sum(0)
    reach = np.minimum(BAND * np.sqrt(np.maximum(doubt, 0) / span**2 + (1.8 * guess.scatter) ** 2), 1)
    centre = np.minimum((demand.value - model.quantity.min) / span, 1)
    bands: NDArray[np.float32] = np.clip(np.stack([centre - reach, centre + reach], 1), 0, 1).astype(np.float32)
    return bands


def _scatter_probes(pair: Questions) -> Questions:
    """The pair's prices again, asking how many quantities reach the bottom and the top of their bands."""
    low, high = pair.bands.swapaxes(0, 1)
    reach = (high - low) * np.float32(0.4)
    bands = np.array([[low[0], low[0] + reach[0]], [high[1] - reach[1], high[1]]])
    return Questions(pair.log_margins, -np.ones_like(pair.few), np.ones_like(pair.few), bands)
