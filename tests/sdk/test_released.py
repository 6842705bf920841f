"""The released SDK and daemon, each beside the other's successor, as real processes."""

import subprocess
import sys

import pytest

import veilprice
from tests import released
from tests.daemons import SALES_TOKEN, Daemon, report, status, until
from tests.sdk.support import NEAR, connect, visit
from veilprice.protocol.tickets import Ticket
from veilprice.v1 import aggregator_pb2 as pb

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
PRIVATE = KNOWN.replace("known]", "private]").replace("min = 5, max = 50", "levels = [9, 19]") + "price_epsilon = 3\n"
RELEASED_APP = """
import sys, veilprice
assert not hasattr(veilprice, "ItemPrice")
address, folder, token = sys.argv[1:]
options = dict(max_epsilon=1, insecure=True, state_dir=folder, sheet_timeout_seconds=60)
knows_sales = hasattr(veilprice, "AsyncCheckout")
for campaign in ["private"] if knows_sales else ["private", "known"]:
    with veilprice.Client(address, campaign=campaign, **options) as client:
        try:
            client.quote({"distance": 7}, customer="a")
            sys.exit("it took a sheet whose meaning is new")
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
if knows_sales:
    with veilprice.Client(address, campaign="known", **options) as client:
        print(ticket := client.quote({"distance": 7}, customer="open").ticket)
    with veilprice.Checkout(address, campaign="known", insecure=True, sales_token=token) as checkout:
        assert checkout.verify_ticket(ticket) and checkout.record_sale(ticket, order=1)
"""
each_release = pytest.mark.parametrize("commit", released.COMMITS)


def settings(folder, *campaigns):
    token = f'sales_token = "{SALES_TOKEN}"\n' if KNOWN in campaigns else ""
    (path := folder / "veilprice.toml").write_text(SERVER + token + "".join(campaigns))
    return path


@each_release
def test_a_released_sdk_works_with_this_daemon_and_this_sdk_takes_over_its_folder(tmp_path, folder, commit):
    environment, path = released.environment(commit), settings(tmp_path, HIDDEN, KNOWN, PRIVATE)
    with Daemon(path) as daemon:
        command = [sys.executable, "-c", RELEASED_APP, daemon.address, folder, SALES_TOKEN]
        output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
        price, *tickets = output.split()
        with connect(daemon.address, state_dir=folder) as client:
            quote = client.quote(NEAR, customer="open")
            assert (str(quote.items["test"].price), quote.record_purchase()) == (price, True)
            assert (client.budget_left("sent"), client.has_consent("withdrew")) == (0, False)
            client.flush(60)
            assert (client.stats().sent, client.stats().dropped) == (2, {})
        for ticket in tickets:
            with connect(daemon.address, state_dir=folder, campaign="known") as client:
                quote = client.quote(NEAR, customer="open")
                assert (quote.ticket, quote.reported) == (ticket, True)
        assert [status(path, name)["reports"] for name in ("test", "known", "private")] == [2, len(tickets), 0]


@each_release
def test_this_sdk_works_with_a_released_daemon(tmp_path, commit):
    with Daemon(settings(tmp_path, HIDDEN), released.environment(commit)) as daemon, connect(daemon.address) as client:
        visit(client, range(50), buy=True)
        client.flush(60)
        assert (client.stats().sent, client.stats().dropped) == (50, {})
        # Fixed reports, in which each dearer arm earns far more, leave the policy no doubt.
        first = daemon.sheet("test")
        arms = len(first.arms)
        daemon.submit([report(first, 900 * (i % arms), arm=i % arms) for i in range(5000)])
        until(lambda: daemon.sheet("test").version > first.version)
        client.flush(60)
        assert client.quote(NEAR, customer="later").sheet_version > first.version


def test_a_daemon_that_counts_no_money_takes_a_sale_by_quantity_and_misreads_no_refund(tmp_path, caplog):
    link = {"campaign": "known", "insecure": True, "sales_token": SALES_TOKEN}
    with (
        Daemon(settings(tmp_path, KNOWN), released.environment(released.COMMITS[1])) as daemon,
        connect(daemon.address, campaign="known") as client,
        veilprice.Checkout(daemon.address, **link) as checkout,
    ):
        quote = client.quote(NEAR, customer="a")
        assert checkout.verify_ticket(quote.ticket).items == quote.items
        assert checkout.record_sale(quote.ticket, order=1, amount="20.00")
        assert "by its quantity alone" in caplog.text
        for fields in ({"amount": 5}, {"amount": 5, "refund": "a"}, {"quantity": 1, "refund": "a"}):
            with pytest.raises(veilprice.UnavailableError, match="upgrade"):
                checkout.record_refund(quote.ticket, order=1, **fields)
        with pytest.raises(veilprice.UnavailableError, match="upgrade"):
            checkout.cancel_refund(quote.ticket, order=1, refund="a")
        again = {"ticket": Ticket.decode(quote.ticket, "known"), "order": "1"}
        fates = [daemon.record(**again, **event).fate for event in ({"sold": 1}, {"refunded": 0.5})]
        assert fates == [pb.FATE_DUPLICATE, pb.FATE_COUNTED]
