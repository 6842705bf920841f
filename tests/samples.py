"""Small valid inputs that tests change one field of."""

import time

from veilprice_aggregator import Campaign
from veilprice_aggregator.campaigns.sheets import make_sheet
from veilprice_aggregator.policies import make_policy

SETTINGS = """\
[server]
listen = "127.0.0.1:0"
store = "veilprice.db"

[campaigns.pro-plan]
policy = "lppq"
epsilon = 1.0
expected_customers = 62500
window_seconds = 900
price = { min = 5, max = 50, step = 0.01, currency = "USD" }

[campaigns.pro-plan.features]
distance = { min = 0, max = 40, bins = 2 }
device = { values = ["phone", "desktop"] }
"""


def campaign(**changes):
    return Campaign.model_validate(
        {
            "name": "pro-plan",
            "policy": "lppq",
            "epsilon": 1.0,
            "expected_customers": 62_500,
            "price": {"min": 5, "max": 50},
            "features": {"distance": {"min": 0, "max": 40, "bins": 2}, "device": {"values": ["phone", "desktop"]}},
            **changes,
        }
    )


def sheet(**changes):
    """The first sheet of `campaign(**changes)`, issued now."""
    settings = campaign(**changes)
    policy = make_policy(settings)
    return make_sheet(settings, policy.grid, policy.offer(), version=1, now=time.time())
