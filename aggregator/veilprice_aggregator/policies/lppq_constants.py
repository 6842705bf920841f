"""LPPQ's constants: the paper's two sets, and Veilprice's two."""

import math
from dataclasses import dataclass

from veilprice.protocol.limits import MAX_CELLS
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
    preset = _preset(campaign)
    return Constants(
        preset.cells if chosen.cells is None else chosen.cells,
        preset.kappa1 if chosen.kappa1 is None else chosen.kappa1,
        preset.kappa2 if chosen.kappa2 is None else chosen.kappa2,
    )


def first_grid(campaign: Campaign) -> Grid:
    """The paper's presets round J up to hypercubes, as its tables do; otherwise J is an upper limit."""
    cut = Grid.cubic if campaign.lppq.preset in ("theorem", "experiment") else Grid.spread
    return cut(campaign, constants(campaign).cells)


def customers_needed(campaign: Campaign, conversion: float = 0.45) -> float:
    """Roughly the fewest customers with which LPPQ earns back its experiments, if this share of them buy.

    It is about where the forecast draws level with a start that is already right.
    """
    cells = Grid.spread(campaign, campaign.lppq.cells or 1).cells
    signal = conversion / (campaign.quantity.max - campaign.quantity.min)
    return (250 if campaign.lppq.preset == "practical" else 6000) * _variance(campaign, cells) / signal**2


def _preset(campaign: Campaign) -> Constants:
    epsilon, customers, features = campaign.epsilon, campaign.expected_customers, len(campaign.features)
    cells = math.ceil((epsilon * math.sqrt(customers)) ** (features / (features + 2)))
    if campaign.lppq.preset == "theorem":
        return Constants(cells, 1.7 * math.sqrt(math.log(2 * customers)), 31 * math.log(customers))
    if campaign.lppq.preset == "experiment":
        return Constants(cells, 0.001 * math.sqrt(math.log(customers)), 0.1 * math.log(customers))
    return (_practical if campaign.lppq.preset == "practical" else _default)(campaign, min(cells, MAX_CELLS))


def _practical(campaign: Campaign, most_cells: int) -> Constants:
    """As many cells as the traffic bears, by a rule tuned on the built-in markets."""
    customers, cells = campaign.expected_customers, 1
    while cells < most_cells and customers >= 1250 * (cells + 1) ** 2 * _variance(campaign, cells + 1):
        cells += 1
    used = Grid.spread(campaign, campaign.lppq.cells or cells).cells
    return Constants(
        cells, 0.0, max(10.0, min(customers / 80, 0.75 * math.sqrt(customers * _variance(campaign, used))))
    )


def _variance(campaign: Campaign, cells: int) -> float:
    """Of one report, as a measure of a cell's v. The cell gets its share of the customers, but all the noise."""
    return 8 * (cells / campaign.epsilon) ** 2 + cells


def _default(campaign: Campaign, most_cells: int) -> Constants:
    """A rule tuned on the built-in markets; docs/paper.md has its results."""
    customers = campaign.expected_customers

    def variance(cells: int) -> float:
        # Of one report, as a measure of a cell's revenue. The cell gets its share of the customers, but all the noise.
        return 8 * (cells / campaign.epsilon) ** 2 + 0.1 * cells

    cells = 1
    while cells < most_cells and customers >= 20_000 * (cells + 1) * variance(cells + 1):
        cells += 1
    used = max(campaign.lppq.cells or cells, campaign.fixed_cells)
    # A wide interval loses more than a wrong step does, so a cell steps as soon as κ2 reports show any trend.
    return Constants(cells, 0.0, max(10.0, min(customers / 80, 6 * math.sqrt(customers * variance(used)))))
