"""What a campaign sells, as arrays. One product is a list of one item, whose price is the level itself."""

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign

_MOST_VALUES = 2**20


class Items:
    """Each item's price at a level, and the money that quantities of the items bring.

    Quantities have three axes: the customer, the item and the payment. Money is in the campaign's currency.
    """

    def __init__(self, campaign: Campaign) -> None:
        listed = campaign.listed_items.values()
        self.shape: tuple[int, ...] = (len(listed),) if listed else ()
        """Of one customer's prices, as a market sees them."""
        self.rates = np.array([float(item.rate) for item in listed] or [1])
        self.costs: Floats = self.rates * ([float(i.unit_cost) for i in listed] or [float(campaign.price.unit_cost)])
        self._table = np.array([item.prices for item in listed], dtype=np.float64).T.copy() if listed else None
        levels = np.array(campaign.price.levels or (), dtype=np.float64)
        self._borders = (levels[1:] + levels[:-1]) / 2
        self.at_once = _MOST_VALUES // len(self.rates)
        """The customers to work on at a time, so that a long list takes no more memory than a short one."""

    def __len__(self) -> int:
        return len(self.rates)

    def prices(self, levels: Floats) -> Floats:
        """A row for each level, with each item's price in its own currency."""
        return levels[:, None] if self._table is None else self._table[self._borders.searchsorted(levels)]

    def values(self, levels: Floats) -> Floats:
        """The same in the campaign's currency."""
        return np.asarray(self.prices(levels) * self.rates)

    def revenue(self, levels: Floats, quantities: Floats) -> Floats:
        """By customer and payment."""
        return np.asarray(np.einsum("ni,nip->np", self.values(levels), quantities))

    def cost(self, quantities: Floats) -> Floats:
        """By customer and payment."""
        return np.asarray(np.einsum("i,nip->np", self.costs, quantities))

    def profit(self, prices: Floats, quantities: Floats) -> Floats:
        """By customer, at these prices of the items."""
        return np.asarray(np.einsum("ni,nip->n", prices * self.rates - self.costs, quantities))

    def reported_quantity(self, levels: Floats, quantities: Floats) -> Floats:
        """What a report of hidden sales holds: the visit's revenue over all items, divided by its level."""
        return quantities[:, 0, 0] if self._table is None else self.revenue(levels, quantities)[:, 0] / levels
