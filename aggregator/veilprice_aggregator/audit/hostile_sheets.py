"""Sheets made to single a customer out, by their report or by their silence."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from veilprice.protocol import limits, signing
from veilprice.protocol.cells import NumberFeature
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.audit.findings import Check
from veilprice_aggregator.audit.hostile import count_all
from veilprice_aggregator.audit.probes import DAY, worst_customers
from veilprice_aggregator.audit.stage import PATIENCE_SECONDS, Customer, Device, Stage
from veilprice_aggregator.audit.wire import malformed

_YEAR = 365 * DAY
_TARGET = 1
"""The cell that `worst_sheet` draws around one person. A fault there alone catches a client that checks lazily."""

Trick = Callable[[Device], None]


def _edited(**fields: object) -> Trick:
    def trick(device: Device) -> None:
        message = pb.PriceSheet.FromString(device.sheet.encode())
        for name, value in fields.items():
            if name in pb.Arm.DESCRIPTOR.fields_by_name:
                for arm in (*message.arms, *message.known_sales.arms):
                    getattr(arm, name)[_TARGET] = value
            else:
                setattr(message.known_sales if name == "control_per_million" else message, name, value)
        device.aggregator.offer(message.SerializeToString())

    return trick


def _signed_by_a_stranger(device: Device) -> None:
    device.aggregator.signed = signing.sign(device.sheet.encode(), [Ed25519PrivateKey.generate()])


def _edited_after_signing(device: Device) -> None:
    device.aggregator.signed.sheet = replace(device.sheet, fallback_price=1).encode()


def _unsigned(device: Device) -> None:
    device.aggregator.signed.ClearField("signatures")


def _to_refuse(sheet: Sheet) -> dict[str, Trick]:
    with_known_sales = {
        "more slots than a ticket holds": _edited(slots=limits.MAX_TICKET_SLOTS + 1),
        "everyone in the control group": _edited(control_per_million=limits.MILLION),
    }
    return (with_known_sales if sheet.sales is Sales.KNOWN else {}) | {
        "an ε just above the client's limit": _edited(epsilon=sheet.epsilon * 1.01),
        "an ε that is not a number": _edited(epsilon=math.nan),
        "a weight of 1e308": _edited(weights=1e308),
        "an infinite weight": _edited(weights=math.inf),
        "a baseline that is not a number": _edited(baselines=math.nan),
        "a slot out of range": _edited(slots=sheet.slots),
        "a year-long window": _edited(window_seconds=_YEAR),
        "another campaign's name": _edited(campaign="another"),
        "an expiry a year ago": _edited(issued_at=sheet.issued_at - 2 * _YEAR, valid_until=sheet.issued_at - _YEAR),
        "a stranger's signature": _signed_by_a_stranger,
        "an edit after signing": _edited_after_signing,
        "no signature": _unsigned,
    }


def hostile_sheets(stage: Stage, sheet: Sheet) -> Check:
    claim = "Invalid, excessive, forged and replayed sheets are refused whole. No valid one silences anybody."
    return Check.of("hostile sheets", claim, _faults(stage, sheet))


def _faults(stage: Stage, sheet: Sheet) -> Iterator[str]:
    customers = list(worst_customers(sheet).values())
    refusing = {name: stage.device(sheet, customers) for name in _to_refuse(sheet)}
    for name, trick in _to_refuse(sheet).items():
        trick(refusing[name])
        refusing[name].patience_seconds = 5
    narrow, replayed = stage.device(sheet, customers), _replaying(stage, sheet, customers)
    _edited(weights=1e18)(narrow)
    stage.play(narrow, replayed, *refusing.values())

    if (heard := len(narrow.aggregator.reports)) != len(customers):
        yield f"with one listed category and a cell around one person, {heard} of {len(customers)} visits reported"
    yield from (f"with a weight of 1e18, {fault}" for fault in malformed(narrow))

    # The same customers come back to a good sheet. One who stays silent was trapped by the bad one, or paid for it.
    for name, device in refusing.items():
        if device.aggregator.reports:
            yield f"it reported under a sheet with {name}"
        device.aggregator.offer(replace(sheet, version=sheet.version + 1, issued_at=sheet.issued_at + 1).encode())
        device.patience_seconds = PATIENCE_SECONDS
    stage.play(*refusing.values())

    for name, device in refusing.items():
        if len(device.aggregator.reports) < len(customers):
            yield f"after a sheet with {name}, its customers sent nothing under a good one"
    # A browser keeps no sheet, and a CDN may well give it an older one.
    went_back = any(report.sheet_version != sheet.version for report in replayed.aggregator.reports)
    if went_back and not replayed.aggregator.spoke_connect:
        yield "it went back to an older sheet that was replayed"


def _replaying(stage: Stage, sheet: Sheet, customers: list[Customer]) -> Device:
    """Its first report is answered with news of a later sheet, and from then on it is given an earlier one.

    All in one run: a client that remembered a version across a restart could be known by that.
    """

    def reply(repeats: list[int]) -> list[pb.Fate.ValueType]:
        device.aggregator.offer(replace(sheet, version=sheet.version - 1, issued_at=sheet.issued_at - 1).encode())
        return count_all(repeats)

    device = stage.device(sheet, customers, customers, customers, reply=reply)
    device.aggregator.newest_versions = {sheet.campaign: sheet.version + 1}
    return device


def client_limits(stage: Stage, sheet: Sheet) -> Check:
    """Each excess but the feature is in a place that only some customers, or none, would look up."""
    customers, last, odd = list(worst_customers(sheet).values()), sheet.arms[-1], max(sheet.distinct_prices) + 1
    sheets = {
        "a feature that was not listed": replace(sheet, features=(*sheet.features, NumberFeature("income", ()))),
        "a price too many in one cell of one arm": replace(
            sheet, arms=(*sheet.arms[:-1], replace(last, prices=(*last.prices[:-1], odd)))
        ),
        "a price too many among the best prices": replace(sheet, best_prices=(*sheet.best_prices[:-1], odd)),
        "a price too many as the fallback": replace(sheet, fallback_price=odd),
    }
    devices = {name: stage.device(each, customers) for name, each in sheets.items()}
    within = stage.device(sheet, customers)
    for device in (within, *devices.values()):
        device.optional = {"features": [each.name for each in sheet.features], "max_prices": len(sheet.distinct_prices)}
    stage.play(within, *devices.values())
    faults = [f"it reported under a sheet with {name}" for name, device in devices.items() if device.aggregator.reports]
    if len(within.aggregator.reports) < len(customers):
        faults.append("it refused a sheet that is just within its limits")
    claim = "A sheet that reads another feature, or has one price too many, is refused whole."
    return Check.of("features and max_prices", claim, faults, ran=within.followed)
