"""Which price a visit gets, what it costs and whether it reports. proto/veilprice/v1/behaviour_cases.json checks it.

The cell decides only the price and the report's terms. It never decides which step applies.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

from veilprice._core import coin
from veilprice._core.budget import units
from veilprice.protocol.limits import RESTORE_LEAP
from veilprice.protocol.sales import CONTROL, Assignment, Sales
from veilprice.protocol.sheet import Sheet

Unreported = Literal["not_personalised", "no_consent", "no_budget", "paused", "revoked"]
Tosser = Callable[[int, float], coin.Toss]


class OpenVisit(NamedTuple):
    """What matters of a visit that has not ended."""

    version: int
    issued_at: int | None
    """Of its sheet; None if an earlier release stored it."""
    control: bool
    discarded: bool
    predates_sheet: bool
    """False if it may have been opened from a later fetch than that of the sheet in hand, as by another process."""


class LastDraw(NamedTuple):
    """The private price that a customer last paid ε for."""

    price: int
    personalised: bool


class Standing(NamedTuple):
    """All that is known of a customer before a feature is read. Budgets are in the units of `budget.units`."""

    personalise: bool = True
    consent: bool = False
    visit: OpenVisit | None = None
    total: int = 0
    left: int = 0
    last: LastDraw | None = None


class Choice(NamedTuple):
    price: int
    unreported: Unreported | None
    """Why it yields no report; None if it yields one."""
    last: LastDraw | None
    """What to keep for the customer's next visit."""
    stored: bool = False
    """Whether it opens a visit, or replaces the open one's price."""
    cost: int = 0
    personalised: bool = False
    control: bool = False
    reads_features: bool = False
    """If False, every cell gives this same choice."""


def stands(visit: OpenVisit, sheet: Sheet | None) -> bool:
    """Whether a checkout would still honour the visit's ticket, as far as this sheet tells."""
    if visit.discarded or sheet is None:
        return not visit.discarded
    if visit.version < sheet.revoked_before or visit.version + RESTORE_LEAP < sheet.version:
        return False
    remade = visit.version == sheet.version and visit.issued_at not in (None, sheet.issued_at)
    return not (visit.predates_sheet and (remade or visit.version > sheet.version))


def visit_cost(sheet: Sheet) -> int:
    """The same in every arm and in the control group, so that no group's customers are reported more often."""
    return units(sheet.epsilon) + units(sheet.price_epsilon)


def choose(
    sheet: Sheet,
    standing: Standing,
    assignment: Assignment,
    cell: int | None,
    toss: Tosser = coin.toss,
) -> Choice | None:
    """None if the open visit's quote stands. A cell of None is an invalid feature, or features not yet read."""
    start, visit, last = sheet.fallback_price, standing.visit, standing.last

    # 1. The app asked for the starting price.
    if not standing.personalise:
        return Choice(start, "not_personalised", last)

    # 2. Without consent nothing is stored or sent. With known sales, a personal price would reach the seller's records.
    if not standing.consent:
        choice = Choice(start, "no_consent", last)
        return choice if sheet.sales is Sales.KNOWN else _personal(choice, sheet, None, cell, toss)

    # 3. An open visit keeps its quote.
    if visit and stands(visit, sheet):
        return None

    # 4. If that quote is void, a visit in the control group gets the start again.
    if visit and visit.control:
        return Choice(start, "revoked", last, stored=True, control=True)

    # 5. A new visit that the budget covers is reported.
    if not (visit or sheet.paused) and standing.left >= (cost := visit_cost(sheet)):
        choice = Choice(start, None, None, stored=True, cost=cost, control=assignment is CONTROL)
        return choice if assignment is CONTROL else _personal(choice, sheet, assignment, cell, toss)

    # From here on there is no report. A pause opens no visit, so that the first quote after it can report.
    why: Unreported = "revoked" if visit else "paused" if sheet.paused else "no_budget"
    choice = Choice(start, why, last, stored=why != "paused")

    # 6. Without a price ε, no budget can pay for a price. So the seller gets no second one by voiding the first, and
    #    none from a customer whose budget allows no report at all.
    if not sheet.price_epsilon:
        if visit or (sheet.sales is Sales.KNOWN and standing.total < visit_cost(sheet)):
            return choice
        return _personal(choice, sheet, None, cell, toss)

    # 7. In a pause or after a revocation, a private price is drawn from the best prices, and paid for.
    if why != "no_budget":
        if len(prices := sheet.prices_in(None)) == 1:
            return choice._replace(price=prices[0])
        if standing.left >= (cost := units(sheet.price_epsilon)):
            return _personal(choice._replace(stored=True, cost=cost), sheet, None, cell, toss)

    # 8. Without budget, the last draw stands while it is on offer. The notice does not show whether it is.
    price = last.price if last and sheet.offers(None, last.price) else start
    return choice._replace(price=price, personalised=bool(last and last.personalised))


def _personal(choice: Choice, sheet: Sheet, arm: int | None, cell: int | None, toss: Tosser) -> Choice:
    """The choice with a price that features touch: from this arm or, with None, from the best prices."""
    table = sheet.best_prices if arm is None else sheet.arms[arm].prices
    own, last = None if cell is None else table[cell], choice.last
    if sheet.price_epsilon:
        prices = sheet.prices_in(arm)
        price, personalised = coin.respond(prices, own, toss(len(prices), sheet.price_epsilon)), len(prices) > 1
        last = LastDraw(price, personalised)
    else:
        price = sheet.fallback_price if own is None else own
        personalised = sheet.personalised(arm, price)
    return Choice(price, choice.unreported, last, choice.stored, choice.cost, personalised, reads_features=True)
