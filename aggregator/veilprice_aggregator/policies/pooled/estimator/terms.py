"""The policy's cells, and the patterns over them from which its model is built."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.cells import CategoryFeature
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.settings import Campaign

MAX_TERMS = 80
MAX_DEGREE = 7
MAX_PAIR_DEGREE = 4
DECAY = 0.5
"""How much smaller each further degree of a polynomial is expected to be, and a product of two than a trend."""


def first_grid(campaign: Campaign) -> Grid:
    """Fine bins cost no signal, since all cells share one slot. They do make the sheet larger and a refit slower."""
    free = sum(feature.fixed_bins is None for feature in campaign.features.values())
    side = {1: 12, 2: 8, 3: 6, 4: 4}.get(free, 3)
    return Grid.spread(campaign, campaign.fixed_cells * side**free)


@dataclass(frozen=True, eq=False)
class Terms:
    """A constant, then patterns in one feature or in two. Each but the first averages 0 over the cells."""

    values: Floats
    """A row for each cell and a column for each term."""
    sizes: Floats
    """How large each term is expected to be, where a lone feature's trend is 1."""
    groups: NDArray[np.intp]
    """Terms that matter or not together: 0 is the constant, and each feature has a group, as have all the pairs."""
    bends: NDArray[np.bool_]
    """Which terms are more than one feature's trend or category."""


def make_terms(grid: Grid) -> Terms:
    return _terms(grid.bins, tuple(isinstance(feature, CategoryFeature) for feature in grid.features))


# The stored state is laid out by these terms, so changing them needs a new state version.
@lru_cache(maxsize=16)
def _terms(bins: tuple[int, ...], categories: tuple[bool, ...]) -> Terms:
    cut = [i for i, count in enumerate(bins) if count > 1]
    patterns = {i: _categories(bins[i]) if categories[i] else _polynomials(bins[i]) for i in cut}
    degrees = {i: [1 if categories[i] else k + 1 for k in range(len(patterns[i]))] for i in cut}
    unit = {i: (bins[i] - 1) ** -0.5 if categories[i] else 1.0 for i in cut}
    crowding = (2 / max(len(cut), 2)) ** 0.5

    # Each candidate is (size, group, bends, its pattern in each feature).
    singles = [
        (crowding * unit[i] * DECAY ** (degree - 1), group, degree > 1, {i: k})
        for group, i in enumerate(cut, 1)
        for k, degree in enumerate(degrees[i])
    ]
    pairs = [
        (crowding**2 * unit[i] * unit[j] * DECAY ** (a + b - 1), len(cut) + 1, True, {i: k, j: m})
        for i, j in combinations(cut, 2)
        for (k, a), (m, b) in product(enumerate(degrees[i]), enumerate(degrees[j]))
        if a + b <= (MAX_PAIR_DEGREE if len(cut) == 2 else 2)
    ]
    singles.sort(key=lambda term: -term[0])
    pairs.sort(key=lambda term: -term[0])
    chosen = [(1.0, 0, False, {}), *singles, *pairs][:MAX_TERMS]

    cells = int(np.prod(bins))
    indices = np.indices(bins).reshape(len(bins), cells)
    values = np.ones((cells, len(chosen)))
    for column, (*_, parts) in enumerate(chosen):
        for i, k in parts.items():
            values[:, column] *= patterns[i][k][indices[i]]
    sizes, groups, bends, _ = zip(*chosen, strict=True)
    return Terms(values, np.array(sizes), np.array(groups, dtype=np.intp), np.array(bends))


def _polynomials(bins: int) -> Floats:
    """Orthogonal polynomials in the bin's number, a row for each degree from 1, with mean square 1."""
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), min(bins - 1, MAX_DEGREE)))
    rows: Floats = (q * np.sign(np.diag(r))).T[1:] * bins**0.5
    return rows


def _categories(count: int) -> Floats:
    """Helmert contrasts, each of a category against all later ones. Those past the last contrast are not told apart."""
    rows = np.zeros((min(count, MAX_TERMS) - 1, count))
    for k, row in enumerate(rows):
        row[k], row[k + 1 :] = count - k - 1, -1
    scaled: Floats = rows / np.sqrt((rows**2).mean(1, keepdims=True))
    return scaled
