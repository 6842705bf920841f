"""An aggregator in the test's own process. It speaks real gRPC on loopback, offers set prices and learns nothing."""

import math
import secrets
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import Any, Literal, Self

import grpc
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from veilprice import _arguments as arguments
from veilprice._arguments import Amount
from veilprice._checkout import Checkout
from veilprice._client import Client
from veilprice._errors import ArgumentError
from veilprice.protocol import limits, signing
from veilprice.protocol.cells import CategoryFeature, Feature, NumberFeature, count_cells
from veilprice.protocol.price_list import Item, PriceList
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Arm, Sheet
from veilprice.testing._clock import Clock
from veilprice.testing._orders import Sale
from veilprice.testing._service import Report, Service
from veilprice.v1.aggregator_pb2_grpc import add_AggregatorServicer_to_server

_WEEK = 7 * 86_400
_REFUND_SECONDS = 60 * 86_400


class Aggregator:
    """Call `publish`, then take a `client`, or point the app's own at `address` with `insecure=True`."""

    def __init__(self, clock: Clock | None = None) -> None:
        self.clock = clock or Clock()
        self._key = Ed25519PrivateKey.generate()
        self.public_key = self._key.public_key().public_bytes_raw()
        self.sales_token = secrets.token_hex(16)
        self._service = Service(self.clock, self.sales_token)
        self._made = ExitStack()
        self._checkouts: list[Checkout] = []
        self._last: Sheet | None = None
        self._server = grpc.server(ThreadPoolExecutor(4), options=[("grpc.so_reuseport", 0)])
        add_AggregatorServicer_to_server(self._service, self._server)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    @property
    def online(self) -> bool:
        """Set it to False for an outage."""
        return self._service.online

    @online.setter
    def online(self, online: bool) -> None:
        self._service.online = online

    @property
    def reports(self) -> list[Report]:
        """The reports counted so far, each once."""
        with self._service.lock:
            return list(self._service.reports.values())

    @property
    def sales(self) -> list[Sale]:
        """The orders that are not wholly refunded, each once, in the order in which they were first heard of."""
        return self._service.sales()

    def publish(
        self,
        prices: Amount | Sequence[Amount],
        *,
        campaign: str = "test",
        features: Mapping[str, Sequence[str] | Sequence[float]] | None = None,
        epsilon: float = 1.0,
        window_seconds: float = 900,
        currency: str = "USD",
        max_quantity: float = 1,
        sales: Literal["hidden", "known"] = "hidden",
        control_percent: float = 0,
        levels: Sequence[Amount] | None = None,
        paused: bool = False,
        revoke: bool = False,
        items: Mapping[str, Amount | tuple[Amount, str]] | None = None,
        rates: Mapping[str, Amount] | None = None,
        price_epsilon: float | None = None,
    ) -> int:
        """Signs a new sheet, valid for a week, and returns its version.

        `features` gives each feature's categories, or the edges between its bins. `prices` is one price, or one for
        each cell with the last feature changing fastest. The first is also the price for invalid features, and the
        control group's. With `levels`, a visit gets its cell's price or a level next to it, at random. `revoke` voids
        the quotes of all earlier sheets.

        `items` gives today's list: each item's price, or its price and currency. `prices` and `levels` are then
        percentages by which the whole list moves, and the starting price is today's list. An item keeps the decimals
        that it is written with as text, and otherwise has two. `rates` values other currencies in the campaign's.
        """
        if sales not in ("hidden", "known"):
            raise ArgumentError(f'sales must be "hidden" or "known", not {sales!r}')
        known = sales == "known"
        if arguments.number("control_percent", control_percent, 0, 99) and not known:
            raise ArgumentError('control_percent needs sales="known"')
        if price_epsilon is not None and not known:
            raise ArgumentError('price_epsilon needs sales="known"')
        cut = tuple(_feature(name, values) for name, values in (features or {}).items())
        cells = count_cells(cut)
        listed = [prices] * cells if isinstance(prices, Amount) else prices
        if len(listed) != cells:
            raise ArgumentError(f"the features make {cells} cells, but there are {len(listed)} prices")
        read = _percent if items else partial(arguments.amount, "a price")
        amounts = [read(price) for price in listed]
        rows = [amounts] if levels is None else _experiments(amounts, sorted({read(level) for level in levels}))
        today = {name: _item(name, entry, currency) for name, entry in (items or {}).items()}
        # A level is named by the dearest item's price, so that `max_quantity` of any item fit in a report.
        reference = max([Decimal(1), *(price for price, _ in today.values())])
        named = {each: (1 + each / 100) * reference if today else each for each in (Decimal(0), *chain(*rows))}
        decimals = max(2, *(-int(amount.as_tuple().exponent) for amount in named.values()))
        in_units = {each: int(amount.scaleb(decimals)) for each, amount in sorted(named.items())}
        units = [tuple(in_units[each] for each in row) for row in rows]
        self._service.rates[campaign] = {
            code.upper(): arguments.amount("a rate", rate) for code, rate in (rates or {}).items()
        }
        weight = 1 / (float(max(named.values())) * max_quantity or 1)
        slots = min(cells, limits.MAX_TICKET_SLOTS) if known else cells
        layout = tuple(cell % slots for cell in range(cells)), (0.0,) * cells, (weight,) * cells
        now, sheets = int(self.clock.time()), self._service.sheets.setdefault(campaign, [])
        revoked_before = Sheet.decode(sheets[-1].sheet).revoked_before if sheets else 0
        self._last = Sheet(
            campaign=campaign,
            version=len(sheets) + 1,
            epsilon=epsilon,
            window_seconds=window_seconds,
            issued_at=now,
            valid_until=now + _WEEK,
            reports_until=now + 3 * _WEEK + (math.ceil(window_seconds) + _REFUND_SECONDS if known else 0),
            currency=currency,
            price_decimals=decimals,
            fallback_price=in_units[Decimal(0)] if today else units[0][0],
            quantity_min=0,
            quantity_max=max_quantity,
            slots=slots,
            features=cut,
            arms=tuple(Arm(row, *layout) for row in units),
            best_prices=units[0],
            paused=paused,
            revoked_before=len(sheets) + 1 if revoke else revoked_before,
            sales=Sales.KNOWN if known else Sales.HIDDEN,
            control_per_million=round(control_percent * limits.MILLION / 100),
            price_list=_price_list(today, in_units) if today else None,
            price_epsilon=price_epsilon or 0.0,
        )
        sheets.append(signing.sign(self._last.encode(), [self._key]))
        for checkout in self._checkouts:
            checkout._mirror.catch_up()
        return len(sheets)

    def client(self, **options: Any) -> Client:
        """A client of the campaign last published, in memory and on this clock. `options` are `Client`'s."""
        defaults: dict[str, Any] = {"state_dir": None, "max_epsilon": self._last.epsilon if self._last else 1.0}
        defaults["max_price_epsilon"] = (self._last and self._last.price_epsilon) or None
        return self._made.enter_context(Client(self.address, **self._connection() | defaults | options))

    def checkout(self, **options: Any) -> Checkout:
        """A checkout for the campaign last published, with the sales token. It sees each later sheet at once."""
        defaults: dict[str, Any] = {"sales_token": self.sales_token}
        checkout = Checkout(self.address, **self._connection() | defaults | options)
        self._checkouts.append(self._made.enter_context(checkout))
        return checkout

    def close(self) -> None:
        """Also closes the clients and checkouts that it made."""
        self._made.close()
        self._server.stop(None).wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _connection(self) -> dict[str, Any]:
        campaign = self._last.campaign if self._last else "test"
        return {"campaign": campaign, "insecure": True, "public_key": self.public_key, "clock": self.clock}


def _feature(name: str, values: Sequence[str] | Sequence[float]) -> Feature:
    if any(isinstance(value, str) for value in values):
        return CategoryFeature(name, tuple(map(str, values)))
    return NumberFeature(name, tuple(map(float, values)))


def _percent(value: Amount) -> Decimal:
    return Decimal(repr(arguments.number("a percentage", float(value), -99, 10_000))).normalize()


def _item(name: str, entry: Amount | tuple[Amount, str], currency: str) -> tuple[Decimal, str]:
    written, currency = entry if isinstance(entry, tuple) else (entry, currency)
    price = arguments.amount(f"the price of {name!r}", written)
    return price if isinstance(written, str) else price.quantize(Decimal("0.01")), currency


def _price_list(today: Mapping[str, tuple[Decimal, str]], levels: Mapping[Decimal, int]) -> PriceList:
    """`levels` has each percentage's level, in ascending order."""
    items = []
    for name, (price, currency) in today.items():
        decimals = max(0, -int(price.as_tuple().exponent))
        prices = tuple(round(price.scaleb(decimals) * (1 + percent / 100)) for percent in levels)
        items.append(Item(name, currency, decimals, prices))
    return PriceList(tuple(levels.values()), tuple(items))


def _experiments(prices: list[Decimal], ladder: list[Decimal]) -> list[list[Decimal]]:
    """The prices, then each a level lower, then each a level higher, as far as the ladder goes."""
    if strays := set(prices) - set(ladder):
        raise ArgumentError(f"the price {min(strays)} is not one of the levels")
    top = len(ladder) - 1
    return [[ladder[min(max(ladder.index(price) + step, 0), top)] for price in prices] for step in (0, -1, 1)]
