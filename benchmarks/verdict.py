"""False verdicts, the speed of the stop-loss, and the forecast of days left, on campaigns that are looked at daily.

The simulated visits are those of benchmarks/measured_gain.py.
"""

from dataclasses import replace

import click
import numpy as np

from benchmarks.measured_gain import CASES, Case, looks
from veilprice_aggregator.results.output import table_text
from veilprice_aggregator.results.verdict import Verdict, judge, loses_more_than, visits_left

NO_END = 10**12
"""Expected customers who never all come. A nearer end would make the days left easier to tell."""


def verdicts(rng, case, expected_customers=NO_END):
    for comparison, _ in looks(rng, case):
        yield comparison, judge(comparison.gain_percent(), comparison.visits, expected_customers)


def ever_takes_a_side(rng, case):
    return any(verdict in (Verdict.GAINING, Verdict.LOSING) for _, verdict in verdicts(rng, case))


def visitors_until_stopped(rng, gain, days=100):
    found = (comparison for comparison, _ in looks(rng, Case(np.full(days, gain), 1000, 0.2)))
    return next((each.visits for each in found if loses_more_than(each.gain_percent(), 5)), np.inf)


def forecast_over_truth(rng, case, expected_customers):
    """The days left as told halfway to the first verdict, over those that were left. None if that took under 2 days."""
    seen = []
    for comparison, verdict in verdicts(rng, case, expected_customers):
        seen.append(comparison)
        if verdict is not Verdict.TOO_EARLY:
            break
    if (half := len(seen) // 2) == 0:
        return None
    left = visits_left(seen[half - 1], expected_customers)
    return np.ceil(left / case.visitors_a_day) / (len(seen) - half) if left else np.inf


@click.command()
@click.option("--runs", default=500)
def main(runs):
    rng = np.random.default_rng(2026)
    plans = CASES["orders of 9 to 790, and one huge"]
    cases = {
        "a year of 2,000 a day": Case(np.zeros(365)),
        "100 days of 20,000, half in the control group": Case(np.zeros(100), 20_000, 0.5),
        "100 days of orders from 9 to 790": replace(plans, gains=np.zeros(100), chances=(plans.chances[0],) * 2),
    }
    rows = [
        (name, f"{np.mean([ever_takes_a_side(rng, case) for _ in range(runs)]):.1%}") for name, case in cases.items()
    ]
    print(table_text(("no true difference", 'ever "gaining" or "losing"'), rows), end="\n\n")

    rows = []
    for gain in (-0.3, -0.05, 0):
        stopped = np.array([visitors_until_stopped(rng, gain) for _ in range(runs)])
        shares = (f"{np.mean(stopped <= visitors):.1%}" for visitors in (30_000, 100_000))
        rows.append((f"{gain:+.0%}", *shares, f"{np.median(stopped):,.0f}"))
    header = ("true gain", "a stop-loss of 5% fires within 30,000 visitors", "within 100,000", "median")
    print(table_text(header, rows), end="\n\n")

    rows = []
    for gain in (-0.3, -0.1, 0, 0.05, 0.1, 0.2):
        case, shares = Case(np.full(1000, gain), 2000, 0.2), []
        for expected_customers in NO_END, 100_000:
            ratios = np.array([r for _ in range(runs) if (r := forecast_over_truth(rng, case, expected_customers))])
            shares.append(f"{np.mean((ratios >= 0.5) & (ratios <= 2)):.0%}")
        rows.append((f"{gain:+.0%}", *shares))
    print(table_text(("true gain", "days left within a factor of two", "with 100,000 expected customers"), rows))


if __name__ == "__main__":
    main()
