"""All that reports and sales have said, in bounded space: recent rounds whole, and older ones as one quadratic."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.policies.base import Floats, Tally
from veilprice_aggregator.policies.pooled.arms import Arms, draw_chance
from veilprice_aggregator.settings import Campaign

COUNT, SUM, SOLD, SOLD_SUM, SQUARES, MOVED, WAITED = range(7)
"""The columns of a row's totals. Five are as in a `Tally`; MOVED adds up the sizes of the changes in SOLD, and WAITED
each of those times the reports that had come in later rounds."""
CONTROL_ROW = -1


@dataclass(frozen=True, eq=False)
class Observations:
    """A row for each arm of each recent round, in order. With private prices, an arm has a row for each of its levels.

    Such a row has an equal part of the arm's reports, and the sales at that level.
    """

    arms: Arms
    exposure: NDArray[np.float32]
    """How often each cell's customers see the row's price, for each of its reports. Without private prices, 1."""
    rounds: NDArray[np.int64]
    numbers: NDArray[np.int64]
    """Of each row's arm in its round, or CONTROL_ROW."""
    totals: Floats
    information: Floats
    """With `score`, the older rounds: their log likelihood is score·θ - θ·information·θ / 2."""
    score: Floats

    @classmethod
    def of_round(cls, arms: Arms, number: int, campaign: Campaign, parameters: int) -> Self:
        """A round that has no reports yet. The control group's sales are those of one more arm."""
        numbers, exposure = np.arange(len(arms.prices)), np.ones((len(arms.prices), 1))
        if campaign.price_epsilon:
            levels = [np.unique(prices) for prices in arms.prices]
            numbers, drawn = numbers.repeat([len(each) for each in levels]), np.concatenate(levels)[:, None]
            arms, count = arms.take(numbers), np.bincount(numbers)[numbers, None].astype(np.float64)
            odds = np.where(arms.prices == drawn, math.exp(campaign.price_epsilon), 1)
            exposure = count * odds * draw_chance(count, campaign.price_epsilon)
            arms = replace(arms, prices=np.broadcast_to(drawn, arms.prices.shape))
        if campaign.control_per_million:
            first, start = arms.take(slice(1)), campaign.price.starting_price
            arms = arms.join(Arms(0 * first.prices + start, 0 * first.v_low, 0 * first.v_high, first.bands))
            numbers, exposure = np.append(numbers, CONTROL_ROW), np.vstack([exposure, np.ones_like(exposure[0])])
        arms = replace(arms, prices=arms.prices.astype(np.float32).astype(np.float64))  # As they are stored.
        rounds, totals = np.full(len(numbers), number), np.zeros((len(numbers), WAITED + 1))
        older = np.zeros((parameters, parameters)), np.zeros(parameters)
        return cls(arms, exposure.astype(np.float32), rounds, numbers, totals, *older)

    def extended(self, new: Self) -> Self:
        tables = {name: np.concatenate([vars(self)[name], vars(new)[name]]) for name in _BY_ROW}
        return replace(self, arms=self.arms.join(new.arms), **tables)

    def take(self, rows: NDArray[Any]) -> Self:
        return replace(self, arms=self.arms.take(rows), **{name: vars(self)[name][rows] for name in _BY_ROW})

    def add(self, tally: Tally, usual_weight: float) -> None:
        """Leaves out a tally that is of no recent arm, or is not a sum of clipped reports.

        Its sales are taken to be of `usual_weight` if it does not give their squares.
        """
        if tally.arm is not CONTROL and tally.arm < 0:
            return
        number = CONTROL_ROW if tally.arm is CONTROL else tally.arm
        rows = np.flatnonzero((self.rounds == tally.round) & (self.numbers == number))
        total, sold_sum = float(tally.sums[0]), 0.0 if tally.sold_sums is None else float(tally.sold_sums[0])
        squares = usual_weight * tally.sold if tally.sold_squares is None else tally.sold_squares
        if not (
            rows.size and abs(total) <= tally.count * (1 + 1e-9) and math.isfinite(tally.sold + sold_sum + squares)
        ):
            return
        self.totals[rows, :SOLD] += tally.count / len(rows), total / len(rows)
        if (tally.sold or squares or sold_sum) and (len(rows) == 1 or tally.price is not None):
            row = rows[np.abs(self.arms.prices[rows, 0] - (tally.price or 0)).argmin()]
            wait = self.totals[self.rounds.searchsorted(tally.round, side="right") :, COUNT].sum()
            self.totals[row, SOLD:] += tally.sold, sold_sum, squares, abs(tally.sold), abs(tally.sold) * wait

    @cached_property
    def index(self) -> NDArray[np.intp]:
        """Each row's round, counted from the oldest that is kept."""
        return self.rounds - int(self.rounds[0])

    @cached_property
    def starts(self) -> NDArray[np.intp]:
        """The first row of each round."""
        return np.flatnonzero(np.diff(self.rounds, prepend=-1))

    def round_totals(self, column: Floats) -> Floats:
        """For each row, the sum over its round."""
        return np.add.reduceat(column, self.starts)[self.index]

    def orders_per_weight(self) -> Floats:
        """1 / φ for each row's round: weights that add up to Q, with squares S, tell as much as Q² / S equal orders."""
        sold, squares = self.round_totals(self.totals[:, SOLD]), self.round_totals(self.totals[:, SQUARES])
        # Refunds may leave nothing but rounding errors.
        real = (sold > 1e-9 * self.round_totals(self.totals[:, MOVED])) & (squares > 0)
        return np.divide(sold, squares, out=np.zeros_like(sold), where=real)

    def outstanding(self) -> Floats:
        """The share of each row's money that is still to come, if money comes evenly over twice its mean wait."""
        counts, (moved, waited) = self.totals[:, COUNT], self.totals[:, MOVED:].sum(0)
        ages = counts.sum() - (np.cumsum(counts) - counts)[self.starts][self.index] - self.round_totals(counts) / 2
        shares: Floats = np.maximum(1 - ages * moved / (2 * waited), 0) if waited else np.zeros_like(ages)
        return shares

    def discounted(self, drift: Floats) -> Self:
        """As if θ has moved since the older rounds, with these variances."""
        both = np.column_stack([self.information, self.score])
        solved = np.linalg.solve(np.eye(len(drift)) + self.information * drift, both).astype(np.float64)
        return replace(self, information=(solved[:, :-1] + solved[:, :-1].T) / 2, score=solved[:, -1].copy())


_BY_ROW = "exposure", "rounds", "numbers", "totals"
