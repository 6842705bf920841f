"""What can become of a report or a sale."""

from typing import NamedTuple

from veilprice.v1 import aggregator_pb2 as pb


class Outcome(NamedTuple):
    """`label` is one of a fixed few, for metrics; `reason` is for the receipt."""

    fate: "pb.Fate.ValueType"
    label: str
    reason: str = ""
    mistake: bool = False
    """Whether a sale was refused for something that its caller can correct, rather than for its ticket."""


COUNTED = Outcome(pb.FATE_COUNTED, "counted")
DUPLICATE = Outcome(pb.FATE_DUPLICATE, "duplicate")
NO_CAMPAIGN = Outcome(pb.FATE_INVALID, "unknown_campaign", "the aggregator has no such campaign")
DEFERRED = Outcome(pb.FATE_UNSPECIFIED, "deferred", "this replica cannot read the campaign; send it again later")


def no_sheet(version: int, newest: int) -> Outcome:
    if 1 <= version <= newest:
        return Outcome(pb.FATE_EXPIRED, "expired", f"sheet version {version} has expired, or is no longer known")
    return Outcome(pb.FATE_INVALID, "unknown_sheet", f"sheet version {version} was never made; the newest is {newest}")
