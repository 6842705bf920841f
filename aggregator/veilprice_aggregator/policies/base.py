"""The contract between a policy (the paper's A_t) and whatever drives it: the daemon or the simulator.

The driver's loop is: publish `offer()`; pass the reports through `summaries.summarise`; add the rows up by round
and arm; `observe` each sum; and call `update()` once `wanted()` is 0.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import Assignment
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.policies.grid import Grid

Floats = NDArray[np.float64]


class FitError(AggregatorError):
    """An update failed numerically. The last offer stands, and the state, with its reports, is fit to be stored."""


@dataclass(frozen=True, eq=False)
class Offer:
    """A policy's part of a price sheet. The tables have a row for each arm and a column for each cell."""

    round: int
    """Counts the policy's offers from 0. Several sheet versions may carry one round, as when a sheet is renewed."""
    prices: Floats
    """In currency units, on the campaign's step."""
    slots: NDArray[np.intp]
    baselines: Floats
    weights: Floats
    slot_count: int
    best_prices: Floats
    """The best guess for each cell, on the campaign's step."""


@dataclass(frozen=True, eq=False)
class Tally:
    """Some reports of one round and arm: their number, and the sum of their rows from `summarise`.

    With known sales it may also, or only, hold sales. They come late, and a refund makes them negative.
    """

    round: int
    arm: Assignment
    """One of the round's arms, or the control group, which has the starting price and v = 0."""
    count: int
    sums: Floats
    sold: float = 0.0
    """The change in the sum of the visits' weights, from `policies.weights`. At full price, a unit sold weighs 1."""
    sold_sums: Floats | None = None
    """The same, with each unit weighted by its buyer's row from `summarise`. None stands for zeros."""
    sold_squares: float | None = None
    """The change in the sum of the squares of the visits' weights. None if it is not known."""
    price: float | None = None
    """With private prices, the level that these buyers drew and paid. Otherwise it would tell their cell."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a policy believes, for people to read."""

    prices: Floats
    """The best guess for each cell."""
    low: Floats
    high: Floats
    interval: str
    """What `low` and `high` are, in a few words."""
    gain_percent: tuple[float, float, float] | None = None
    """The gain of `prices` over the starting price, as (low, estimate, high); None if the policy cannot tell."""
    too_little_signal: bool = False
    best_flat_price: float | None = None
    """The one allowed price that would earn most from all customers; None if the policy cannot tell."""
    personal_gain_percent: tuple[float, float, float] | None = None
    """What `prices` earn over `best_flat_price`, as (low, estimate, high)."""
    robot_cells: tuple[int, ...] = ()
    """The cells that have lately held a crowd of visits that never buy."""


class Policy(Protocol):
    """Turns reports into the next offer. It is deterministic, and has no I/O and no clock."""

    grid: Grid

    def offer(self) -> Offer:
        """The present offer."""

    def observe(self, tally: Tally) -> None:
        """Takes in reports, however late and in any order. It is quick, and leaves the offer as it is."""

    def wanted(self) -> int:
        """How many more reports it needs before `update` can do anything; 0 when an update is due."""

    def update(self) -> bool:
        """Learns from what was observed. True if that started a new round. Afterwards `wanted()` is above 0.

        Raises FitError if the arithmetic fails. Any other error is a bug.
        """

    def estimates(self) -> Estimates:
        """The best guesses and their uncertainty."""

    def dump(self) -> bytes:
        """The whole state, from which `make_policy` rebuilds an exact copy."""
