"""An open visit, and its stored form."""

import os
import struct
import zlib
from functools import lru_cache
from typing import NamedTuple, Self

from veilprice._core.report import Envelope
from veilprice.protocol.limits import ID_BYTES, MILLION
from veilprice.protocol.sales import CONTROL
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.protocol.values import Terms

# Fixed widths, so that neither the cell nor a purchase changes the size of what is written.
_LAYOUT = struct.Struct("<QB16sdH" + "QBHdddd" + "d")
_FLAGS = struct.Struct("4?")
_CHANCE = struct.Struct(f"{ID_BYTES}sQQ")


def checked(data: bytes) -> bytes:
    """The data with a checksum. SQLite notices damage to its own structure, but not to a row's content."""
    return zlib.crc32(data).to_bytes(4, "little") + data


def unchecked(stored: object) -> bytes | None:
    """What `checked` was given, or None if it is damaged."""
    return stored[4:] if isinstance(stored, bytes) and len(stored) > 4 and checked(stored[4:]) == stored else None


def draw(sheet: Sheet, now: float) -> tuple[Envelope, float]:
    """A new visit's envelope and end. It takes no features, so nothing on the wire but z_t can depend on them."""
    report_id, for_group, for_arm = _CHANCE.unpack(os.urandom(_CHANCE.size))
    arm = sheet.arm_number(CONTROL) if for_group % MILLION < sheet.control_per_million else for_arm % len(sheet.arms)
    envelope = Envelope(sheet.campaign, sheet.version, arm, report_id, sheet.epsilon, sheet.slots)
    return envelope, now + sheet.window_seconds


@lru_cache(maxsize=1024)
def plain_ticket(campaign: str, sheet_version: int, price: int) -> str:
    """A ticket that holds no report."""
    return Ticket(campaign, sheet_version, price).encode()


class Visit(NamedTuple):
    envelope: Envelope
    terms: Terms
    quantity: float
    currency: str
    ends_at: float
    reported: bool
    """False once the budget is spent: the visit then only keeps its quote steady."""
    personalised: bool
    control: bool
    known_sales: bool
    ticket: str

    @property
    def unsealed(self) -> bool:
        """Whether its report is still to be made."""
        return self.reported and not self.known_sales

    def pack(self) -> bytes:
        e, t = self.envelope, self.terms
        numbers = _LAYOUT.pack(
            *(e.sheet_version, e.arm, e.id, e.epsilon, e.slots),
            *(t.price_units, t.price_decimals, t.slot, t.baseline, t.weight, t.quantity_min, t.quantity_max),
            self.quantity,
        )
        flags = _FLAGS.pack(self.reported, self.personalised, self.control, self.known_sales)
        return checked(b"".join((numbers, self.currency.encode(), b"\0", flags, self.ticket.encode())))

    @classmethod
    def unpack(cls, campaign: str, stored: object, ends_at: float, unsealed: int) -> Self | None:
        """None if it is damaged."""
        if (data := unchecked(stored)) is None:
            return None
        values, (currency, _, rest) = _LAYOUT.unpack_from(data), data[_LAYOUT.size :].partition(b"\0")
        envelope, terms = Envelope(campaign, *values[:5]), Terms(*values[5:12])
        if rest:
            more = (*_FLAGS.unpack_from(rest), rest[_FLAGS.size :].decode())
        else:  # Format 1 ends with the currency. Its price may have been personal, and a notice too many does no harm.
            more = (bool(unsealed), True, False, False, plain_ticket(campaign, values[0], terms.price_units))
        return cls._make((envelope, terms, values[12], currency.decode(), ends_at, *more))
