"""An aggregator in the test's own process. It speaks real gRPC on loopback, offers set prices and learns nothing."""

import math
import secrets
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from decimal import Decimal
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
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Arm, Sheet
from veilprice.testing._clock import Clock
from veilprice.testing._service import Report, Sale, Service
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
        """The orders with a net quantity above 0, each once, in the order in which they were first heard of."""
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
    ) -> int:
        """Signs a new sheet, valid for a week, and returns its version.

        `features` gives each feature's categories, or the edges between its bins. `prices` is one price, or one for
        each cell with the last feature changing fastest. The first is also the price for invalid features, and the
        control group's. With `levels`, a visit gets its cell's price or a level next to it, at random. `revoke` voids
        the quotes of all earlier sheets.
        """
        if sales not in ("hidden", "known"):
            raise ArgumentError(f'sales must be "hidden" or "known", not {sales!r}')
        known = sales == "known"
        if arguments.number("control_percent", control_percent, 0, 99) and not known:
            raise ArgumentError('control_percent needs sales="known"')
        cut = tuple(_feature(name, values) for name, values in (features or {}).items())
        cells = count_cells(cut)
        listed = [prices] * cells if isinstance(prices, Amount) else prices
        if len(listed) != cells:
            raise ArgumentError(f"the features make {cells} cells, but there are {len(listed)} prices")
        amounts = [arguments.amount("a price", price) for price in listed]
        rows = [amounts] if levels is None else _experiments(amounts, levels)
        decimals = max(2, *(-int(amount.as_tuple().exponent) for row in rows for amount in row))
        units = [tuple(int(amount.scaleb(decimals)) for amount in row) for row in rows]
        weight = 1 / (float(max(map(max, rows))) * max_quantity or 1)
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
            fallback_price=units[0][0],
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
        )
        sheets.append(signing.sign(self._last.encode(), [self._key]))
        for checkout in self._checkouts:
            checkout._mirror.catch_up()
        return len(sheets)

    def client(self, **options: Any) -> Client:
        """A client of the campaign last published, in memory and on this clock. `options` are `Client`'s."""
        defaults: dict[str, Any] = {"state_dir": None, "max_epsilon": self._last.epsilon if self._last else 1.0}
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


def _experiments(prices: list[Decimal], levels: Sequence[Amount]) -> list[list[Decimal]]:
    """The prices, then each a level lower, then each a level higher, as far as the ladder goes."""
    ladder = sorted({arguments.amount("a level", level) for level in levels})
    if strays := set(prices) - set(ladder):
        raise ArgumentError(f"the price {min(strays)} is not one of the levels")
    top = len(ladder) - 1
    return [[ladder[min(max(ladder.index(price) + step, 0), top)] for price in prices] for step in (0, -1, 1)]
