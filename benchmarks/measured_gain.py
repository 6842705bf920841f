"""How often the measured gain's interval holds the truth at every daily look, and how soon it shows a 10% gain.

Simulated visits are drawn a day at a time. 3% buy, each day's demand swings by a log-normal factor, and a sale
arrives after an exponential delay with a mean of one day. The truth is the gain in expected earnings so far.
"""

import click
import numpy as np

from veilprice_aggregator.results.gain import Group, measured_gain
from veilprice_aggregator.results.output import table_text

CONVERSION, SWING, START = 0.03, 0.2, 29.0
OTHER_PRICES = np.array([24.0, 29.0, 35.0])


def looks(rng, gains, visitors_a_day, share=0.1, most_units=1):
    """For each day, the interval and the truth. `gains` has each day's true gain, as a fraction."""
    units = np.arange(1, most_units + 1)
    chances = 1 / units**2 / (1 / units**2).sum()
    kinds = [(np.tile(units, len(p)), np.repeat(p, most_units)) for p in (np.array([START]), OTHER_PRICES)]
    waiting, sold = ([np.zeros(len(quantity), int) for quantity, _ in kinds] for _ in range(2))
    visits, gained, demand = [0, 0], 0.0, 0.0
    for gain in gains:
        level = rng.lognormal(-(SWING**2) / 2, SWING)
        gained, demand = gained + level * gain, demand + level
        inside = rng.binomial(visitors_a_day, share)
        rates = CONVERSION * level * np.array([1, (1 + gain) * START / OTHER_PRICES.mean()])
        groups = []
        for index, (count, (q, price)) in enumerate(zip((inside, visitors_a_day - inside), kinds, strict=True)):
            visits[index] += count
            waiting[index] += rng.multinomial(rng.binomial(count, rates[index]), chances[q - 1] * most_units / len(q))
            arrived = rng.binomial(waiting[index], 1 - np.exp(-1))
            waiting[index] -= arrived
            sold[index] += arrived
            r = q * price
            groups.append(Group(visits[index], *(float(sold[index] @ x) for x in (q, r, q * q, q * r, r * r))))
        yield measured_gain(*groups, unit_cost=0), 100 * gained / demand


def always_covers(rng, gains, **options):
    return all(gain is None or gain[0] <= truth <= gain[2] for gain, truth in looks(rng, gains, **options))


def visitors_to_show(rng, share, visitors_a_day=5000):
    days = enumerate(looks(rng, np.full(4000, 0.1), visitors_a_day, share), 1)
    return visitors_a_day * next(day for day, (gain, _) in days if gain and gain[0] > 0)


@click.command()
@click.option("--runs", default=1000)
def main(runs):
    rng = np.random.default_rng(2026)
    cases = {
        "no gain, 50 days of 2,000": (np.zeros(50), {"visitors_a_day": 2000}),
        "a gain that grows from -5% to 15%": (np.linspace(-0.05, 0.15, 50), {"visitors_a_day": 2000}),
        "baskets of up to 10": (np.full(50, 0.1), {"visitors_a_day": 2000, "most_units": 10}),
        "a year of 20,000 a day": (np.full(365, 0.1), {"visitors_a_day": 20_000}),
    }
    rows = [
        (name, f"{np.mean([always_covers(rng, gains, **options) for _ in range(runs)]):.1%}")
        for name, (gains, options) in cases.items()
    ]
    print(table_text(("10% in the control group", "held at every look"), rows), end="\n\n")
    rows = []
    for share in (0.1, 0.2, 0.5):
        needed = np.quantile([visitors_to_show(rng, share) for _ in range(runs // 2)], [0.5, 0.8])
        rows.append((f"{share:.0%}", *(f"{each:,.0f}" for each in needed)))
    print(table_text(("control group", "visitors to show +10% in half of runs", "in four of five"), rows))


if __name__ == "__main__":
    main()
