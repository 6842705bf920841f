"""The stored sample of each format. `python -m tests.store.formats` writes those of a new format, and no others."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from tests.store.postgres import PostgresServer
from tests.store.support import NOW, batch, sale, start, start_known, start_list
from veilprice.protocol.sales import CONTROL
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice_aggregator.campaigns import updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.settings.server import PostgresUrl
from veilprice_aggregator.store import backup, migrations, open_store

FOLDER = Path(__file__).with_name("samples")
IDS = [bytes([number]) * 16 for number in range(5)]
POLICIES = ("lppq", "pooled")


def sales(sheet):
    """Two orders of the control group: half of the first is refunded, and all of the second."""
    reports = (TicketReport(sheet.arm_number(CONTROL), each, bytes(4 * sheet.slots)) for each in IDS[:2])
    a, b = (Ticket(sheet.campaign, sheet.version, sheet.fallback_price, each) for each in reports)
    return [sale(a, "a"), sale(b, "b"), sale(a, "a", refunded=0.5), sale(b, "b", refunded_all=True)]


def list_sales(sheet):
    """An order of a list with an amount in euros, a refund that stands, and one that was cancelled."""
    report = TicketReport(sheet.arm_number(CONTROL), IDS[0], bytes(4 * sheet.slots))
    bought = Ticket(sheet.campaign, sheet.version, sheet.fallback_price, report)
    events = [
        {"items": {"pro": 1, "basic": 2}, "amount": "40", "currency": "EUR"},
        {"refund": "re_1", "amount": "5"},
        {"refund": "re_2", "cancel_refund": True},
    ]
    return [sale(bought, "a", **event) for event in events]


def _fill(store):
    """For each policy, three observed reports and two pending ones. Since format 2 a shop too, and since 3 a list."""
    for policy in POLICIES:
        sheet = start(store, policy, policy=policy)
        store.count([batch(store, sheet, IDS[:3])])
        updates.advance(store, policy, NOW)
        store.count([batch(store, sheet, IDS[3:])])
        store.add_traffic({(policy, "counted"): 5}, NOW)
    Intake(store).count([], NOW, sales(start_known(store, "shop")))
    Intake(store).count([], NOW, list_sales(start_list(store, "plans")))
    store.note("plans", "fit_failed", "a detail", NOW)


def _write(name, text):
    with (FOLDER / f"{len(migrations.MIGRATIONS)}.{name}.sql").open("x", encoding="utf-8") as file:
        file.write(text)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        with open_store(Path(folder, "sqlite")) as store:
            _fill(store)
            backup.back_up(store, Path(folder, "backup"), NOW)
        for name in ("sqlite", "backup"):
            with closing(sqlite3.connect(Path(folder, name))) as connection:
                _write(name, "\n".join(connection.iterdump()) + "\n")
    with PostgresServer() as server:
        with open_store(PostgresUrl(server.url())) as store:
            _fill(store)
        _write("postgresql", server.dump())
