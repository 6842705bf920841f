"""What `veilprice simulate` says in words."""

import textwrap
from collections.abc import Sequence

from veilprice_aggregator.results.output import printable, table_text
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.conditions import Conditions
from veilprice_aggregator.simulation.forecasts import SHAPES, Outcome, best_flat_price
from veilprice_aggregator.simulation.result import Result

_ASK = "give your conversion and today's price, as in: veilprice simulate FILE --conversion 3% --price 29"


def results_text(market: str, conditions: Conditions, results: Sequence[Result], caveat: str | None) -> str:
    last, runs = results[-1], len(results[0].regrets)
    campaign, price = last.campaign, last.campaign.price
    opening = f"Campaign {campaign.name} against {market}; {runs} run{'s' * (runs > 1)} for each row."
    if conditions.conversion:
        opening += f" {100 * conditions.conversion:g}% buy at the best flat price."
    header = ["policy", "sales", "ε", "customers", "regret %", "80% of runs", "starting price", "best flat"]
    header += ["gain", "level", "personalising", "breaks even"]
    key = (
        f"Regret is the share given up of the best possible {_earnings(campaign)}, "
        f"{last.best_possible_earnings:,.{price.decimals + 1}f} {price.currency} a customer; ± is its standard error. "
        f"Beside it stand the regrets of the starting price and of the best flat price, "
        f"{_money(campaign, last.best_flat_price)}, which is known only in hindsight."
    )
    parts = [_paragraph(opening + _conditions(conditions)), table_text(header, map(_result_row, results))]
    parts += [_paragraph(key), *([_paragraph(caveat)] if caveat else [])]
    return "\n\n".join([*parts, "\n".join(printable(result.sentence()) for result in results)])


def invented_caveat(result: Result) -> str:
    campaign = result.campaign
    return (
        f"This is no forecast: it rests on made-up demand, in which {100 * result.conversion:.3g}% buy at the best "
        f"flat price, {_money(campaign, result.best_flat_price)}, while the campaign starts at "
        f"{_money(campaign, campaign.price.starting_price)}. For a forecast, {_ASK}"
    )


def forecast_text(outcomes: Sequence[Outcome], conditions: Conditions, assumed: Sequence[str], caveat: str) -> str:
    """`assumed` names what the seller did not say."""
    campaign = outcomes[0].campaign
    today = _money(campaign, campaign.price.starting_price)
    opening = (
        f"Campaign {campaign.name}, if {100 * (conditions.conversion or 0):g}% of visitors buy at today's price of "
        f"{today}: the change in {_earnings(campaign)} against keeping that price, experiments included."
    )
    header = ["policy", "sales", "ε", "visitors", "if today's price is", "gain", "80% of runs"]
    header += ["level", "personalising"]
    key = (
        "Level is the gain from moving everyone's price, less what experiments cost; personalising is what different "
        "prices for different customers add. Sales are hidden if only the customer's device records them, and known "
        "if your back end does."
    )
    parts = [_paragraph(opening + _conditions(conditions)), table_text(header, map(_outcome_row, outcomes))]
    parts += [_paragraph(key), _paragraph(caveat)]
    if assumed:
        parts.insert(
            0, _paragraph(f"This is only an example: it assumes {' and '.join(assumed)}. For your own, {_ASK}")
        )
    return "\n\n".join(parts)


def scaled_caveat(campaign: Campaign) -> str:
    return (
        "The settings do not allow today's price, so their prices were scaled to fit it. To run this campaign, set "
        f"price.start to {campaign.price.start}, and let a price be {campaign.price.describe()}."
    )


def forecast_caveat(outcomes: Sequence[Outcome]) -> str:
    campaign = outcomes[0].campaign
    price, lowest, highest = campaign.price, *(best_flat_price(campaign, case) for case in ("too high", "too low"))
    limited = lowest < price.min or highest > price.max
    allowed = f"; the campaign may only go from {price.min} to {price.max}" if limited else ""
    return (
        f"These figures rest on simulated customers, not yours: {len(outcomes[0].gains)} runs for each row, over "
        f"{len(SHAPES)} invented shapes of demand, in which each visitor is new, reports, and buys one or none. "
        f"Too low means that the best flat price is {_money(campaign, highest)}, and too high that it is "
        f"{_money(campaign, lowest)}{allowed}. The shapes make features matter; if yours do not, personalising gains "
        "nothing. Past offers at several prices would tell which case is yours: see --history."
    )


def _conditions(conditions: Conditions) -> str:
    sentences = (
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
        "none" if result.epsilon is None else f"{result.epsilon:g}",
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
        f"{campaign.epsilon:g}",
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


def _money(campaign: Campaign, amount: float) -> str:
    return f"{amount:.{campaign.price.decimals}f} {campaign.price.currency}"


def _paragraph(text: str) -> str:
    return textwrap.fill(printable(text), 110, break_on_hyphens=False)
