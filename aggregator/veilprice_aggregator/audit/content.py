"""How much a report's bytes give away: a lower bound on ε from the attacks."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
from sklearn.metrics import roc_curve

from veilprice.protocol.sheet import Sheet
from veilprice_aggregator.audit import attacks
from veilprice_aggregator.audit.attacks import Sample
from veilprice_aggregator.audit.confidence import CONFIDENCE, CONTENT_ALARM, epsilon_bound
from veilprice_aggregator.audit.findings import Attack, Check
from veilprice_aggregator.audit.hostile import Heard
from veilprice_aggregator.audit.probes import PAIRS, before_noise, count_arms, worst_customers
from veilprice_aggregator.policies.base import Floats

_TESTS = 3 * len(PAIRS)
_FEWEST_REPORTS = 40
_QUIET_SLOTS = 4
"""How many slots to watch besides the customers' own."""
_SHARES = np.r_[0, np.geomspace(0.001, 0.1, 7), np.linspace(0.15, 0.5, 8)]
_CURVE_POINTS = 150

Pair = tuple[Sample, Sample]
Seen = TypeVar("Seen")


def attack_pairs(sheet: Sheet, reports: Mapping[str, Sequence[Heard]]) -> Iterator[Attack]:
    """Each attack on each pair. All its choices are made on one half of the reports, and it is scored on the other."""
    customers = worst_customers(sheet)
    for pair in PAIRS:
        size = min(len(reports.get(name, ())) for name in pair)
        if size < _FEWEST_REPORTS:
            continue
        first, second = (before_noise(sheet, customers[name]) for name in pair)
        hot = np.flatnonzero(np.any([first, second], axis=(0, 1)))
        slots = np.union1d(hot, np.arange(min(sheet.slots, _QUIET_SLOTS)))
        sides = [Sample.of(random.sample(reports[name], size), slots, count_arms(sheet)) for name in pair]
        half, held_out = _parts(sides, size // 2)
        yield score(
            "likelihood ratio", pair, [attacks.likelihood_ratio(first[:, slots], second[:, slots])], half, held_out
        )
        # What has learned from some reports would flatter itself on them, so its thresholds come from others.
        lessons, trial = _parts(half, size // 4)
        yield score("low bits and support", pair, attacks.low_bits(*lessons), trial, held_out)
        yield score("learned from raw bytes", pair, attacks.learned(*lessons), trial, held_out)


def judge(found: Sequence[Attack], epsilon: float) -> Check:
    claim = f"No attack tells two customers apart better than ε = {epsilon:g} allows."
    return Check.of("content", claim, excesses(found, epsilon))


def excesses(found: Sequence[Attack], epsilon: float) -> list[str]:
    return [
        f"{attack.name} tells {attack.pair[0]!r} from {attack.pair[1]!r} at ε ≥ {attack.epsilon_lower_bound:.2f}"
        for attack in sorted(found, key=lambda attack: -attack.epsilon_lower_bound)
        if attack.sure_lower_bound > epsilon
    ]


def _parts(sides: Sequence[Sample], at: int) -> tuple[Pair, Pair]:
    return (sides[0][:at], sides[1][:at]), (sides[0][at:], sides[1][at:])


def score(
    name: str,
    pair: tuple[str, str],
    scorers: Iterable[Callable[[Seen], Floats]],
    trial: tuple[Seen, Seen],
    held_out: tuple[Seen, Seen],
    tests: int = _TESTS,
) -> Attack:
    """The best scorer and thresholds on `trial`, as they do on `held_out`. It is one of so many `tests`."""
    choices = [(*_thresholds(scorer(trial[0]), scorer(trial[1])), scorer) for scorer in scorers]
    _, high, low, scorer = max(choices, key=lambda choice: choice[0])
    first, second = scorer(held_out[0]), scorer(held_out[1])
    right, wrong = (
        int((first >= high).sum() + (second <= low).sum()),
        int((second >= high).sum() + (first <= low).sum()),
    )
    reports = len(first) + len(second)
    shown, sure = (
        float(epsilon_bound(right, wrong, reports, each / tests)) for each in (1 - CONFIDENCE, CONTENT_ALARM)
    )
    return Attack(name, pair, reports, right, wrong, shown, sure, _curve(first, second))


def _thresholds(first: Floats, second: Floats) -> tuple[float, float, float]:
    """The best bound on these scores, and the scores above and below which to guess in order to get it."""
    scores = np.concatenate([first, second])
    cuts = np.r_[np.quantile(scores, np.r_[_SHARES, 1 - _SHARES], method="nearest"), -np.inf, np.inf]
    high, low = (axis.ravel() for axis in np.meshgrid(np.unique(cuts), np.unique(cuts)))
    high, low = high[high > low], low[high > low]
    first, second = np.sort(first), np.sort(second)
    right = len(first) - first.searchsorted(high) + second.searchsorted(low, side="right")
    wrong = len(second) - second.searchsorted(high) + first.searchsorted(low, side="right")
    # The strict level favours thresholds with many guesses, which hold up better on other reports.
    bounds = epsilon_bound(right, wrong, len(scores), CONTENT_ALARM / _TESTS)
    best = int(np.lexsort((right - wrong, bounds))[-1])
    return float(bounds[best]), float(high[best]), float(low[best])


def _curve(first: Floats, second: Floats) -> list[tuple[float, float]]:
    is_first = np.arange(len(first) + len(second)) < len(first)
    false, true, _ = roc_curve(is_first, np.concatenate([first, second]))
    kept = np.unique(np.searchsorted(false + true, np.linspace(0, 2, _CURVE_POINTS)).clip(max=len(true) - 1))
    return [(round(float(false[i]), 5), round(float(true[i]), 5)) for i in kept]
