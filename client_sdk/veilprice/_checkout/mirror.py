"""A copy of a campaign's sheets, kept up to date on a fixed schedule.

A fetch at the till would tell the aggregator that someone bought. So one thread makes every call, and it never hears
which version a caller wants.
"""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from veilprice._background import Background
from veilprice._checkout.archive import Archive
from veilprice._checkout.gaps import Gap
from veilprice._clock import SystemClock, uptime
from veilprice._errors import ClosedError, UnavailableError
from veilprice._forks import ForkAware
from veilprice._hosts import wait_until
from veilprice._log import Warnings
from veilprice._sheet_cache import read_sheet
from veilprice._transport import CALL_SECONDS, NotFoundError, Transport
from veilprice.protocol import signing
from veilprice.protocol.errors import PriceError, SheetError
from veilprice.protocol.limits import MAX_VERSION
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb

TURN_SECONDS = 1.0
_REPLICA_LAG_SECONDS = 0.3
"""A customer may have a sheet this much sooner than the replica that the mirror asks."""
_OVERDUE_SECONDS = CALL_SECONDS + 2 * TURN_SECONDS
_WAIT_SECONDS = CALL_SECONDS + TURN_SECONDS
_HURRIED_TURN_SECONDS = 0.05
_MAX_GAPS = 16


class _Turn(NamedTuple):
    began: float
    error: SheetError | UnavailableError | None = None


class Mirror(ForkAware):
    def __init__(self, transport: Transport, campaign: str, keys: Collection[bytes], clock: SystemClock) -> None:
        self._transport, self._campaign, self._keys, self._clock = transport, campaign, keys, clock
        self._warnings = Warnings(campaign)
        self._archive = Archive()
        self._newest: Sheet | None = None
        self._digest = b""
        self._gaps: list[Gap] = []
        self._searched = False
        self._turn = _Turn(-math.inf)
        self._due = uptime()
        self._hurried = self._failed = False
        self.watch_forks()
        # It follows forks at once: a worker that first called at its first sale would show that sale.
        self.thread = Background("veilprice-mirror", self._step, transport.close, follow_forks=True)
        self.thread.start()

    def sheet(self, version: int, *, sale_is_known: bool = False) -> Sheet:
        """This version, unless it is revoked or absent. One that is lacking waits for the next turn.

        `sale_is_known` brings that turn forward. The aggregator's word must never be enough to set it.
        """
        self.thread.start()
        asked = uptime()

        def settled() -> bool:
            done = self._settled(version, asked)
            known = sale_is_known and self._newest and self._newest.sales is Sales.KNOWN
            if known and not done and uptime() > self._turn.began + _HURRIED_TURN_SECONDS:
                self._hurried = True
                self.thread.wake()
            return done

        in_time = wait_until(settled, _WAIT_SECONDS)
        archive, error = self._archive, self._turn.error
        if self.thread.stopped:
            raise ClosedError("the checkout is closed")
        if version < archive.revoked_before:
            raise PriceError(f"the seller has revoked the prices of sheet {version}; ask for a new quote")
        if sheet := archive.get(version):
            return sheet
        if version <= archive.dropped_up_to:
            raise PriceError(f"sheet {version} is older than any that fit in memory; ask for a new quote")
        if error:
            raise type(error)(*error.args)
        if not in_time or self._is_coming(version):
            raise UnavailableError(f"the aggregator has not sent sheet {version} in time")
        raise PriceError(
            f"the aggregator has no sheet {version} of campaign {self._campaign!r}; it has expired, or was never made"
        )

    def catch_up(self) -> None:
        """Takes an extra turn. For tests only, where what the aggregator learns does not matter."""
        if not self.thread.stopped:
            with suppress(ClosedError, UnavailableError):
                self.thread.call(self._take_turn, _WAIT_SECONDS)

    def after_fork_in_child(self) -> None:
        self._gaps = [Gap(gap.after, gap.before) for gap in self._gaps]  # The parent may have been inside a walk.

    def _settled(self, version: int, asked: float) -> bool:
        """Whether waiting longer could not change the answer."""
        # In the reverse of the order in which the thread writes them, so that no sheet is missed on its way in.
        turn, newest, coming, archive = self._turn, self._newest, self._is_coming(version), self._archive
        if self.thread.stopped or version < archive.revoked_before or (turn.error and turn.began >= asked):
            return True
        if version in archive:
            return turn.began > asked - _OVERDUE_SECONDS  # A process that was frozen looks for a revocation first.
        return not coming and bool((newest and version < newest.version) or turn.began >= asked + _REPLICA_LAG_SECONDS)

    def _is_coming(self, version: int) -> bool:
        return any(version in gap for gap in self._gaps)

    def _step(self) -> float:
        """One call: for the newest sheet if its turn has come, or else for earlier ones. Returns the pause after it."""
        self.check_fork()
        if (late := uptime() - self._due) >= 0 or self._hurried:
            self._due += TURN_SECONDS * math.floor(late / TURN_SECONDS + 1)
            self._take_turn()
        elif self._gaps and not self._failed:
            self._attempt(self._fill_gap)
        return 0 if self._gaps and not self._failed else self._due - uptime()

    def _take_turn(self) -> None:
        self._hurried = False
        self._turn = _Turn(uptime(), self._attempt(self._fetch_newest))

    def _attempt(self, job: Callable[[], None]) -> SheetError | UnavailableError | None:
        try:
            job()
        except (SheetError, UnavailableError) as error:
            self._failed = True
            self._warnings.warn(f"the checkout cannot fetch sheets: {error}")
            return error
        self._failed = False
        return None

    def _fetch_newest(self) -> None:
        request = pb.GetPriceSheetRequest(campaign=self._campaign, known_digest=self._digest)
        try:
            reply = self._transport.fetch(request, CALL_SECONDS)
        except NotFoundError as error:
            self._warnings.warn(str(error))
            if not self._searched:  # A retired campaign has no newest sheet, while its last quotes still stand.
                self._open_gap(0, MAX_VERSION)
            return
        held = self._newest
        if held and not reply.HasField("sheet"):
            return
        sheet = read_sheet(reply.sheet, self._campaign, self._keys)
        if held and sheet.version <= held.version:
            if sheet.issued_at <= held.issued_at:
                return
            # A later date on an earlier version: the store was replaced, and its numbers mean other prices.
            held = self._newest = None
            self._archive, self._gaps = Archive(), []
        self._open_gap(held.version if held else 0, sheet.version)
        # Both dates must agree, so that neither a jump of this clock nor one of theirs loses sheets for good.
        self._archive.expire(min(self._clock.time(), sheet.issued_at))
        self._archive.add(sheet)
        self._newest, self._digest = sheet, signing.digest(reply.sheet)

    def _open_gap(self, after: int, before: int) -> None:
        self._searched = True
        if len(self._gaps) >= _MAX_GAPS:
            self._gaps = [Gap(min(gap.after for gap in self._gaps), before)]
        elif gap := Gap(after, before):
            self._gaps = [*self._gaps, gap]

    def _fill_gap(self) -> None:
        gap = self._gaps[-1]
        gap.after = max(gap.after, self._archive.dropped_up_to)
        if gap:
            gap.step(self._transport, self._campaign, self._keep)
        self._gaps = [gap for gap in self._gaps if gap]

    def _keep(self, signed: pb.SignedSheet) -> int:
        try:
            sheet = read_sheet(signed, self._campaign, self._keys)
        except SheetError as error:
            self._warnings.warn(f"the checkout refuses an earlier sheet: {error}")
            return 0
        self._archive.add(sheet)
        return sheet.version
