"""Who learns of a sale, and the group that a visit is drawn into."""

from enum import Enum, StrEnum
from typing import Final

from veilprice.protocol import limits


class Sales(StrEnum):
    """The kind of a campaign's sales."""

    HIDDEN = "hidden"
    """The app records a purchase on the device, and the report hides it. It is sealed when the visit ends."""
    KNOWN = "known"
    """The seller records a purchase with the visit's ticket. The report is sealed at the quote."""

    @property
    def max_slots(self) -> int:
        """With known sales, a ticket must hold the report."""
        return limits.MAX_TICKET_SLOTS if self is Sales.KNOWN else limits.MAX_SLOTS

    @property
    def max_control_per_million(self) -> int:
        """Hidden sales are too noisy to compare two groups."""
        return limits.MAX_CONTROL_PER_MILLION if self is Sales.KNOWN else 0


class Control(Enum):
    """The visits that keep the starting price. They are drawn before any feature is read."""

    GROUP = "control"


CONTROL: Final = Control.GROUP

Assignment = int | Control
"""What a visit drew: one of a sheet's arms, by its index, or the control group. Only the wire numbers the latter."""
