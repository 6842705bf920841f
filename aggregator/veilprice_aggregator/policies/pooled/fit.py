"""From the observations to a posterior."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.likelihood import Dispersion, Likelihood, Weighted
from veilprice_aggregator.policies.pooled.model import SHARPNESS, Surface
from veilprice_aggregator.policies.pooled.observations import Observations
from veilprice_aggregator.policies.pooled.prior import Prior

MAX_STEPS = 8
TOLERANCE = 0.3
"""A step that promises to lower the loss (twice the negative log posterior) by less than this is the last."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """A normal approximation to the posterior of θ, and the estimates of the variances that it rests on."""

    mode: Surface
    covariance: Floats
    prior_variances: Floats
    dispersion: Dispersion

    def log_best_deviations(self) -> Floats:
        """The standard deviation of each cell's log m*."""
        model = self.mode.model
        values = model.terms.values
        variances = ((values @ self.covariance[model.margin, model.margin]) * values).sum(1)
        deviations: Floats = np.sqrt(np.maximum(variances, 1e-12))
        return deviations


@dataclass(frozen=True, eq=False)
class Fit:
    """A posterior, with each measurement's whitened residual, its derivatives by θ and its round."""

    posterior: Posterior
    weighted: Weighted
    means: Floats
    residuals: Floats
    jacobian: Floats
    rounds: NDArray[np.int64]


def fit(start: Posterior, observations: Observations, likelihood: Likelihood, prior: Prior) -> Fit:
    """Damped Gauss-Newton from the mode of `start`, reweighted at each step. Then the variances are estimated anew."""
    information, score, precisions = observations.information, observations.score.copy(), 1 / start.prior_variances
    # A sharper peak pins the best margin down more narrowly, so the joint mode overstates g. This undoes that.
    constant = start.mode.model.margin.start
    score[SHARPNESS] -= 1 - start.covariance[constant, constant] / start.prior_variances[constant]

    def loss(surface: Surface, residuals: Floats) -> float:
        theta, surprises = surface.theta, prior.residuals(surface.theta)[0]
        return float(residuals @ residuals + surprises**2 @ precisions + theta @ (information @ theta - 2 * score))

    surface, length, settled = start.mode, 1.0, False
    predicted = likelihood.predict(surface, observations.design)
    for steps in range(MAX_STEPS + 1):
        if length == 1:
            weighted = likelihood.weigh(observations, *predicted, start.dispersion)
            residuals, jacobian = weighted.whiten(weighted.response - predicted[0]), weighted.whiten(predicted[1])
            surprises, slopes = prior.residuals(surface.theta)
            hessian = information + (slopes.T * precisions) @ slopes + jacobian.T @ jacobian
            if settled or steps == MAX_STEPS:
                break
            gradient = jacobian.T @ residuals + score - information @ surface.theta - (surprises * precisions) @ slopes
            step = np.linalg.solve(hessian, gradient)
        trial = Surface(surface.model, surface.theta + length * step, surface.idle_cells)
        tried = likelihood.predict(trial, observations.design)
        if loss(trial, weighted.whiten(weighted.response - tried[0])) <= loss(surface, residuals) and steps < MAX_STEPS:
            surface, predicted, settled, length = trial, tried, bool(length * (step @ gradient) < TOLERANCE), 1.0
        else:
            length /= 3
    covariance = np.linalg.inv(hessian)
    if not (np.isfinite(residuals).all() and np.isfinite(covariance).all()):
        raise FloatingPointError("the fit is not finite")
    covariance = (covariance + covariance.T) / 2
    variances = prior.relearn(surface.theta, covariance, start.prior_variances)
    posterior = Posterior(surface, covariance, variances, likelihood.relearn(weighted, predicted[0], start.dispersion))
    return Fit(
        posterior, weighted, predicted[0], residuals, jacobian, observations.rounds.repeat(predicted[0].shape[1])
    )


def fold(
    observations: Observations, before: int, posterior: Posterior, likelihood: Likelihood, drift: Floats
) -> Observations:
    """With the rounds `before` this one in the quadratic, as if θ has since moved with the variances `drift`."""
    old = observations.take(observations.rounds < before)
    means, jacobian = likelihood.predict(posterior.mode, old.design)
    weighted = likelihood.weigh(old, means, jacobian, posterior.dispersion)
    residuals, jacobian = weighted.whiten(weighted.response - means), weighted.whiten(jacobian)
    information = old.information + jacobian.T @ jacobian
    score = old.score + jacobian.T @ (residuals + jacobian @ posterior.mode.theta)
    kept = observations.take(observations.rounds >= before)
    return replace(kept, information=information, score=score).discounted(drift)


def moved(posterior: Posterior, prices: Floats) -> Posterior:
    """With its mode's best margins moved alike towards `prices`, as the place for a fit to start from."""
    surface, model, theta = posterior.mode, posterior.mode.model, posterior.mode.theta.copy()
    theta[model.margin.start] += surface.average(model.log_margins(prices) - surface.log_best)
    return replace(posterior, mode=Surface(model, theta, surface.idle_cells))
