"""The Veilprice SDK: personalised prices, with only noisy reports leaving the customer."""

from importlib import import_module
from typing import TYPE_CHECKING

from veilprice._errors import ArgumentError, ClosedError, FlushTimeoutError, UnavailableError
from veilprice.protocol.errors import PriceError, SheetError, VeilpriceError

__all__ = [
    "ArgumentError",
    "AsyncCheckout",
    "AsyncClient",
    "AsyncQuote",
    "Checkout",
    "Client",
    "ClosedError",
    "FlushTimeoutError",
    "ItemPrice",
    "PriceError",
    "Quote",
    "SheetError",
    "Stats",
    "UnavailableError",
    "VeilpriceError",
    "VerifiedQuote",
]

if TYPE_CHECKING:
    from veilprice._async import AsyncClient, AsyncQuote
    from veilprice._checkout import AsyncCheckout, Checkout, VerifiedQuote
    from veilprice._client import Client, Stats
    from veilprice._quote import Quote
    from veilprice.protocol.price_list import ItemPrice
else:
    # Each class loads when it is first named: an app needs no checkout, and the aggregator only `protocol`.
    _HOMES = {
        **dict.fromkeys(["AsyncClient", "AsyncQuote"], "veilprice._async"),
        **dict.fromkeys(["AsyncCheckout", "Checkout", "VerifiedQuote"], "veilprice._checkout"),
        **dict.fromkeys(["Client", "Stats"], "veilprice._client"),
        "ItemPrice": "veilprice.protocol.price_list",
        "Quote": "veilprice._quote",
    }

    def __getattr__(name: str) -> type:
        if name not in _HOMES:
            raise AttributeError(f"module 'veilprice' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module(_HOMES[name]), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
