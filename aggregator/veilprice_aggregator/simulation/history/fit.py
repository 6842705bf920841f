"""From a file of past offers to a market and a campaign. Reading and fitting meet only here."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from veilprice.protocol.limits import MAX_CELLS, MAX_FEATURES
from veilprice_aggregator.simulation.history.fitting.assumptions import Assumptions
from veilprice_aggregator.simulation.history.fitting.campaign import about_campaign, infer_campaign
from veilprice_aggregator.simulation.history.fitting.regression import fit_demand
from veilprice_aggregator.simulation.history.fitting.validation import about_fit, hold_out
from veilprice_aggregator.simulation.history.offers import Variable
from veilprice_aggregator.simulation.history.reading import features, headings, sales
from veilprice_aggregator.simulation.history.reading.column import Column
from veilprice_aggregator.simulation.history.reading.options import Options
from veilprice_aggregator.simulation.history.reading.table import Table
from veilprice_aggregator.simulation.history.remarks import HistoryError, Remarks, quoted
from veilprice_aggregator.simulation.history.summary import FittedHistory

_LATE = "The feature {} seems to have come after the offer: {}. If so, it hides the price's effect. Leave it out."
_UNEXPLAINED = (
    "Column {} all but fixes the price, so their effects cannot be told apart. If it only labels the arms of a price "
    'test, the fit holds: head it "test" to say so. If it describes the customer, do not rely on this fit.'
)


def fit(path: Path, options: Options) -> FittedHistory:
    remarks, campaign = Remarks(), options.campaign
    table = Table(path, options, remarks)
    offers, currencies = sales.read_offers(table), sales.read_currencies(table)
    assumptions, variables = Assumptions(offers), {column: column.variable() for column in table.others}
    if not options.price:
        _check_price(table, assumptions, variables)
    late = {column: why for column, variable in variables.items() if (why := assumptions.why_late(variable))}
    restating = [c for c in table.others if c not in late and _restates_price(assumptions, c, variables[c])]

    if campaign or options.features:
        columns = {name: features.column_named(table, name) for name in options.features}
        why = "it is not a feature of the campaign" if campaign else "it was not named as a feature"
        left_out = {column: why for column in table.others if column not in columns.values()}
    else:
        left_out = _unusable(table, assumptions, variables, restating)
        columns = {column.name: column for column in table.others if column not in left_out}
    if not campaign:
        columns = {features.label_of(column.name): column for column in columns.values()}
    # Only now is a column read strictly, so one that is left out causes no warning and no error.
    given = campaign.features if campaign else {}
    read = {name: features.read_feature(table, column, given.get(name)) for name, column in columns.items()}
    customers = np.column_stack([offers.customers, *(values for _, values in read.values())])
    offers = replace(offers, customers=customers, categories=tuple(bool(each.values) for each, _ in read.values()))
    if not campaign:
        campaign = infer_campaign(offers, {name: each for name, (each, _) in read.items()}, (*currencies, "USD")[0])
        note = "The campaign is inferred: prices from {0.min:f} to {0.max:f}, starting at the median, {0.start:f}."
        remarks.notes.append(note.format(campaign.price))
    if (fitted := len(offers.prices)) < table.offers:
        remarks.notes.append(f"Every row was checked, and a weighted random sample of {fitted:,} was fitted.")

    market, held_out = fit_demand(offers), hold_out(offers)
    explained = {*late, *(column for column in restating if column.names_the_offer or column in left_out)}
    early = [index for index, column in enumerate(columns.values()) if column not in explained]
    used, unused = (
        {c.label: variables[c] for c in each if c not in explained} for each in (columns.values(), left_out)
    )
    warnings = (
        *(_LATE.format(quoted(name), late[column]) for name, column in columns.items() if column in late),
        *(
            f"The feature {quoted(name)} restates the price, and hides its effect, so do not rely on this fit."
            for name, column in columns.items()
            if column in restating and column.names_the_offer
        ),
        *(_UNEXPLAINED.format(quoted(c.label)) for c in restating if c in left_out and not c.names_the_offer),
        *assumptions.about_prices(offers.features(early), used, unused),
        *about_fit(offers, market, held_out),
        *about_campaign(campaign, offers, currencies),
        *remarks.warnings,
    )
    facts = {
        "file": path.name,
        "rows": table.offers,
        "sales": table.sales,
        "rows_fitted": fitted,
        "rows_left_out": table.rows_left_out,
        "price_column": table.price.name,
        "outcome_column": table.outcome.name,
        "features": list(campaign.features),
        "columns_left_out": {column.label: left_out[column] for column in table.others if column in left_out},
        "model": market.describe(),
        "held_out": held_out,
        "notes": remarks.notes,
    }
    return FittedHistory(market, campaign, warnings, facts)


def _check_price(table: Table, assumptions: Assumptions, variables: Mapping[Column, Variable]) -> None:
    """The price offered may stand under a heading that is not understood, beside a list price under one that is."""
    for column in table.others:
        plain = headings.is_plain_price(table.price.name) and not headings.speaks_of_price(column.name)
        if not plain and column.name not in table.options.features and assumptions.acts_as_price(variables[column]):
            cause = f"sales fall more clearly with {quoted(column.name)} than with {quoted(table.price.name)}"
            raise HistoryError(f"{cause}, so either could be the price offered. Name it with --price-column")


def _restates_price(assumptions: Assumptions, column: Column, variable: Variable) -> bool:
    """A test's label and a trait that prices were set by look alike in the numbers. Only their words differ.

    A possible trait is kept while it leaves the price any variation of its own, since the fit then allows for it.
    """
    if column.names_the_offer:
        return assumptions.fixes_price(variable, 0.8) or assumptions.follows_from_price(variable, 0.8)
    return assumptions.fixes_price(variable, 0.95)


def _unusable(
    table: Table, assumptions: Assumptions, variables: Mapping[Column, Variable], restating: Collection[Column]
) -> dict[Column, str]:
    """The columns that an inferred campaign leaves out, with why. At a limit, it keeps those that say most of sales."""
    reasons: dict[Column, str] = {}
    count, cells = 0, 1
    for column in sorted(table.others, key=lambda column: -assumptions.bearing_on_sales(variables[column])):
        if why := features.why_unfit(table, column):
            reasons[column] = why
        elif column in restating:
            reasons[column] = "it restates the price"
        elif why := assumptions.why_late(variables[column]) or assumptions.why_follows_outcome(variables[column]):
            reasons[column] = f"{why}, so it seems to have come after the offer. If not, give --feature-column"
        elif count == MAX_FEATURES:
            reasons[column] = f"the limit is {MAX_FEATURES} features, and others say more about sales"
        elif cells * (bins := features.fixed_bins(column)) > MAX_CELLS:
            reasons[column] = f"the limit is {MAX_CELLS:,} cells, and other features say more about sales"
        else:
            count, cells = count + 1, cells * bins
    return reasons
