"""What the policy expects before any report, and how it learns which features matter.

Reports show how sales differ between cells with no experiment. log m* is expected to follow that pattern by a factor,
the link, so that once the link is known, who buys more tells who would pay more.
"""

import math
from dataclasses import replace

import numpy as np

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.estimator.model import (
    LATE,
    LINK,
    SCATTER,
    SHARPNESS,
    Model,
    Posterior,
    Surface,
)
from veilprice_aggregator.settings import Campaign


class Prior:
    """Independent normal laws for the `residuals`. Each group of terms has a variance that is learned."""

    def __init__(self, model: Model, log_start: float, campaign: Campaign) -> None:
        terms, tuning, most = model.terms, model.tuning, model.quantity.max
        self._model, self.mean, deviations = model, np.zeros(model.size), np.zeros(model.size)
        self._groups = np.zeros(model.size, dtype=np.intp)
        for part, constant, trend in (
            (model.level, tuning.sales_deviation, tuning.sales_trend),
            (model.margin, tuning.margin_deviation, tuning.margin_trend),
            (model.share, tuning.outside_deviation, tuning.share_trend),
        ):
            deviations[part] = np.where(terms.groups, trend * terms.sizes, constant)
            self._groups[part] = np.where(terms.groups, self._groups.max() + 2 * terms.groups + terms.bends, 0)
        usual = campaign.pooled.usual_conversion or tuning.conversion * min(most, most**0.5)
        self.mean[[model.level.start, model.margin.start]] = math.log(min(usual, most)), log_start
        self.mean[[SHARPNESS, LINK, SCATTER]] = math.log(tuning.sharpness), tuning.link, math.log(tuning.scatter)
        deviations[LATE:] = tuning.late_deviation, tuning.sharpness_deviation, tuning.link_deviation, 1
        self.variances: Floats = deviations**2
        self._right_start_odds = tuning.right_start_odds if campaign.sales is Sales.KNOWN else tuning.hidden_start_odds

    def residuals(self, theta: Floats) -> tuple[Floats, Floats]:
        """θ less its mean, but with u = α + β / 2 for a's patterns and β - λu for log m*'s; and their derivatives.

        u is the pattern of sales: α alone would take each cell at its best price, and α + β all at one price.
        """
        level, margin = self._model.level_patterns, self._model.margin_patterns
        residuals, jacobian = theta - self.mean, np.eye(len(theta))
        residuals[level] += residuals[margin] / 2
        jacobian[level] += jacobian[margin] / 2
        residuals[margin] -= theta[LINK] * residuals[level]
        jacobian[margin] -= theta[LINK] * jacobian[level]
        jacobian[margin, LINK] = -residuals[level]
        return residuals, jacobian

    def before_data(self) -> Posterior:
        inverse = np.linalg.inv(self.residuals(self.mean)[1])
        covariance = (inverse * self.variances) @ inverse.T
        return Posterior(Surface(self._model, self.mean), covariance, self.variances, self._model.tuning.swing**2)

    def relearn(self, theta: Floats, covariance: Floats, variances: Floats) -> Floats:
        """New variances, larger for groups that the reports show to matter: MacKay's rule, with a prior of its own."""
        residuals, jacobian = self.residuals(theta)
        seen = np.bincount(self._groups, residuals**2 / self.variances)
        measured = np.bincount(self._groups, np.maximum(1 - ((jacobian @ covariance) * jacobian).sum(1) / variances, 0))
        factors = (self._model.tuning.prior_terms + seen) / (self._model.tuning.prior_terms + measured)
        factors[0] = 1
        relearned: Floats = self.variances * factors[self._groups]
        return relearned

    def mixed(self, posterior: Posterior, *, shifted: bool = False) -> Posterior:
        """The posterior under the mixture prior, which adds that the link may be the usual one and the start right.

        A normal prior that is wide enough for a wrong start gives no weight to a right one, so its prices would wander
        from it by chance. Once demand has `shifted`, the start is no longer a special price.
        """
        model, tuning, slope = self._model, self._model.tuning, np.zeros(self._model.size)
        slope[LINK] = 1
        link = posterior.mode.theta[LINK]
        posterior = self._with_spike(posterior, LINK, slope, link, tuning.usual_link, tuning.usual_link_odds)
        if shifted:
            return posterior
        surface, constant, flat = posterior.mode, model.margin.start, posterior.mode.log_best_flat()
        weights = surface.shares * surface.demand(np.array([flat])).by_margin + 1e-300
        slope[LINK], slope[model.margin] = 0, weights @ model.terms.values / weights.sum()
        return self._with_spike(posterior, constant, slope, flat, self.mean[constant], self._right_start_odds)

    def _with_spike(
        self, posterior: Posterior, place: int, slope: Floats, value: float, spike: float, odds: float
    ) -> Posterior:
        """The normal law with the mixture's mean and covariance. The spike is weighed by the Savage-Dickey ratio.

        It puts some function of θ at `spike`. That function has the wide prior of θ[place], and at the mode it has
        `value` and the derivatives `slope`.
        """
        cross, offset, wide = posterior.covariance @ slope, value - spike, self.variances[place]
        narrow = wide * self._model.tuning.spike_width**2
        variance, before = float(slope @ cross) + narrow, (self.mean[place] - spike) ** 2 / (wide + narrow)
        log_ratio = (before - offset**2 / variance + math.log((wide + narrow) / variance)) / 2
        weight = 1 - 1 / (1 + odds * math.exp(log_ratio))
        mode = Surface(self._model, posterior.mode.theta - weight * offset / variance * cross)
        change = weight / variance * ((1 - weight) * offset**2 / variance - 1)
        return replace(posterior, mode=mode, covariance=posterior.covariance + change * np.outer(cross, cross))
