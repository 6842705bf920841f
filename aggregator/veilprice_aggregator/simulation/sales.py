"""Known sales on their way from the seller's back end to the policy."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies.base import Floats, Tally
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.reports import Indices

# A waiting sale's columns; its report's row follows them. Times are numbers of customers served.
_ROUND, _ARM, _REPORTED, _DUE, _QUANTITY, _ROW = range(6)


class LateSales:
    """Each sale follows its report by an exponential number of customers. With hidden sales there are none."""

    def __init__(self, campaign: Campaign, mean_delay: float, rng: np.random.Generator) -> None:
        self._campaign, self._mean_delay, self._rng = campaign, mean_delay, rng
        self._waiting: Floats = np.zeros((0, _ROW))

    def add(self, round: int, reported: NDArray[np.int64], arms: Indices, rows: Floats, quantities: Floats) -> None:
        """Notes the sales among visits whose reports arrive at the times in `reported`."""
        if self._campaign.sales is not Sales.KNOWN or not (buyers := np.flatnonzero(quantities > 0)).size:
            return
        due = reported[buyers] + self._rng.exponential(self._mean_delay, len(buyers))
        sold = np.minimum(quantities[buyers], self._campaign.quantity.max)
        sales = np.column_stack([np.full(len(buyers), round), arms[buyers], reported[buyers], due, sold, rows[buyers]])
        self._waiting = np.concatenate([self._waiting, sales]) if len(self._waiting) else sales

    def keep_until(self, reported: int) -> None:
        """Forgets the sales of the visits after this one, which will be served again at new prices."""
        self._waiting = self._waiting[: self._waiting[:, _REPORTED].searchsorted(reported, side="right")]

    def due_by(self, time: int) -> Iterator[Tally]:
        """Hands over the sales that have arrived, added up by round and arm as the store adds them."""
        if not len(self._waiting) or not (due := self._waiting[:, _DUE] <= time).any():
            return
        arrived, self._waiting = self._waiting[due], self._waiting[~due]
        arrived = arrived[np.lexsort((arrived[:, _ARM], arrived[:, _ROUND]))]
        starts = np.flatnonzero(np.diff(arrived[:, :_REPORTED], axis=0, prepend=-1).any(axis=1))
        totals = np.add.reduceat(arrived[:, _QUANTITY], starts).tolist()
        sums = np.add.reduceat(arrived[:, _QUANTITY, None] * arrived[:, _ROW:], starts)
        for first, sold, sold_sums in zip(arrived[starts], totals, sums, strict=True):
            yield Tally(int(first[_ROUND]), int(first[_ARM]), 0, np.zeros_like(sold_sums), sold, sold_sums)
