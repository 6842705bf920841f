"""CPPQ for real customers, in the process of a curator whom they trust."""

from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from veilprice.protocol.cells import find_cell, finite_number
from veilprice.protocol.price_list import to_decimal
from veilprice_aggregator.central.cppq import Cppq
from veilprice_aggregator.central.noise import exact_laplace
from veilprice_aggregator.errors import AggregatorError, SettingsError
from veilprice_aggregator.policies.quadrisection import ARMS
from veilprice_aggregator.settings import Campaign


class Curator:
    """Sees each customer's features and purchase, and keeps them ε-private from all later customers' prices.

    It serves one visit at a time, as the paper's proof assumes: `quote`, then `record`. Its state is in memory only.
    """

    def __init__(self, campaign: Campaign) -> None:
        if campaign.policy != "cppq":
            raise SettingsError(f'campaign {campaign.name!r}: a Curator needs policy "cppq", not "{campaign.policy}"')
        if not campaign.cppq.private:
            raise SettingsError(f"campaign {campaign.name!r}: cppq.private = false is for simulation only")
        self._price = campaign.price
        self._cppq = Cppq(campaign, exact_laplace)
        self._open_cell: int | None = None

    def quote(self, features: Mapping[str, object]) -> Decimal:
        """The next customer's price. One whose features are missing or invalid gets the starting price."""
        if self._open_cell is not None:
            raise AggregatorError("the last visit is still open; call record(quantity) first, with 0 for no sale")
        cell, _ = find_cell(self._cppq.grid.features, features)
        self._open_cell = -1 if cell is None else cell
        price = self._price.starting_price if cell is None else self._cppq.prices[self._cppq.served % ARMS, cell]
        return to_decimal(int(self._price.units(price)), self._price.decimals)

    def record(self, quantity: float) -> None:
        """Ends the open visit with what the customer bought: 0 for no sale."""
        if self._open_cell is None:
            raise AggregatorError("there is no open visit; call quote(features) first")
        number = finite_number(quantity)
        if number is None:
            raise AggregatorError("quantity must be a finite number; the visit is still open")
        self._cppq.take(np.array([self._open_cell]), np.array([number]))
        self._open_cell = None
