"""A visit, from its arrival to its stored form."""

import os
import struct
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

from veilprice._core.choice import Choice, Unreported
from veilprice._core.report import Envelope
from veilprice.protocol.limits import ID_BYTES, MILLION
from veilprice.protocol.sales import CONTROL, Assignment, Sales
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice.protocol.values import Terms
from veilprice.v1 import aggregator_pb2 as pb

# Fixed widths, so that neither the cell nor a purchase changes the size of what is written.
_LAYOUT = struct.Struct("<QB16sdH" + "QBHdddd" + "d")
_FLAGS = struct.Struct("4?")
_QUOTED = struct.Struct("<QqdQBB?")
_REASONS: tuple[Unreported | None, ...] = (None, "no_budget", "paused", "revoked")
_CHANCE = struct.Struct(f"{ID_BYTES}sQQ")


def checked(data: bytes) -> bytes:
    """The data with a checksum. SQLite notices damage to its own structure, but not to a row's content."""
    return zlib.crc32(data).to_bytes(4, "little") + data


def unchecked(stored: object) -> bytes | None:
    """What `checked` was given, or None if it is damaged."""
    return stored[4:] if isinstance(stored, bytes) and len(stored) > 4 and checked(stored[4:]) == stored else None


def draw(sheet: Sheet) -> tuple[Assignment, Envelope]:
    """A new visit's group and envelope. It takes no features, so nothing on the wire but z_t can depend on them."""
    report_id, for_group, for_arm = _CHANCE.unpack(os.urandom(_CHANCE.size))
    assignment = CONTROL if for_group % MILLION < sheet.control_per_million else for_arm % len(sheet.arms)
    arm = sheet.arm_number(assignment)
    return assignment, Envelope(sheet.campaign, sheet.version, arm, report_id, sheet.epsilon, sheet.slots)


class Held(NamedTuple):
    """A sheet that the client has accepted."""

    sheet: Sheet
    signed: pb.SignedSheet
    fetched_at: float
    usable_until: float
    doubted_until: float
    """As in `budget.Moment`."""


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class Arrival:
    """A visit that has been drawn, and is not stored yet. All of it is fixed before any feature is read."""

    customer: bytes
    held: Held
    assignment: Assignment
    envelope: Envelope
    began_at: float
    due: float
    """The uptime at which its report is to be sent on its way."""

    @property
    def ends_at(self) -> float:
        return self.began_at + self.held.sheet.window_seconds


class Quoted(NamedTuple):
    """What the customer was shown. A revocation replaces this, and leaves the visit's report as it is."""

    version: int
    issued_at: int | None
    quoted_at: float
    price: int
    price_decimals: int
    currency: str
    ticket: str
    personalised: bool
    control: bool
    unreported: Unreported | None
    discarded: bool = False
    price_list: bytes = b""
    """The digest of its sheet's list, if that has one."""

    @classmethod
    def of(cls, arrival: Arrival, choice: Choice, report: TicketReport | None = None) -> Self:
        sheet, price = arrival.held.sheet, choice.price
        return cls(
            sheet.version,
            sheet.issued_at,
            arrival.began_at,
            price,
            sheet.price_decimals,
            sheet.currency,
            Ticket(sheet.campaign, sheet.version, price, report).encode()
            if report
            else _plain_ticket(sheet.campaign, sheet.version, price),
            choice.personalised,
            choice.control,
            choice.unreported,
            False,
            sheet.price_list.digest if sheet.price_list else b"",
        )


class Visit(NamedTuple):
    envelope: Envelope
    terms: Terms
    quantity: float
    ends_at: float
    sales: Sales
    reported: bool
    """If False, the visit only keeps its quote steady."""
    quoted: Quoted

    @property
    def unsealed(self) -> bool:
        """Whether its report is still to be made."""
        return self.reported and self.sales is Sales.HIDDEN

    def pack(self) -> bytes:
        e, t, q = self.envelope, self.terms, self.quoted
        numbers = _LAYOUT.pack(
            *(e.sheet_version, e.arm, e.id, e.epsilon, e.slots),
            *(t.price_units, t.price_decimals, t.slot, t.baseline, t.weight, t.quantity_min, t.quantity_max),
            self.quantity,
        )
        flags = _FLAGS.pack(self.reported, q.personalised, q.control, self.sales is Sales.KNOWN)
        issued_at, reason = -1 if q.issued_at is None else q.issued_at, _REASONS.index(q.unreported)
        quoted = _QUOTED.pack(q.version, issued_at, q.quoted_at, q.price, q.price_decimals, reason, q.discarded)
        return checked(
            b"".join((numbers, q.currency.encode(), b"\0", flags, q.ticket.encode(), b"\0", quoted, q.price_list))
        )

    @classmethod
    def unpack(cls, campaign: str, stored: object, ends_at: float, unsealed: int) -> Self | None:
        """None if it is damaged. Format 1 ends with the currency, and format 2 with the ticket."""
        if (data := unchecked(stored)) is None:
            return None
        values, (currency, _, rest) = _LAYOUT.unpack_from(data), data[_LAYOUT.size :].partition(b"\0")
        envelope, terms = Envelope(campaign, *values[:5]), Terms(*values[5:12])
        # Format 1's price may have been personal, and a notice too many does no harm.
        reported, personalised, control, known = _FLAGS.unpack_from(rest) if rest else (unsealed, True, False, False)
        ticket, _, rest = rest[_FLAGS.size :].partition(b"\0")
        earlier = (envelope.sheet_version, -1, ends_at, terms.price_units, terms.price_decimals, not reported, False)
        version, issued_at, quoted_at, price, decimals, reason, discarded = (
            _QUOTED.unpack_from(rest) if rest else earlier
        )
        quoted = Quoted(
            version,
            None if issued_at < 0 else issued_at,
            quoted_at,
            price,
            decimals,
            currency.decode(),
            ticket.decode() or _plain_ticket(campaign, version, price),
            personalised,
            control,
            _REASONS[reason],
            discarded,
            rest[_QUOTED.size :],
        )
        return cls(envelope, terms, values[12], ends_at, Sales.KNOWN if known else Sales.HIDDEN, bool(reported), quoted)


@lru_cache(maxsize=1024)
def _plain_ticket(campaign: str, sheet_version: int, price: int) -> str:
    """A ticket that holds no report."""
    return Ticket(campaign, sheet_version, price).encode()
