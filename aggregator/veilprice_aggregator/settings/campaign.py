"""The `[campaigns.NAME]` table."""

import math
from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from veilprice.protocol import limits
from veilprice.protocol.sales import Sales
from veilprice_aggregator.settings.cppq import CppqSettings
from veilprice_aggregator.settings.items import ItemSettings, ListedItem, cost_share, list_items, reference_price
from veilprice_aggregator.settings.lppq import LppqSettings
from veilprice_aggregator.settings.pooled import PooledSettings
from veilprice_aggregator.settings.price import PriceRange
from veilprice_aggregator.settings.table import Count, Number, Table

DAY = 86_400
MAX_TEXT_LENGTH = 200
LIST_VALUE_DAYS = 30


class QuantityRange(Table):
    """What one visit can buy. It includes 0, which is no sale."""

    min: Number = Field(default=0.0, le=0)
    max: Number = Field(default=1.0, ge=1e-6)


class FeatureSettings(Table):
    """A category (`values`), or a number (`min` and `max`, and optionally `bins` or inner `edges`)."""

    min: Number | None = None
    max: Number | None = None
    bins: Count | None = Field(default=None, ge=1, le=limits.MAX_CELLS)
    edges: tuple[Number, ...] | None = None
    values: tuple[str, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values is not None:
            if any(key is not None for key in (self.min, self.max, self.bins, self.edges)):
                raise ValueError("give either values (a category) or min and max (a number), not both")
            if not self.values or len(set(self.values)) < len(self.values):
                raise ValueError("values must list at least one category, and none twice")
            if max(map(len, self.values)) > MAX_TEXT_LENGTH:
                raise ValueError(f"a category may have at most {MAX_TEXT_LENGTH} characters")
            return self
        if self.min is None or self.max is None:
            raise ValueError("give min and max for a number, or values for a category")
        if self.min >= self.max:
            raise ValueError(f"min ({self.min:g}) must be less than max ({self.max:g})")
        if self.max - self.min < 1e-9 * max(abs(self.min), abs(self.max), 1e-100):
            raise ValueError("min and max are too close to cut into bins; shift or rescale the feature")
        if self.bins is not None and self.edges is not None:
            raise ValueError("give bins or edges, not both")
        if self.edges is not None and not (
            all(low < high for low, high in pairwise(self.edges)) and all(self.min <= e <= self.max for e in self.edges)
        ):
            raise ValueError(f"edges must ascend, from min ({self.min:g}) to max ({self.max:g})")
        return self

    @property
    def span(self) -> tuple[float, float]:
        """A number's range; for a category, the range of its indices."""
        if self.min is None or self.max is None:
            return 0, len(self.values or ()) - 1
        return self.min, self.max

    @property
    def inner_edges(self) -> tuple[float, ...] | None:
        """`edges` without the range's own ends, which people often list too."""
        return None if self.edges is None else tuple(edge for edge in self.edges if edge not in self.span)

    @property
    def fixed_bins(self) -> int | None:
        """The number of bins, or None where the policy chooses."""
        if self.values is not None:
            return len(self.values)
        return self.bins if self.inner_edges is None else len(self.inner_edges) + 1


class Campaign(Table):
    """One product, or one list of items, being priced. `name` is its key in the file."""

    name: str = Field(min_length=1, max_length=MAX_TEXT_LENGTH)
    policy: Literal["lppq", "pooled", "cppq"]
    sales: Sales = Sales.HIDDEN
    epsilon: Number = Field(ge=limits.MIN_EPSILON, le=limits.MAX_EPSILON)
    price_epsilon: Number | None = Field(default=None, ge=limits.MIN_EPSILON, le=limits.MAX_EPSILON)
    expected_customers: Count = Field(ge=1, le=10**12)
    window_seconds: Number = Field(default=900.0, ge=limits.MIN_WINDOW_SECONDS, le=30 * DAY)
    sheet_valid_seconds: Count = Field(default=7 * DAY, ge=2, le=365 * DAY)
    control_percent: Number = Field(default=0.0, ge=0, le=100 * limits.MAX_CONTROL_PER_MILLION // limits.MILLION)
    value_days: Number | None = Field(default=None, gt=0, le=3650)
    stop_loss_percent: Number | None = Field(default=None, ge=0, lt=100)
    phase: Count = Field(default=1, ge=1, le=10**6)
    price: PriceRange
    items: dict[str, ItemSettings] | None = None
    quantity: QuantityRange = QuantityRange()
    max_revenue: Number | None = Field(default=None, ge=1e-9)
    features: dict[str, FeatureSettings] = Field(default_factory=dict)
    lppq: LppqSettings = LppqSettings()
    pooled: PooledSettings = PooledSettings()
    cppq: CppqSettings = CppqSettings()
    _listed_items: dict[str, ListedItem] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in (self.name, *self.features):
            if not (name.isprintable() and 1 <= len(name) <= MAX_TEXT_LENGTH):
                raise ValueError(f"the name {name!r} must be 1 to {MAX_TEXT_LENGTH} printable characters")
        if len(self.features) > limits.MAX_FEATURES:
            raise ValueError(f"it has {len(self.features)} features; the limit is {limits.MAX_FEATURES}")
        if self.fixed_cells > limits.MAX_CELLS:
            raise ValueError(
                f"its features make {self.fixed_cells:,} cells; the limit is {limits.MAX_CELLS:,}. "
                "Use fewer bins or categories"
            )
        if self.sales is Sales.KNOWN and self.policy != "pooled":
            raise ValueError(
                f'sales = "known" needs policy = "pooled", not "{self.policy}", which learns from hidden sales only. '
                "Change one of the two"
            )
        if self.control_percent and self.sales is not Sales.KNOWN:
            raise ValueError('control_percent needs sales = "known": hidden sales are too noisy to compare two groups')
        if self.control_percent and not self.control_per_million:
            raise ValueError("control_percent must be 0, or at least 0.0001")
        for key in "price_epsilon", "value_days":
            if getattr(self, key) is not None and self.sales is Sales.HIDDEN:
                raise ValueError(f'{key} needs sales = "known": with hidden sales, no order reaches the daemon')
        if self.stop_loss_percent is not None and not self.control_percent:
            raise ValueError("stop_loss_percent needs a control group to measure the loss against; set control_percent")
        if self.price_epsilon and not (self.price.levels or self.price.percent):
            raise ValueError("price_epsilon draws from a few prices, so it needs price.levels, or a list of items")
        if (self.items is None) != (self.price.percent is None):
            raise ValueError("a list needs both its items and price.percent, such as [-20, -10, 0, 10, 20]")
        if self.items is not None:
            self._listed_items = list_items(self.items, self.price, self.sales)
            items = list(self._listed_items.values())
            reference = reference_price(items, self.price, self.sales)
            self.__dict__["price"] = self.price.for_list(reference, cost_share(items))
        return self

    @property
    def listed_items(self) -> dict[str, ListedItem]:
        """A list's items, in the order written; none for one product."""
        return self._listed_items

    @property
    def value_seconds(self) -> float | None:
        """How long after a quote its payments count. None: for as long as its sheet takes reports."""
        days = self.value_days or (LIST_VALUE_DAYS if self.items and self.sales is Sales.KNOWN else None)
        return days and days * DAY

    @property
    def weight_limit(self) -> float:
        """The settings' own limit on a visit's quantity, for learning from known sales. Totals of money have none.

        One unit is no fair default where a visit can renew, or buy any of several items.
        """
        unlimited = self.value_seconds and "max" not in self.quantity.model_fields_set
        return math.inf if unlimited else self.quantity.max

    @property
    def control_per_million(self) -> int:
        return round(self.control_percent * limits.MILLION / 100)

    @property
    def fixed_cells(self) -> int:
        """The cells that the settings themselves ask for, before the policy cuts the other features."""
        return math.prod(feature.fixed_bins or 1 for feature in self.features.values())

    @property
    def revenue_bound(self) -> float:
        """The public bound on the size of one visit's revenue, net of unit cost."""
        margin = max(abs(price - self.price.unit_cost) for price in (self.price.min, self.price.max))
        return min(float(margin) * max(-self.quantity.min, self.quantity.max), self.max_revenue or math.inf)

    def identity(self) -> dict[str, object]:
        """What gives stored reports their meaning, by key, as JSON values. Only a new phase may change it."""
        price = self.price
        amounts = {"min": price.min, "max": price.max, "step": price.step}
        return {
            "policy": self.policy,
            "sales": self.sales.value,
            "control_percent": self.control_percent,
            "epsilon": self.epsilon,
            "price_epsilon": self.price_epsilon,
            "value_days": self.value_seconds and self.value_seconds / DAY,
            "price.percent": price.percent and [float(percent) for percent in sorted(price.percent)],
            **{f"price.{key}": f"{amount.normalize():f}" for key, amount in amounts.items()},
            "price.levels": price.levels and [f"{level.normalize():f}" for level in price.levels],
            "price.currency": price.currency,
            "quantity": [self.quantity.min, self.quantity.max],
            "max_revenue": self.max_revenue,
            "features": [[name, f.model_dump(mode="json", exclude_none=True)] for name, f in self.features.items()],
            "lppq.cells": self.lppq.cells if self.policy == "lppq" else None,
            "lppq.clip_reports": self.policy == "lppq" and self.lppq.clip_reports,
            "lppq.practical": self.policy == "lppq" and self.lppq.preset == "practical",
        }
