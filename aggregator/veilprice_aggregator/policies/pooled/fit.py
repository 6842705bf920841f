"""From the evidence to a belief about the market, and the test for a shift in demand."""

from dataclasses import dataclass

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.channel import Channel
from veilprice_aggregator.policies.pooled.evidence import Evidence
from veilprice_aggregator.policies.pooled.model import Guess, Model

MAX_TRIES = 8
SETTLED = 0.3
"""A step that promises to lower the loss (twice the negative log posterior) by less than this is the last."""
SHIFT_SIZE = 0.2
"""The standard deviation of a shift, in log demand and in log margin."""
SHIFT_LOG_ODDS = 5.0
"""Lower would follow a shift sooner, and more often forget good evidence for nothing."""


@dataclass(frozen=True, eq=False)
class Belief:
    """A normal approximation to the posterior of θ."""

    guess: Guess
    covariance: Floats

    def log_best_deviations(self) -> Floats:
        """The standard deviation of each cell's log m*."""
        model = self.guess.model
        values = model.terms.values
        variances = ((values @ self.covariance[model.margin, model.margin]) * values).sum(1)
        deviations: Floats = np.sqrt(np.maximum(variances, 1e-12))
        return deviations


@dataclass(frozen=True, eq=False)
class Fit:
    """A belief, with each arm's error, its derivatives by θ and its precision."""

    belief: Belief
    errors: Floats
    slopes: Floats
    precisions: Floats


def fit(guess: Guess, evidence: Evidence, channel: Channel, mean: Floats, variances: Floats) -> Fit:
    """Damped Gauss-Newton from `guess`, under a prior with this `mean` and these `variances`."""
    seen, precisions = evidence.means(channel)
    firmness = evidence.information + np.diag(1 / variances)
    pull = evidence.pull - evidence.information @ mean

    def judge(guess: Guess) -> tuple[float, Floats, Floats]:
        expected, slopes = guess.answers(evidence.questions)
        errors, away = seen - expected, guess.theta - mean
        return float(precisions @ errors**2 + away @ (firmness @ away - 2 * pull)), errors, slopes

    loss, errors, slopes = judge(guess)
    length = 1.0
    for _ in range(MAX_TRIES):
        if length == 1:
            weighted = slopes.T * precisions
            downhill = weighted @ errors + pull - firmness @ (guess.theta - mean)
            step = np.linalg.solve(firmness + weighted @ slopes, downhill)
        trial = Guess(guess.model, guess.theta + length * step)
        judged = judge(trial)
        if judged[0] <= loss:
            guess, (loss, errors, slopes) = trial, judged
            if length * (step @ downhill) < SETTLED:
                break
            length = 1.0
        else:
            length /= 3
    covariance = np.linalg.inv(firmness + (slopes.T * precisions) @ slopes)
    if not (np.isfinite(loss) and np.isfinite(covariance).all()):
        raise FloatingPointError("the fit is not finite")
    return Fit(Belief(guess, (covariance + covariance.T) / 2), errors, slopes, precisions)


def shift_variances(model: Model) -> Floats:
    """How far a shift in demand is expected to move θ: mostly the level and the best margin, for everyone alike."""
    variances = np.zeros(model.size)
    for part in (model.level, model.margin):
        variances[part] = (SHIFT_SIZE * np.where(model.terms.groups, model.terms.sizes / 4, 1)) ** 2
    return variances


def find_shift(fitted: Fit, evidence: Evidence) -> int | None:
    """The round at which demand most likely shifted, if the odds of a shift against none are high enough."""
    model = fitted.belief.guess.model
    starts = np.flatnonzero(np.diff(evidence.rounds)) + 1
    if not starts.size:
        return None
    variances = shift_variances(model)
    moving = np.argsort(-variances, kind="stable")[: min(6, np.count_nonzero(variances))]
    shifts = fitted.slopes[:, moving] * np.sqrt(variances[moving])
    weighted = shifts * fitted.precisions[:, None]

    def from_each_start(rows: Floats) -> Floats:
        return np.cumsum(rows[::-1], 0)[::-1][starts]

    score = from_each_start(weighted * fitted.errors[:, None])
    shared = from_each_start(weighted[:, :, None] * fitted.slopes[:, None])
    # What refitting θ could explain as well is no sign of a shift.
    information = np.eye(len(moving)) + from_each_start(weighted[:, :, None] * shifts[:, None])
    information -= shared @ fitted.belief.covariance @ shared.swapaxes(1, 2)
    explained = (score * np.linalg.solve(information, score[..., None])[..., 0]).sum(1)
    log_odds = (explained - np.linalg.slogdet(information)[1]) / 2
    return int(evidence.rounds[starts[log_odds.argmax()]]) if log_odds.max() > SHIFT_LOG_ODDS else None
