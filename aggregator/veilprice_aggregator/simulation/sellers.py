"""A policy behind the counter, taking visits in blocks but deciding as if it took them one at a time.

A block is served at the present prices. If they change part of the way through, the rest of the block is served again.
That biases nothing, since the change depends only on the visits before it.
"""

from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import Sales
from veilprice_aggregator.central.cppq import Cppq
from veilprice_aggregator.policies import FitError, make_policy
from veilprice_aggregator.policies.base import Floats, Tally
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.policies.summaries import summarise
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.conditions import Conditions
from veilprice_aggregator.simulation.items import Items
from veilprice_aggregator.simulation.reports import (
    CONTROL_ROW,
    Indices,
    assignment,
    discrete_laplace,
    fast_reports,
    with_control_row,
)
from veilprice_aggregator.simulation.sales import LateSales

_BLOCK_VALUES = 2**16  # A block's slots in all; so few stay in the processor's cache.
_LEAST_GUESS = 32


class Seller(Protocol):
    grid: Grid
    prices: Floats
    """The present prices, by arm and cell. A control group's are in `CONTROL_ROW`."""
    in_turn: bool
    failed_fits: int

    def block(self) -> int:
        """How many visits are worth serving at the present prices."""

    def take(self, arms: Indices, cells: Indices, quantities: Floats, paid: Floats | None = None) -> int:
        """Takes visits in order until the prices change, and returns how many that was.

        `quantities` are by visit, item and payment. `paid` are the prices drawn, where they are not the table's.
        """

    def best_prices(self) -> Floats:
        """The best guess for each cell."""


@runtime_checkable
class LooksAhead(Protocol):
    """A policy that wants an update after every report can save the simulator those that would change nothing."""

    def until_step(self, round: int, arms: Indices, rows: Floats) -> int: ...


@dataclass(frozen=True)
class _Batch:
    """Reports of one round on their way. `due` is how many customers will have been served when each arrives."""

    round: int
    due: NDArray[np.int64]
    arms: Indices
    rows: Floats

    def __getitem__(self, part: slice | NDArray[np.bool_]) -> Self:
        return type(self)(self.round, self.due[part], self.arms[part], self.rows[part])

    def due_by(self, time: int) -> int:
        return int(self.due.searchsorted(time, side="right"))


class LocalSeller:
    """A policy of the daemon's, which hears of visits through noisy reports, and of known sales."""

    def __init__(
        self,
        campaign: Campaign,
        customers: int,
        conditions: Conditions,
        rng: np.random.Generator,
        payment_days: Floats | None = None,
    ) -> None:
        self._campaign, self._customers, self._conditions, self._rng = campaign, customers, conditions, rng
        self.policy, self._items, self.failed_fits = make_policy(campaign), Items(campaign), 0
        self._until_step = self.policy.until_step if isinstance(self.policy, LooksAhead) else None
        self._offer, self._wanted = with_control_row(campaign, self.policy.offer()), self.policy.wanted()
        days = np.zeros(1) if payment_days is None else payment_days
        self._sales = LateSales(campaign, days * customers / conditions.run_days(days), conditions.sale_delay, rng)
        self._on_the_way: deque[_Batch] = deque()
        self._served = self._changed_at = self._last_gap = 0
        self.grid, self.prices, self.in_turn = self.policy.grid, self._offer.prices, conditions.arms_in_turn

    def block(self) -> int:
        if self._finished():
            return _BLOCK_VALUES
        wanted = max(self._wanted, 1)
        guess = _guess(self._last_gap, self._served - self._changed_at) if self._until_step else 0
        return min(wanted + guess, _BLOCK_VALUES // self._offer.slot_count)

    def take(self, arms: Indices, cells: Indices, quantities: Floats, paid: Floats | None = None) -> int:
        start, delay, lost_share = self._served, self._conditions.delay, self._conditions.lost_share
        if self._finished():
            self._served += len(arms)
            return len(arms)
        paid = self.prices[arms, cells] if paid is None else paid
        quantities = quantities.reshape(len(arms), len(self._items), -1)
        reported = self._items.reported_quantity(paid, quantities)
        rows = summarise(self._campaign, fast_reports(self._rng, self._campaign, self._offer, arms, cells, reported))
        batch = _Batch(self._offer.round, np.arange(len(arms), dtype=np.int64) + (start + 1 + delay), arms, rows)
        if self._campaign.sales is Sales.KNOWN:
            self._sales.add(batch.round, batch.due, arms, rows, paid, quantities)
        if lost_share:
            batch = batch[(quantities > 0).any(axis=(1, 2)) | (self._rng.random(len(arms)) >= lost_share)]
        self._on_the_way.append(batch)
        self._served = self._deliver(start + len(arms))
        self._sales.keep_until(self._served + delay)
        if self._on_the_way:
            last = self._on_the_way.pop()
            self._on_the_way.append(last[: last.due_by(min(self._served + delay, self._customers))])
        return self._served - start

    def best_prices(self) -> Floats:
        return self._offer.best_prices

    def _finished(self) -> bool:
        """True once the policy wants more reports than can still arrive, so that none need be made."""
        return self._wanted > self._customers - max(self._served, self._conditions.delay)

    def _deliver(self, end: int) -> int:
        """Hands over the reports due by `end`, or up to the one that changes the offer. Returns the time reached."""
        policy, queue = self.policy, self._on_the_way
        while queue:
            batch = queue[0]
            if not len(batch.due):
                queue.popleft()
                continue
            count = batch.due_by(end)
            if not count:
                break
            if self._until_step and self._wanted < _LEAST_GUESS:
                count = min(count, max(_BLOCK_VALUES // (4 * self._offer.slot_count), _LEAST_GUESS))
                count = self._until_step(batch.round, batch.arms[:count], batch.rows[:count])
            else:
                count = min(count, max(self._wanted, 1))
            queue[0] = batch[count:]
            self._observe(batch[:count])
            now = int(batch.due[count - 1])
            for tally in self._sales.due_by(now):
                policy.observe(tally)
            moved = not policy.wanted() and self._update()
            self._wanted = policy.wanted()
            if moved:
                self._offer = with_control_row(self._campaign, policy.offer())
                self.prices = self._offer.prices
                self._last_gap, self._changed_at = now - self._changed_at, now
                return now
        return end

    def _update(self) -> bool:
        try:
            return self.policy.update()
        except FitError:  # As in the daemon, the last offer stands.
            self.failed_fits += 1
            return False

    def _observe(self, batch: _Batch) -> None:
        arms = np.arange(CONTROL_ROW, batch.arms.max() + 1)
        among = batch.arms == arms[:, None]
        for arm, count, sums in zip(arms.tolist(), among.sum(axis=1).tolist(), among @ batch.rows, strict=True):
            if count:
                self.policy.observe(Tally(batch.round, assignment(arm), count, sums))


class CentralSeller:
    """CPPQ, which sees each visit as it is."""

    in_turn, failed_fits = True, 0

    def __init__(self, campaign: Campaign, rng: np.random.Generator) -> None:
        self._cppq = Cppq(campaign, partial(discrete_laplace, rng), ahead=_BLOCK_VALUES)
        self._items = Items(campaign)
        self._since_change = self._last_gap = 0
        self.grid, self.prices = self._cppq.grid, self._cppq.prices

    def block(self) -> int:
        if not self._cppq.learning():
            return _BLOCK_VALUES
        return min(_guess(self._last_gap, self._since_change), _BLOCK_VALUES // (4 * self.grid.cells))

    def take(self, arms: Indices, cells: Indices, quantities: Floats, paid: Floats | None = None) -> int:
        quantities = quantities.reshape(len(arms), len(self._items), -1)
        taken = self._cppq.take(cells, self._items.reported_quantity(self.prices[arms, cells], quantities))
        self._since_change += taken
        if self._cppq.prices is not self.prices:
            self.prices, self._last_gap, self._since_change = self._cppq.prices, self._since_change, 0
        return taken

    def best_prices(self) -> Floats:
        return self._cppq.best_prices()


def _guess(last_gap: int, since_change: int) -> int:
    """How long the present prices may yet stand. Too long wastes work, and too short wastes calls."""
    return max(_LEAST_GUESS, last_gap // 2, since_change)
