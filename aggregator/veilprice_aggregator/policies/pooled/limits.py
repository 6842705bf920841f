"""Turns wished-for margins into prices that are on the campaign's step and within the seller's limits."""

import math

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.estimator.model import Model, Surface
from veilprice_aggregator.settings import Campaign

RUNGS = 100


class Limits:
    """Every limit is rounded inwards, so that it holds for the prices that customers see."""

    def __init__(self, campaign: Campaign, model: Model) -> None:
        self._price = price = campaign.price
        self._options, self._model = campaign.pooled, model
        self.price_epsilon = campaign.price_epsilon
        self.highest = float(price.down(float(price.max)))
        self.lowest = float(price.up(model.unit_cost + model.least_margin))
        self.rungs = np.unique(
            self.prices(np.linspace(model.log_margins(self.lowest), model.log_margins(self.highest), RUNGS))
        )
        """The allowed prices that earn; where those are many, some that are spread evenly in log margin."""
        start = price.starting_price
        self.start = start if start >= self.lowest else float(price.snap((self.lowest + self.highest) / 2))
        """The starting price; or, if that earns nothing, the middle of the prices that do."""

    def prices(self, log_margins: Floats) -> Floats:
        """The nearest allowed prices."""
        target = self._model.unit_cost + np.exp(np.minimum(log_margins, math.log(2 * float(self._price.max))))
        return np.maximum(self._price.snap(target), self.lowest)

    def best(self, prices: Floats, previous: Floats, surface: Surface) -> Floats:
        """The nearest that the limits let the next best guesses come to `prices`."""
        gap = _ratio(self._options.max_gap_percent)
        if gap and prices.max() > prices.min() * gap:
            floors = np.geomspace(prices.min(), prices.max() / gap, 17)[:, None]
            choices = self._price.snap(np.clip(prices, floors, floors * gap))
            prices = choices[surface.earnings(self._model.log_margins(choices)).sum(1).argmax()]
        low = np.full_like(prices, self.lowest)
        if self._options.max_move_percent is not None:
            low, high = self._around(previous, self._options.max_move_percent)
            prices = np.clip(prices, low, high)
        if gap:
            # Mends what rounding broke, within the limit on moves if the previous prices kept to this gap.
            prices = np.minimum(prices, np.maximum(self._price.down(prices.min() * gap), low))
            prices = np.maximum(prices, self._price.up(prices.max() / gap))
        return prices

    def experiments(self, target: Floats, best: Floats, offsets: Floats, *, neighbours: bool = False) -> Floats:
        """A price list for each row of offsets in log margin.

        The offsets start from `target`, as far as that rounds to `best`, so on a ladder the cells nearest to another
        level move first. Where the next levels are further than any offset, `neighbours` adds a pair for each.
        """
        below, above = self.neighbours(best)
        centre = np.clip(target, *self._model.log_margins((np.stack([below, above]) + best) / 2))
        prices = self.prices(centre + offsets)
        if neighbours and (above / below).max() > 1.1:
            prices = np.concatenate([prices, [below, best, best, above]])
        return self.within(prices, best)

    def neighbours(self, prices: Floats) -> Floats:
        """The next allowed prices below, and above."""
        return np.maximum(self._price.at(np.rint(self._price.position(prices)) + np.array([[-1], [1]])), self.lowest)

    def within(self, prices: Floats, best: Floats) -> Floats:
        """The price lists, brought within the limits on experiments. The gap holds across all of them."""
        if self._options.max_experiment_percent is not None:
            prices = np.clip(prices, *self._around(best, self._options.max_experiment_percent))
        if gap := _ratio(self._options.max_gap_percent):
            room = max(gap * best.min() / best.max(), 1) ** 0.5
            low = np.maximum(self._price.up(best.min() / room), self.lowest)
            prices = np.clip(prices, low, np.maximum(self._price.down(low * gap), best.max()))
            prices = np.maximum(prices, self._price.up(prices.max() / gap))
        return prices

    def near(self, prices: Floats, centre: Floats, surface: Surface) -> NDArray[np.bool_]:
        """Which price lists are close enough to `centre` for one peak to describe them. The next levels always are."""
        below, middle, above = surface.average(
            self._model.log_margins(np.insert(self.neighbours(centre), 1, centre, 0))
        )
        places = surface.average(self._model.log_margins(prices))
        window = self._model.tuning.window
        low, high = min(middle - window, below - 0.1), max(middle + window, above + 0.1)
        near: NDArray[np.bool_] = (low < places) & (places < high)
        return near

    def _around(self, prices: Floats, percent: float) -> tuple[Floats, Floats]:
        low, high = self._price.up(prices * (1 - percent / 100)), self._price.down(prices * (1 + percent / 100))
        return np.clip(low, self.lowest, prices), np.maximum(high, prices)


def cannot_experiment(campaign: Campaign) -> str | None:
    """Why pooled cannot try a price beside the start, and what to change; None if the limits allow a step."""
    price, start = campaign.price, campaign.price.starting_price
    others = [p for p in price.at(np.rint(price.position(start)) + np.array([-1, 1])).tolist() if p != start]
    if campaign.policy != "pooled" or not others or not start:
        return None
    step = min(abs(other / start - 1) for other in others)
    gap = min(max(other, start) / min(other, start) - 1 if other else math.inf for other in others)
    needs = {"max_experiment_percent": step, "max_move_percent": step, "max_gap_percent": gap}
    remedies = [
        f"pooled.{key} from {limit:g} to {math.ceil(100 * need - 1e-9)} or more"
        for key, need in needs.items()
        if (limit := getattr(campaign.pooled, key)) is not None and limit < 100 * need - 1e-9 < math.inf
    ]
    if not remedies:
        return None
    return (
        f"its limits allow no step from the starting price to the nearest other price, which is {step:.0%} away, so "
        f"it cannot find a better price. Raise {' and '.join(remedies)}, or allow prices closer together"
    )


def _ratio(percent: float | None) -> float | None:
    return None if percent is None else 1 + percent / 100
