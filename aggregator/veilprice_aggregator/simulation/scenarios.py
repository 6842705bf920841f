"""From a user's choices to a campaign, and the market that it meets."""

import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.settings import Campaign, load_settings
from veilprice_aggregator.simulation.demand import Market, SimulationError
from veilprice_aggregator.simulation.markets import MARKETS, BuiltInMarket, apples, lower_bound
from veilprice_aggregator.simulation.shops import SHOPS, SUBSCRIPTION

_BY_NAME = {**MARKETS, **SHOPS, SUBSCRIPTION.name: SUBSCRIPTION}
MARKET_NAMES = (*_BY_NAME, "lower-bound", "apples:FILE.csv", "FILE.py:NAME")


@dataclass(frozen=True)
class Scenario:
    """A campaign, and the market for it or for a variant of it."""

    title: str
    campaign: Campaign
    market_for: Callable[[Campaign], Market]
    invented: bool = False


def pick_campaign(file: Path, name: str | None) -> Campaign:
    campaigns = load_settings(file).campaigns
    if name is None and len(campaigns) == 1:
        return next(iter(campaigns.values()))
    if name not in campaigns:
        problem = "has several campaigns" if name is None else f"has no campaign {name!r}"
        raise SettingsError(f"{file} {problem}; choose one with --campaign: {', '.join(list(campaigns)[:20])}")
    return campaigns[name]


def market_scenario(name: str, campaign: Campaign | None, hidden: bool = False) -> Scenario:
    """The market of this name. A built-in one brings its own campaign, or is stretched over the given one's ranges.

    With `hidden`, its own campaign is one that hidden sales can serve.
    """
    file, _, attribute = name.rpartition(":")
    if file.endswith(".py"):
        if campaign is None:
            raise SimulationError("a market of your own needs a settings FILE that describes its campaign")
        own = _load(Path(file), attribute)
        return Scenario(f"the market {attribute} of {file}", campaign, lambda _: own)

    if name.startswith("apples:"):
        market, title = apples(Path(name.removeprefix("apples:")).expanduser()), "apples, calibrated to survey data"
    elif name in _BY_NAME or name == "lower-bound":
        market, title = _BY_NAME.get(name) or lower_bound(), f"the invented market {name}"
    else:
        raise SimulationError(f"there is no market {name!r}; choose from {', '.join(MARKET_NAMES)}")

    def fitting(market: BuiltInMarket) -> Market:
        return market if campaign is None else market.stretched(campaign)

    usual = fitting(market)

    def market_for(variant: Campaign) -> Market:
        # The lower bound has its own hardest instance for each ε and T.
        return fitting(lower_bound(variant.epsilon, variant.expected_customers)) if name == "lower-bound" else usual

    if campaign is None:
        return Scenario(
            title, market.campaign(sales="hidden") if hidden else market.campaign(), market_for, invented=True
        )
    return Scenario(f"{title}, stretched over the campaign's prices and features", campaign, market_for, invented=True)


def _load(path: Path, name: str) -> Market:
    """Runs the user's own file, as `python FILE` would, and takes the market that it calls `name`."""
    if not path.is_file():
        raise SimulationError(f"{path}: no such file")
    sys.path.insert(0, str(path.resolve().parent))  # So that it can import the modules beside it.
    found = runpy.run_path(str(path)).get(name)
    if found is None:
        raise SimulationError(f"{path} defines no {name!r}; give the name of a market, or of its class")
    market: Market = found() if isinstance(found, type) else found
    return market
