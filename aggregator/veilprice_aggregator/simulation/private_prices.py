"""The clients' randomised response over an arm's prices, many visits at once and from a seeded generator."""

import math

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.simulation.reports import Indices


def drawn_prices(
    rng: np.random.Generator, table: Floats, arms: Indices, cells: Indices, price_epsilon: float | None
) -> Floats:
    """Each visit's price. Of its arm's K distinct prices, its cell's has odds of e^ε to 1 against each other one."""
    own: Floats = table.take(arms * table.shape[1] + cells)
    if price_epsilon is None:
        return own
    choices, counts = _distinct(table)
    numbers = (rng.random(len(arms)) * (counts[arms] + math.expm1(price_epsilon))).astype(np.intp)
    anew = np.flatnonzero(numbers < counts[arms])
    own[anew] = choices[arms[anew], numbers[anew]]
    return own


def mean_prices(table: Floats, cell_shares: Floats, price_epsilon: float | None) -> Floats:
    """The mean price that each arm's visits draw."""
    own: Floats = table @ cell_shares
    if price_epsilon is None:
        return own
    (choices, counts), odds = _distinct(table), math.expm1(price_epsilon)
    return np.asarray((odds * own + choices.sum(axis=1)) / (odds + counts))


def _distinct(table: Floats) -> tuple[Floats, Indices]:
    """Each arm's distinct prices, ascending and then padded with zeros, and their number."""
    ordered = np.sort(table, axis=1)
    repeats = np.diff(ordered, axis=1, prepend=-1) == 0
    choices = np.take_along_axis(ordered * ~repeats, repeats.argsort(axis=1, kind="stable"), axis=1)
    return choices, (~repeats).sum(axis=1)
