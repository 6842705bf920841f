"""LPPQ's practical preset: the paper's report, noise and five prices, in a range that begins around the start.

Near its peak m, a cell's mean earnings are taken to be R (1 - CURVATURE (x - m)²), where x is the log of the margin.
So the slope over five prices is a noisy measurement of m, and a Kalman filter adds it to those before. The range
follows that estimate, outwards if need be, and narrows as the budget for experiments is spent.

The constants were tuned on the draw "tuning" of `simulation.generated`.
"""

import math
import sys

import numpy as np

from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.policies.base import Estimates, Floats, Offer, Policy, Tally
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.policies.lppq import STATE_VERSION
from veilprice_aggregator.policies.lppq_constants import constants, first_grid
from veilprice_aggregator.policies.lppq_narrowing import NarrowingLppq, centred_terms
from veilprice_aggregator.policies.quadrisection import ARMS
from veilprice_aggregator.policies.state import pack, unpack
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.price import PriceRange

PRACTICAL_VERSION = STATE_VERSION + 1
PRIOR_DEVIATION = 0.25
"""The standard deviation of m about the start, before any report."""
CURVATURE = 1.0
"""A margin that is 10% from the best loses about 1% of earnings."""
MISFIT = 0.5
"""Earnings are no true parabola, so a move adds this share of its own length to the deviation of m."""
HALF_WIDTH = 0.3
"""Of the first range, in x. It shrinks in proportion to the budget that is left."""
POOR_LEVEL = 0.5
"""Below this R the start may be far too high, so the range leans down: at 0, from four half widths below its centre."""
LAST_SHARE = 0.1
"""With less of its budget left than this, a cell keeps one price."""
GROWTH = 0.1
"""Each step waits this many times κ2 reports longer than the last, since closer prices are harder to tell apart."""


def practical_lppq(campaign: Campaign, state: bytes | None = None) -> Policy:
    """A campaign that began with a search of the whole range goes on with that."""
    narrowing = state is not None and unpack(state, "lppq", PRACTICAL_VERSION)["version"] < PRACTICAL_VERSION
    return (NarrowingLppq if narrowing else SlidingLppq)(campaign, state)


class _Scale:
    """x: the log of the margin, over the allowed prices above the cost. A ladder's gap counts as HALF_WIDTH at most."""

    def __init__(self, price: PriceRange) -> None:
        self._price, self._cost = price, float(price.unit_cost)
        first = 0 if price.min > price.unit_cost else math.floor(price.position(self._cost) + 1e-9) + 1
        self._knots = price.at(np.arange(first, price.count) if price.levels else [first, price.count - 1])
        logs = np.log(np.maximum(self._knots - self._cost, 1e-12))
        if price.levels:
            logs = np.cumsum(np.diff(logs, prepend=logs[0]).clip(max=HALF_WIDTH))
        self._logs = logs

    def x(self, prices: Floats) -> Floats:
        if self._price.levels:
            return np.asarray(np.interp(prices, self._knots, self._logs))
        return np.asarray(np.log(np.maximum(prices - self._cost, 1e-12)).clip(*self._logs))

    def prices(self, x: Floats) -> Floats:
        """The inverse. They may lie between two allowed prices."""
        if self._price.levels:
            return np.asarray(np.interp(x, self._logs, self._knots))
        return np.asarray((self._cost + np.exp(x)).clip(*self._knots))


class SlidingLppq:
    """All cells step together, each by its own reports."""

    def __init__(self, campaign: Campaign, state: bytes | None = None) -> None:
        saved = {} if state is None else unpack(state, "lppq", PRACTICAL_VERSION)
        self._campaign, self._kappa2 = campaign, max(constants(campaign).kappa2, 1)
        self.grid = Grid(campaign, saved["bins"].tolist()) if saved else first_grid(campaign)
        cells, self._cost = self.grid.cells, float(campaign.price.unit_cost)
        self._scale = _Scale(campaign.price)
        self._round = int(saved.get("round", 0))
        self._centres: Floats = saved.get("centres", np.full(cells, campaign.price.starting_price))
        self._variances: Floats = saved.get("variances", np.full(cells, PRIOR_DEVIATION**2))
        self._spent: Floats = saved.get("spent", np.zeros(cells))  # Σ reports × the variance of their x, over κ2.
        self._earned, self._seen = saved.get("totals", np.zeros(2)).tolist()  # Their ratio estimates R.
        self._sums: Floats = saved.get("sums", np.zeros((ARMS, cells)))
        self._counts: Floats = saved.get("counts", np.zeros(ARMS))
        if change := self._cost - float(saved.get("unit_cost", self._cost)):
            # The best price moves by about as much as the cost, give or take as much again.
            before, self._centres = self._scale.x(self._centres), self._centres + change
            self._add_uncertainty(self._scale.x(self._centres) - before)
            self._begin_round()
        self._offer = self._new_offer()

    def offer(self) -> Offer:
        return self._offer

    def observe(self, tally: Tally) -> None:
        assert tally.arm is not CONTROL, "hidden sales have no control group"
        if tally.round == self._round:  # An earlier round had other prices.
            self._sums[tally.arm] += tally.sums
            self._counts[tally.arm] += tally.count

    def wanted(self) -> int:
        if (self._offer.prices[0] == self._offer.prices[-1]).all():
            return sys.maxsize
        return max(math.ceil(self._kappa2 * (1 + GROWTH * self._round) - self._counts.sum()), 0)

    def update(self) -> bool:
        if self.wanted():
            return False
        offer, counts, reports = self._offer, self._counts, self._counts.sum()
        gain, noise = self._channel()
        sums = self._sums / gain
        self._earned += sums.sum() + reports * (offer.weights * offer.baselines).mean()
        self._seen += reports
        steepness, centres = 2 * CURVATURE * self._level(), self._scale.x(self._centres)

        x = self._scale.x(offer.prices) - centres
        mean = counts @ x / reports
        squares, cubes = counts @ (x - mean) ** 2, counts @ (x - mean) ** 3
        # A line through a parabola has the parabola's slope at the mean of x, moved by half its skew.
        evidence = steepness * (mean * squares + cubes / 2) + ((x - mean) * sums).sum(axis=0)
        self._variances = 1 / (1 / self._variances + steepness**2 * squares / noise)
        move = (self._variances * steepness * evidence / noise).clip(-HALF_WIDTH, HALF_WIDTH)
        self._centres = self._scale.prices(centres + move)
        self._spent = self._spent + squares / self._kappa2
        self._add_uncertainty(MISFIT * (self._scale.x(self._centres) - centres))
        self._begin_round()
        self._offer = self._new_offer()
        return True

    def estimates(self) -> Estimates:
        return Estimates(
            prices=self._offer.best_prices,
            low=self._offer.prices[0],
            high=self._offer.prices[-1],
            interval="the range still being searched",
            too_little_signal=bool((self._variances > PRIOR_DEVIATION**2 / 2).all()),
        )

    def dump(self) -> bytes:
        return pack(
            "lppq",
            PRACTICAL_VERSION,
            bins=np.array(self.grid.bins, dtype=np.int64),
            round=self._round,
            centres=self._centres,
            variances=self._variances,
            spent=self._spent,
            totals=(self._earned, self._seen),
            sums=self._sums,
            counts=self._counts,
            unit_cost=self._cost,
        )

    def _level(self) -> float:
        """R, in units of v. One standard error is added, so that a poor start does not stall the search."""
        cells, (_, noise) = self.grid.cells, self._channel()
        return float(max(self._earned / self._seen + math.sqrt(noise * cells / self._seen), 0) / cells)

    def _add_uncertainty(self, deviations: Floats) -> None:
        """Makes m less certain by these standard deviations, and gives back the budget that the certainty cost."""
        variances = np.minimum(self._variances + deviations**2, PRIOR_DEVIATION**2)
        self._spent, self._variances = np.minimum(self._spent, 1) * self._variances / variances, variances

    def _channel(self) -> tuple[float, float]:
        """The factor by which clipping shrinks a value's mean, and a value's variance once that is undone."""
        scale, own = 2 / self._campaign.epsilon, 1 / self.grid.cells
        if not self._campaign.lppq.clip_reports:
            return 1, 2 * scale**2 + own
        gain = 1 + scale / 2 * math.expm1(-2 / scale)
        return gain, 2 * scale**2 * (1 - math.exp(-1 / scale) * (1 + 1 / scale)) / gain**2 + own

    def _begin_round(self) -> None:
        self._round += 1
        self._sums, self._counts = np.zeros_like(self._sums), np.zeros(ARMS)

    def _new_offer(self) -> Offer:
        half_widths = HALF_WIDTH * np.where(self._spent < 1 - LAST_SHARE, 1 - self._spent, 0)
        poor = max(1 - self._level() * self.grid.cells / POOR_LEVEL, 0) if self._seen else 0
        price, centres = self._campaign.price, self._scale.x(self._centres)
        # A range that already reaches the lowest price has no cause to lean.
        lean = ((centres - self._scale.x(np.zeros(1))) / HALF_WIDTH - 1).clip(0, 3 * poor)
        aims = self._scale.prices(centres + half_widths * np.linspace(-1 - lean, 1 - lean / 3, ARMS))
        prices = price.snap(aims)
        # The ends round outwards, or a range that is narrower than a ladder's gap would compare nothing.
        prices[[0, -1]] = np.where(half_widths > 0, (price.down(aims[0]), price.up(aims[-1])), prices[[0, -1]])
        baselines, weights = centred_terms(self._campaign, prices)
        slots = np.tile(np.arange(self.grid.cells), (ARMS, 1))
        best = price.snap(self._scale.prices(centres))
        return Offer(self._round, prices, slots, baselines, weights, self.grid.cells, best)
