"""All that reports and sales have said, in bounded space: recent rounds whole, and older ones as one quadratic."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.policies.base import Floats, Tally
from veilprice_aggregator.policies.pooled.design import Design

COUNT, SUM, SOLD, SOLD_SUM = range(4)
"""The columns of an arm's totals, as in a `Tally`."""


@dataclass(frozen=True, eq=False)
class Observations:
    """`design`, `rounds` and `totals` have a row for each arm of each recent round, in order."""

    design: Design
    rounds: NDArray[np.int64]
    totals: Floats
    information: Floats
    """With `score`, the older rounds: their log likelihood is score·θ - θ·information·θ / 2."""
    score: Floats

    @classmethod
    def begin(cls, design: Design, parameters: int) -> Self:
        arms = len(design.prices)
        older = np.zeros((parameters, parameters)), np.zeros(parameters)
        return cls(design, np.zeros(arms, dtype=np.int64), np.zeros((arms, 4)), *older)

    def add(self, tally: Tally) -> None:
        """Leaves out a tally that is of no recent arm, or is not a sum of clipped reports."""
        rows = np.flatnonzero(self.rounds == tally.round)
        if not 0 <= (place := len(rows) - 1 if tally.arm is CONTROL else tally.arm) < len(rows):
            return
        row = rows[place]
        total, sold_sum = float(tally.sums[0]), 0.0 if tally.sold_sums is None else float(tally.sold_sums[0])
        if abs(total) <= tally.count * (1 + 1e-9) and math.isfinite(tally.sold + sold_sum):  # NaN fails both.
            self.totals[row] += tally.count, total, tally.sold, sold_sum

    def take(self, rows: NDArray[Any]) -> Self:
        return replace(self, design=self.design.take(rows), rounds=self.rounds[rows], totals=self.totals[rows])

    def only(self, rows: NDArray[np.bool_]) -> Self:
        """As if the other arms had no reports."""
        return replace(self, totals=self.totals * rows[:, None])

    def discounted(self, drift: Floats) -> Self:
        """As if θ has moved since the older rounds, with these variances."""
        both = np.column_stack([self.information, self.score])
        solved = np.linalg.solve(np.eye(len(drift)) + self.information * drift, both).astype(np.float64)
        return replace(self, information=(solved[:, :-1] + solved[:, :-1].T) / 2, score=solved[:, -1].copy())

    def extended(self, design: Design, number: int) -> Self:
        """With a new round, which has no reports yet."""
        arms = len(design.prices)
        return replace(
            self,
            design=Design.join([self.design, design]),
            rounds=np.concatenate([self.rounds, np.full(arms, number)]),
            totals=np.concatenate([self.totals, np.zeros((arms, 4))]),
        )
