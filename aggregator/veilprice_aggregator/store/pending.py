"""The sums that a policy has yet to observe. Each commit adds its own rows, so replicas never wait for each other."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from veilprice.protocol.sales import CONTROL
from veilprice_aggregator.policies.base import Tally
from veilprice_aggregator.store.database import Row
from veilprice_aggregator.store.records import Pending
from veilprice_aggregator.store.totals import NO_DAY


class PendingRow(NamedTuple):
    """The table's columns. Most are as in a `Tally`, with arrays as little-endian doubles."""

    campaign: int
    phase: int
    round: int
    arm: int
    """As on the wire."""
    control: int
    sums: bytes
    reports: int = 0
    day: int = NO_DAY
    """When the reports arrived."""
    sold: float = 0.0
    sold_sums: bytes | None = None
    sold_squares: float | None = 0.0
    price: float | None = None


COLUMNS = ", ".join(PendingRow._fields)


def add_up(parts: Iterable[list[Row]], learning_phase: int) -> Pending:
    """From rows that hold a serial and then COLUMNS."""
    serials: list[int] = []
    visits: Counter[tuple[int, int, int]] = Counter()
    tallies: dict[tuple[int, int, float], Tally] = {}
    for serial, *columns in (each for part in parts for each in part):
        row = PendingRow(*columns)
        serials.append(serial)
        visits[row.phase, row.day, row.control] += row.reports
        if row.phase < learning_phase:
            continue
        key, sums = (row.round, row.arm, -1 if row.price is None else row.price), np.frombuffer(row.sums, "<f8")
        if (last := tallies.get(key)) is None:
            arm = CONTROL if row.control else row.arm
            last = Tally(row.round, arm, 0, np.zeros(len(sums)), sold_squares=0.0, price=row.price)
        sold_sums = last.sold_sums
        if row.sold_sums is not None:
            sold_sums = np.frombuffer(row.sold_sums, "<f8") + (0.0 if sold_sums is None else sold_sums)
        tallies[key] = replace(
            last,
            count=last.count + row.reports,
            sums=last.sums + sums,
            sold=last.sold + row.sold,
            sold_sums=sold_sums,
            sold_squares=_plus(last.sold_squares, row.sold_squares),
        )
    return Pending(tuple(tallies[key] for key in sorted(tallies)), tuple(serials), +visits)


def _plus(a: float | None, b: float | None) -> float | None:
    return None if a is None or b is None else a + b
