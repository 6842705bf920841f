"""A campaign's allowed prices: a range in even steps, a ladder of levels, or the levels of a list."""

from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from veilprice.protocol import limits
from veilprice.protocol.price_list import to_decimal
from veilprice_aggregator.settings.currency import CENT, minor_decimals
from veilprice_aggregator.settings.table import Money, Percent, Table

MAX_LEVELS = 1000

_RANGE_KEYS = ("min", "max", "step")
_LARGEST_COST = Decimal("0.8")
"""Of a list's lowest level. An order's quantity is its profit over the level's margin, which must stay well above 0."""


@lru_cache
def decimals_of(*amounts: Decimal) -> int:
    """The fewest decimal places that write all of them."""
    return max(0, *(-int(amount.normalize().as_tuple().exponent) for amount in amounts))


def quoted_decimals(currency: str, exact: int, highest: Decimal) -> int:
    """The decimal places of a quote: at least the currency's, wherever 15 digits hold them."""
    shown = minor_decimals(currency) or 0
    return max(exact, shown if highest.scaleb(shown) <= limits.MAX_PRICE_UNITS else 0)


class PriceRange(Table):
    """The allowed prices are min, min + step, min + 2 step and so on, up to max; or else `levels`.

    With levels, `min` and `max` are the outer ones, and `step` is the narrowest gap between two. A list gives
    `percent` instead. Its levels are then `reference` moved by each percentage, so that to a policy it is one product.
    """

    min: Money = Decimal(0)
    max: Money = Decimal(0)
    step: Money = Field(default=CENT, gt=0)
    levels: tuple[Money, ...] | None = None
    currency: str = Field(default="USD", min_length=1, max_length=limits.MAX_CURRENCY_LENGTH)
    start: Money | None = None
    unit_cost: Money = Decimal(0)
    percent: tuple[Percent, ...] | None = None
    reference: Money | None = Field(default=None, gt=0)
    rates: dict[str, Annotated[Money, Field(gt=0)]] = Field(default_factory=dict)

    @field_validator("percent")
    @classmethod
    def _check_percent(cls, percent: tuple[Decimal, ...] | None) -> tuple[Decimal, ...] | None:
        if percent is not None and not 2 <= len(set(percent)) == len(percent) <= limits.MAX_LIST_LEVELS:
            raise ValueError(f"must list from 2 to {limits.MAX_LIST_LEVELS} percentages, and none twice")
        if percent is not None and 0 not in percent:
            raise ValueError("must include 0, which is today's list")
        return percent

    @field_validator("rates")
    @classmethod
    def _in_capitals(cls, rates: dict[str, Decimal]) -> dict[str, Decimal]:
        if len(capitals := {currency.upper(): rate for currency, rate in rates.items()}) < len(rates):
            raise ValueError("lists a currency twice")
        return capitals

    @field_validator("levels")
    @classmethod
    def _put_in_order(cls, levels: tuple[Decimal, ...] | None) -> tuple[Decimal, ...] | None:
        if levels is None:
            return None
        if not 2 <= len(distinct := sorted(set(levels))) <= MAX_LEVELS:
            raise ValueError(f"must list from 2 to {MAX_LEVELS:,} different prices, not {len(distinct):,}")
        return tuple(distinct)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.currency.isprintable():
            raise ValueError("currency must be printable text")
        if self.rates.get(self.currency.upper(), 1) != 1:
            raise ValueError(f"rates count other currencies in {self.currency}; remove {self.currency} itself")
        if self.percent:
            if given := [key for key in self._derived_keys if key in self.model_fields_set]:
                raise ValueError(f"with percent, each item has its own price and cost; remove {' and '.join(given)}")
            return self  # The campaign completes it from its items, with `for_list`.
        if self.reference is not None:
            raise ValueError("reference is for a list, which gives percent")
        # Written past the frozen model, and left out of the keys that were set, so that stored settings omit them.
        self.__dict__.update(self._from_levels(self.levels) if self.levels else self._from_range())
        if self.min >= self.max:
            raise ValueError(f"min ({self.min}) must be less than max ({self.max})")
        if self.step > self.max - self.min:
            raise ValueError(f"step ({self.step}) leaves only one price from {self.min} to {self.max}")
        if self.exact_decimals > limits.MAX_PRICE_DECIMALS:
            keys = "levels" if self.levels else "min and step"
            raise ValueError(f"{keys} may have at most {limits.MAX_PRICE_DECIMALS} decimal places")
        if self.max.scaleb(self.exact_decimals) > limits.MAX_PRICE_UNITS:
            raise ValueError("prices may have at most 15 digits; lower max, or use a coarser step")
        if self.start is not None:
            self._check_start(self.start)
        if self.unit_cost >= self.max:
            raise ValueError(f"unit_cost ({self.unit_cost}) must be less than max ({self.max}), or every sale loses")
        if self.unit_cost and not self.min:
            raise ValueError("with a unit_cost, min must be above 0: a report cannot measure a free sale's loss")
        return self

    def for_list(self, reference: Decimal, cost_share: Decimal) -> Self:
        """The list as one product, which sells for `reference` today. A stored campaign pins its own, and its cost."""
        start = self.reference or reference
        levels = tuple(start * factor for factor in self.factors)
        if decimals_of(*levels) > limits.MAX_PRICE_DECIMALS or (
            levels[-1].scaleb(decimals_of(*levels)) > limits.MAX_PRICE_UNITS
        ):
            raise ValueError("its prices have too many digits for these percentages; use whole percentages")
        pinned = "unit_cost" in self.model_fields_set
        cost = min(self.unit_cost if pinned else cost_share * start, _LARGEST_COST * levels[0])
        listed = self.model_copy()
        listed.__dict__.update(
            _ends(levels), levels=levels, start=start, unit_cost=round(cost, decimals_of(*levels) + 2)
        )
        return listed

    def _from_levels(self, levels: tuple[Decimal, ...]) -> dict[str, Decimal]:
        if given := [key for key in _RANGE_KEYS if key in self.model_fields_set]:
            raise ValueError(f"give either levels, or min and max with a step; remove levels or {' and '.join(given)}")
        most = minor_decimals(self.currency)
        for level in levels:
            if most is not None and decimals_of(level) > most:
                raise ValueError(f"levels in {self.currency} may have at most {most} decimal places, not {level}")
        return _ends(levels)

    def _from_range(self) -> dict[str, Decimal]:
        if missing := [key for key in ("min", "max") if key not in self.model_fields_set]:
            raise ValueError(f"give min and max, or levels; {' and '.join(missing)}: this key is required")
        if "step" in self.model_fields_set or (decimals := minor_decimals(self.currency)) is None:
            return {}
        unit = Decimal(1).scaleb(-decimals)
        # A file whose own amounts do not fit the currency's unit must still load. `check` warns of it.
        fits = unit <= self.max - self.min and not ((self.start or self.min) - self.min) % unit
        return {"step": unit if fits and self.max.scaleb(decimals) <= limits.MAX_PRICE_UNITS else CENT}

    def _check_start(self, start: Decimal) -> None:
        if self.levels and not self.allows(start):
            raise ValueError(f"start ({start}) must be {self.describe()}")
        if not self.min <= start <= self.max:
            raise ValueError(f"start ({start}) must be from min ({self.min}) to max ({self.max})")
        if not self.allows(start):
            raise ValueError(f"start ({start}) must be min ({self.min}) plus whole steps of {self.step}")

    @model_serializer(mode="wrap")
    def _dump(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key not in self._derived_keys}

    @property
    def _derived_keys(self) -> tuple[str, ...]:
        if self.percent:
            return (*_RANGE_KEYS, "levels", "start", *(() if self.reference else ("unit_cost",)))
        return _RANGE_KEYS if self.levels else ()

    @property
    def factors(self) -> tuple[Decimal, ...]:
        """A list's levels as multiples of today's, from the lowest up."""
        return tuple(1 + percent / 100 for percent in sorted(self.percent or ()))

    def percent_at(self, price: float | Decimal) -> Decimal:
        """The percentage of a list's nearest level."""
        return sorted(self.percent or ())[int(np.rint(self.position(float(price))))]

    def rate(self, currency: str) -> Decimal | None:
        """What one unit of a currency counts as in the campaign's; None if the settings do not say."""
        return Decimal(1) if currency.upper() == self.currency.upper() else self.rates.get(currency.upper())

    @property
    def exact_decimals(self) -> int:
        """The fewest decimal places that write every allowed price."""
        return decimals_of(*(self.levels or (self.min, self.step)))

    @property
    def decimals(self) -> int:
        """Those of a sheet's prices."""
        return quoted_decimals(self.currency, self.exact_decimals, self.max)

    @property
    def count(self) -> int:
        """The number of allowed prices."""
        return len(self.levels) if self.levels else int((self.max - self.min) // self.step) + 1

    @property
    def starting_price(self) -> float:
        """`start`, or the allowed price nearest the middle."""
        return float(self.snap(float((self.min + self.max) / 2 if self.start is None else self.start)))

    def allows(self, price: Decimal) -> bool:
        if not (price.is_finite() and self.min <= price <= self.max):
            return False
        return price in self.levels if self.levels else not (price - self.min) % self.step

    def describe(self) -> str:
        """What is allowed, to follow "must be" in a message."""
        if not self.levels:
            return f"from {self.min} to {self.max}, in steps of {self.step}"
        return f"one of the levels: {', '.join(map(str, self.levels[:20]))}{', ...' * (len(self.levels) > 20)}"

    def position(self, prices: ArrayLike) -> NDArray[np.float64]:
        """Where prices lie among the allowed ones, which are numbered from 0. Between two it is a fraction."""
        prices = np.asarray(prices, dtype=np.float64)
        if self.levels:
            return np.asarray(np.interp(prices, np.array(self.levels, dtype=np.float64), np.arange(len(self.levels))))
        decimals = self.exact_decimals
        low, step = (int(amount.scaleb(decimals)) for amount in (self.min, self.step))
        position: NDArray[np.float64] = (prices * 10**decimals - low) / step
        return position

    def at(self, positions: ArrayLike) -> NDArray[np.float64]:
        """The allowed prices with these whole numbers. Past either end, the price at that end."""
        decimals = self.exact_decimals
        return self._units_at(positions, decimals) / float(10**decimals)

    def units(self, prices: ArrayLike) -> NDArray[np.int64]:
        """The nearest allowed prices, as a sheet's integers."""
        return self._units_at(np.rint(self.position(prices)), self.decimals)

    def amount(self, price: float) -> Decimal:
        """The nearest allowed price, as a quote shows it."""
        return to_decimal(int(self.units(price)), self.decimals)

    def snap(self, prices: ArrayLike) -> NDArray[np.float64]:
        """The nearest allowed prices."""
        return self.at(np.rint(self.position(prices)))

    def up(self, prices: ArrayLike) -> NDArray[np.float64]:
        """The nearest allowed prices that are no lower; past the top, the highest."""
        return self.at(np.ceil(self.position(prices) - 1e-9))

    def down(self, prices: ArrayLike) -> NDArray[np.float64]:
        """The nearest allowed prices that are no higher; past the bottom, the lowest."""
        return self.at(np.floor(self.position(prices) + 1e-9))

    def _units_at(self, positions: ArrayLike, decimals: int) -> NDArray[np.int64]:
        numbers = np.clip(positions, 0, self.count - 1).astype(np.int64)
        if self.levels:
            units: NDArray[np.int64] = np.array([int(level.scaleb(decimals)) for level in self.levels])[numbers]
        else:
            units = int(self.min.scaleb(decimals)) + int(self.step.scaleb(decimals)) * numbers
        return units


def _ends(levels: tuple[Decimal, ...]) -> dict[str, Decimal]:
    return {"min": levels[0], "max": levels[-1], "step": min(high - low for low, high in pairwise(levels))}
