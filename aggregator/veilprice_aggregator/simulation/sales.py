"""Known sales on their way from the seller's back end to the policy, weighed and capped as the store does it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies import weights
from veilprice_aggregator.policies.base import Floats, Tally
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.items import Items
from veilprice_aggregator.simulation.reports import Indices, assignment

_weights = np.frompyfunc(weights.weight, 5, 1)


@dataclass(frozen=True)
class _Buyers:
    """A row for each buyer with a payment still to arrive. Times are numbers of customers served."""

    groups: Floats
    """The round, the arm, and with private prices the price."""
    reported: NDArray[np.int64]
    rows: Floats
    due: Floats
    """When each payment arrives; infinity once it has, or if it is never made."""
    weights: Floats
    """The visit's weight after each payment."""
    weight: Floats
    """Its weight so far."""
    counted: Floats
    """The same under the cap, as the policy was last told."""

    def __getitem__(self, part: slice | NDArray[Any]) -> Self:
        return type(self)(*(column[part] for column in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class LateSales:
    """Each payment falls due at its time after the quote, and arrives an exponential number of customers later."""

    def __init__(self, campaign: Campaign, times: Floats, mean_delay: float, rng: np.random.Generator) -> None:
        self._times, self._mean_delay, self._rng, self._items = times, mean_delay, rng, Items(campaign)
        self._unit_cost, self._limit = float(campaign.price.unit_cost), campaign.weight_limit
        self._private = campaign.price_epsilon is not None
        self._waiting: _Buyers | None = None
        self._sizes: Counter[int] = Counter()

    def add(
        self, round: int, reported: NDArray[np.int64], arms: Indices, rows: Floats, prices: Floats, quantities: Floats
    ) -> None:
        """Notes the sales among visits whose reports arrive at the times in `reported`."""
        paying = quantities.max(axis=1) > 0
        if not (who := np.flatnonzero(paying.any(axis=1))).size:
            return
        prices, bought = prices[who], quantities[who].clip(0).cumsum(axis=2)
        due = (reported[who] + self._rng.exponential(self._mean_delay, len(who)))[:, None] + self._times
        revenue, cost = self._items.revenue(prices, bought), self._items.cost(bought)
        after = _weights(revenue, cost, prices[:, None], self._unit_cost, bought.sum(axis=1))
        buyers = _Buyers(
            groups=np.column_stack([np.full(len(who), round), arms[who], prices * self._private]),
            reported=reported[who],
            rows=rows[who],
            due=np.where(paying[who], due, np.inf),
            weights=np.asarray(after, dtype=np.float64).clip(-self._limit, self._limit),
            weight=np.zeros(len(who)),
            counted=np.zeros(len(who)),
        )
        self._waiting = buyers if self._waiting is None else self._waiting + buyers

    def keep_until(self, reported: int) -> None:
        """Forgets the sales of the visits after this one, which will be served again at new prices."""
        if self._waiting is not None:
            self._waiting = self._waiting[: self._waiting.reported.searchsorted(reported, side="right")]

    def due_by(self, time: int) -> Iterator[Tally]:
        """Hands over the payments that have arrived, added up as the store adds them."""
        if (waiting := self._waiting) is None or not (arrived := waiting.due <= time).any():
            return
        who = np.flatnonzero(arrived.any(axis=1))
        who = who[np.lexsort(waiting.groups[who].T[::-1])]
        before = waiting[who]
        weight = waiting.weights[who, (arrived[who] * np.arange(len(self._times))).max(axis=1)]
        self._sizes += _size_classes(weight)
        self._sizes -= _size_classes(before.weight)
        cap = weights.cap(self._sizes)
        counted = weight.clip(-cap, cap)
        waiting.due[arrived], waiting.weight[who], waiting.counted[who] = np.inf, weight, counted
        self._waiting = waiting[waiting.due.min(axis=1) < np.inf]

        change = counted - before.counted
        starts = np.flatnonzero(np.diff(before.groups, axis=0, prepend=-1).any(axis=1))
        columns = np.column_stack([change, counted**2 - before.counted**2, change[:, None] * before.rows])
        for (round, arm, price), sums in zip(
            before.groups[starts].tolist(), np.add.reduceat(columns, starts), strict=True
        ):
            (sold, squares), sold_sums = sums[:2].tolist(), sums[2:]
            paid = price if self._private else None
            yield Tally(int(round), assignment(int(arm)), 0, np.zeros_like(sold_sums), sold, sold_sums, squares, paid)


def _size_classes(found: Floats) -> Counter[int]:
    sizes: Counter[int] = Counter()
    for weight, count in Counter(found[found != 0].tolist()).items():
        sizes[weights.size_class(weight)] += count
    return sizes
