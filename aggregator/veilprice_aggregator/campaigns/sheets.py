"""Lays a policy's offer out as the price sheet that clients get."""

import math
from dataclasses import replace

from veilprice.protocol.price_list import Item, PriceList
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Arm, Sheet
from veilprice_aggregator.policies.base import Offer
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.settings.campaign import DAY, Campaign

REPORT_GRACE_SECONDS = 7 * DAY
"""How long after a sheet's last visit has ended its reports are still counted."""
REFUND_SECONDS = 60 * DAY
"""How much longer a sheet with known sales takes reports, which come with their sales."""


def make_sheet(campaign: Campaign, grid: Grid, offer: Offer, *, version: int, now: float) -> Sheet:
    """The validated sheet; SheetError if a client would refuse it."""
    price = campaign.price
    valid_until = int(now) + campaign.sheet_valid_seconds
    grace = REPORT_GRACE_SECONDS + (REFUND_SECONDS if campaign.sales is Sales.KNOWN else 0)
    tables = (price.units(offer.prices), offer.slots, offer.baselines, offer.weights)
    return Sheet(
        campaign=campaign.name,
        version=version,
        epsilon=campaign.epsilon,
        window_seconds=campaign.window_seconds,
        issued_at=int(now),
        valid_until=valid_until,
        reports_until=valid_until + math.ceil(campaign.window_seconds) + grace,
        currency=price.currency,
        price_decimals=price.decimals,
        fallback_price=int(price.units(price.starting_price)),
        quantity_min=campaign.quantity.min,
        quantity_max=campaign.quantity.max,
        slots=offer.slot_count,
        features=grid.features,
        arms=tuple(Arm(*(tuple(table[arm].tolist()) for table in tables)) for arm in range(len(offer.prices))),
        best_prices=tuple(price.units(offer.best_prices).tolist()),
        sales=campaign.sales,
        control_per_million=campaign.control_per_million,
        price_list=_price_list(campaign),
        price_epsilon=campaign.price_epsilon or 0.0,
    )


def _price_list(campaign: Campaign) -> PriceList | None:
    if not (campaign.listed_items and (levels := campaign.price.levels)):
        return None
    items = []
    for name, item in campaign.listed_items.items():
        decimals = -int(item.today.as_tuple().exponent)
        items.append(Item(name, item.currency, decimals, tuple(int(each.scaleb(decimals)) for each in item.prices)))
    return PriceList(tuple(int(level.scaleb(campaign.price.decimals)) for level in levels), tuple(items))


def paused_sheet(sheet: Sheet, price: int | None) -> Sheet:
    """The sheet with no experiment: one price, in its units, for every customer, or else each cell's best."""
    cells = len(sheet.best_prices)
    if price is not None:
        sheet = replace(sheet, best_prices=(price,) * cells, fallback_price=price)
    return replace(sheet, paused=True, arms=(Arm(sheet.best_prices, (0,) * cells, (0.0,) * cells, (0.0,) * cells),))
