"""The settings that `veilprice init` writes, and the lines of code that go with each."""

from typing import NamedTuple

from veilprice.protocol.sales import Sales


class Starter(NamedTuple):
    sales: Sales
    settings: str
    usage: str
    """To be formatted with the paths `certificate` and `key`."""


_SERVER = """\
# Check this file with `veilprice check`, and run it with `veilprice serve`. Paths are relative to it.
format = 1

[server]
listen = "127.0.0.1:50051"
store = "veilprice.db"
# Replicas share PostgreSQL instead: give its URL, or "env:NAME" to read that from the environment.
signing_key = "signing.key"
# The certificate is for development: it is self-signed, for localhost only. Replace it before going live.
tls = { certificate = "tls.crt", key = "tls.key" }
# The status page and /metrics take a loopback port, which the log shows. To choose it:
# status_listen = "127.0.0.1:50052"
"""

_HIDDEN_SERVER = """
# With any app listed, every call needs an app's token.
# [server.apps.shop]
# token = "env:SHOP_TOKEN"
# reports_per_second = 1000
"""

_KNOWN_SERVER = """\
# Only a back end that has this token can verify a ticket or record a sale.
sales_token = "file:sales.token"
# Where browsers call, and the pages that may.
web = { listen = "127.0.0.1:8443", origins = ["http://localhost:8000", "http://127.0.0.1:8000"] }
# To have Stripe report your payments, send its webhooks to /webhooks/stripe on that listener, and add:
# stripe = { webhook_secret = "env:STRIPE_WEBHOOK_SECRET" }
"""

_HIDDEN = """
# Here sales are hidden even from you, which takes far more traffic. If you take the payments yourself,
# start again with `veilprice init DIR --shop`.
[campaigns.pro-plan]
policy = "pooled"            # for the paper's LPPQ, start again with `veilprice init DIR --policy lppq`
epsilon = 1.0                # the privacy cost of one report: lower is more private, and slower to learn
expected_customers = 62500   # how many reports the policy should plan for
window_seconds = 900         # how long a quote stands
# Set start to today's price. Add unit_cost to aim at profit, or give levels = [...] for min, max and step.
price = { min = 5, max = 50, step = 1, currency = "USD", start = 25 }
quantity = { min = 0, max = 1 }

[campaigns.pro-plan.pooled]
max_experiment_percent = 15  # how far an experiment may stray from the best guess
max_move_percent = 15        # how far the best guess may move in one round
"""

_LPPQ = """
# The paper's path. Each report is a one-hot revenue vector with Laplace noise, and hides the purchase even from you.
# LPPQ needs many buyers: about 100,000 reports if 30% of visitors buy, or a million if 10% do.
# Where 3% buy, start again with `veilprice init DIR --shop`.
[campaigns.pro-plan]
policy = "lppq"
epsilon = 1.0                # the privacy cost of one report: lower is more private, and slower to learn
expected_customers = 100000  # how many reports the policy should plan for
window_seconds = 900         # how long a quote stands; its report is sent when that ends
# The only prices that are ever shown. Set start to today's. Customers get each of them from the first day.
price = { levels = [19, 22, 25, 28, 31], start = 25, currency = "USD" }
# The practical preset begins at the start. Clipping bounds what a false report can do.
lppq = { preset = "practical", clip_reports = true }

# Features stay on the customer's side. Twice the cells need four times the reports.
[campaigns.pro-plan.features]
distance = { min = 0, max = 40, bins = 2 }
"""

_KNOWN = """
[campaigns.plans]
policy = "pooled"
sales = "known"              # your back end records each sale; features stay private
epsilon = 1.0                # the privacy cost of one report: lower is more private, and slower to learn
expected_customers = 100000  # how many visitors the policy should plan for
window_seconds = 604800      # a visitor keeps their price for a week
control_percent = 10         # this share keeps today's prices, to measure the gain against
"""

_ONE_PRICE = """\
# The only prices that are ever shown. Set start to today's. Add unit_cost to aim at profit.
price = { levels = [24, 27, 29, 32, 35], start = 29, currency = "USD" }
quantity = { min = 0, max = 1 }
"""

_SHOP = """\
price_epsilon = 3.0          # the privacy cost of the price itself, which you learn when they buy
value_days = 90              # payments within this many days of the quote count, renewals included
stop_loss_percent = 5        # pause at today's prices once the measurement shows a larger loss than this
phase = 1                    # raise it to change the percentages, the features or either epsilon later
# All the plans move together, by one of these percentages.
price = { percent = [-20, -10, 0, 10, 20], currency = "USD" }

# Today's prices, which move by whole steps. Add unit_cost to aim at profit. Plans may change at any time.
[campaigns.plans.items]
basic = { price = 9, step = 1 }
pro = { price = 29, step = 1 }
team = { price = 79, step = 1 }
"""

_FEATURES = """
# Features stay on the customer's side. Choose what only your page or app knows: browsers name their device anyway.
[campaigns.{name}.features]
distance = {{ min = 0, max = 40 }}
device = {{ values = ["phone", "desktop"] }}
"""

_SHOP_FEATURES = """
# Features stay in the visitor's browser. Choose what only your page knows, such as answers on the page itself.
[campaigns.plans.features]
seats = { min = 1, max = 50, edges = [3, 10] }
use = { values = ["personal", "work"] }
"""

_FROM_A_PAGE = """\
Quote from a page (first open https://127.0.0.1:8443 once, and accept the development certificate):
  import {{ Client }} from "./veilprice.js";
  const agreed = confirm("May we use your answers to choose your price?");
  const client = new Client({{
    url: "https://127.0.0.1:8443", campaign: "plans", %s, consent: agreed,
  }});
  const quote = await client.quote({{ %s }});"""

_FROM_PYTHON = """\
Connect from Python, once the customer has agreed:
  client = veilprice.Client(
      "127.0.0.1:50051", campaign="pro-plan", max_epsilon=1.0, consent=True, state_dir="state",
      root_certificates={certificate!r}, public_key={key!r},
  )"""

HIDDEN = Starter(Sales.HIDDEN, _SERVER + _HIDDEN_SERVER + _HIDDEN + _FEATURES.format(name="pro-plan"), _FROM_PYTHON)
LPPQ = Starter(Sales.HIDDEN, _SERVER + _HIDDEN_SERVER + _LPPQ, _FROM_PYTHON)
KNOWN = Starter(
    Sales.KNOWN,
    _SERVER + _KNOWN_SERVER + _KNOWN + _ONE_PRICE + _FEATURES.format(name="plans"),
    _FROM_A_PAGE % ("maxEpsilon: 1", 'distance: 7, device: "phone"'),
)
SHOP = Starter(
    Sales.KNOWN,
    _SERVER + _KNOWN_SERVER + _KNOWN + _SHOP + _SHOP_FEATURES,
    _FROM_A_PAGE % ("maxEpsilon: 1, maxPriceEpsilon: 3", 'seats: 4, use: "work"'),
)
