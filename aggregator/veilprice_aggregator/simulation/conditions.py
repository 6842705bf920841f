"""The conditions of a simulation: how many buy, how demand swings, and how late the seller hears of it."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.simulation.demand import SimulationError

MAX_CUSTOMERS = 10**12
MAX_SWING = 2
MIN_CONVERSION = 1e-6
START_MULTIPLES = (0.01, 100)
DAYS, SUBSCRIPTION_DAYS, MAX_DAYS = 50, 365, 36_500


@dataclass(frozen=True)
class Conditions:
    """`simulate` describes each. Making invalid ones raises SimulationError."""

    delay: int = 0
    lost_share: float = 0.0
    arms_in_turn: bool = False
    conversion: float | None = None
    swing: float = 0.0
    sale_delay: float = 0.0
    start_multiple: float | None = None
    days: int | None = None

    def __post_init__(self) -> None:
        check_whole("delay", self.delay, 0, MAX_CUSTOMERS)
        check_number("lost_share", self.lost_share, 0, 1)
        check_number("swing", self.swing, 0, MAX_SWING)
        check_number("sale_delay", self.sale_delay, 0, MAX_CUSTOMERS)
        if self.conversion is not None:
            check_number("conversion (a share: 0.03 is 3%)", self.conversion, MIN_CONVERSION, 1)
        if self.start_multiple is not None:
            check_number("start_multiple", self.start_multiple, *START_MULTIPLES)
        if self.days is not None:
            check_whole("days", self.days, 1, MAX_DAYS)

    def run_days(self, payment_days: Floats) -> int:
        """How long a run lasts, in a market whose payments come so many days after the quote."""
        return self.days or (SUBSCRIPTION_DAYS if payment_days.any() else DAYS)

    def daily_levels(self, rng: np.random.Generator, days: int = DAYS) -> Floats | None:
        """What multiplies the demand of each of a run's days; None without a swing."""
        return rng.lognormal(-(self.swing**2) / 2, self.swing, days) if self.swing else None


def check_whole(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise SimulationError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")


def check_number(name: str, value: object, low: float, high: float) -> None:
    if not (isinstance(value, Real) and low <= value <= high):  # type: ignore[operator]
        raise SimulationError(f"{name} must be from {low:g} to {high:g}, not {value!r}")
