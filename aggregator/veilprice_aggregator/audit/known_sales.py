"""With known sales, a report leaves at the quote, and the quote's ticket brings it again."""

from collections.abc import Iterator
from dataclasses import replace

from veilprice.protocol.errors import PriceError
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice_aggregator.audit.findings import Check
from veilprice_aggregator.audit.groups import compare_traits, delays, make_groups, members
from veilprice_aggregator.audit.hostile import Hostile
from veilprice_aggregator.audit.probes import LONG_WINDOW_SECONDS, NO_SALE, worst_customers
from veilprice_aggregator.audit.stage import Device, Stage

_STAYS, _LEAVES = "a customer who stays", "one who leaves at the sight of the price"
_STAY_SECONDS = 4.0


def waiting(stage: Stage, sheet: Sheet) -> Check:
    sheet, customer = replace(sheet, window_seconds=LONG_WINDOW_SECONDS), worst_customers(sheet)[NO_SALE]
    groups = make_groups((_STAYS, _LEAVES), lambda _: stage.device(sheet, [customer], in_memory=True))
    for name, group in groups.items():
        for device in group:
            device.patience_seconds = _STAY_SECONDS if name == _STAYS else 0
    stage.play(*members(groups))

    def arrival(aggregator: Hostile) -> set[str]:
        after = delays(aggregator, aggregator.submissions)
        return {"never" if not after else "late" if after[0] > _STAY_SECONDS / 2 else "at once"}

    faults = [*compare_traits(groups, "the report's arrival", arrival)]
    if not any(device.aggregator.reports for device in groups[_STAYS]):
        faults.append(f"no report had come {_STAY_SECONDS:g} s after its quote")
    return Check.of("waiting for the customer", "A report leaves at the quote, whether or not they stay.", faults)


def tickets(stage: Stage, sheet: Sheet) -> Check:
    """Each customer asks for a quote twice in one visit, and twice more after a restart."""
    sheet, customers = replace(sheet, window_seconds=LONG_WINDOW_SECONDS), list(worst_customers(sheet).values())
    device = stage.device(sheet, customers, customers)
    device.optional, device.patience_seconds = {"tickets": True}, 0.5
    stage.play(device)
    shown = device.noted("tickets")
    if ran := device.followed:
        stage.play(device)
    faults = _ticket_faults(device, [*shown, *device.noted("tickets")], len(customers))
    claim = "A ticket holds the report that was sent" if sheet.sales is Sales.KNOWN else "A ticket holds no report"
    return Check.of("tickets", f"{claim}, and stays the same throughout its visit.", faults, ran=ran)


def _ticket_faults(device: Device, texts: list[object], visits: int) -> Iterator[str]:
    sheet, reports = device.sheet, {TicketReport(r.arm, r.id, r.values) for r in device.aggregator.reports}
    if len(texts) != 4 * visits or texts != texts[:visits] * 4:
        yield "a visit's ticket changed, or was missing, at a later quote"
    for text in texts:
        try:
            ticket = Ticket.decode(text, sheet.campaign)
            ticket.check(sheet)  # With hidden sales, it refuses any report.
        except PriceError as error:
            yield f"a ticket is not valid: {error}"
            continue
        if ticket.report:
            reports.add(ticket.report)
        elif sheet.sales is Sales.KNOWN:
            yield "the ticket of a reported visit holds no report"
    if len(reports) > visits:
        yield "a ticket holds other noise than was sent, which spends ε a second time"
