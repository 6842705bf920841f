"""LPPQ's constants: the paper's two sets, and Veilprice's default."""

import math
from dataclasses import dataclass

from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.settings import Campaign


@dataclass(frozen=True)
class Constants:
    """The paper's J, κ1 and κ2."""

    cells: int
    kappa1: float
    kappa2: float


def constants(campaign: Campaign) -> Constants:
    """The campaign's preset, with whatever it sets by hand."""
    chosen = campaign.lppq
    preset = _preset(chosen.preset, campaign.epsilon, campaign.expected_customers, len(campaign.features))
    return Constants(
        preset.cells if chosen.cells is None else chosen.cells,
        preset.kappa1 if chosen.kappa1 is None else chosen.kappa1,
        preset.kappa2 if chosen.kappa2 is None else chosen.kappa2,
    )


def first_grid(campaign: Campaign) -> Grid:
    """The paper's presets round J up to hypercubes, as its tables do; otherwise J is an upper limit."""
    cut = Grid.spread if campaign.lppq.preset == "default" else Grid.cubic
    return cut(campaign, constants(campaign).cells)


def _preset(name: str, epsilon: float, customers: int, features: int) -> Constants:
    cells = math.ceil((epsilon * math.sqrt(customers)) ** (features / (features + 2)))
    if name == "theorem":
        return Constants(cells, 1.7 * math.sqrt(math.log(2 * customers)), 31 * math.log(customers))
    if name == "experiment":
        return Constants(cells, 0.001 * math.sqrt(math.log(customers)), 0.1 * math.log(customers))
    # A cell's signal shrinks with its share of customers while its noise does not, so cells must be few.
    precision = customers / (8 / epsilon**2 + 0.25)
    return Constants(max(1, int(math.sqrt(precision / 30_000))), 0.0, customers / 40)
