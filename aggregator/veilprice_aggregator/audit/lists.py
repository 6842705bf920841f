"""Price lists that are made to single a customer out, by a level or an item that only some would look up."""

from collections.abc import Callable
from dataclasses import replace

from veilprice.protocol.price_list import Item, PriceList
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.audit.findings import Check
from veilprice_aggregator.audit.probes import worst_customers
from veilprice_aggregator.audit.stage import Stage
from veilprice_aggregator.audit.wire import malformed

_FAULTS: dict[str, Callable[[pb.PriceSheet], object]] = {
    "an item that lacks the last level": lambda sheet: sheet.price_list.items[-1].prices.pop(),
    "a price in one cell that is no level": lambda sheet: sheet.format_2_arms[-1].prices.__setitem__(1, 1),
    "an item listed twice": lambda sheet: sheet.price_list.items.append(sheet.price_list.items[0]),
    "a format of the future": lambda sheet: setattr(sheet, "format", 3),
}


def hostile_lists(stage: Stage, sheet: Sheet) -> Check:
    levels = tuple(sorted(sheet.distinct_prices))
    items = Item("free", "USD", 2, (0,) * len(levels)), Item("dear", "USD", 0, (10**15,) * len(levels))
    sheet = replace(sheet, price_list=PriceList(levels, items))
    kinds = worst_customers(sheet).values()
    customers = [customer._replace(item=item) for customer in kinds for item in ("free", "dear", "not listed")]
    valid, *invalid = devices = [stage.device(sheet, customers) for _ in range(1 + len(_FAULTS))]
    for device, edit in zip(invalid, _FAULTS.values(), strict=True):
        edit(message := pb.PriceSheet.FromString(sheet.encode()))
        device.aggregator.offer(message.SerializeToString())
        device.patience_seconds = 5
    for device in devices:
        device.optional = {"items": True}
    stage.play(*devices)
    faults = [
        f"it took a list with {name}" for name, each in zip(_FAULTS, invalid, strict=True) if each.aggregator.reports
    ]
    if (heard := len(valid.aggregator.reports)) != len(customers):
        faults.append(f"with a free item, a dear one and one not listed, {heard} of {len(customers)} visits reported")
    claim = "An invalid list is refused whole. No item, listed or not, silences its buyer."
    return Check.of("hostile lists", claim, [*faults, *malformed(valid)], ran=valid.followed)
