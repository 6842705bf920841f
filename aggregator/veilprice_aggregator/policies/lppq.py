"""LPPQ: Locally-Private-Parallel-Quadrisection, by Chen, Miao and Wang."""

import math
import sys

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Estimates, Floats, Offer, Tally
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.policies.lppq_constants import constants, first_grid
from veilprice_aggregator.policies.quadrisection import ARMS, Mask, Quadrisection, running_sums, slopes
from veilprice_aggregator.policies.state import pack, unpack
from veilprice_aggregator.settings import Campaign

STATE_VERSION = 1


class Lppq:
    """Searches each cell alone, comparing the noisy revenue of its five prices since its last step."""

    def __init__(self, campaign: Campaign, state: bytes | None = None) -> None:
        saved = {} if state is None else unpack(state, "lppq", STATE_VERSION)
        self._campaign = campaign
        self._constants = constants(campaign)
        self.grid = Grid(campaign, saved["bins"].tolist()) if saved else first_grid(campaign)
        cells = self.grid.cells
        self._search = Quadrisection(campaign.price, cells, saved.get("intervals"))
        self._slots, self._bound = np.tile(np.arange(cells), (ARMS, 1)), campaign.revenue_bound
        self._round = int(saved.get("round", 0))
        self._untested = bool(saved.get("untested", False))
        self._sums = saved.get("sums", np.zeros((ARMS, cells)))  # r̂_jk
        self._counts = saved.get("counts", np.zeros(cells, dtype=np.int64))  # n_j
        self._since = saved.get("since", np.zeros(cells, dtype=np.int64))  # ς_j, as the round of the last step

    def offer(self) -> Offer:
        prices = self._search.prices()
        # Weighting revenue by the margin's share of the price turns it into profit.
        cost = float(self._campaign.price.unit_cost)
        margin_share = 1 - cost / prices if cost else np.ones(prices.shape)
        return Offer(
            round=self._round,
            prices=prices,
            slots=self._slots,
            baselines=np.zeros(prices.shape),
            weights=margin_share / self._bound,
            slot_count=self.grid.cells,
            best_prices=self._search.best_prices(),
        )

    def summarise(self, values: Floats) -> Floats:
        return np.clip(values, -1.0, 1.0) if self._campaign.lppq.clip_reports else values

    def observe(self, tally: Tally) -> None:
        # A late report says nothing about the cells that have moved since, but still counts for the others.
        current = slice(None) if tally.round >= self._round else self._since <= tally.round
        self._sums[tally.arm, current] += tally.sums[current]
        self._counts[current] += tally.count
        self._untested = True

    def wanted(self) -> int:
        counts = self._counts[self._search.searching()]
        if not counts.size:
            return sys.maxsize
        return max(math.ceil(self._constants.kappa2) - int(counts.max()), 0 if self._untested else 1)

    def update(self) -> bool:
        self._untested = False
        moved = self._search.step(*self._test(self._sums, self._counts))
        if not moved.any():
            return False
        self._round += 1
        self._since[moved] = self._round
        self._sums[:, moved] = 0
        self._counts[moved] = 0
        return True

    def until_step(self, round: int, arms: NDArray[np.intp], rows: Floats) -> int:
        """How many of these reports it would take, updating after each, to make a step; all of them if none would."""
        live = self._search.searching() & (self._since <= round)
        live &= self._counts + len(arms) >= self._constants.kappa2
        if not live.any():
            return len(arms)
        counts = self._counts[live] + np.arange(1, len(arms) + 1)[:, None]
        rising, falling = self._test(running_sums(self._sums[:, live], arms, rows[:, live]), counts)
        steps = rising | falling
        report, cell = divmod(int(steps.argmax()), steps.shape[1])
        return report + 1 if steps[report, cell] else len(arms)

    def _test(self, sums: Floats, counts: NDArray[np.int64]) -> tuple[Mask, Mask]:
        """The paper's tests of rising and of falling revenue, with the cell's volume h^d cancelled from both sides."""
        margin = 15 * self._constants.kappa1 / self._campaign.epsilon * np.sqrt(counts)
        enough = counts >= self._constants.kappa2
        rise, fall = slopes(sums)
        return enough & (rise > margin), enough & (fall > margin)

    def estimates(self) -> Estimates:
        prices = self._search.prices()
        return Estimates(
            prices=self._search.best_prices(),
            low=prices[0],
            high=prices[-1],
            interval="the range still being searched",
            too_little_signal=self._round == 0,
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
        )
