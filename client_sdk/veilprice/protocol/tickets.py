"""A quote as a short text that travels with its order. The proto file gives the layout."""

import base64
import re
import struct
import zlib
from dataclasses import dataclass
from typing import NamedTuple, Self

from veilprice.protocol import limits
from veilprice.protocol.errors import PriceError
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.values import bound
from veilprice.v1 import aggregator_pb2 as pb

FORMAT = 1

_HEAD = struct.Struct("<BIQQ")
_CHECKSUM = struct.Struct("<I")
_TEXT = re.compile("[A-Za-z0-9_-]+")


class TicketReport(NamedTuple):
    """The fields of a report that the rest of its ticket does not give."""

    arm: int
    id: bytes
    values: bytes


@dataclass(frozen=True, repr=False)
class Ticket:
    """It is made on the customer's side, so nothing in it is to be trusted until `check` has passed."""

    campaign: str
    sheet_version: int
    price: int
    """In the sheet's units."""
    report: TicketReport | None = None

    def encode(self) -> str:
        body = _HEAD.pack(FORMAT, zlib.crc32(self.campaign.encode()), self.sheet_version, self.price)
        if self.report:
            body += bytes([self.report.arm]) + self.report.id + self.report.values
        return _as_text(body + _CHECKSUM.pack(zlib.crc32(body)))

    @classmethod
    def decode(cls, text: object, campaign: str) -> Self:
        """Reads a ticket of this campaign. Anything else, of any type or size, raises PriceError."""
        body = _checked_body(text)
        format_, tag, version, price = _HEAD.unpack_from(body)
        if format_ != FORMAT:
            raise PriceError(f"the ticket has format {format_}; this release reads format {FORMAT}")
        if tag != zlib.crc32(campaign.encode()):
            raise PriceError(f"the ticket is not for campaign {campaign!r}")
        if not 1 <= version <= limits.MAX_VERSION or price > limits.MAX_PRICE_UNITS:
            raise PriceError("the ticket's version or price is one that no sheet can have")
        if not (rest := body[_HEAD.size :]):
            return cls(campaign, version, price)
        report = TicketReport(rest[0], rest[1 : 1 + limits.ID_BYTES], rest[1 + limits.ID_BYTES :])
        if not report.values or len(report.values) % 4:
            raise PriceError("the ticket's report is incomplete")
        return cls(campaign, version, price, report)

    def check(self, sheet: Sheet) -> None:
        """Raises PriceError unless an honest client could have made it from this sheet. Dates are not looked at."""
        if (self.campaign, self.sheet_version) != (sheet.campaign, sheet.version):
            raise PriceError(f"the ticket is not from sheet {sheet.version} of campaign {sheet.campaign!r}")
        if self.report:
            if sheet.sales is Sales.HIDDEN or len(self.report.values) != 4 * sheet.slots:
                raise PriceError(f"the ticket's report does not fit sheet {sheet.version}")
            if max(map(abs, struct.unpack(f"<{sheet.slots}i", self.report.values))) > bound(sheet.epsilon):
                raise PriceError("the ticket's report has a value outside the bound for its ε")
        if not sheet.offers(sheet.assignment(self.report.arm) if self.report else None, self.price):
            raise PriceError(f"sheet {sheet.version} did not offer this price")

    def as_report(self) -> pb.Report | None:
        """The report as it was sent, if the ticket holds one."""
        if self.report is None:
            return None
        arm, report_id, values = self.report
        return pb.Report(campaign=self.campaign, sheet_version=self.sheet_version, arm=arm, id=report_id, values=values)


def campaign_tag(text: object) -> int:
    """The CRC-32 of the name of the ticket's campaign. Raises PriceError unless it is a whole ticket."""
    return int(_HEAD.unpack_from(_checked_body(text))[1])


def _as_text(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _checked_body(text: object) -> bytes:
    if not (isinstance(text, str) and len(text) <= limits.MAX_TICKET_LENGTH and _TEXT.fullmatch(text)):
        raise PriceError(f"a ticket is text of 1 to {limits.MAX_TICKET_LENGTH} letters, digits, '-' and '_'")
    data = base64.urlsafe_b64decode(text + "==") if len(text) % 4 != 1 else b""
    body, checksum = data[: -_CHECKSUM.size], data[-_CHECKSUM.size :]
    if len(body) < _HEAD.size or checksum != _CHECKSUM.pack(zlib.crc32(body)) or _as_text(data) != text:
        raise PriceError("the ticket is cut short or damaged")
    return body
