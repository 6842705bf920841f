"""The practical preset of campaigns whose state has version 1 or 2. It narrows from the whole range."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.limits import MAX_MAGNITUDE
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.lppq import Lppq, margin_shares
from veilprice_aggregator.policies.quadrisection import ARMS, LadderQuadrisection, Mask
from veilprice_aggregator.settings import Campaign

GROWTH = 0.75
"""A step waits for κ2 × (highest price / width)^GROWTH reports, since closer prices are harder to tell apart."""


def centred_terms(campaign: Campaign, prices: Floats) -> tuple[Floats, Floats]:
    """Baselines and weights that make v -1 for the least that a visit can earn in its cell, and 1 for the most."""
    margins = prices - float(campaign.price.unit_cost)
    extremes = np.concatenate([margins * campaign.quantity.min, margins * campaign.quantity.max])
    extremes = extremes.clip(-campaign.revenue_bound, campaign.revenue_bound)
    least, most = np.minimum(extremes.min(axis=0), 0), np.maximum(extremes.max(axis=0), 0)
    middle, shares = (most + least) / 2, margin_shares(campaign, prices)
    # At a price equal to the cost, a weight of exactly 0 would lose the baseline too.
    slightest = 2 * np.maximum(np.abs(middle), 1) / MAX_MAGNITUDE
    shares = np.where(np.abs(shares) < slightest, slightest, shares)
    return middle / shares, 2 * shares / np.where(most > least, most - least, 1)


class NarrowingLppq(Lppq):
    """Each cell's reports span -1 to 1, and it steps by the slope of a line through all five arms' means."""

    _search: LadderQuadrisection

    def until_step(self, round: int, arms: NDArray[np.intp], rows: Floats) -> int:
        return min(max(self.wanted(), 1), len(arms))

    def _new_search(self, intervals: NDArray[Any] | None) -> LadderQuadrisection:
        return LadderQuadrisection(self._campaign.price, self.grid.cells, intervals)

    def _baselines_and_weights(self, prices: Floats) -> tuple[Floats, Floats]:
        return centred_terms(self._campaign, prices)

    def _needed(self) -> Floats:
        prices, (low, high) = self._search.prices(), self._search.intervals
        closeness = prices[-1] / np.maximum(prices[-1] - prices[0], float(self._campaign.price.step))
        # Among fewer than five prices, a step gives up more than a quarter.
        quarters = 4 / np.clip(high - low, 1, 4)
        return np.asarray(self._constants.kappa2 * closeness**GROWTH * quarters**2)

    def _decide(self) -> tuple[Mask, Mask]:
        positions = self._search.positions
        # Means, since v is not 0 without a sale: sums would differ with the arms' numbers of reports.
        slope = ((positions - positions.sum(axis=0) / ARMS) * self._sums / np.maximum(self._counts, 1)).sum(axis=0)
        enough = (self._counts.sum(axis=0) >= self._needed()) & self._counts.all(axis=0)
        return enough & (slope > 0), enough & (slope < 0)
