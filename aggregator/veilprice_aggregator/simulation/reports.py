"""The SDK's reports, many at once and from a seeded generator. They protect nobody: these customers are simulated."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import CONTROL, Assignment, Sales
from veilprice.protocol.values import UNIT, bound
from veilprice_aggregator.policies.base import Floats, Offer
from veilprice_aggregator.settings import Campaign

Indices = NDArray[np.intp]
CONTROL_ROW = -1
"""Stands for `CONTROL` in an array of arms, and finds the control group's row in a table."""


def discrete_laplace(rng: np.random.Generator, scale: float, shape: tuple[int, ...]) -> Floats:
    """Whole numbers k with probability proportional to exp(-|k| / scale): the difference of two geometric variables."""
    geometric = rng.standard_exponential((2, *shape))
    geometric *= scale
    np.floor(geometric, out=geometric)
    noise: Floats = geometric[0] - geometric[1]
    return noise


def with_control_row(campaign: Campaign, offer: Offer) -> Offer:
    """The offer with a row for the control group, if there is one: the starting price, and v = 0."""
    if not campaign.control_per_million:
        return offer
    below = ((0, 1), (0, 0))
    return replace(
        offer,
        prices=np.pad(offer.prices, below, constant_values=campaign.price.starting_price),
        slots=np.pad(offer.slots, below),
        baselines=np.pad(offer.baselines, below),
        weights=np.pad(offer.weights, below),
    )


def assignment(row: int) -> Assignment:
    return CONTROL if row == CONTROL_ROW else row


def fast_reports(
    rng: np.random.Generator, campaign: Campaign, offer: Offer, arms: Indices, cells: Indices, quantities: Floats
) -> Floats:
    """A row of slots for each visit, in units of v, distributed as those of `veilprice._core.report.seal`."""
    if campaign.sales is Sales.KNOWN:
        quantities = np.ones(len(arms))  # The report is sealed at the quote.
    terms = arms * offer.prices.shape[1] + cells
    revenue = offer.prices.take(terms) * quantities.clip(campaign.quantity.min, campaign.quantity.max)
    v = (offer.weights.take(terms) * (revenue - offer.baselines.take(terms))).clip(-1, 1)
    values = discrete_laplace(rng, 2 * UNIT / campaign.epsilon, (len(v), offer.slot_count))
    values[np.arange(len(v)), offer.slots.take(terms)] += np.floor(v * UNIT + rng.random(len(v)))
    limit = bound(campaign.epsilon)
    values.clip(-limit, limit, out=values)
    values /= UNIT
    return values
