"""What the commands can do with a store that `serve` has yet to upgrade. An earlier release may be running on it."""

from decimal import Decimal

from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.store import format_2, sheets, totals
from veilprice_aggregator.store.database import Database
from veilprice_aggregator.store.migrations import tables
from veilprice_aggregator.store.notes import Note
from veilprice_aggregator.store.records import Pending, Record
from veilprice_aggregator.store.store import Store
from veilprice_aggregator.store.totals import Day, ItemTotals, Phase, Sums, Totals


class OlderStore(Store):
    """It can be read and backed up, and its campaigns paused, resumed and retired."""

    def __init__(self, database: Database, format_: int) -> None:
        super().__init__(database)
        self.format = format_
        self._record_columns = tables(format_)["campaigns"].removesuffix(", observed_control")
        table, sales = ("tallies", "0 AS sold, NULL AS sold_sums") if format_ == 1 else ("pending", "sold, sold_sums")
        self._pending = f"""(SELECT serial, campaign, 1 AS phase, round, arm, 0 AS control, sums, reports, 0 AS day,
            {sales}, NULL AS sold_squares, NULL AS price FROM {table})"""
        self._orders = "sales"
        if format_ == 1:
            self._orders, self._quotes_until = "(SELECT 0 AS campaign, 0 AS orders)", "reports_until - 604800"

    def record_at(self, name: str, version: int) -> Record | None:
        return loaded[0] if (loaded := self.load(name)) else None

    def phases(self, name: str) -> list[Phase]:
        if (head := self.heads().get(name)) is None:
            return []
        (others, control, item), visits = self._sums(name), head.observed + head.pending
        others["visits"] = visits - control.get("visits", 0)
        times = [point.issued_at for point in self.history(name)] or [0]
        last_sale = {"at": times[-1], "visits": visits} if item else {}
        return [totals.phase_of(1, times[0], head.sheet_version, control, others, last_sale)]

    def days(self, name: str, phase: int, span: int = 1, since: int = 0) -> list[Day]:
        return []

    def levels(self, name: str, phase: int) -> dict[Decimal, Totals]:
        return {}

    def items(self, name: str, phase: int) -> dict[str, ItemTotals]:
        return {name: totals.item_of(item)} if (item := self._sums(name)[2]) else {}

    def note(self, name: str, code: str, detail: str, now: float, count: int = 1) -> None:
        """It has no place for notes."""

    def clear_note(self, name: str, code: str) -> None:
        """It has no notes."""

    def notes(self, name: str) -> dict[str, Note]:
        return {}

    def all_notes(self) -> dict[str, dict[str, Note]]:
        return {}

    def save(self, record: Record, observed: Pending, sheet: Sheet | None, round_: int) -> bool:
        """The policy's state and its pending sums stay as they are, in the form that the earlier release reads."""
        stored = self.record_at(record.name, 0)
        changed = stored is None or (stored.settings, stored.phase) != (record.settings, record.phase)
        if sheet is None or changed or (sheet.revoked_before and self.format == 1):
            raise StoreError(
                f"{self.database.name} has the older format {self.format}; start `veilprice serve` to upgrade it first"
            )
        values = {key: getattr(record, key) for key in ("mode", "safe_price", "sheet_version", "renew_at")}
        row: tuple[object, ...] = sheets.report_terms(sheet, round_)
        if self.format == 1:
            row = row[:-1]
        else:
            values["revoked_before"], row = record.revoked_before, (*row, sheets.quotes_until(sheet))
        with self.database.session("write") as session:
            if not session.run(
                f"""UPDATE campaigns SET revision = revision + 1, {", ".join(f"{key} = ?" for key in values)}
                WHERE id = ? AND revision = ?""",
                *(*values.values(), record.id, record.revision),
            ):
                return False
            columns = tables(self.format)["sheets"]
            session.insert("sheets", columns, [(record.id, sheet.version, *row, sheets.pack(sheet))])
            sheets.add_history(session, record, sheet)
        return True

    def _sums(self, name: str) -> tuple[Sums, Sums, Sums]:
        """As `format_2.sums_of`, with the control group's visits."""
        if self.format > 1:
            with self.database.session("snapshot") as session:
                for number, settings, visits in session.rows(
                    """SELECT id, settings, observed_control + coalesce(sum(control_reports), 0)
                    FROM campaigns LEFT JOIN pending ON campaign = id WHERE name = ? GROUP BY id""",
                    name,
                ):
                    others, control, item = format_2.sums_of(session, number, settings)
                    return others, control | {"visits": int(visits)}, item
        return {}, {}, {}
