"""Stores a new sheet, with the settings that it was made under and its point in the price history."""

import json
import math
import zlib

import numpy as np

from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.store.database import Session
from veilprice_aggregator.store.migrations import TABLES
from veilprice_aggregator.store.records import DISPUTE_SECONDS, PricePoint, Record, SheetTerms
from veilprice_aggregator.store.totals import DAY

HISTORY_POINTS = 200


def add(session: Session, record: Record, sheet: Sheet, round_: int) -> None:
    session.run(
        """UPDATE sheets SET replaced_at = ? WHERE campaign = ? AND replaced_at > ?
        AND version = (SELECT max(version) FROM sheets WHERE campaign = ?)""",
        *(sheet.issued_at, record.id, sheet.issued_at, record.id),
    )
    kept_until = sheet.reports_until
    if sheet.sales is Sales.KNOWN and not sheet.paused:
        value_seconds = math.ceil((json.loads(record.identity).get("value_days") or 0) * DAY)
        kept_until = max(kept_until, sheet.valid_until + value_seconds) + DISPUTE_SECONDS
    terms = SheetTerms(
        *report_terms(sheet, round_),
        record.phase,
        _settings_version(session, record, sheet),
        sheet.valid_until,
        kept_until,
    )
    session.insert("sheets", TABLES["sheets"], [(record.id, sheet.version, *terms, quotes_until(sheet), pack(sheet))])
    add_history(session, record, sheet)


def report_terms(sheet: Sheet, round_: int) -> tuple[int, int, int, int, int]:
    """The first fields of `SheetTerms`."""
    arms, control = (0, 0) if sheet.paused else (len(sheet.arms), int(sheet.control_per_million > 0))
    return round_, arms, sheet.slots, sheet.reports_until, control


def quotes_until(sheet: Sheet) -> int:
    return sheet.valid_until + math.ceil(sheet.window_seconds)


def pack(sheet: Sheet) -> bytes:
    return zlib.compress(sheet.encode(), 1)


def add_history(session: Session, record: Record, sheet: Sheet) -> None:
    """The history covers the campaign's whole life. When it is full, points go from where they lie closest together."""
    prices = np.array(sheet.best_prices) / 10**sheet.price_decimals
    spread = float(prices.min()), float(prices.mean()), float(prices.max())
    [(reports,)] = session.rows("SELECT observed FROM campaigns WHERE id = ?", record.id)
    point = PricePoint(sheet.version, sheet.issued_at, reports, *spread)
    session.insert("history", TABLES["history"], [(record.id, *point)])
    points = session.rows("SELECT issued_at, version FROM history WHERE campaign = ? ORDER BY version", record.id)
    while len(points) > HISTORY_POINTS:
        _, place = min(
            ((b[0] - a[0], b[1] - a[1]), n) for n, (a, b) in enumerate(zip(points, points[2:], strict=False))
        )
        session.run("DELETE FROM history WHERE campaign = ? AND version = ?", record.id, points.pop(place + 1)[1])


def _settings_version(session: Session, record: Record, sheet: Sheet) -> int:
    """The first sheet version with the record's settings. They are stored now if they are new."""
    began_at = sheet.issued_at
    for version, phase, phase_began_at, unchanged in session.rows(
        """SELECT version, phase, began_at, identity = ? AND settings = ? FROM settings
        WHERE campaign = ? ORDER BY version DESC LIMIT 1""",
        *(record.identity, record.settings, record.id),
    ):
        if phase == record.phase:
            if unchanged:
                return int(version)
            began_at = phase_began_at
    row = record.id, sheet.version, record.phase, began_at, record.identity, record.settings
    session.insert("settings", TABLES["settings"], [row])
    return sheet.version
