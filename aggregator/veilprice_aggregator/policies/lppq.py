"""LPPQ: Locally-Private-Parallel-Quadrisection, by Chen, Miao and Wang."""

import math
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.policies.base import Estimates, Floats, Offer, Tally
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.policies.lppq_constants import constants, first_grid
from veilprice_aggregator.policies.quadrisection import ARMS, Mask, Quadrisection, running_sums, search_for
from veilprice_aggregator.policies.state import pack, unpack
from veilprice_aggregator.settings import Campaign

STATE_VERSION = 2
PASS_THROUGH = 2
"""How far a best price may move, for each unit by which the cost does."""


class Lppq:
    """Searches each cell alone, comparing the noisy revenue of its five prices since its last step."""

    def __init__(self, campaign: Campaign, state: bytes | None = None) -> None:
        saved = {} if state is None else _read(state)
        self._campaign = campaign
        self._constants = constants(campaign)
        self.grid = Grid(campaign, saved["bins"].tolist()) if saved else first_grid(campaign)
        cells = self.grid.cells
        self._search = self._new_search(saved.get("intervals"))
        self._slots, self._cost = np.tile(np.arange(cells), (ARMS, 1)), float(campaign.price.unit_cost)
        self._round = int(saved.get("round", 0))
        self._untested = bool(saved.get("untested", False))
        self._sums = saved.get("sums", np.zeros((ARMS, cells)))  # r̂_jk
        self._counts = saved.get("counts", np.zeros((ARMS, cells), dtype=np.int64))  # n_j, by arm
        self._since = saved.get("since", np.zeros(cells, dtype=np.int64))  # ς_j, as the round of the last step
        if change := self._cost - float(saved.get("unit_cost", self._cost)):
            # Reports so far measured another profit, whose best price the search may have closed in on.
            self._search.widen(PASS_THROUGH * change)
            self._begin_round(np.ones(cells, dtype=np.bool_))

    def offer(self) -> Offer:
        prices = self._search.prices()
        baselines, weights = self._baselines_and_weights(prices)
        return Offer(
            round=self._round,
            prices=prices,
            slots=self._slots,
            baselines=baselines,
            weights=weights,
            slot_count=self.grid.cells,
            best_prices=self._search.best_prices(),
        )

    def observe(self, tally: Tally) -> None:
        assert tally.arm is not CONTROL, "hidden sales have no control group"
        # A late report says nothing about the cells that have moved since, but still counts for the others.
        current = slice(None) if tally.round >= self._round else self._since <= tally.round
        self._sums[tally.arm, current] += tally.sums[current]
        self._counts[tally.arm, current] += tally.count
        self._untested = True

    def wanted(self) -> int:
        missing = (self._needed() - self._counts.sum(axis=0))[self._search.searching()]
        if not missing.size:
            return sys.maxsize
        return max(math.ceil(missing.min()), 0 if self._untested else 1)

    def update(self) -> bool:
        self._untested = False
        moved = self._search.step(*self._decide())
        if moved.any():
            self._begin_round(moved)
        return bool(moved.any())

    def until_step(self, round: int, arms: NDArray[np.intp], rows: Floats) -> int:
        """How many of these reports it would take, updating after each, to make a step; all of them if none would."""
        so_far = self._counts.sum(axis=0)
        live = self._search.searching() & (self._since <= round) & (so_far + len(arms) >= self._constants.kappa2)
        if not live.any():
            return len(arms)
        counts = so_far[live] + np.arange(1, len(arms) + 1)[:, None]
        rising, falling = self._test(running_sums(self._sums[:, live], arms, rows[:, live]), counts, live)
        steps = rising | falling
        report, cell = divmod(int(steps.argmax()), steps.shape[1])
        return report + 1 if steps[report, cell] else len(arms)

    def estimates(self) -> Estimates:
        prices = self._search.prices()
        return Estimates(
            prices=self._search.best_prices(),
            low=prices[0],
            high=prices[-1],
            interval="the range still being searched",
            too_little_signal=not self._search.narrowed().any(),
        )

    def dump(self) -> bytes:
        return pack(
            "lppq",
            STATE_VERSION,
            bins=np.array(self.grid.bins, dtype=np.int64),
            intervals=self._search.intervals,
            round=self._round,
            untested=self._untested,
            sums=self._sums,
            counts=self._counts,
            since=self._since,
            unit_cost=self._cost,
        )

    def _new_search(self, intervals: NDArray[Any] | None) -> Quadrisection:
        return search_for(self._campaign.price, self.grid.cells, intervals)

    def _baselines_and_weights(self, prices: Floats) -> tuple[Floats, Floats]:
        return np.zeros(prices.shape), margin_shares(self._campaign, prices) / self._campaign.revenue_bound

    def _needed(self) -> Floats | float:
        """The reports that a cell must have had before it steps."""
        return self._constants.kappa2

    def _decide(self) -> tuple[Mask, Mask]:
        """The cells whose revenue is rising, and those where it is falling."""
        return self._test(self._sums, self._counts.sum(axis=0), slice(None))

    def _test(self, sums: Floats, counts: NDArray[np.int64], cells: Mask | slice) -> tuple[Mask, Mask]:
        """The paper's two tests, with the cell's volume h^d cancelled from both sides."""
        margin = 15 * self._constants.kappa1 / self._campaign.epsilon * np.sqrt(counts)
        enough = counts >= self._constants.kappa2
        rise, fall = self._search.slopes(sums, cells)
        return enough & (rise > margin), enough & (fall > margin)

    def _begin_round(self, moved: Mask) -> None:
        self._round += 1
        self._since[moved] = self._round
        self._sums[:, moved] = 0
        self._counts[:, moved] = 0


def margin_shares(campaign: Campaign, prices: Floats) -> Floats:
    """Weighting revenue by the margin's share of the price turns it into profit."""
    cost = float(campaign.price.unit_cost)
    return 1 - cost / prices if cost else np.ones(prices.shape)


def _read(state: bytes) -> dict[str, NDArray[Any]]:
    saved = unpack(state, "lppq", STATE_VERSION)
    if saved["version"] == 1:
        # It kept each cell's total, which is all that its presets use.
        saved["counts"] = np.pad(saved["counts"][None], ((0, ARMS - 1), (0, 0)))
    return saved
