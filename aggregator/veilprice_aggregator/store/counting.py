"""One commit of reports and sales."""

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from veilprice.protocol.limits import MAX_VERSION
from veilprice_aggregator.store import notes, pending, sales
from veilprice_aggregator.store.database import IdRange, Session, value_lists
from veilprice_aggregator.store.pending import PendingRow
from veilprice_aggregator.store.records import Batch, Sale, SaleResult, Sheets, SheetTerms


class Counting:
    """The steps of one transaction, in this order. Replicas thus take their locks in one order, and cannot deadlock."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self._pending: list[PendingRow] = []

    def sheets(self, asked: Collection[tuple[str, int]]) -> dict[str, Sheets]:
        """Of these campaigns and versions, those that the store has. No campaign can restart before the commit."""
        found: dict[str, Sheets] = {}
        # PostgreSQL refuses a NUL in text, and neither database takes an integer past 63 bits.
        rows = [(name, version if version <= MAX_VERSION else 0) for name, version in asked if "\0" not in name]
        for marks, parameters in value_lists(rows):
            for name, number, first, newest, version, *terms in self.session.rows(
                f"""WITH asked(name, version) AS (VALUES {marks})
                SELECT asked.name, id, first_version, sheet_version, sheets.version, round, arms, slots, reports_until,
                    control, sheets.phase, settings_version, replaced_at, kept_until
                FROM asked JOIN campaigns ON campaigns.name = asked.name
                LEFT JOIN sheets ON campaign = id AND sheets.version = asked.version""",
                *parameters,
            ):
                sheets = found[name] = Sheets(number, newest, found[name].terms if name in found else {})
                if version is not None and version >= first:
                    sheets.terms[version] = SheetTerms(*terms)
        return found

    def count(self, batches: Sequence[Batch]) -> list[list[int]]:
        """Counts each id once for its sheet. Returns, for each batch, the positions of the duplicates."""
        ids: defaultdict[IdRange, list[bytes]] = defaultdict(list)
        for batch in batches:
            ids[_range(batch)] += batch.ids
        # Callers sort their batches by id, and a dict keeps those runs for the sort to merge.
        distinct = {key: sorted(dict.fromkeys(ids[key])) for key in sorted(ids)}
        seen = self.session.claim(distinct)
        repeats = []
        for batch in batches:
            key = _range(batch)
            any_repeat = key in seen or len(distinct[key]) < len(ids[key])
            repeats.append(_repeats(batch.ids, seen.setdefault(key, set())) if any_repeat else [])
            self._pending += _pending_rows(batch, repeats[-1])
        return repeats

    def record(self, events: Sequence[Sale]) -> list[SaleResult]:
        """Applies sales and refunds, whose reports have been counted."""
        results, rows = sales.record(self.session, events, self._pending)
        self._pending += rows
        return results

    def note(self, name: str, code: str, detail: str, now: float, count: int) -> None:
        """As `Store.note`. Call it in the order of names."""
        notes.add(self.session, name, code, detail, now, count)

    def pruned(self, campaign: int, version: int) -> bool:
        """Whether this sheet is older than all that the store has, and so was not lost in a restore."""
        return not self.session.rows(
            "SELECT 1 FROM sheets WHERE campaign = ? AND version <= ? LIMIT 1", campaign, version
        )

    def finish(self) -> None:
        """Makes sure that the commit writes something.

        What it read may come from a commit that is visible but not yet durable, as after a restart with the standby
        away. A commit that writes waits for all before it, so "duplicate" is as safe an answer as "counted".
        """
        if self._pending:
            self.session.insert("pending", pending.COLUMNS, self._pending)
        else:
            name = secrets.token_hex(16)  # Of its own, so that replicas never wait for one another's row.
            self.session.run("INSERT INTO facts VALUES (?, '')", name)
            self.session.run("DELETE FROM facts WHERE name = ?", name)


def _range(batch: Batch) -> IdRange:
    return batch.terms.reports_until, batch.campaign


def _repeats(ids: Sequence[bytes], seen: set[bytes]) -> list[int]:
    positions = []
    for position, report_id in enumerate(ids):
        if report_id in seen:
            positions.append(position)
        seen.add(report_id)
    return positions


def _pending_rows(batch: Batch, repeats: list[int]) -> Iterator[PendingRow]:
    terms, arms, rows = batch.terms, batch.arms, batch.rows
    if repeats:
        arms, rows = np.delete(arms, repeats), np.delete(rows, repeats, axis=0)
    for arm in sorted(set(arms.tolist())):
        chosen = rows[arms == arm]
        sums = chosen.sum(axis=0).astype("<f8").tobytes()
        yield PendingRow(
            batch.campaign, terms.phase, terms.round, arm, terms.is_control(arm), sums, len(chosen), batch.day
        )
