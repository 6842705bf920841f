"""Score tests on a fit's residuals: for a shift in demand, and for crowds of visits that never buy, such as robots."""

import math

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.estimator.fit import Linearised
from veilprice_aggregator.policies.pooled.estimator.model import Model, Posterior
from veilprice_aggregator.policies.pooled.estimator.observations import COUNT

MAX_CROWDS = 3


def shift_variances(model: Model) -> Floats:
    """How far a shift in demand is expected to move θ: mostly the level and the best margin, for everyone alike."""
    variances, sizes = np.zeros(model.size), np.where(model.terms.groups, model.terms.sizes / 4, 1)
    variances[model.level] = (model.tuning.shift_sales * sizes) ** 2
    variances[model.margin] = (model.tuning.shift_margin * sizes) ** 2
    return variances


def find_shift(posterior: Posterior, fitted: Linearised) -> tuple[int, float]:
    """The round at which demand most likely shifted, and the log odds of that against no shift."""
    model, observations = posterior.mode.model, fitted.observations
    moving = np.array([model.level.start, model.margin.start])
    shifts = fitted.columns[..., 1 + moving] * np.sqrt(shift_variances(model)[moving])
    by_row = shifts.swapaxes(1, 2) @ np.concatenate([shifts, fitted.columns], -1)
    since = np.cumsum(np.add.reduceat(by_row, observations.starts)[::-1], 0)[::-1]
    own, score, shared = since[..., :2], since[..., 2:3], since[..., 3:]
    # What refitting θ could explain as well is no sign of a shift.
    information = np.eye(2) + own - shared @ posterior.covariance @ shared.swapaxes(1, 2)
    log_odds = ((score * np.linalg.solve(information, score)).sum((1, 2)) - np.linalg.slogdet(information)[1]) / 2
    # Little would be forgotten by a shift that comes so early, and small rounds fit their normal laws badly.
    counts = np.add.reduceat(observations.totals[:, COUNT], observations.starts)
    log_odds[np.cumsum(counts) - counts <= model.tuning.growth * counts.max()] = -np.inf
    return int(observations.rounds[0] + log_odds.argmax()), float(log_odds.max())


def find_crowds(posterior: Posterior, fitted: Linearised) -> tuple[tuple[int, int, int], ...]:
    """The crowds that the residuals show, each with its cell and rounds. One that is still there has no end."""
    tuning, rounds = posterior.mode.model.tuning, fitted.observations.rounds
    crowds: list[tuple[int, int, int]] = []
    while len(crowds) < MAX_CROWDS:
        effects = tuning.crowd_share * fitted.crowd_effects
        score, own = fitted.by_round(fitted.columns[..., :1], effects), fitted.by_round(effects, effects)
        # A crowd that came at some time: the run of rounds with the highest likelihood ratio.
        ratios = np.vstack([np.zeros_like(score[0]), np.cumsum(score - own / 2, 0)])
        end, cell = divmod(int((ratios - np.minimum.accumulate(ratios)).argmax()), score.shape[1])
        first = int(ratios[: end + 1, cell].argmin())
        log_odds = _log_odds(score[first:end], own[first:end].sum(0))[cell] - math.log(len(score))
        # One that was always there has been partly explained by θ, so less is left to expect of it.
        shared = effects.reshape(-1, score.shape[1]).T @ fitted.regression()[1]
        always = _log_odds(score, np.maximum(own.sum(0) - ((shared @ posterior.covariance) * shared).sum(1), 0))
        if always.max() > log_odds:
            cell, first, end, log_odds = int(always.argmax()), 0, len(score), always.max()
        # A fall in demand looks much like a crowd, so a crowd must explain more than that would.
        if log_odds < tuning.crowd_log_odds or log_odds < find_shift(posterior, fitted)[1]:
            break
        crowds.append((cell, int(rounds[0]) + first, int(rounds[0]) + end - (end < len(score))))
        fitted = fitted.with_crowd(crowds[-1], tuning.crowd_share)
    return tuple(crowds)


def _log_odds(scores: Floats, information: Floats) -> Floats:
    """For each cell, that it is the one with a crowd, given the scores of some rounds and their information."""
    explained = np.maximum(scores.sum(0), 0) ** 2 / (1 + information)
    log_odds: Floats = (explained - np.log1p(information)) / 2 - math.log(len(information))
    return log_odds
