"""A copy of a campaign's sheets, kept up to date on a fixed schedule.

A fetch at a sale would tell the aggregator that someone bought. So one thread makes every call, and it never hears
which version a caller wants. Only a sale that is about to be recorded anyway may ask for its own sheet.
"""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from veilprice._background import Background
from veilprice._checkout.archive import Archive, Packed, pack
from veilprice._checkout.gaps import Gap
from veilprice._checkout.saved import SavedSheets
from veilprice._clock import SystemClock, uptime
from veilprice._errors import ClosedError, UnavailableError
from veilprice._forks import ForkAware, fork_lock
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
_PATIENCE_SECONDS = 2.0
"""How long a caller waits for the aggregator when the state folder has the sheet."""
_MAX_GAPS = 16


class _Turn(NamedTuple):
    began: float
    error: SheetError | UnavailableError | None = None


class Mirror(ForkAware):
    def __init__(
        self,
        transport: Transport,
        campaign: str,
        keys: Collection[bytes],
        clock: SystemClock,
        saved: SavedSheets | None,
    ) -> None:
        self._transport, self._campaign, self._keys, self._clock = transport, campaign, keys, clock
        self._warnings = Warnings(campaign)
        self._saved = saved
        self._unsaved: list[Packed] = []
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

        With `sale_is_known` it is fetched at once. The aggregator's word must never be enough to set that.
        """
        self.thread.start()
        asked = uptime()

        def may_ask() -> bool:
            return bool(sale_is_known and self._newest and self._newest.sales is Sales.KNOWN)

        def settled() -> bool:
            done = self._settled(version, asked)
            if may_ask() and not done and uptime() > self._turn.began + _HURRIED_TURN_SECONDS:
                self._hurried = True
                self.thread.wake()
            return done

        def can_do_without() -> bool:
            return bool(self._saved and self._turn.error) or (may_ask() and self._is_coming(version))

        in_time = wait_until(lambda: settled() or can_do_without(), _PATIENCE_SECONDS if self._saved else _WAIT_SECONDS)
        lacking = version >= self._archive.revoked_before and version not in self._archive and not self.thread.stopped
        if lacking and (found := self._by_another_way(version, may_ask(), silent=not in_time)):
            return found
        in_time = wait_until(settled, asked + _WAIT_SECONDS - uptime())
        archive, error = self._archive, self._turn.error
        if self.thread.stopped:
            raise ClosedError("the checkout is closed")
        if version < archive.revoked_before:
            raise _revoked(version)
        if sheet := archive.get(version):
            return sheet
        if version <= archive.dropped_up_to:
            raise PriceError(f"sheet {version} is older than any that fit in memory; ask for a new quote")
        if error:
            raise type(error)(*error.args)
        if not in_time or self._is_coming(version):
            raise UnavailableError(f"the aggregator has not sent sheet {version} in time")
        raise self._unknown(version)

    def catch_up(self) -> None:
        """Takes an extra turn. For tests only, where what the aggregator learns does not matter."""
        if not self.thread.stopped:
            with suppress(ClosedError, UnavailableError):
                self.thread.call(self._take_turn, _WAIT_SECONDS)

    def after_fork_in_child(self) -> None:
        self._gaps = [Gap(gap.after, gap.before) for gap in self._gaps]  # The parent may have been inside a walk.

    def _by_another_way(self, version: int, may_ask: bool, *, silent: bool) -> Sheet | None:
        """A sheet that is not in memory yet. The folder's may be of a store since replaced, so it is for outages."""
        failed = silent or self._turn.error is not None
        if may_ask and not failed and self._is_coming(version):
            request = pb.GetPriceSheetRequest(campaign=self._campaign, version=version)
            try:
                sheet = read_sheet(self._transport.fetch(request, CALL_SECONDS).sheet, self._campaign, self._keys)
                return sheet if sheet.version == version else None
            except NotFoundError:
                raise self._unknown(version) from None
            except UnavailableError:
                failed = True
        if not (failed and self._saved):
            return None
        saved, revoked_before = self._saved.read(version)
        if version < revoked_before:
            raise _revoked(version)
        return saved

    def _unknown(self, version: int) -> PriceError:
        return PriceError(
            f"the aggregator has no sheet {version} of campaign {self._campaign!r}; it has expired, or was never made"
        )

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
        finally:
            self._save()
        self._failed = False
        return None

    def _save(self) -> None:
        sheets, self._unsaved = self._unsaved, []
        if self._saved and sheets:
            now = min(self._clock.time(), self._newest.issued_at) if self._newest else -math.inf
            self._saved.write(sheets, self._newest, now, self._archive.dropped_up_to)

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
        self._add(pack(reply.sheet.sheet))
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
        """Most earlier sheets are never asked for, so their tables are validated only when one is."""
        try:
            with fork_lock():
                signing.check_signature(signed, self._keys)
            if (sheet := pack(signed.sheet)).campaign != self._campaign:
                raise SheetError(f"it is for campaign {sheet.campaign[:80]!r}")
        except SheetError as error:
            self._warnings.warn(f"the checkout refuses an earlier sheet: {error}")
            return 0
        self._add(sheet)
        return sheet.version

    def _add(self, sheet: Packed) -> None:
        self._unsaved.append(self._archive.add(sheet))


def _revoked(version: int) -> PriceError:
    return PriceError(f"the seller has revoked the prices of sheet {version}; ask for a new quote")
