"""The sheets whose quotes may still stand, in bounded memory."""

import heapq
import zlib
from functools import lru_cache
from typing import NamedTuple

from veilprice.protocol.errors import SheetError
from veilprice.protocol.limits import MAX_ARMS, MAX_CELLS, MAX_VERSION
from veilprice.protocol.sheet import Sheet, arms_in, parse
from veilprice.v1 import aggregator_pb2 as pb

MAX_BYTES = 32 * 2**20
_ENTRY_BYTES = 400
"""What Python needs for an entry, beside its data."""


class Packed(NamedTuple):
    """A sheet without the terms of its reports, which are most of its size and of no use at the checkout."""

    campaign: str
    version: int
    issued_at: int
    revoked_before: int
    stands_until: float
    """When its last quote ends."""
    tables: bytes
    price_list: bytes
    """Apart from the rest, since many sheets share one."""


def pack(data: bytes) -> Packed:
    sheet = parse(data)
    if not 1 <= sheet.version <= MAX_VERSION or len(arms_in(sheet)) > MAX_ARMS or len(sheet.best_prices) > MAX_CELLS:
        raise SheetError("its version or its size is one that no sheet can have")
    zeros = [0] * len(sheet.best_prices)
    terms = pb.Arm(slots=zeros, baselines=zeros, weights=zeros)
    for arm in arms_in(sheet):
        del arm.slots[:], arm.baselines[:], arm.weights[:]
        arm.MergeFrom(terms)
    listed = pb.PriceSheet(price_list=sheet.price_list).SerializeToString() if sheet.HasField("price_list") else b""
    sheet.ClearField("price_list")
    return Packed(
        sheet.campaign,
        sheet.version,
        sheet.issued_at,
        min(sheet.revoked_before, sheet.version),
        sheet.valid_until + sheet.window_seconds,
        zlib.compress(sheet.SerializeToString(), 1),
        listed,
    )


@lru_cache(16)
def unpack(tables: bytes, price_list: bytes) -> Sheet:
    """Two serialised messages, one after the other, parse as the two merged."""
    return Sheet.decode(zlib.decompress(tables) + price_list)


class Archive:
    """One thread writes and any may read. What it keeps never depends on what was read, so nothing is fetched again."""

    def __init__(self) -> None:
        self.revoked_before = 0
        self.dropped_up_to = 0
        """Versions up to this one made way for newer ones."""
        self._entries: dict[int, Packed] = {}
        self._versions: list[int] = []
        self._lists: dict[bytes, tuple[bytes, int]] = {}
        """Each list's one copy, and the number of sheets that share it."""
        self._bytes = 0

    def __contains__(self, version: int) -> bool:
        return version in self._entries

    def get(self, version: int) -> Sheet | None:
        entry = self._entries.get(version)
        return unpack(entry.tables, entry.price_list) if entry else None

    def add(self, sheet: Packed) -> Packed:
        """Returns the sheet as it is kept."""
        self.revoked_before = max(self.revoked_before, sheet.revoked_before)
        if sheet.version in self:
            return self._entries[sheet.version]
        entry = self._entries[sheet.version] = sheet._replace(price_list=self._share(sheet.price_list, 1))
        self._bytes += len(entry.tables) + _ENTRY_BYTES
        heapq.heappush(self._versions, sheet.version)
        while self._bytes > MAX_BYTES:
            self.dropped_up_to = max(self.dropped_up_to, self._drop_oldest())
        return entry

    def expire(self, now: float) -> None:
        while self._versions and self._entries[self._versions[0]].stands_until <= now:
            self._drop_oldest()

    def _drop_oldest(self) -> int:
        entry = self._entries.pop(heapq.heappop(self._versions))
        self._bytes -= len(entry.tables) + _ENTRY_BYTES
        self._share(entry.price_list, -1)
        return entry.version

    def _share(self, price_list: bytes, change: int) -> bytes:
        copy, users = self._lists.pop(price_list, (price_list, 0))
        if users + change:
            self._lists[copy] = copy, users + change
        self._bytes += len(copy) * (bool(users + change) - bool(users))
        return copy
