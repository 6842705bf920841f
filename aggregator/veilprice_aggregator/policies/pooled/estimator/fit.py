"""From the observations to a posterior, by generalised least squares."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.estimator.likelihood import Likelihood
from veilprice_aggregator.policies.pooled.estimator.model import Posterior, Surface
from veilprice_aggregator.policies.pooled.estimator.observations import Observations
from veilprice_aggregator.policies.pooled.estimator.prior import Prior

_STEP_LIMITS = 0.75 ** np.arange(10)
"""How long each Gauss-Newton step may be, in its effect on log demand. They shrink, so that none can cycle."""
_SHORT_STEP = 0.15
"""The model is all but linear over a shorter step, so that is the last."""


@dataclass(frozen=True, eq=False)
class Linearised:
    """The measurements near one θ, as a regression whose errors are independent and have variance 1."""

    observations: Observations
    columns: Floats
    """By row and measurement: the residual, and then its derivatives by θ."""
    crowd_effects: Floats
    """By row, measurement and cell: what it would do if all the row's visits were from that cell, and never bought."""

    def by_round(self, left: Floats, right: Floats) -> Floats:
        """For each round, the sum over its measurements of `left` times `right`."""
        return np.add.reduceat(np.einsum("am...,am...->a...", left, right), self.observations.starts)

    def integrate(self, effect: Floats, *, each_round: bool = True) -> Self:
        """Integrates out a standard normal unknown with this `effect`: one for each round, or one for all."""
        effect, index = effect[..., None], self.observations.index

        def summed(table: Floats) -> Floats:
            sums = self.by_round(effect, table)
            return sums[index][:, None] if each_round else sums.sum(0)

        root = np.sqrt(1 + summed(effect))
        columns, crowd_effects = (
            table - effect * (summed(table) / (root * (1 + root))) for table in (self.columns, self.crowd_effects)
        )
        return replace(self, columns=columns, crowd_effects=crowd_effects)

    def with_crowd(self, crowd: tuple[int, int, int], share: float) -> Self:
        """Integrates out its usual share of the visits, and each round's smaller departure from that."""
        (cell, first, last), rounds = crowd, self.observations.rounds[:, None]
        present = share * ((first <= rounds) & (rounds <= last))
        varying = self.integrate(present / 2 * self.crowd_effects[..., cell])
        return varying.integrate(2 * present * varying.crowd_effects[..., cell], each_round=False)

    def with_crowds(self, posterior: Posterior) -> Self:
        for crowd in posterior.crowds:
            self = self.with_crowd(crowd, posterior.mode.model.tuning.crowd_share)
        return self

    def regression(self) -> tuple[Floats, Floats]:
        """The residuals and their derivatives, with a row for each measurement."""
        flat = self.columns.reshape(-1, self.columns.shape[-1])
        return flat[:, 0], flat[:, 1:]


def linearise(posterior: Posterior, observations: Observations, likelihood: Likelihood) -> tuple[Linearised, Floats]:
    """At the posterior's mode, with each round's level of demand integrated out. Also each round's score for that
    level, and its information."""
    surface = posterior.mode
    means, jacobian = likelihood.predict(surface, observations.arms, observations)
    residuals, precisions = likelihood.weigh(observations, means)
    roots = np.sqrt(precisions)[..., None]
    crowds = np.zeros((*means.shape, len(surface.shares)))
    crowds[:, -1] = roots[:, -1] * (observations.arms.v_without_sale(surface.model.quantity) - means[:, -1:])
    raw = Linearised(observations, roots * np.concatenate([residuals[..., None], jacobian], -1), crowds)
    levels = raw.with_crowds(posterior).columns[..., :2]
    return raw.integrate(raw.columns[..., 1] * posterior.swing**0.5), raw.by_round(levels[..., 1:], levels)


def fit(
    start: Posterior, observations: Observations, likelihood: Likelihood, prior: Prior
) -> tuple[Posterior, Linearised]:
    """Gauss-Newton from the mode of `start`. Then the prior's variances and τ² are estimated anew.

    The regression that it returns has the residuals at the new mode, with no crowd taken out.
    """
    model, posterior, precisions = start.mode.model, start, 1 / start.prior_variances
    information, score = observations.information, observations.score
    reach = np.ones(model.size)
    reach[model.margin] = start.mode.sharpness
    for limit in _STEP_LIMITS:
        theta, (linearised, levels) = posterior.mode.theta, linearise(posterior, observations, likelihood)
        residuals, jacobian = linearised.with_crowds(posterior).regression()
        surprises, slopes = prior.residuals(theta)
        covariance = np.linalg.inv(information + (slopes.T * precisions) @ slopes + jacobian.T @ jacobian)
        gradient = jacobian.T @ residuals + score - information @ theta - (surprises * precisions) @ slopes
        step = covariance @ gradient
        length = float(np.linalg.norm(step * reach))
        if not np.isfinite(length):
            raise FloatingPointError("the fit is not finite")
        step *= limit / max(length, limit)
        posterior = replace(posterior, mode=Surface(model, theta + step))
        if length < _SHORT_STEP or step @ gradient < 1:
            break
    linearised.columns[..., 0] -= linearised.columns[..., 1:] @ step
    covariance = (covariance + covariance.T) / 2
    variances = prior.relearn(posterior.mode.theta, covariance, start.prior_variances)
    inflation = 1 + likelihood.swings[:, None] * levels[:, 1]
    deviances = (np.log(inflation) - likelihood.swings[:, None] * levels[:, 0] ** 2 / inflation).sum(1)
    swing = float(likelihood.swings[deviances.argmin()])
    return replace(posterior, covariance=covariance, prior_variances=variances, swing=swing), linearised


def fold(observations: Observations, before: int, posterior: Posterior, likelihood: Likelihood) -> Observations:
    """With the rounds `before` this one moved into the quadratic."""
    linearised = linearise(posterior, observations, likelihood)[0].with_crowds(posterior)
    residuals, jacobian = replace(linearised, columns=linearised.columns[observations.rounds < before]).regression()
    information = observations.information + jacobian.T @ jacobian
    score = observations.score + jacobian.T @ (residuals + jacobian @ posterior.mode.theta)
    return replace(observations.take(observations.rounds >= before), information=information, score=score)
