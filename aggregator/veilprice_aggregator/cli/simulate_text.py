"""What `veilprice simulate` says in words."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from veilprice_aggregator.results.output import printable, table_text
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.currency import minor_decimals
from veilprice_aggregator.simulation.conditions import Conditions
from veilprice_aggregator.simulation.forecasts import MOST_ITEMS, SHAPES, Outcome, best_flat_price
from veilprice_aggregator.simulation.result import Result, failed_fits_note, price_text

_SPACING = (
    "A level moves the whole list at once, so it cannot mend the spacing between items: a plan that is too cheap "
    "beside the next one stays so. To try another spacing, give an item its own levels."
)


def results_text(market: str, conditions: Conditions, results: Sequence[Result], caveat: str | None) -> str:
    last, runs = results[-1], len(results[0].regrets)
    campaign, price = last.campaign, last.campaign.price
    opening = f"Campaign {campaign.name} against {market}; {runs} run{'s' * (runs > 1)} for each row."
    if conditions.conversion:
        opening += f" {100 * conditions.conversion:g}% buy at the best flat price."
    header = ["policy", "sales", "ε", "price ε", "customers", "regret %", "80% of runs", "starting price", "best flat"]
    header += ["gain", "level", "personalising", "breaks even"]
    decimals = (minor_decimals(price.currency) or 0) if campaign.items else price.decimals
    key = (
        f"Regret is the share given up of the best possible {_earnings(campaign)}, "
        f"{last.best_possible_earnings:,.{decimals + 1}f} {price.currency} a customer; ± is its standard error. "
        f"Beside it stand the regrets of the starting price and of the best flat price, "
        f"{price_text(campaign, last.best_flat_price)}, which is known only in hindsight."
    )
    notes = [key, *([f"The best possible gives each customer their best level. {_SPACING}"] if campaign.items else [])]
    parts = [_paragraph(opening + _conditions(conditions)), _table(header, map(_result_row, results))]
    parts += map(_paragraph, [*notes, *([caveat] if caveat else [])])
    return "\n\n".join([*parts, "\n".join(printable(result.sentence()) for result in results)])


def invented_caveat(result: Result) -> str:
    campaign = result.campaign
    return (
        f"This is no forecast: it rests on made-up demand, in which {100 * result.conversion:.3g}% buy at the best "
        f"flat price, {price_text(campaign, result.best_flat_price)}, while the campaign starts at "
        f"{price_text(campaign, campaign.price.starting_price)}. For a forecast, {_ask(campaign)}"
    )


def forecast_text(outcomes: Sequence[Outcome], conditions: Conditions, assumed: Sequence[str], caveat: str) -> str:
    """`assumed` names what the seller did not say."""
    campaign = outcomes[0].campaign
    start, what = price_text(campaign, campaign.price.starting_price), "list" if campaign.items else "price"
    today = f"from {start}" if campaign.items else f"at today's price of {start}"
    opening = (
        f"Campaign {campaign.name}, if {100 * (conditions.conversion or 0):g}% of visitors buy {today}: the change in "
        f"{_earnings(campaign)} against keeping that {what}, experiments included."
    )
    header = ["policy", "sales", "ε", "price ε", "visitors", f"if today's {what} is", "gain", "80% of runs"]
    header += ["level", "personalising"]
    key = (
        "Level is the gain from moving everyone's price, less what experiments cost; personalising is what different "
        "prices for different customers add. Sales are hidden if only the customer's device records them, and known "
        "if your back end does."
    )
    notes = [key, *_costs_of_privacy(outcomes), *([_SPACING] if campaign.items else []), caveat]
    notes += failed_fits_note(sum(outcome.failed_fits for outcome in outcomes))
    parts = [_paragraph(opening + _conditions(conditions)), _table(header, map(_outcome_row, outcomes))]
    if assumed:
        example = f"This is only an example: it assumes {' and '.join(assumed)}. For your own, {_ask(campaign)}"
        parts.insert(0, _paragraph(example))
    return "\n\n".join([*parts, *map(_paragraph, notes)])


def scaled_caveat(campaign: Campaign) -> str:
    return (
        "The settings do not allow today's price, so their prices were scaled to fit it. To run this campaign, set "
        f"price.start to {campaign.price.start}, and let a price be {campaign.price.describe()}."
    )


def forecast_caveat(outcomes: Sequence[Outcome]) -> str:
    campaign = outcomes[0].campaign
    price, lowest, highest = campaign.price, *(best_flat_price(campaign, case) for case in ("too high", "too low"))
    ends = f"{min(price.percent):+}% to {max(price.percent):+}%" if price.percent else f"{price.min} to {price.max}"
    allowed = f"; the campaign may only go from {ends}" if lowest < price.min or highest > price.max else ""
    mix = " Each paid item is taken to sell equally often, with no renewals." if campaign.items else ""
    if (count := len(campaign.items or ())) > MOST_ITEMS:
        mix += f" {MOST_ITEMS} items, from cheap to dear, stand for all {count:,}."
    history = "" if campaign.items else " Past offers at several prices would tell which case is yours: see --history."
    return (
        f"These figures rest on simulated customers, not yours: {len(outcomes[0].gains)} runs for each row, over "
        f"{len(SHAPES)} invented shapes of demand, in which each visitor is new, reports, and buys one or none.{mix} "
        f"Too low means that the best flat price is {price_text(campaign, highest)}, and too high that it is "
        f"{price_text(campaign, lowest)}{allowed}. The shapes make features matter; if yours do not, personalising "
        f"gains nothing.{history}"
    )


def _costs_of_privacy(outcomes: Sequence[Outcome]) -> Iterator[str]:
    """A sentence for each campaign with private prices that was also tried without them."""
    gains: dict[tuple[object, ...], dict[float | None, list[float]]] = {}
    for outcome in outcomes:
        campaign = outcome.campaign
        alike = gains.setdefault((campaign.sales, campaign.epsilon, campaign.expected_customers), {})
        alike.setdefault(campaign.price_epsilon, []).extend(outcome.gains)
    for (_, epsilon, visitors), alike in gains.items():
        for price_epsilon in (each for each in alike if each and None in alike):
            # The runs are in pairs, which met the same demand.
            lost = np.subtract(alike[None], alike[price_epsilon])
            cost, error = float(lost.mean()), float(lost.std(ddof=1)) / math.sqrt(len(lost))
            yield (
                f"Private prices, at a price ε of {price_epsilon:g}, change the gain by {-cost:+z.1f} ± {error:.1f} "
                f"points on average over the three cases (ε = {epsilon:g}, {visitors:,} visitors). Some customers "
                "draw a price that was meant for others, so that a price tells little about its buyer."
            )


def _ask(campaign: Campaign) -> str:
    if campaign.items:
        return "give your conversion, as in: veilprice simulate FILE --conversion 3%"
    return "give your conversion and today's price, as in: veilprice simulate FILE --conversion 3% --price 29"


def _table(header: list[str], rows: Iterable[list[object]]) -> str:
    """The column of price ε is left out where no row has one."""
    table, column = list(rows), header.index("price ε")
    if all(row[column] == "none" for row in table):
        del header[column]
        for row in table:
            del row[column]
    return table_text(header, table)


def _conditions(conditions: Conditions) -> str:
    sentences = (
        (conditions.start_multiple, f" Prices start at about {conditions.start_multiple or 0:g} times the best."),
        (conditions.days, f" A run lasts {conditions.days or 0:,} days."),
        (conditions.swing, f" Demand swings from day to day, by {conditions.swing:g} on a log scale."),
        (conditions.sale_delay, f" Known sales arrive {conditions.sale_delay:,g} customers late on average."),
        (conditions.delay, f" Reports arrive {conditions.delay:,} customers late."),
        (conditions.lost_share, f" {100 * conditions.lost_share:g}% of non-buyers' reports are lost."),
    )
    return "".join(sentence for given, sentence in sentences if given)


def _result_row(result: Result) -> list[object]:
    single = result.standard_error is None
    return [
        result.campaign.policy,
        result.campaign.sales,
        _epsilon(result.epsilon),
        _epsilon(result.campaign.price_epsilon),
        f"{result.customers:,}",
        f"{result.regret_percent:.1f}" + ("" if single else f" ± {result.standard_error:.1f}"),
        None if single else "{:.1f} to {:.1f}".format(*result.spread),
        f"{result.starting_price_regret_percent:.1f}",
        f"{result.best_flat_regret_percent:.1f}",
        *map(_change, (result.gain_percent, result.level_percent, result.personalising_percent)),
        "no" if result.break_even_customers is None else f"after {result.break_even_customers:,}",
    ]


def _outcome_row(outcome: Outcome) -> list[object]:
    campaign = outcome.campaign
    return [
        campaign.policy,
        campaign.sales,
        _epsilon(campaign.epsilon),
        _epsilon(campaign.price_epsilon),
        f"{campaign.expected_customers:,}",
        outcome.case,
        _change(outcome.gain_percent),
        "{} to {}".format(*map(_change, outcome.spread)),
        _change(outcome.level_percent),
        _change(outcome.personalising_percent),
    ]


def _change(percent: float | None) -> str | None:
    return None if percent is None else f"{percent:+z.1f}%"


def _earnings(campaign: Campaign) -> str:
    return "profit" if campaign.price.unit_cost else "revenue"


def _epsilon(epsilon: float | None) -> str:
    return "none" if epsilon is None else f"{epsilon:g}"


def _paragraph(text: str) -> str:
    return textwrap.fill(printable(text), 110, break_on_hyphens=False)
