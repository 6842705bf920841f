"""A campaign's visits and money: by phase and group, by day and week, by level and by item.

The totals are kept up as events arrive, so reading them costs nothing for each order, and they outlast the orders.
A row's `sums` is JSON, since its integers may not fit 64 bits.
"""

import functools
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal, NamedTuple

from veilprice_aggregator.store.database import Session, put, value_lists
from veilprice_aggregator.store.orders import MONEY_UNIT, QUANTITY_UNIT, to_money

DAY = 86_400
NO_DAY = 0
"""The day of what was counted before the store kept days."""
_SQUARE_UNIT = MONEY_UNIT**2

Kind = Literal["phase", "day", "week", "level", "item", "last_sale"]
Sums = dict[str, int]
"""By name; those that are 0 are left out. The sums of size class n have names such as "n:earnings"."""


class Place(NamedTuple):
    """The key of a row. Levels and items hold both groups together, with `control` at 0."""

    kind: Kind
    campaign: int
    phase: int
    name: str
    control: int


class Size(NamedTuple):
    """Sums over the buyers whose weight w is in one of `policies.weights`' size classes.

    w is taken after the settings' own limit. With m for the level's margin, a buyer's earnings are m × w.
    """

    buyers: int = 0
    limited: int = 0
    """Those whose weight the settings' limit cut."""
    earnings: float = 0.0
    squares: float = 0.0
    margins: float = 0.0
    """The sum of m, with the sign of w."""
    margin_squares: float = 0.0


@dataclass(frozen=True)
class Totals:
    """Money is exact, net of refunds, and in the campaign's currency."""

    visits: int = 0
    buyers: int = 0
    """The visits whose net revenue is above 0."""
    orders: int = 0
    """Those that have not been refunded in full."""
    revenue: Decimal = Decimal(0)
    profit: Decimal = Decimal(0)
    sizes: Mapping[int, Size] = field(default_factory=dict)

    def __add__(self, other: "Totals") -> "Totals":
        sizes = dict(self.sizes)
        for number, size in other.sizes.items():
            sizes[number] = Size._make(map(sum, zip(size, sizes[number], strict=True))) if number in sizes else size
        return Totals(
            self.visits + other.visits,
            self.buyers + other.buyers,
            self.orders + other.orders,
            self.revenue + other.revenue,
            self.profit + other.profit,
            sizes,
        )


class Phase(NamedTuple):
    number: int
    began_at: int
    last_version: int
    """A sheet version that has the phase's latest settings; see `Store.record_at`."""
    control: Totals = Totals()
    others: Totals = Totals()
    tickets: int = 0
    """The tickets that any sale or refund has named."""
    tickets_first: int = 0
    """Those of them that came before their own report, which may have been blocked."""
    last_sale_at: int | None = None
    visits_at_last_sale: int = 0


class Day(NamedTuple):
    """A day's or a week's share. Orders and money stand on the day paid, and buyers on their first payment's."""

    day: int
    """In UTC, since 1970. For a week, its Monday."""
    control: Totals
    others: Totals


class ItemTotals(NamedTuple):
    units: float
    orders: int
    revenue: Decimal
    profit: Decimal


def periods(day: int) -> list[tuple[Kind, str]]:
    """The kinds and names of the rows that cover a day."""
    if day == NO_DAY:
        return [("phase", "")]
    return [("phase", ""), ("day", _day_name(day)), ("week", _day_name(day - (day + 3) % 7))]


def _day_name(day: int) -> str:
    return f"{day:07}"  # So that names sort as days do.


def add(
    session: Session, changes: Mapping[Place, Sums], last_sales: Mapping[tuple[int, int], Sums]
) -> dict[Place, Sums]:
    """Moves the totals, and returns those rows as they now are. The caller holds the campaigns' locks.

    `last_sales` is by campaign and phase: when a sale was counted, and the visits that share its commit.
    """
    rows: dict[Place, Sums] = {place: {} for place in changes}
    for marks, parameters in value_lists(list(changes)):
        for *key, text in session.rows(
            f"""WITH asked(kind, campaign, phase, name, control) AS (VALUES {marks})
            SELECT kind, campaign, phase, name, control, sums
            FROM asked JOIN totals USING (kind, campaign, phase, name, control)""",
            *parameters,
        ):
            rows[Place(*key)] = json.loads(text)
    for place, change in changes.items():
        old = rows[place]
        rows[place] = {key: total for key in old | change if (total := old.get(key, 0) + change.get(key, 0))}
    moved = [(*place, sums.get("orders", 0), json.dumps(sums)) for place, sums in rows.items() if changes[place]]
    for phase, sale in last_sales.items():
        [(visits,)] = session.rows(
            """SELECT (SELECT coalesce(sum(visits), 0) FROM visits WHERE kind = 'phase' AND campaign = ? AND phase = ?)
            + (SELECT coalesce(sum(reports), 0) FROM pending WHERE campaign = ? AND phase = ?)""",
            *(*phase, *phase),
        )
        moved.append(
            ("last_sale", *phase, "", 0, 0, json.dumps({"at": sale["at"], "visits": sale["visits"] + int(visits)}))
        )
    put(session, "totals", Place._fields, ("orders", "sums"), moved)
    return rows


def add_visits(session: Session, campaign: int, visits: Mapping[tuple[int, int, int], int]) -> None:
    """Adds numbers of visits, by phase, day and group."""
    rows = [(*place, count) for place, count in _visits_by_place(campaign, visits.items()).items()]
    for marks, parameters in value_lists(rows):
        session.run(
            f"""INSERT INTO visits VALUES {marks} ON CONFLICT (kind, campaign, phase, name, control)
            DO UPDATE SET visits = visits.visits + excluded.visits""",
            *parameters,
        )


@functools.cache
def size_names(number: int) -> tuple[str, ...]:
    return tuple(f"{number}:{name}" for name in Size._fields)


def buyers_by_size(sums: Sums) -> dict[int, int]:
    return {int(key.partition(":")[0]): count for key, count in sums.items() if key.endswith(":buyers")}


def phases(session: Session, campaign: int) -> list[Phase]:
    rows, last = _read(session, "phase", campaign), _read(session, "last_sale", campaign)
    query = "SELECT phase, min(began_at), max(version) FROM settings WHERE campaign = ? GROUP BY phase ORDER BY phase"
    return [
        phase_of(number, began_at, version, rows[number, "", 1], rows[number, "", 0], last[number, "", 0])
        for number, began_at, version in session.rows(query, campaign)
    ]


def phase_of(number: int, began_at: int, last_version: int, control: Sums, others: Sums, last_sale: Sums) -> Phase:
    tickets, first = (control.get(key, 0) + others.get(key, 0) for key in ("tickets", "tickets_first"))
    groups = _totals(control), _totals(others)
    return Phase(
        number, began_at, last_version, *groups, tickets, first, last_sale.get("at"), last_sale.get("visits", 0)
    )


def days(session: Session, campaign: int, phase: int, kind: Kind, since: int) -> list[Day]:
    rows = _read(session, kind, campaign, phase, _day_name(since))
    names = sorted({name for _, name, _ in rows})
    return [Day(int(name), _totals(rows[phase, name, 1]), _totals(rows[phase, name, 0])) for name in names]


def levels(session: Session, campaign: int, phase: int) -> dict[Decimal, Totals]:
    found = {Decimal(name): _totals(sums) for (_, name, _), sums in _read(session, "level", campaign, phase).items()}
    return {level: found[level] for level in sorted(found)}


def items(session: Session, campaign: int, phase: int) -> dict[str, ItemTotals]:
    return {name: item_of(sums) for (_, name, _), sums in sorted(_read(session, "item", campaign, phase).items())}


def item_of(sums: Sums) -> ItemTotals:
    units, orders, revenue, profit = (sums.get(key, 0) for key in ItemTotals._fields)
    return ItemTotals(units / QUANTITY_UNIT, orders, to_money(revenue), to_money(profit))


def _read(
    session: Session, kind: Kind, campaign: int, phase: int | None = None, since: str = ""
) -> defaultdict[tuple[int, str, int], Sums]:
    """By phase, name and group, with the visits that are still pending."""
    first, last = (0, 2**31 - 1) if phase is None else (phase, phase)
    where = "WHERE kind = ? AND campaign = ? AND phase BETWEEN ? AND ? AND name >= ?"
    asked = kind, campaign, first, last, since
    rows: defaultdict[tuple[int, str, int], Sums] = defaultdict(dict)
    for number, name, control, sums in session.rows(
        f"SELECT phase, name, control, sums FROM totals {where} AND sums <> '{{}}'", *asked
    ):
        rows[number, name, control] = json.loads(sums)
    if kind not in ("phase", "day", "week"):  # The others have no visits: a report does not tell its price.
        return rows
    for number, name, control, visits in session.rows(
        f"SELECT phase, name, control, visits FROM visits {where}", *asked
    ):
        rows[number, name, control]["visits"] = visits
    pending = session.rows(
        """SELECT phase, day, control, CAST(sum(reports) AS BIGINT) FROM pending
        WHERE campaign = ? AND reports > 0 AND phase BETWEEN ? AND ? GROUP BY phase, day, control""",
        *(campaign, first, last),
    )
    for place, visits in _visits_by_place(campaign, ((row[:3], row[3]) for row in pending)).items():
        if place.kind == kind and place.name >= since:
            sums = rows[place.phase, place.name, place.control]
            sums["visits"] = sums.get("visits", 0) + visits
    return rows


def _visits_by_place(campaign: int, visits: Iterable[tuple[tuple[int, int, int], int]]) -> Counter[Place]:
    found: Counter[Place] = Counter()
    for (phase, day, control), count in visits:
        for kind, name in periods(day):
            found[Place(kind, campaign, phase, name, control)] += count
    return +found


def _totals(sums: Sums) -> Totals:
    get, sizes = sums.get, {}
    for number in buyers_by_size(sums):
        buyers, limited, earnings, squares, margins, margin_squares = [get(name, 0) for name in size_names(number)]
        money = earnings / MONEY_UNIT, squares / _SQUARE_UNIT, margins / MONEY_UNIT, margin_squares / _SQUARE_UNIT
        sizes[number] = Size(buyers, limited, *money)
    revenue, profit = to_money(get("revenue", 0)), to_money(get("profit", 0))
    return Totals(get("visits", 0), get("buyers", 0), get("orders", 0), revenue, profit, sizes)
