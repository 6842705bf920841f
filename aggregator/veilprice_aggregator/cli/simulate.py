"""`veilprice simulate`."""

import json
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from itertools import groupby
from pathlib import Path
from typing import Any

import click

from veilprice.protocol.limits import MAX_EPSILON, MIN_EPSILON
from veilprice_aggregator.cli import simulate_text
from veilprice_aggregator.cli.history_options import history_options
from veilprice_aggregator.errors import require_extra
from veilprice_aggregator.results.output import csv_text, printable
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.conditions import MAX_CUSTOMERS, MAX_DAYS, MIN_CONVERSION, Conditions
from veilprice_aggregator.simulation.forecasts import Outcome, forecast_each
from veilprice_aggregator.simulation.result import Result
from veilprice_aggregator.simulation.runner import DEFAULT_RUNS, MAX_RUNS, simulate_each
from veilprice_aggregator.simulation.scenarios import MARKET_NAMES, Scenario, market_scenario, pick_campaign
from veilprice_aggregator.simulation.variants import priced_at, variants, with_open_prices, with_other_sales

_Command = Callable[..., Any]
_DEFAULT_MARKET = "bump"
_ASSUMED_CONVERSION = 0.03
_PATH = click.Path(dir_okay=False, path_type=Path)


@dataclass(frozen=True)
class _Request:
    price: Decimal | None
    policies: Sequence[str]
    sales: Sequence[str]
    epsilons: Sequence[float]
    customers: Sequence[int]
    price_epsilons: Sequence[float | None]
    conditions: Conditions
    runs: int | None
    seed: int
    workers: int | None

    def variants_of(self, campaign: Campaign) -> list[Campaign]:
        return variants(campaign, self.policies, self.sales, self.epsilons, self.customers, self.price_epsilons)


@dataclass(frozen=True)
class _Answer:
    campaign: str
    market: str
    conversion: float | None
    found: Sequence[Result] | Sequence[Outcome]
    text: str
    rests_on: str | None


def _sweep(name: str, kind: "click.ParamType[Any]", metavar: str, help: str) -> Callable[[_Command], _Command]:
    """An option that takes several values, between commas or by being repeated."""

    def split(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> list[object]:
        for text in texts:
            if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
                raise click.BadParameter(f"{text} could be one number or a list; drop the commas, or repeat {name}")
        return [kind.convert(part.strip(), option, context) for text in texts for part in text.split(",")]

    return click.option(name, multiple=True, callback=split, metavar=f"{metavar}[,…]", help=help)


def _number(text: str) -> Decimal:
    try:
        if (number := Decimal(text)).is_finite():
            return number
    except InvalidOperation:
        pass
    raise click.BadParameter(f"{text[:40]!r} is not a number; write digits and a decimal point")


def _conversion(text: str) -> float:
    share = float(_number(text.strip().removesuffix("%"))) / (100 if "%" in text else 1)
    if not MIN_CONVERSION <= share <= 1:
        raise click.BadParameter(f"conversion must be from {MIN_CONVERSION:.4%} to 100%, written as 3% or 0.03")
    return share


def _percentage(text: str) -> float:
    return _conversion(text.strip().removesuffix("%") + "%")


def _price_epsilon(text: str) -> float | None:
    if text == "none":
        return None
    if not MIN_EPSILON <= (epsilon := float(_number(text))) <= MAX_EPSILON:
        raise click.BadParameter(f"it must be from {MIN_EPSILON:g} to {MAX_EPSILON:g}, or none")
    return epsilon


def _price(text: str) -> Decimal:
    if (price := _number(text)) <= 0:
        raise click.BadParameter("today's price must be above 0")
    return price


@click.command()
@click.argument("file", type=click.Path(path_type=Path), required=False)
@click.option("--campaign", "name", metavar="NAME", help="Which of FILE's campaigns, if it has several.")
@click.option("--conversion", type=_conversion, metavar="SHARE", help="The share of visitors who buy: 3% or 0.03.")
@click.option("--price", type=_price, metavar="AMOUNT", help="Today's price, at which the campaign starts.")
@click.option("--market", metavar="NAME", help=f"{', '.join(MARKET_NAMES)}.")
@click.option("--history", type=_PATH, help="Fit the market to your past offers, in a CSV or xlsx file.")
@_sweep("--policy", click.Choice(["pooled", "lppq", "cppq"]), "NAME", "pooled, lppq or cppq.")
@_sweep("--sales", click.Choice(["hidden", "known"]), "KIND", "hidden or known.")
@_sweep("--epsilon", click.FloatRange(MIN_EPSILON, MAX_EPSILON), "E", "The privacy cost of a report.")
@_sweep("--price-epsilon", click.types.convert_type(_price_epsilon), "E", "The privacy cost of a price, or none.")
@_sweep("--customers", click.IntRange(1, MAX_CUSTOMERS), "N", "The customers in a run, which the policy plans for.")
@click.option("--runs", type=click.IntRange(1, MAX_RUNS), help=f"[default: {DEFAULT_RUNS}; fewer in a forecast]")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--swing", type=float, default=0.0, help="The deviation of the log of a day's demand, such as 0.2.")
@click.option("--sale-delay", type=float, default=0.0, metavar="N", help="A known sale is N customers late on average.")
@click.option("--start-multiple", type=float, metavar="X", help="Start at X times the market's best flat price.")
@click.option("--days", type=click.IntRange(1, MAX_DAYS), help="In a run.  [default: 50; 365 for subscriptions]")
@click.option("--delay", type=click.IntRange(0), default=0, metavar="N", help="A report arrives N customers late.")
@click.option("--lost-share", type=click.FloatRange(0, 1), default=0.0, help="The share of non-buyers' reports lost.")
@click.option("--workers", type=click.IntRange(1), help="Processes to use.  [default: one for each core]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option("--plot", type=_PATH, help="Draw the result to this file.")
@history_options
def simulate(
    file: Path | None,
    name: str | None,
    conversion: float | None,
    price: Decimal | None,
    market: str | None,
    history: Path | None,
    policy: list[str],
    sales: list[str],
    epsilon: list[float],
    price_epsilon: list[float | None],
    customers: list[int],
    runs: int | None,
    seed: int,
    swing: float,
    sale_delay: float,
    start_multiple: float | None,
    days: int | None,
    delay: int,
    lost_share: float,
    workers: int | None,
    as_json: bool,
    as_csv: bool,
    plot: Path | None,
    **reading: Any,
) -> None:
    """Try a campaign on simulated customers.

    With FILE alone, it asks for your conversion and today's price, and forecasts the gain or loss if that price is too
    low, right or too high. A list already has today's prices. With --market or --history it runs that one market, which
    supplies a campaign if FILE does not; --conversion then holds at its best flat price. --policy, --sales, --epsilon,
    --price-epsilon and --customers replace the campaign's values; give several to try every combination.
    """
    reading = {key: value for key, value in reading.items() if value}
    for wrong, advice in (
        (as_json and as_csv, "give --json or --csv, not both"),
        (market and history, "give --market or --history, not both"),
        (price is not None and start_multiple is not None, "give --price or --start-multiple, not both"),
        (name and not file, "--campaign chooses from a settings FILE, so give one"),
        (reading and not history, "the options that say how to read a history need --history"),
    ):
        if wrong:
            raise click.UsageError(advice)
    conditions = Conditions(delay, lost_share, False, conversion, swing, sale_delay, start_multiple, days)
    if plot:
        require_extra("plot", "matplotlib")
        from veilprice_aggregator.simulation import plots

        plots.check_path(plot)

    campaign, for_programs = pick_campaign(file, name) if file else None, as_json or as_csv
    request = _Request(price, policy, sales, epsilon, customers, price_epsilon, conditions, runs, seed, workers)
    about: dict[str, object] = {}
    if history:
        from veilprice_aggregator.simulation.history import fit_history

        fitted = fit_history(history, campaign, **reading)
        about["history"] = fitted.as_json()
        click.echo(fitted.summary() + "\n", err=for_programs)
        title = f"a market fitted to {history.name}"
        answer = _run_market(Scenario(title, fitted.campaign, lambda _: fitted.market), request)
    elif campaign is None or market or start_multiple or (for_programs and price is None and not campaign.items):
        # Released programs count on one result for each combination, so only a price or a list gets the forecast.
        hidden = "hidden" in sales or bool({*policy} - {"pooled"})
        answer = _run_market(market_scenario(market or _DEFAULT_MARKET, campaign, hidden), request)
    else:
        answer = _run_forecast(campaign, request, may_prompt=not for_programs and _on_a_terminal())

    found = [each.as_json() for each in answer.found]
    shared = {
        "campaign": answer.campaign,
        "market": answer.market,
        "seed": seed,
        "delay": delay,
        "lost_share": lost_share,
    }
    basis = {"conversion": answer.conversion, "swing": swing, "sale_delay": sale_delay, "rests_on": answer.rests_on}
    if as_json:
        click.echo(json.dumps({**shared, **basis, **about, "results": found}, indent=2))
    elif as_csv:
        rows = [{**shared, **row, **basis} for row in found]
        click.echo(csv_text(list(rows[0]), [list(row.values()) for row in rows]), nl=False)
    else:
        click.echo(answer.text)
    if plot:
        plots.save(plots.figure_of(answer.found, printable(f"Simulated customers: {answer.market}")), plot)
        click.echo(f"Drew {plot}", err=True)


def _run_market(scenario: Scenario, request: _Request) -> _Answer:
    campaign = scenario.campaign
    if request.price is not None:
        if not (campaign.items or campaign.price.allows(request.price)):
            raise click.BadParameter(f"it must be {campaign.price.describe()}", param_hint="--price")
        campaign = priced_at(campaign, request.price)
    conditions, runs, results = request.conditions, request.runs or DEFAULT_RUNS, []
    for market, group in groupby(request.variants_of(campaign), scenario.market_for):
        plans = [(variant, variant.expected_customers) for variant in group]
        results += simulate_each(plans, market, conditions, runs=runs, seed=request.seed, workers=request.workers)
    caveat = simulate_text.invented_caveat(results[-1]) if scenario.invented else None
    text = simulate_text.results_text(scenario.title, conditions, results, caveat)
    return _Answer(campaign.name, scenario.title, conditions.conversion, results, text, caveat)


def _run_forecast(campaign: Campaign, request: _Request, may_prompt: bool) -> _Answer:
    allowed, today, conversion, assumed = campaign.price, request.price, request.conditions.conversion, []
    if today is None and may_prompt and not campaign.items:
        question, start = f"What is your price today, in {allowed.currency}?", allowed.start and str(allowed.start)
        today = click.prompt(question, start or None, value_proc=_price, prompt_suffix=" ", err=True)
    if today is not None:
        campaign = priced_at(campaign, today)
    elif not campaign.items:
        assumed.append(f"that today's price is {allowed.amount(allowed.starting_price)} {allowed.currency}")
    if conversion is None and may_prompt:
        question = f"Of 100 visitors who see {'your list' if campaign.items else 'that price'}, how many buy?"
        conversion = click.prompt(question, value_proc=_percentage, prompt_suffix=" ", err=True)
    elif conversion is None:
        conversion = _ASSUMED_CONVERSION
        assumed.insert(0, f"that {conversion:.0%} of visitors buy")

    campaigns, conditions = request.variants_of(campaign), replace(request.conditions, conversion=conversion)
    if not request.price_epsilons:
        campaigns = with_open_prices(campaigns)
    if not request.sales:
        campaigns = with_other_sales(campaigns)
    outcomes = forecast_each(campaigns, conditions, runs=request.runs, seed=request.seed, workers=request.workers)
    caveat = simulate_text.forecast_caveat(outcomes)
    if today is not None and not allowed.allows(today):
        caveat = f"{simulate_text.scaled_caveat(campaign)} {caveat}"
    text = simulate_text.forecast_text(outcomes, conditions, assumed, caveat)
    return _Answer(campaign.name, "invented shapes of demand", conversion, outcomes, text, caveat)


def _on_a_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout))
