"""The client's price sheet: fetched, checked against the client's limits, and cached."""

import math
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from google.protobuf.message import DecodeError

from veilprice._clock import SystemClock
from veilprice._core.budget import SKEW_SECONDS
from veilprice._errors import StateError
from veilprice._forks import fork_lock
from veilprice._log import Warnings
from veilprice._state.origins import Origins
from veilprice._state.visit import Held
from veilprice._transport import NotFoundError, Transport
from veilprice.protocol import signing
from veilprice.protocol.errors import SheetError
from veilprice.protocol.limits import MAX_TIME
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb

DAY = 86_400.0
_RECENT_SECONDS = 60


def read_sheet(signed: pb.SignedSheet, campaign: str, keys: Collection[bytes]) -> Sheet:
    with fork_lock():  # A child forked in the middle of this would wait for OpenSSL's locks for good.
        sheet = signing.verify(signed, keys)
    if sheet.campaign != campaign:
        raise SheetError(f"the sheet is for campaign {sheet.campaign[:80]!r}, not {campaign!r}")
    return sheet


class Limits(NamedTuple):
    """What the client accepts, whatever the aggregator sends."""

    campaign: str
    keys: Collection[bytes]
    max_epsilon: float
    max_window_seconds: float | None
    features: Collection[str] | None = None
    max_prices: float = math.inf
    max_age_seconds: float = 7 * DAY
    max_price_epsilon: float | None = None

    def longest_window(self, sales: Sales) -> float:
        return self.max_window_seconds or (30 * DAY if sales is Sales.KNOWN else DAY)

    def accept(self, signed: pb.SignedSheet) -> Sheet:
        sheet = read_sheet(signed, self.campaign, self.keys)
        if sheet.epsilon > self.max_epsilon:
            raise SheetError(f"the sheet's epsilon is {sheet.epsilon}, above max_epsilon ({self.max_epsilon})")
        if self.max_price_epsilon is not None and not 0 < sheet.price_epsilon <= self.max_price_epsilon:
            found = f"a price_epsilon of {sheet.price_epsilon}" if sheet.price_epsilon else "no price_epsilon"
            raise SheetError(
                f"the sheet has {found}, so its prices are less private than max_price_epsilon "
                f"({self.max_price_epsilon}) allows"
            )
        if sheet.window_seconds > (longest := self.longest_window(sheet.sales)):
            raise SheetError(
                f"the sheet's window is {sheet.window_seconds:.0f} s, above max_window_seconds ({longest:g})"
            )
        for feature in sheet.features:
            if self.features is not None and feature.name not in self.features:
                raise SheetError(f"the sheet reads {feature.name[:80]!r}, which is not among the client's features")
        if (prices := len(sheet.distinct_prices)) > self.max_prices:
            raise SheetError(f"the sheet has {prices} distinct prices, above max_prices ({self.max_prices:g})")
        return sheet


class SheetCache:
    """Only the background thread fetches. Any thread may read, or load from the folder."""

    def __init__(
        self, limits: Limits, transport: Transport, origins: Origins, clock: SystemClock, warnings: Warnings
    ) -> None:
        self.limits = limits
        self._transport = transport
        self._origins = origins
        self._clock = clock
        self._warnings = warnings
        self._fetched: Held | None = None
        self._loaded: Held | None = None
        self._looked_into: dict[int, float | None] = {}

    @property
    def latest(self) -> Held | None:
        """The last sheet accepted, even if it has expired."""
        return self._loaded or self._fetched

    def valid(self) -> Held | None:
        held = self._loaded or self._fetched
        return held if held and self._clock.time() < held.usable_until else None

    def load(self) -> float:
        """Takes the folder's sheet if that is the later; it is checked like any other.

        Returns how long ago it was fetched; infinite if that is unknown, or if it says too little of the folder.
        """
        before = self.latest
        with suppress(StateError, SheetError):
            stored, now = self._origins.load(), self._clock.time()
            if (signed := _parse(stored.sheet)) and not (before and (stored.fetched_at or 0) <= before.fetched_at):
                sheet = self._accept(signed)
                fetched_at = stored.fetched_at or sheet.issued_at
                if fetched_at < now + SKEW_SECONDS and self.latest is before:
                    self._loaded = self._hold(sheet, signed, fetched_at, stored.doubted_until)
                    return math.inf if stored.shared or not stored.fetched_at else now - fetched_at
        return math.inf

    def fetch(self, timeout: float, *, after_reports: bool = False) -> None:
        """After an error, the sheet that is held still stands.

        It never says which sheet that is: the aggregator chose the sheet, and could know the device by it. A digest
        that matches none asks the daemon to wait until the reports just sent have had their effect.
        """
        request = pb.GetPriceSheetRequest(campaign=self.limits.campaign, known_digest=bytes(32 * after_reports))
        signed = self._transport.fetch(request, timeout).sheet
        sheet, now = self._accept(signed), self._clock.time()
        if now >= sheet.valid_until:
            raise SheetError("the sheet has expired; check this machine's clock and the aggregator's")
        # A later date is enough, so that a client follows an aggregator whose store was restored or replaced.
        # The folder's sheet does not count, or one made for this device could outlast every restart.
        if (last := self._fetched) and now < last.usable_until and signed.sheet != last.signed.sheet:  # noqa: SIM102
            if sheet.version <= last.sheet.version and sheet.issued_at <= last.sheet.issued_at:
                raise SheetError(
                    f"sheet {sheet.version} is no newer than sheet {last.sheet.version}; it may be a replay"
                )
        doubted_until, failure = float(MAX_TIME), None  # Unless the folder says otherwise, every date is in doubt.
        try:
            ahead = sheet.issued_at > now + SKEW_SECONDS
            doubted_until = self._origins.store(signed.SerializeToString(), now, sheet.valid_until if ahead else 0)
        except StateError as error:
            failure = error
        self._fetched, self._loaded = self._hold(sheet, signed, now, doubted_until), None
        if failure:
            self._warnings.warn(str(failure))

    def compare_addresses(self, timeout: float) -> None:
        """Finds out which of the folder's other addresses lead to this aggregator: those whose last sheet it has."""
        seen = self._looked_into
        changed = {other: at for other, at in self._origins.others().items() if seen.get(other, math.nan) != at}
        in_use = self._origins.in_use() if changed else set()
        for other, fetched_at in changed.items():
            signed = _parse(self._origins.sheet_of(other))
            if signed and self._fetched and self._fetched.signed.sheet == signed.sheet:
                self._origins.same[other] = True
            elif signed and other in in_use:  # Asking names a version, so it needs a visit or a report at stake.
                self._origins.same[other] = self._serves(signed, other, timeout)
            elif self._clock.time() - (fetched_at or 0) < _RECENT_SECONDS:
                continue  # A client of that address may yet open one.
            seen[other] = fetched_at

    def _serves(self, signed: pb.SignedSheet, other: int, timeout: float) -> bool:
        with suppress(NotFoundError, SheetError):
            sheet = Sheet.decode(signed.sheet)
            if self._clock.time() > sheet.reports_until + DAY:
                self._origins.expire(other)
                return False
            request = pb.GetPriceSheetRequest(campaign=self.limits.campaign, version=sheet.version)
            return self._transport.fetch(request, timeout).sheet.sheet == signed.sheet
        return False

    def _accept(self, signed: pb.SignedSheet) -> Sheet:
        held = self.latest
        return held.sheet if held and held.signed == signed else self.limits.accept(signed)

    def _hold(self, sheet: Sheet, signed: pb.SignedSheet, fetched_at: float, doubted_until: float) -> Held:
        usable_until = min(sheet.valid_until, fetched_at + self.limits.max_age_seconds)
        return Held(sheet, signed, fetched_at, usable_until, doubted_until)


def _parse(stored: object) -> pb.SignedSheet | None:
    with suppress(DecodeError):
        return pb.SignedSheet.FromString(stored) if isinstance(stored, bytes) else None
    return None
