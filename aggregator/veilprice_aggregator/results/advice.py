"""What a seller should know about settings that are valid. It needs no store."""

import math
from itertools import pairwise
from typing import NamedTuple

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies import cannot_experiment, lppq_constants, make_policy
from veilprice_aggregator.results.wording import percent_text, span_text
from veilprice_aggregator.settings import Campaign, currency

ASSUMED_CONVERSION = 0.03
_FEW_PRICES = 10
_SALES_NEEDED = 300
_HIDDEN_NOISE = 1.2


class Notice(NamedTuple):
    """A warning. Programs may rely on its code. Its text says what is wrong, and what to do."""

    code: str
    text: str

    def about(self, campaign: str) -> str:
        """As a line of its own. The name "" stands for the daemon."""
        return f"campaign {campaign!r}: {self.text}" if campaign else self.text


def notices_for(campaign: Campaign) -> list[Notice]:
    texts = {
        "cannot_experiment": cannot_experiment(campaign),
        "unused_keys": _unused_keys(campaign),
        "items_swap": _swapped_items(campaign),
        "same_levels": _same_levels(campaign),
        "below_cost": _below_cost(campaign),
        "sale_clipped": _clipped_sale(campaign),
        "currency": _currency(campaign),
        "little_traffic": _traffic(campaign),
    }
    return [Notice(code, text) for code, text in texts.items() if text]


def what_a_price_tells(campaign: Campaign) -> str:
    """How many prices the campaign can show, and so how much one that is paid can tell about features."""
    count = campaign.price.count
    text = f"campaign {campaign.name!r} can show {count:,} distinct {'price lists' if campaign.items else 'prices'}"
    if not campaign.features:
        return f"{text}; it reads no features, so a price tells nothing about them"
    if bound := campaign.price_epsilon:
        return (
            f"{text}. With price_epsilon = {bound:g}, other features make any price at most {math.exp(bound):,.1f} "
            f"times as likely, and price and report together have ε = {campaign.epsilon + bound:g}; a client holds it "
            f"to that with max_price_epsilon={bound:g}"
        )
    text += f", so a price paid tells at most {math.log2(count):.1f} bits about features on average"
    if campaign.price.levels or count <= _FEW_PRICES:
        text += f" (a client holds it to that with max_prices={count}). A rare price can still name one buyer's cell"
    else:
        text += ". That usually names the buyer's cell; a few price.levels would tell less"
    needs = "" if campaign.sales is Sales.KNOWN else ", which needs known sales,"
    return f"{text}. Only price_epsilon{needs} bounds what each price tells"


def _unused_keys(campaign: Campaign) -> str | None:
    tables = {"lppq": campaign.lppq, "pooled": campaign.pooled, "cppq": campaign.cppq}
    keys = [
        f"{policy}.{key}"
        for policy, table in tables.items()
        for key in sorted(table.model_fields_set)
        if policy != campaign.policy and key != "usual_conversion"  # The advice on traffic reads it for any policy.
    ]
    ignores_start = campaign.policy == "lppq" and campaign.lppq.preset != "practical" and campaign.price.start
    if campaign.policy == "cppq" or not (keys or ignores_start):
        return None
    prices = make_policy(campaign).offer().prices
    faults = [f'with policy = "{campaign.policy}", these keys do nothing: {", ".join(keys)}'] * bool(keys)
    remedies = ["remove those keys or change the policy"] * bool(keys)
    if ignores_start:
        faults.append(f'lppq.preset = "{campaign.lppq.preset}" does not begin at the starting price')
        remedies.append('set lppq.preset = "practical" to begin near the start')
    unit = "against today's prices" if campaign.items else campaign.price.currency
    return (
        f"{', and '.join(faults)}. Its first customers are charged {span_text(campaign, prices.min(), prices.max())} "
        f"{unit}. To mend this, {', and '.join(remedies)}"
    )


def _level_names(campaign: Campaign) -> list[str]:
    return [percent_text(percent) for percent in sorted(campaign.price.percent or ())]


def _swapped_items(campaign: Campaign) -> str | None:
    """Two items in one currency, of which the cheaper today is the dearer at some level."""
    items = campaign.listed_items.items()
    for level, label in enumerate(_level_names(campaign)):
        # Among items that cost the same today, this puts the dearest next to the cheapest of the following ones.
        ordered = sorted(items, key=lambda pair: (pair[1].currency, pair[1].today, pair[1].prices[level]))
        for (name, item), (next_name, dearer) in pairwise(ordered):
            low, high = item.prices[level], dearer.prices[level]
            if item.currency == dearer.currency and item.today < dearer.today and low > high:
                return (
                    f"two items swap order at the level {label}: {name!r} then costs {low} and {next_name!r} {high}, "
                    f"though today they cost {item.today} and {dearer.today}. Give them a smaller step, or levels of "
                    "their own"
                )
    return None


def _below_cost(campaign: Campaign) -> str | None:
    for name, item in campaign.listed_items.items():
        for label, price in zip(_level_names(campaign), item.prices, strict=True):
            if 0 < price < item.unit_cost:
                return (
                    f"at the level {label}, {name!r} sells for {price}, which is below its unit cost of "
                    f"{item.unit_cost}. If that is not meant, give it levels of its own"
                )
    return None


def _same_levels(campaign: Campaign) -> str | None:
    lists = zip(*(item.prices for item in campaign.listed_items.values()), strict=True)
    for (label, prices), (next_label, next_prices) in pairwise(zip(_level_names(campaign), lists, strict=True)):
        if prices == next_prices:
            return (
                f"the levels {label} and {next_label} give every item the same price, so comparing them wastes "
                "visitors. Remove one from price.percent, or give the items a smaller step"
            )
    return None


def _clipped_sale(campaign: Campaign) -> str | None:
    """A hidden sale is reported as a quantity of its level, and as revenue; each has a public limit."""
    if campaign.sales is Sales.KNOWN:
        return None
    for name, item in campaign.listed_items.items():
        for label, price, level in zip(_level_names(campaign), item.prices, campaign.price.levels or (), strict=True):
            most = min(float(level) * campaign.quantity.max, campaign.max_revenue or math.inf)
            if float(price) > most * (1 + 1e-9):
                key = "max_revenue" if most == campaign.max_revenue else "quantity.max"
                return (
                    f"a sale of one {name!r} at the level {label} brings {price}, but its report counts at most "
                    f"{most:,.2f}, so dear items seem to earn less than they do. Raise {key}; if it has reports, "
                    "raise phase too"
                )
    return None


def _currency(campaign: Campaign) -> str | None:
    price = campaign.price
    if not currency.is_known(price.currency):
        guess = f" Did you mean {' or '.join(near)}?" if (near := currency.similar(price.currency)) else ""
        return f"price.currency {price.currency!r} is no ISO 4217 code, so its minor unit is not known.{guess}"
    decimals = currency.minor_decimals(price.currency)
    if decimals is not None and price.exact_decimals > decimals and not campaign.items:
        return (
            f"its prices have {price.exact_decimals} decimal places and {price.currency} has {decimals}, so a payment "
            "service may refuse them. Give price.min and price.step in whole minor units; if it has reports, "
            "raise phase too"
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
