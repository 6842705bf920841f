"""From a visit's price and quantity to its report: the paper's recorder Q_t."""

from dataclasses import dataclass

from veilprice._core.noise import mechanism
from veilprice.v1 import aggregator_pb2 as pb


@dataclass(frozen=True, slots=True)
class Envelope:
    """The public part of a report, fixed before any feature is read."""

    campaign: str
    sheet_version: int
    arm: int
    id: bytes
    epsilon: float
    slots: int


@dataclass(frozen=True, slots=True, repr=False)
class Terms:
    """What a sheet says for one arm and cell. It can give the cell away, so it stays on the customer's side."""

    price_units: int
    price_decimals: int
    slot: int
    baseline: float
    weight: float
    quantity_min: float
    quantity_max: float


def signal(terms: Terms, quantity: float) -> float:
    """v, from -1 to 1. The quantity is clipped first: clipping v alone would make low prices look best."""
    quantity = min(max(quantity, terms.quantity_min), terms.quantity_max)
    price = terms.price_units / int(10**terms.price_decimals)
    v = terms.weight * (price * quantity - terms.baseline)
    return min(max(v, -1.0), 1.0) if v == v else 0.0  # NaN would pass through min and max.


def seal(envelope: Envelope, terms: Terms, quantity: float) -> bytes:
    """The visit's serialised report. Each call spends ε, so call it once and keep the bytes."""
    values = mechanism(envelope.epsilon).privatise(signal(terms, quantity), terms.slot, envelope.slots)
    return pb.Report(
        campaign=envelope.campaign,
        sheet_version=envelope.sheet_version,
        arm=envelope.arm,
        id=envelope.id,
        values=values.tobytes(),
    ).SerializeToString()
