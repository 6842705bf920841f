"""What the policy expects before any report, and how it learns which features matter.

Reports show how sales differ between cells with no experiment. log m* is expected to follow that pattern by a factor,
the link, so that once the link is known, who buys more tells who would pay more.
"""

import math

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.model import LINK, SCATTER, SHARPNESS, Model
from veilprice_aggregator.settings import Campaign

# Standard deviations, on a log scale: of the constant, and of a lone feature's trend.
SALES = (2.75, 0.115)
MARGIN = (0.27, 0.07)
"""The trend is what the link leaves unexplained."""
SHARE = (0.03, 0.4)
BLEND = 0.5
"""The pattern of sales is a + this × log m*: 0 would take each cell at its best price, and 1 all at one price. In
between, a strong pattern is a sign of a positive link."""
IDLE = 0.2
"""The standard deviation of the share of all visits that one cell's idle crowd makes up."""
# Means and standard deviations.
SHARPNESS_PRIOR = (math.log(2.8), 0.15)
LINK_PRIOR = (0.2, 0.55)
SCATTER_PRIOR = (math.log(0.12), 1.0)
CONVERSION = 0.2
"""The first guess at the share of customers who buy, unless the seller gives theirs."""
PRIOR_DEGREES = 2.0
"""How many terms' worth of evidence it takes to move a group's variance halfway."""


class Prior:
    """Independent normal laws for the `residuals`. Each group of terms has a variance that is learned."""

    def __init__(self, model: Model, log_start: float, campaign: Campaign) -> None:
        terms, most = model.terms, model.quantity.max
        self._model, self.mean = model, np.zeros(model.size)
        deviations = np.zeros(model.size)
        self._groups = np.zeros(model.size, dtype=np.intp)
        count = int(terms.groups.max()) + 1
        for index, (part, (constant, trend)) in enumerate(
            ((model.level, SALES), (model.margin, MARGIN), (model.share, SHARE))
        ):
            deviations[part] = np.where(terms.groups, trend * terms.sizes, constant)
            self._groups[part] = np.where(terms.groups, (index * count + terms.groups) * 2 + terms.bends, 0)
        # Where a visit can buy many, it is less clear how many it does.
        deviations[model.level.start] += math.log(max(most, 1)) / 4
        self.mean[model.level.start] = math.log(
            min(campaign.pooled.usual_conversion or CONVERSION * min(most, most**0.5), most)
        )
        self.mean[model.margin.start] = log_start
        deviations[model.idle] = IDLE
        for place, law in ((SHARPNESS, SHARPNESS_PRIOR), (LINK, LINK_PRIOR), (SCATTER, SCATTER_PRIOR)):
            self.mean[place], deviations[place] = law
        self.variances: Floats = deviations**2

    def residuals(self, theta: Floats) -> tuple[Floats, Floats]:
        """θ less its mean, but with the pattern of sales for a's, and what the link leaves of log m*'s; and the
        derivatives of those by θ."""
        level, margin = self._model.level_patterns, self._model.margin_patterns
        residuals, jacobian = theta - self.mean, np.eye(len(theta))
        residuals[level] += BLEND * residuals[margin]
        jacobian[level] += BLEND * jacobian[margin]
        residuals[margin] -= theta[LINK] * residuals[level]
        jacobian[margin] -= theta[LINK] * jacobian[level]
        jacobian[margin, LINK] = -residuals[level]
        return residuals, jacobian

    def covariance(self) -> Floats:
        """Of θ, about the mean."""
        inverse = np.linalg.inv(self.residuals(self.mean)[1])
        covariance: Floats = (inverse * self.variances) @ inverse.T
        return covariance

    def relearn(self, theta: Floats, covariance: Floats, variances: Floats) -> Floats:
        """New variances, larger for groups that the reports show to matter: MacKay's rule, with a prior of its own."""
        residuals, jacobian = self.residuals(theta)
        seen = np.bincount(self._groups, residuals**2 / self.variances)
        measured = np.bincount(self._groups, np.maximum(1 - ((jacobian @ covariance) * jacobian).sum(1) / variances, 0))
        factors = (PRIOR_DEGREES + seen) / (PRIOR_DEGREES + measured)
        factors[0] = 1
        relearned: Floats = self.variances * factors[self._groups]
        return relearned
