"""The policies that learn from noisy reports alone. The daemon and the simulator run these very classes."""

from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.policies.base import FitError, Policy
from veilprice_aggregator.policies.lppq import Lppq
from veilprice_aggregator.policies.lppq_practical import practical_lppq
from veilprice_aggregator.policies.pooled import Pooled
from veilprice_aggregator.policies.pooled.limits import cannot_experiment
from veilprice_aggregator.settings import Campaign

__all__ = ["FitError", "cannot_experiment", "carry_over", "make_policy"]

_CHANGES_THAT_POOLED_SURVIVES = {
    "control_percent",
    "price.min",
    "price.max",
    "price.step",
    "price.levels",
    "price.percent",
}


def make_policy(campaign: Campaign, state: bytes | None = None) -> Policy:
    """The campaign's policy: new, or as it was when `dump` returned `state`."""
    if campaign.policy == "lppq":
        return (practical_lppq if campaign.lppq.preset == "practical" else Lppq)(campaign, state)
    if campaign.policy == "pooled":
        return Pooled(campaign, state)
    raise SettingsError(
        f'campaign {campaign.name!r}: policy "{campaign.policy}" needs customers\' raw data, which the SDK never '
        'sends. Use "pooled" or "lppq"; CPPQ runs in simulation, or in the process of a trusted curator'
    )


def carry_over(before: Campaign, state: bytes, after: Campaign) -> bytes | None:
    """The state with which a new phase begins, holding what was learned under `before`. None if none of that holds.

    A price, or a list's level, must mean the same in both. Pooled begins a new round, whose number follows the last.
    Raises FitError if that fails.
    """
    old, new = before.identity(), after.identity()
    changed = {key for key in new if old[key] != new[key]}
    if after.policy != "pooled":
        return None if changed else state
    if not changed <= _CHANGES_THAT_POOLED_SURVIVES:
        return None
    policy = Pooled(after, Pooled(before, state).dump())  # An older format is upgraded under its own settings.
    policy.begin_phase()
    return policy.dump()
