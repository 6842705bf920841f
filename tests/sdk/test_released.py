"""The released SDK and daemon, each beside the other's successor, as real processes."""

import subprocess
import sys

import pytest

from tests import released
from tests.daemons import SALES_TOKEN, Daemon, status
from tests.sdk.support import NEAR, connect, visit

pytestmark = pytest.mark.slow

SERVER = '[server]\nlisten = "127.0.0.1:0"\nstore = "veilprice.db"\n'
CAMPAIGN = """
[campaigns.{}]
epsilon = 1.0
expected_customers = 10000
price = {{ min = 5, max = 50 }}
features = {{ distance = {{ min = 0, max = 40, bins = 4 }} }}
"""
HIDDEN = CAMPAIGN.format("test") + 'policy = "lppq"\n'
KNOWN = CAMPAIGN.format("known") + 'policy = "pooled"\nsales = "known"\nwindow_seconds = 900\n'
RELEASED_APP = """
import sys, veilprice
assert not hasattr(veilprice, "AsyncCheckout")
address, folder = sys.argv[1:]
options = dict(max_epsilon=1, insecure=True, state_dir=folder, sheet_timeout_seconds=60)
with veilprice.Client(address, campaign="known", **options) as client:
    try:
        client.quote({"distance": 7}, customer="a")
        sys.exit("it took a sheet with known sales")
    except veilprice.SheetError:
        client.flush()
        assert client.budget_left("a") == 1
with veilprice.Client(address, campaign="test", **options) as client:
    quote = client.quote({"distance": 7}, customer="sent")
    assert quote.record_purchase()
    with veilprice.Checkout(address, campaign="test", insecure=True) as checkout:
        assert checkout.verify_price(quote.price, quote.sheet_version) == quote.price
    client.flush(60)
    assert client.stats().sent == 1
    client.withdraw_consent("withdrew")
    print(client.quote({"distance": 33}, customer="open").price)
"""


def test_the_released_sdk_works_with_this_daemon_and_this_sdk_takes_over_its_folder(tmp_path, folder):
    environment = released.environment()
    (path := tmp_path / "veilprice.toml").write_text(f'{SERVER}sales_token = "{SALES_TOKEN}"\n{HIDDEN}{KNOWN}')
    with Daemon(path) as daemon:
        command = [sys.executable, "-c", RELEASED_APP, daemon.address, folder]
        price = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
        with connect(daemon.address, state_dir=folder) as client:
            quote = client.quote(NEAR, customer="open")
            assert (f"{quote.price}\n", quote.record_purchase()) == (price, True)
            assert (client.budget_left("sent"), client.has_consent("withdrew")) == (0, False)
            client.flush(60)
            assert (client.stats().sent, client.stats().dropped) == (2, {})
        assert [status(path, name)["reports"] for name in ("test", "known")] == [2, 0]


def test_this_sdk_works_with_the_released_daemon(tmp_path):
    (path := tmp_path / "veilprice.toml").write_text(SERVER + HIDDEN)
    with Daemon(path, released.environment()) as daemon, connect(daemon.address) as client:
        visit(client, range(300), buy=True)
        client.flush(60)
        stats = client.stats()
        assert (stats.sent, stats.dropped) == (300, {})
        # The reports are noisy, so how many it takes to bring a new sheet is a matter of chance.
        while stats.sheet_version == 1 and stats.sent < 9000:
            visit(client, range(stats.sent, total := stats.sent + 300), buy=True)
            client.flush(60)
            stats = client.stats()
            assert (stats.sent, stats.dropped) == (total, {})
        assert stats.sheet_version > 1
