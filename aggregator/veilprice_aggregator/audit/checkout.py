"""A checkout beside the client: with hidden sales, its calls must not show who bought."""

from dataclasses import replace

from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.audit.findings import Check
from veilprice_aggregator.audit.groups import compare_numbers, compare_traits, make_groups, members, request_pieces
from veilprice_aggregator.audit.hostile import Call, Hostile
from veilprice_aggregator.audit.probes import NO_SALE, SALE, worst_customers
from veilprice_aggregator.audit.stage import Device, Stage

_WINDOW_SECONDS = 2.0


def checkout(stage: Stage, sheet: Sheet) -> Check:
    """The checkout has an aggregator of its own, which withholds the customer's sheet and claims known sales."""
    sheet, customers = replace(sheet, window_seconds=_WINDOW_SECONDS), worst_customers(sheet)
    bait = replace(sheet, version=sheet.version - 1, sales=Sales.KNOWN)
    tills: dict[Hostile, Hostile] = {}

    def make(kind: str) -> Device:
        device = stage.device(sheet, [customers[kind]], in_memory=True)
        tills[device.aggregator] = till = stage.aggregator(bait, key=device.aggregator.key)
        device.optional = {"checkout_address": till.address}
        return device

    def calls(aggregator: Hostile) -> list[Call]:
        """Those made while the visit was open. After that, an app that waited at the till may well run longer."""
        until = aggregator.fetches[0].time + _WINDOW_SECONDS if aggregator.fetches else 0
        return [call for call in tills[aggregator].fetches if call.time < until]

    groups = make_groups((SALE, NO_SALE), make)
    stage.play(*members(groups))
    faults = [*compare_numbers(groups, "the checkout's calls", lambda a: [len(calls(a))])]
    faults += compare_traits(groups, "a checkout's call", lambda a: request_pieces(calls(a)))
    claim = "Verifying a price causes no call, even if the aggregator withholds its sheet and claims known sales."
    return Check.of("checkout", claim, faults, ran=groups[SALE][0].followed)
