"""What a policy keeps of each report. It depends on the settings alone, so any replica can work it out at any time."""

import numpy as np

from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign


def summarise(campaign: Campaign, values: Floats) -> Floats:
    """A row of additive statistics for each report. `values` has a row of slots for each, in units of v."""
    return np.clip(values, -1.0, 1.0) if campaign.policy == "pooled" or campaign.lppq.clip_reports else values
