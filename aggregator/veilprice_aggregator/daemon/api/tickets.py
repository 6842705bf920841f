"""VerifyTicket: what to charge for a ticket. It keeps sheets in memory, and nothing of any ticket."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from veilprice.protocol.errors import PriceError
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.daemon.api.refusals import Cause, RefusedError
from veilprice_aggregator.daemon.publisher import Served

CACHED_BYTES = 4 * 1024 * 1024
"""Of sheets and replies as they are on the wire. Decoded, a sheet takes about ten times as much."""

Older = Callable[[str, int], Served | None]
"""Reads a sheet from the store, by campaign and version."""


@dataclass
class _Entry:
    sheet: Sheet
    digest: bytes
    size: int
    replies: dict[int, bytes] = field(default_factory=dict)
    """By price, since a reply for a long list costs far more to make than a ticket does to check."""


class Verifier:
    """Threads may share it."""

    def __init__(self) -> None:
        self._entries: OrderedDict[tuple[str, int], _Entry] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def verify(self, request: pb.VerifyTicketRequest, newest: Served, older: Older) -> bytes:
        """A serialised VerifyTicketResponse. `newest` is the campaign's newest sheet, which says what is revoked."""
        name = request.campaign
        current = self._entries.get((name, newest.version))
        if current is None or current.digest != newest.digest:
            current = self._add(name, newest)
        try:
            ticket = Ticket.decode(request.ticket, name)
            if (version := ticket.sheet_version) < current.sheet.revoked_before:
                raise PriceError(f"the seller has revoked the prices of sheet {version}")
            entry = self._entries.get((name, version)) or self._fetch(name, version, older)
            if time.time() >= entry.sheet.valid_until + entry.sheet.window_seconds:
                raise PriceError(f"sheet {version} has expired")
            ticket.check(entry.sheet)
        except PriceError as error:
            raise RefusedError(Cause.BAD_TICKET, f"{error}; ask for a new quote") from None
        # Where a new phase has changed the kind of sales, the shoppers who hold earlier tickets can still buy.
        if current.sheet.sales is entry.sheet.sales is Sales.HIDDEN:
            text = f"campaign {name!r} has hidden sales, which this call would give away; use the SDK's Checkout"
            raise RefusedError(Cause.HIDDEN_SALES, text)
        return entry.replies.get(ticket.price) or self._reply(entry, ticket.price)

    def _fetch(self, name: str, version: int, older: Older) -> _Entry:
        if (served := older(name, version)) is None:
            raise PriceError(f"there is no sheet {version}: it has expired, or was never made")
        return self._add(name, served)

    def _add(self, name: str, served: Served) -> _Entry:
        entry = _Entry(Sheet.decode(pb.SignedSheet.FromString(served.signed).sheet), served.digest, len(served.signed))
        with self._lock:
            if replaced := self._entries.pop((name, served.version), None):
                self._bytes -= replaced.size
            self._make_room(entry.size)
            self._entries[name, served.version] = entry
        return entry

    def _reply(self, entry: _Entry, price: int) -> bytes:
        items = {
            name: pb.ItemPrice(price=f"{item.price:f}", currency=item.currency)
            for name, item in entry.sheet.items_at(price).items()
        }
        first = next(iter(items.values()))
        reply = pb.VerifyTicketResponse(price=first.price, currency=first.currency, items=items).SerializeToString()
        with self._lock:
            if self._entries.get((entry.sheet.campaign, entry.sheet.version)) is entry and price not in entry.replies:
                entry.replies[price] = reply
                entry.size += len(reply)
                self._make_room(len(reply))
        return reply

    def _make_room(self, size: int) -> None:
        self._bytes += size
        while self._bytes > CACHED_BYTES and self._entries:
            self._bytes -= self._entries.popitem(last=False)[1].size
