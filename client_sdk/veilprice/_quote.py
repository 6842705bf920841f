"""A quote: plain data, with a way back to its client for as long as it stays in the process."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from typing import Self

from veilprice._errors import ArgumentError
from veilprice.protocol.limits import MAX_TIME
from veilprice.protocol.price_list import ItemPrice, Items

Recorder = Callable[[object, object], bool]
"""Takes a purchase's quantity and item."""


@dataclass(frozen=True)
class BaseQuote:
    price: Decimal
    currency: str
    expires_at: datetime
    sheet_version: int | None
    """None for the client's own `fallback_price`."""
    reported: bool
    """Whether this visit yields a report."""
    _record: InitVar[Recorder | None] = None
    """No field, so that `dataclasses.asdict` leaves it out."""
    _: KW_ONLY
    ticket: str | None = field(default=None, repr=False)
    """What a checkout needs; None for the client's own `fallback_price`. It stays on the device until the order."""
    personalised: bool = False
    """Whether features could have changed this price. An app shows its legal notice on it."""
    control: bool = False
    """Whether it is the control group's."""
    items: Mapping[str, ItemPrice] = field(default=Items(), repr=False)
    """Each item's price, by name. `price` is the first item's. One product is one item, named after its campaign."""

    def __post_init__(self, record: Recorder | None) -> None:
        fields = vars(self)
        fields["_record"], fields["items"] = record, Items.of(self.items)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_record": None}

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _purchase(self, quantity: object, item: object) -> bool:
        record: Recorder | None = vars(self)["_record"]
        if record is None:
            raise ArgumentError("a quote that was stored has no client; call client.record_purchase(customer=...)")
        return record(quantity, item)


class Quote(BaseQuote):
    """The price for one visit. It stands until `expires_at`."""

    def record_purchase(self, quantity: float | Decimal = 1, *, item: str | None = None) -> bool:
        """Adds a purchase to the visit; no call means no sale. False, changing nothing, once the visit has ended.

        `item` is by default the first. With known sales it raises: the seller's back end records those.
        """
        return self._purchase(quantity, item)


def as_date(seconds: float) -> datetime:
    return datetime.fromtimestamp(min(max(seconds, 0), MAX_TIME), UTC)
