"""Results as pictures. Importing this needs the "plot" extra."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from veilprice.protocol.sales import Sales
from veilprice_aggregator.simulation.demand import SimulationError
from veilprice_aggregator.simulation.forecasts import CASES, Outcome
from veilprice_aggregator.simulation.paper import PUBLISHED_SLOPES, Entry, fitted_line, theory_slope, total_regret
from veilprice_aggregator.simulation.result import Result

_GREY = "0.3"


def check_path(path: Path) -> None:
    """Refuses, before a long simulation, a path that a plot could not be saved to after it."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise SimulationError(f"cannot tell the image format of {path}; end its name in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise SimulationError(f"cannot write {path}: the folder {path.parent} does not exist")


def save(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, dpi=110)
    except (OSError, RuntimeError) as error:
        raise SimulationError(f"cannot write {path}: {error}") from error


def figure_of(found: Sequence[Result] | Sequence[Outcome], title: str) -> Figure:
    outcomes = [each for each in found if isinstance(each, Outcome)]
    results = [each for each in found if isinstance(each, Result)]
    return _forecast_figure(outcomes, title) if outcomes else _simulation_figure(results, title)


def _forecast_figure(outcomes: Sequence[Outcome], title: str) -> Figure:
    """A panel for each case, with each campaign's gain."""
    figure, panels = _figure(title, 1, len(CASES))
    for axes, case in zip(panels, CASES, strict=True):
        for index, outcome in enumerate(each for each in outcomes if each.case == case):
            campaign = outcome.campaign
            label = (
                f"{campaign.policy}, {campaign.sales} sales, ε = {campaign.epsilon:g}, {campaign.expected_customers:,}"
            )
            label += f", price ε = {campaign.price_epsilon:g}" if campaign.price_epsilon else ""
            axes.bar(index, outcome.gain_percent, label=label)
            axes.vlines(index, *outcome.spread, color=_GREY)
        axes.axhline(0, color=_GREY, linewidth=1)
        axes.set(title=f"If today's price is {case}", ylabel="gain, %: the mean, and 80% of runs", xticks=[])
    for axes in panels[1:]:
        axes.sharey(panels[0])
    panels[0].autoscale()
    panels[1].legend(fontsize="small")
    return figure


def _simulation_figure(results: Sequence[Result], title: str) -> Figure:
    """Regret over time, learned against best prices and, after a sweep of customers, total regret beside the theory."""
    series: dict[str, list[Result]] = {}
    for result in sorted(results, key=lambda result: result.customers):
        known = ", known sales" * (result.campaign.sales is Sales.KNOWN)
        series.setdefault(f"{result.campaign.policy}{known}, {_privacy(result)}", []).append(result)
    longest = {label: each[-1] for label, each in series.items()}
    swept = len(results) > len(series)
    figure, panels = _figure(title, 1, 2 + swept)
    _regret_over_time(panels[0], longest)
    _learned_against_best(panels[1], longest)
    if swept:
        _rate(panels[2], series)
    return figure


def paper_figure(rows: Sequence[Sequence[Entry]]) -> Figure:
    """For each policy, regret beside the published values, and the fitted slopes beside the theory's."""
    figure, panels = _figure("The paper's experiment, run again on simulated customers", 2, 2)
    for policy, table, slopes in zip(("cppq", "lppq"), panels[:2], panels[2:], strict=True):
        own = [row for row in rows if row[0].result.campaign.policy == policy]
        for index, row in enumerate(own):
            colour, results = f"C{index + (policy == 'lppq')}", [entry.result for entry in row]
            sizes, label = np.array([result.customers for result in results]), _privacy(results[0])
            regrets, errors = [r.regret_percent for r in results], [2 * (r.standard_error or 0) for r in results]
            table.errorbar(sizes, regrets, errors, color=colour, marker="o", markersize=4, capsize=2, label=label)
            table.plot(sizes, [entry.published for entry in row], "x:", color=colour)
            slope, intercept = fitted_line(results)
            published = f" (paper {PUBLISHED_SLOPES[results[0].epsilon]})" if policy == "lppq" else ""
            scaled = np.array([total_regret(result) for result in results]) / np.log(sizes)
            slopes.plot(sizes, scaled, "o", color=colour, markersize=4)
            slopes.plot(sizes, np.exp(intercept) * sizes**slope, color=colour, label=f"{label}: {slope:.2f}{published}")
        theory = theory_slope(policy, 2)
        slopes.plot(sizes, 1.5 * scaled[0] * (sizes / sizes[0]) ** theory, "k--", label=f"theory: {theory:.2f}")
        table.plot([], [], "x:", color=_GREY, label="published")
        table.axhline(results[0].starting_price_regret_percent, color=_GREY, linestyle="--", label="middle price")
        table.set(
            title=f"{policy.upper()}: regret, ± 2 standard errors", ylabel="regret, %", xscale="log", ylim=(0, 45)
        )
        table.legend(fontsize="small", ncols=3, loc="upper right")
        slopes.set(title=f"{policy.upper()}: fitted slopes", ylabel="total regret / ln T", xscale="log", yscale="log")
        slopes.legend(fontsize="small")
        for axes in (table, slopes):
            axes.set_xlabel("customers, T")
            axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
            axes.set_xticks([], minor=True)
    return figure


def _figure(title: str, rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((5.2 * columns, 4.2 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(rows * columns)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _privacy(result: Result) -> str:
    price_epsilon = f", price ε = {result.campaign.price_epsilon:g}" if result.campaign.price_epsilon else ""
    return "no privacy" if result.epsilon is None else f"ε = {result.epsilon:g}{price_epsilon}"


def _regret_over_time(axes: Axes, series: dict[str, Result]) -> None:
    for label, result in series.items():
        shown = result.checkpoints >= result.customers / 200  # Before that, it is the luck of a few customers.
        marks, curves = result.checkpoints[shown], result.regret_curves[:, shown]
        (line,) = axes.plot(marks, curves.mean(axis=0), label=label)
        low, high = np.percentile(curves, [10, 90], axis=0)
        axes.fill_between(marks, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.axhline(result.starting_price_regret_percent, color=_GREY, linestyle="--", label="starting price")
    axes.axhline(result.best_flat_regret_percent, color=_GREY, linestyle=":", label="best flat price")
    axes.set(title="Regret so far: the mean, and 80% of runs", xlabel="customers", ylabel="regret, %")
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.legend(fontsize="small")


def _learned_against_best(axes: Axes, series: dict[str, Result]) -> None:
    for label, result in series.items():
        median_run, campaign = np.argsort(result.regrets)[len(result.regrets) // 2], result.campaign
        # A list's levels are drawn as percentages of today's prices.
        scale = 100 / campaign.price.starting_price if campaign.items else 1
        best, learned = scale * result.best_prices, scale * result.learned_prices[median_run]
        axes.scatter(best, learned, s=8, alpha=0.5, linewidths=0, label=label)
    middle, unit = float(np.median(best)), "% of today's list" if campaign.items else campaign.price.currency
    axes.axline((middle, middle), slope=1, color="black", linewidth=1, label="perfect")
    axes.axhline(scale * campaign.price.starting_price, color=_GREY, linestyle="--", label="starting price")
    axes.set_title("Prices at the end of the median run")
    axes.set_xlabel(f"a customer's best price, {unit}", parse_math=False)
    axes.set_ylabel(f"their learned price, {unit}", parse_math=False)
    axes.legend(fontsize="small", markerscale=2)


def _rate(axes: Axes, series: dict[str, list[Result]]) -> None:
    rates = {}
    for label, results in series.items():
        sizes, totals = np.array([r.customers for r in results]), [total_regret(r) for r in results]
        (line,) = axes.plot(sizes, totals, "o-", markersize=4, label=label)
        # The theorems fix a rate and no constant, so each line starts from its first measurement.
        slope = theory_slope(results[0].campaign.policy, len(results[0].campaign.features))
        axes.plot(sizes, totals[0] * (sizes / sizes[0]) ** slope, "--", color=line.get_color(), linewidth=1)
        rates[slope] = f"$T^{{{slope:.2f}}}$"
    axes.plot([], [], "--", color=_GREY, linewidth=1, label=f"the theorem's rate, {' or '.join(rates.values())}")
    axes.set(title="Total regret of a run", xlabel="customers, T", xscale="log", yscale="log")
    axes.set_ylabel(results[0].campaign.price.currency, parse_math=False)
    axes.legend(fontsize="small")
