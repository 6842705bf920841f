"""How long the status page takes for a year-old campaign, as a multiple of its time for a week-old one.

Simulated customers go through the daemon's own intake and policy, into a SQLite store, with a simulated clock.
"""

import statistics
import tempfile
import time
from pathlib import Path

import click
import numpy as np

from veilprice.protocol.sheet import Sheet
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice.protocol.values import UNIT, signal
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns import lifecycle, updates
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.daemon.status import page
from veilprice_aggregator.results.output import table_text
from veilprice_aggregator.settings.campaign import DAY, Campaign
from veilprice_aggregator.simulation.reports import discrete_laplace
from veilprice_aggregator.store import open_store

AGES = {"week": 7, "year": 365}
PLANS = {"basic": 19, "pro": 39, "team": 79}
SHOP = {
    "name": "plans",
    "policy": "pooled",
    "sales": "known",
    "epsilon": 2.0,
    "expected_customers": 200_000,
    "control_percent": 20,
    "price": {"percent": [-20, -10, 0, 10, 20, 30, 40]},
    "items": {name: {"price": price, "step": 1, "unit_cost": price // 5} for name, price in PLANS.items()},
    "features": {"use": {"values": ["personal", "work"]}, "seats": {"min": 1, "max": 50, "edges": [3, 10]}},
}


def trade(store, campaign, days, visits_a_day, conversion=0.06, end=None):
    """Runs the campaign for the `days` before `end`. Later cells will pay more, and dearer items sell less."""
    rng, intake, name = np.random.default_rng(1), Intake(store), campaign.name
    end = end or time.time()
    lifecycle.enrol(store, campaign, end - days * DAY)
    for now in end - DAY * np.arange(days)[::-1]:
        sheet = Sheet.decode(store.sheet(name, store.heads()[name].sheet_version))
        count, cells = rng.poisson(visits_a_day * rng.lognormal(0, 0.15)), len(sheet.best_prices)
        control = rng.random(count) < campaign.control_percent / 100
        arms = np.where(control, len(sheet.arms), rng.integers(len(sheet.arms), size=count)).tolist()
        noise = discrete_laplace(rng, 2 * UNIT / sheet.epsilon, (count, sheet.slots))
        reports, sales = [], []
        for arm, cell, values, luck in zip(
            arms, rng.integers(cells, size=count), noise, rng.random(count), strict=True
        ):
            terms = sheet.terms(sheet.assignment(arm), cell)
            willing = 0.8 + 0.9 * (cell + 0.5) / cells
            buys = luck < 2 * conversion / (1 + np.exp(6 * (terms.price_units / sheet.fallback_price / willing - 1)))
            values[terms.slot] += round(UNIT * signal(terms, buys or campaign.sales == "known"))
            report = TicketReport(arm, rng.bytes(16), values.astype("<i4").tobytes())
            reports.append(pb.Report(campaign=name, sheet_version=sheet.version, **report._asdict()))
            if buys and campaign.sales == "known":
                names = list(sheet.items_at(terms.price_units))
                items = {names[int(len(names) * rng.random() ** 2)]: 1}
                ticket = Ticket(name, sheet.version, terms.price_units, report).encode()
                sales.append(pb.RecordSaleRequest(campaign=name, ticket=ticket, order=report.id.hex(), items=items))
        intake.count(reports, now, sales)
        updates.advance(store, name, now, renew=False)
        updates.advance(store, name, now)


def seconds_to_render(store, name):
    started = time.process_time()
    assert page.render(store, name, time.time(), {name})
    return time.process_time() - started


@click.command()
@click.option("--visits-a-day", default=500)
def main(visits_a_day):
    rows = []
    for kind, keys in {"a list": {}, "a range in cents": {"items": None, "price": {"min": 10, "max": 60}}}.items():
        with tempfile.TemporaryDirectory() as folder, open_store(Path(folder) / "veilprice.db") as store:
            for name, days in AGES.items():
                trade(store, Campaign.model_validate(SHOP | keys | {"name": name}), days, visits_a_day)
            rounds = [[seconds_to_render(store, name) for name in AGES] for _ in range(60)]
        week, year = (statistics.median(times) for times in zip(*rounds, strict=True))
        rows.append((kind, f"{1000 * week:.1f}", f"{1000 * year:.1f}", f"{year / week:.2f}"))
    print(table_text(("prices", "a week old, in ms of processor time", "a year old", "ratio"), rows))


if __name__ == "__main__":
    main()
