"""How often the measured gain's interval holds the truth at every daily look, and how soon it shows a 10% gain.

Simulated visits are drawn a day at a time. 3% buy, each day's demand swings by a log-normal factor, and a sale
arrives after an exponential delay with a mean of one day. The truth is the gain in the expected earnings that have
arrived so far, with no cap.
"""

from dataclasses import dataclass

import click
import numpy as np

from veilprice_aggregator.policies.weights import size_class
from veilprice_aggregator.results.gain import Comparison
from veilprice_aggregator.results.output import table_text
from veilprice_aggregator.store.totals import Size, Totals

CONVERSION, SWING, START = 0.03, 0.2, 29.0
OTHER_PRICES = np.array([24.0, 29.0, 35.0])
DELAYS = np.diff(1 - np.exp(-np.arange(15.0)))
TRIAL_DAYS, MONTH = 14, 30
PLANS = np.array([9, 29, 79, 90, 290, 790]) / START


@dataclass(frozen=True)
class Case:
    gains: np.ndarray
    """For each day, by how much the other visits' orders would outdo the control group's if they were of one size."""
    visitors_a_day: int = 2000
    share: float = 0.1
    weights: tuple = (1.0,)
    """The sizes of orders, as multiples of the visit's price."""
    chances: tuple = ((1.0,), (1.0,))
    """Of each size, in the control group and outside it."""
    renewals: bool = False
    """If so, a weight is a number of monthly payments, which begin after a trial."""
    huge_order: bool = False
    """One more order, of 100 times the mean size, falls in either group with equal chance. The truth leaves it out."""


def totals(visits, counts, margins, weights):
    """What the store would hold on each day, given each day's buyers so far (rows) of each kind (columns)."""
    terms = np.array(
        [np.ones_like(margins), 0 * margins, margins * weights, (margins * weights) ** 2, margins, margins**2]
    )
    classes = np.array([size_class(weight) for weight in weights])
    sums = {int(n): (counts[:, classes == n] @ terms.T[classes == n]).tolist() for n in set(classes)}
    for day, count in enumerate(visits.tolist()):
        yield Totals(count, sizes={n: Size(*rows[day]) for n, rows in sums.items() if rows[day][0]})


def _so_far(case, orders):
    """From each day's new buyers by price and final size, to each day's buyers by price and size so far."""
    if not case.renewals:
        return orders.cumsum(axis=0)
    counts = np.zeros_like(orders)
    for payment in range(len(case.weights)):
        wait = TRIAL_DAYS + MONTH * payment
        paid = orders[:-wait, :, payment:].sum(axis=2).cumsum(axis=0)
        counts[wait:, :, payment] += paid
        counts[wait:, :, payment - 1] -= paid * bool(payment)
    return counts


def looks(rng, case):
    """For each day, the comparison and the true gain in percent and in money."""
    days, weights = len(case.gains), np.array(case.weights)
    demand = CONVERSION * rng.lognormal(-(SWING**2) / 2, SWING, days)
    inside = rng.binomial(case.visitors_a_day, case.share, days)
    huge_group, huge_day = rng.integers(2), rng.integers(days)
    groups, truths = [], []
    for group, (visits, prices) in enumerate(
        [(inside, np.array([START])), (case.visitors_a_day - inside, OTHER_PRICES)]
    ):
        rates = demand * (1 + group * case.gains) * START / prices.mean()
        kinds = np.outer(np.full(len(prices), 1 / len(prices)), case.chances[group])
        bought, expected = (np.convolve(each, DELAYS)[:days, None, None] * kinds for each in (rates * visits, rates))
        counts = _so_far(case, rng.poisson(bought)).reshape(days, -1)
        truths.append(_so_far(case, expected).reshape(days, -1) @ np.outer(prices, weights).ravel())
        counts = np.column_stack([counts, (np.arange(days) >= huge_day) * (case.huge_order and group == huge_group)])
        margins = np.append(np.repeat(prices, len(weights)), START)
        sizes = np.append(np.tile(weights, len(prices)), 100 * weights @ case.chances[0])
        groups.append(totals(visits.cumsum(), counts, margins, sizes))
    for control, others, earned_inside, earned_outside in zip(*groups, *truths, strict=True):
        percent = 100 * (earned_outside / earned_inside - 1) if earned_inside else 0
        money = (earned_outside - earned_inside) * case.visitors_a_day * (1 - case.share)
        yield Comparison.of(control, others), (percent, money)


def always_covers(rng, case):
    """Whether the gain's interval held at every look, and whether that of the extra money did."""
    held = np.ones(2, bool)
    for comparison, truths in looks(rng, case):
        if gain := comparison.gain_percent():
            intervals = gain, comparison.extra_money(gain)
            held &= [each.low <= truth <= each.high for each, truth in zip(intervals, truths, strict=True)]
    return held


def visitors_to_show(rng, share):
    for comparison, _ in looks(rng, Case(np.full(500, 0.1), 5000, share)):
        if (gain := comparison.gain_percent()) and gain.low > 0:
            break
    return comparison.visits


def plans(control, others, **keys):
    chances = tuple(np.array(each) / sum(each) for each in (control, others))
    return Case(np.full(50, 0.1), weights=tuple(PLANS), chances=chances, huge_order=True, **keys)


BASKETS = 1 / np.arange(1, 11) ** 2 / (1 / np.arange(1, 11) ** 2).sum()
CASES = {
    "no gain, 50 days of 2,000": Case(np.zeros(50)),
    "a gain that grows from -5% to 15%": Case(np.linspace(-0.05, 0.15, 50)),
    "baskets of up to 10": Case(np.full(50, 0.1), weights=tuple(range(1, 11)), chances=(BASKETS, BASKETS)),
    "orders of 9 to 790, and one huge": plans([40, 30, 10, 10, 7, 3], [44, 29, 9, 10, 6, 2]),
    "the same, where 790 is rare": plans([60, 30, 5, 3, 1.5, 0.5], [60, 30, 5, 3, 1.7, 0.3]),
    "the same, with half in the control group": plans([40, 30, 10, 10, 7, 3], [44, 29, 9, 10, 6, 2], share=0.5),
    "a trial, then renewals that differ": Case(
        np.full(150, 0.1), weights=(1, 2, 3), chances=((0.2, 0.16, 0.64), (0.4, 0.24, 0.36)), renewals=True
    ),
    "a loss of 90%": Case(np.full(50, -0.9)),
    "a year of 20,000 a day": Case(np.full(365, 0.1), 20_000),
}


@click.command()
@click.option("--runs", default=1000)
def main(runs):
    rng = np.random.default_rng(2026)
    held = {name: np.mean([always_covers(rng, case) for _ in range(runs)], axis=0) for name, case in CASES.items()}
    rows = [(name, *(f"{share:.1%}" for share in shares)) for name, shares in held.items()]
    print(table_text(("10% in the control group", "gain held at every look", "extra money did"), rows), end="\n\n")
    rows = []
    for share in (0.1, 0.2, 0.5):
        needed = np.quantile([visitors_to_show(rng, share) for _ in range(runs // 2)], [0.5, 0.8])
        rows.append((f"{share:.0%}", *(f"{each:,.0f}" for each in needed)))
    print(table_text(("control group", "visitors to show +10% in half of runs", "in four of five"), rows))


if __name__ == "__main__":
    main()
