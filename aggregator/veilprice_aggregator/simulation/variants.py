"""A campaign with some of its settings replaced, for comparison."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import product

from pydantic import ValidationError

from veilprice.protocol.sales import Sales
from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.currency import minor_unit
from veilprice_aggregator.settings.messages import describe
from veilprice_aggregator.settings.price import decimals_of
from veilprice_aggregator.simulation.demand import SimulationError

_VARIED = ("policy", "sales", "epsilon", "expected_customers", "price_epsilon")
_KNOWN_SALES_ONLY = ("control_percent", "price_epsilon", "value_days", "stop_loss_percent")


def variant(campaign: Campaign, **changes: object) -> Campaign:
    """Hidden sales lose the settings that only known ones can have, such as the control group."""
    settings = campaign.model_dump(exclude_unset=True) | changes
    if settings.get("sales") == Sales.HIDDEN:
        settings = {key: value for key, value in settings.items() if key not in _KNOWN_SALES_ONLY}
    try:
        return Campaign.model_validate(settings)
    except ValidationError as error:
        raise SettingsError("\n".join(describe(error, Campaign))) from None


def variants(
    campaign: Campaign,
    policies: Sequence[str],
    sales: Sequence[str],
    epsilons: Sequence[float],
    customers: Sequence[int],
    price_epsilons: Sequence[float | None] = (),
) -> list[Campaign]:
    """The campaign under each combination. An empty list keeps the campaign's own value.

    Only pooled learns from known sales, so the other policies have hidden ones, unless known ones alone are asked for.
    """
    others = ["hidden"] if "hidden" in sales or not sales else sales
    choices = [
        (policy, *rest)
        for policy in policies or [campaign.policy]
        for rest in product(
            (sales or [campaign.sales]) if policy == "pooled" else others,
            epsilons or [campaign.epsilon],
            customers or [campaign.expected_customers],
            price_epsilons or [campaign.price_epsilon],
        )
    ]
    found = _distinct(variant(campaign, **dict(zip(_VARIED, choice, strict=True))) for choice in choices)
    if any(price_epsilons) and not any(each.price_epsilon for each in found):
        raise SimulationError("private prices need known sales and the pooled policy; add --sales known")
    return found


def with_other_sales(campaigns: Sequence[Campaign]) -> list[Campaign]:
    """The campaigns, and then for each the pooled policy with the other kind of sales, where its items allow that."""
    others = [
        variant(each, policy="pooled", sales=Sales.KNOWN if each.sales is Sales.HIDDEN else Sales.HIDDEN)
        for each in campaigns
        if all(not item.unit_cost and item.currency == each.price.currency for item in each.listed_items.values())
    ]
    return _distinct([*campaigns, *others])


def with_open_prices(campaigns: Sequence[Campaign]) -> list[Campaign]:
    """The campaigns, and then each that has private prices without them, to show what they cost."""
    return _distinct([*campaigns, *(variant(each, price_epsilon=None) for each in campaigns if each.price_epsilon)])


def _distinct(campaigns: Iterable[Campaign]) -> list[Campaign]:
    found: dict[object, Campaign] = {}
    for campaign in campaigns:
        found.setdefault(tuple(getattr(campaign, key) for key in _VARIED), campaign)
    return list(found.values())


def shortened(campaign: Campaign, most: int) -> Campaign:
    """A list with at most this many of its items, spread evenly from the cheapest paid one to the dearest."""
    if not campaign.items or len(campaign.items) <= most:
        return campaign
    values = {name: item.today * item.rate for name, item in campaign.listed_items.items() if item.today}
    names = sorted(values, key=values.__getitem__)
    kept = {names[(2 * index + 1) * len(names) // (2 * most)] for index in range(most)}
    return variant(campaign, items={name: item for name, item in campaign.items.items() if name in kept})


def starting_at(campaign: Campaign, price: float) -> Campaign:
    """The campaign, starting at the allowed price nearest this one."""
    prices = campaign.price.model_copy(update={"start": campaign.price.amount(price)})
    return campaign.model_copy(update={"price": prices})


def moved_list(campaign: Campaign, factor: float) -> Campaign:
    """The list with every price at every level multiplied, to its currency's minor unit. Its costs stay."""
    items = {
        name: {
            "levels": [(price * Decimal(factor)).quantize(minor_unit(item.currency)) for price in item.prices],
            "unit_cost": item.unit_cost,
            "currency": item.currency,
        }
        for name, item in campaign.listed_items.items()
    }
    old = campaign.price
    price = {"percent": sorted(old.percent or ()), "currency": old.currency, "rates": old.rates}
    return variant(
        campaign, items=items, price=price, max_revenue=campaign.max_revenue and campaign.max_revenue * factor
    )


def priced_at(campaign: Campaign, today: Decimal) -> Campaign:
    """The campaign, starting at today's price. If it does not allow that, all its prices are scaled until it does."""
    old = campaign.price
    if campaign.items:
        raise SimulationError("a list's items already have today's prices, so give no price")
    if old.allows(today):
        return starting_at(campaign, float(today))
    if not (today.is_finite() and Decimal("1e-6") <= today <= 10**12):
        raise SimulationError(f"today's price must be from 0.000001 to 1,000,000,000,000, not {today}")
    nearest = old.amount(float(today) if old.min < today < old.max else old.starting_price) or old.max
    unit = Decimal(1).scaleb(-max(old.decimals, min(decimals_of(today), 9)))

    def scaled(amount: Decimal) -> Decimal:
        return max(round(amount * today / nearest / unit) * unit, unit)

    allowed = {"min": scaled(old.min), "max": scaled(old.max), "step": unit}
    kept = {"currency": old.currency, "unit_cost": old.unit_cost, "start": today}
    price = ({"levels": list(map(scaled, old.levels))} if old.levels else allowed) | kept
    return variant(
        campaign, price=price, max_revenue=campaign.max_revenue and campaign.max_revenue * float(today / nearest)
    )
