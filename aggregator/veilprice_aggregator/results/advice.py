"""What a seller should know about settings that are valid, for `check` and `serve` to say."""

import math

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies import lppq_constants
from veilprice_aggregator.settings import Campaign, currency

ASSUMED_CONVERSION = 0.03
_FEW_PRICES = 10
_SALES_NEEDED = 300
_HIDDEN_NOISE = 1.2


def warnings_for(campaign: Campaign) -> list[str]:
    found = (_currency(campaign), _traffic(campaign))
    return [f"campaign {campaign.name!r}: {warning}" for warning in found if warning]


def what_a_price_tells(campaign: Campaign) -> str:
    """How many prices the campaign can show, and so how much one that is paid can tell about features."""
    count = campaign.price.count
    text = f"campaign {campaign.name!r} can show {count:,} distinct prices"
    if not campaign.features:
        return f"{text}; it reads no features, so a price tells nothing about them"
    text += f", so a price paid tells at most {math.log2(count):.1f} bits about features"
    if campaign.price.levels or count <= _FEW_PRICES:
        return f"{text}; a client holds it to that with max_prices={count}"
    return f"{text}. That usually names the buyer's cell; a few price.levels would tell less"


def _currency(campaign: Campaign) -> str | None:
    price = campaign.price
    if not currency.is_known(price.currency):
        guess = f" Did you mean {' or '.join(near)}?" if (near := currency.similar(price.currency)) else ""
        return f"price.currency {price.currency!r} is no ISO 4217 code, so its minor unit is not known.{guess}"
    decimals = currency.minor_decimals(price.currency)
    if decimals is not None and price.exact_decimals > decimals:
        return (
            f"its prices have {price.exact_decimals} decimal places and {price.currency} has {decimals}, so a payment "
            "service may refuse them. Give price.min and price.step in whole minor units; a campaign that has "
            "reports needs a new name for that"
        )
    return None


def _traffic(campaign: Campaign) -> str | None:
    usual = campaign.pooled.usual_conversion
    conversion = min(usual, 1.0) if usual else ASSUMED_CONVERSION
    if (needed := customers_needed(campaign, conversion)) <= campaign.expected_customers:
        return None
    remedies = ["more visitors in one campaign"]
    if campaign.sales is Sales.HIDDEN:
        remedies = ['sales = "known" with the pooled policy', *remedies, "a larger epsilon"]
    if campaign.policy == "lppq":
        remedies += ["fewer cells"] * (campaign.fixed_cells > 1)
        remedies += ['lppq.preset = "practical"'] * (campaign.lppq.preset != "practical")
    rounded = float(f"{needed:.2g}")
    text = (
        f"if {100 * conversion:.3g}% of visitors buy, its {campaign.expected_customers:,} expected customers are too "
        f"few to teach it anything; it needs about {rounded:,.0f}. What would help: {'; '.join(remedies)}."
    )
    return text if usual else f"{text} If many more buy, say so in pooled.usual_conversion"


def customers_needed(campaign: Campaign, conversion: float) -> float:
    """Roughly the traffic below which the campaign cannot expect to beat its starting price."""
    if campaign.policy != "pooled":
        return lppq_constants.customers_needed(campaign, conversion)
    # A hidden sale is one signal in noise that every visitor adds to, whether they buy or not.
    noise = _HIDDEN_NOISE / campaign.epsilon**2 if campaign.sales is Sales.HIDDEN else 0.0
    return _SALES_NEEDED * (conversion + noise) / conversion**2
