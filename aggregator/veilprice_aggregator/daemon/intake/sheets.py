"""Stored sheets and their settings, read once and kept in memory. Neither ever changes, so nothing here goes stale."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from veilprice.protocol.errors import SheetError
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.values import bound
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.errors import AggregatorError, StoreError
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.orders import PRICE_UNIT, in_units
from veilprice_aggregator.store.records import SaleRules, SheetTerms

log = logging.getLogger(__name__)

CACHED_SHEET_BYTES = 4 * 1024 * 1024
CACHED_SETTINGS_BYTES = 8 * 1024 * 1024
"""Both are measured as stored. Decoded, they take some tens of times as much."""

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Rules:
    """What intake needs of the settings that a sheet was made under."""

    campaign: Campaign
    bound: int
    sales: SaleRules

    @classmethod
    def of(cls, campaign: Campaign) -> "Rules":
        unit_cost, private = in_units(campaign.price.unit_cost, PRICE_UNIT), campaign.price_epsilon is not None
        sales = SaleRules(campaign.name, unit_cost, campaign.weight_limit, campaign.value_seconds, private)
        return cls(campaign, bound(campaign.epsilon), sales)


class _Cache(Generic[_Value]):
    """By campaign and version. What was read first is dropped first."""

    def __init__(self, max_bytes: int, read: Callable[[str, int], tuple[_Value, int] | None]) -> None:
        self._room, self._read = max_bytes, read
        self._entries: dict[tuple[str, int], tuple[_Value, int]] = {}
        self._lock = threading.Lock()

    def get(self, name: str, version: int) -> _Value | None:
        if (entry := self._entries.get((name, version))) is None:
            if (entry := self._read(name, version)) is None:
                return None
            with self._lock:  # A reload prepares entries while the commits go on.
                if self._entries.setdefault((name, version), entry) is entry:
                    self._room -= entry[1]
                while self._room < 0 and len(self._entries) > 1:
                    self._room += self._entries.pop(next(iter(self._entries)))[1]
        return entry[0]


class SheetCache:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._sheets = _Cache(CACHED_SHEET_BYTES, self._read_sheet)
        self._rules = _Cache(CACHED_SETTINGS_BYTES, self._read_rules)
        self._unreadable: set[str] = set()

    def sheet(self, name: str, version: int) -> Sheet | None:
        """None if the sheet cannot be read now."""
        return self._quietly(self._sheets, name, version)

    def rules(self, name: str, terms: SheetTerms) -> Rules | None:
        """None if the sheet's settings cannot be read now."""
        return self._quietly(self._rules, name, terms.settings_version)

    def counts_renewals(self, name: str, version: int) -> bool:
        rules = self._quietly(self._rules, name, version)
        return rules is not None and rules.sales.value_seconds is not None

    def _quietly(self, cache: _Cache[_Value], name: str, version: int) -> _Value | None:
        """One campaign's trouble must not fail the commit that it shares with others."""
        try:
            return cache.get(name, version)
        except AggregatorError as error:
            if name not in self._unreadable:
                log.error("cannot take reports", extra={"campaign": name, "error": str(error)})
            self._unreadable.add(name)
            return None

    def _read_sheet(self, name: str, version: int) -> tuple[Sheet, int] | None:
        try:
            return (Sheet.decode(body), len(body)) if (body := self._store.sheet(name, version)) else None
        except SheetError as error:
            raise StoreError(f"sheet {version} of campaign {name!r} cannot be read: {error}") from None

    def _read_rules(self, name: str, version: int) -> tuple[Rules, int] | None:
        record = self._store.record_at(name, version)
        return (Rules.of(settings_of(record)), len(record.settings)) if record else None
