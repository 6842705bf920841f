"""The client for asyncio. Each call runs the ordinary client in a worker thread, so none blocks the event loop."""

import asyncio
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, Concatenate, ParamSpec, Self

from veilprice._arguments import EVERYONE, Customer, chooser
from veilprice._client import Client, Stats
from veilprice._quote import BaseQuote

_Arguments = ParamSpec("_Arguments")


def _typed_like(
    _: Callable[Concatenate[Any, _Arguments], None],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, _Arguments], None]]:
    return lambda method: method


class AsyncQuote(BaseQuote):
    """The price for one visit. It stands until `expires_at`."""

    async def record_purchase(self, quantity: float | Decimal = 1, *, item: str | None = None) -> bool:
        return await asyncio.to_thread(self._purchase, quantity, item)


class AsyncClient:
    """`Client`, with the same arguments and with every method awaited."""

    @_typed_like(Client.__init__)
    def __init__(self, address: str, **options: Any) -> None:
        self._client = Client(address, **options)  # The state folder is first opened by the background thread.

    async def quote(
        self, features: Mapping[str, object], *, customer: Customer, personalise: bool = True
    ) -> AsyncQuote:
        quote = await asyncio.to_thread(self._client.quote, features, customer=customer, personalise=personalise)
        return AsyncQuote(**vars(quote))

    async def record_purchase(
        self, *, customer: Customer, quantity: float | Decimal = 1, item: str | None = None
    ) -> bool:
        return await asyncio.to_thread(self._client.record_purchase, customer=customer, quantity=quantity, item=item)

    async def discard(self, customer: Customer, *, ticket: str | None = None) -> bool:
        return await asyncio.to_thread(self._client.discard, customer, ticket=ticket)

    async def budget_left(self, customer: Customer) -> Decimal:
        return await asyncio.to_thread(self._client.budget_left, customer)

    async def has_consent(self, customer: Customer) -> bool:
        return await asyncio.to_thread(self._client.has_consent, customer)

    async def give_consent(self, customer: Customer | None = EVERYONE) -> bool:
        return await asyncio.to_thread(self._client.give_consent, chooser(customer) or EVERYONE)

    async def withdraw_consent(self, customer: Customer | None = EVERYONE) -> bool:
        return await asyncio.to_thread(self._client.withdraw_consent, chooser(customer) or EVERYONE)

    async def forget(self, customer: Customer, *, keep_budget: bool = True) -> bool:
        return await asyncio.to_thread(self._client.forget, customer, keep_budget=keep_budget)

    async def stats(self) -> Stats:
        return await asyncio.to_thread(self._client.stats)

    async def flush(self, timeout: float = 30.0) -> None:
        await asyncio.to_thread(self._client.flush, timeout)

    async def close(self) -> None:
        await asyncio.to_thread(self._client.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
