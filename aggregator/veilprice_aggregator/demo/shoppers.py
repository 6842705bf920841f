"""The demo shop's plans, and the simulated visitors who look at them through the real SDK."""

import threading
import time

import numpy as np

import veilprice
from veilprice.protocol.price_list import ItemPrice
from veilprice_aggregator.demo.crowd import connect, flush
from veilprice_aggregator.demo.local_daemon import LocalDaemon
from veilprice_aggregator.settings import Campaign

CAMPAIGN = """
[campaigns.plans]
policy = "pooled"
sales = "known"
epsilon = {epsilon}
price_epsilon = 3.0
expected_customers = {customers}
window_seconds = 86400
control_percent = 20
price = {{ percent = [-45, -30, -15, 0, 15], currency = "USD" }}
features = {{ seats = {{ min = 1, max = 50, edges = [3, 10] }}, use = {{ values = ["personal", "work"] }} }}

[campaigns.plans.items]
basic = {{ price = 9, step = 1 }}
pro = {{ price = 29, step = 1 }}
team = {{ price = 79, step = 1 }}
basic-yearly = {{ price = 90, step = 10 }}
pro-yearly = {{ price = 290, step = 10 }}
team-yearly = {{ price = 790, step = 10 }}
"""
_WAVE = 250
_VISITORS_A_SECOND = 1000
_STOP_SECONDS = 1


class Shoppers(threading.Thread):
    """Visitors at a pace that can be watched. A checkout records what they buy."""

    def __init__(self, daemon: LocalDaemon, campaign: Campaign, count: int, rng: np.random.Generator) -> None:
        super().__init__(daemon=True)
        self.served, self.paused = 0, False
        self._aggregator, self._campaign, self._count, self._rng = daemon, campaign, count, rng
        self._list_prices = list_prices(campaign)
        self._leaving, self._in_wave = threading.Event(), threading.Lock()

    def run(self) -> None:
        try:
            self._send_waves()
        except veilprice.UnavailableError:
            if not self._leaving.wait(10 * _STOP_SECONDS):  # Ctrl-C reaches the daemon first.
                raise

    def pause(self, paused: bool) -> None:
        """Returns once the visitors who are in the shop have left, so that the totals stand still."""
        self.paused = paused
        with self._in_wave:
            pass

    def stop(self) -> None:
        self._leaving.set()
        self.join(_STOP_SECONDS)

    def _send_waves(self) -> None:
        address, token = self._aggregator.address, self._aggregator.sales_token
        with veilprice.Checkout(address, campaign=self._campaign.name, insecure=True, sales_token=token) as checkout:
            while self.served < self._count:
                ends = time.monotonic() + _WAVE / _VISITORS_A_SECOND
                with self._in_wave:
                    if not self.paused:
                        self._send_wave(checkout, min(_WAVE, self._count - self.served))
                if self._leaving.wait(ends - time.monotonic()):
                    return

    def _send_wave(self, checkout: veilprice.Checkout, size: int) -> None:
        # A client for each wave, since one would keep every visitor's budget in memory.
        with connect(self._aggregator.address, self._campaign) as client:
            orders = [self._visit(client, self.served + i) for i in range(size)]
            flush(client, lambda: None)
        for number, order in enumerate(orders, self.served):
            if order:
                checkout.record_sale(order[0].ticket, order=f"simulated-{number}", items={order[1]: 1})
        self.served += size

    def _visit(self, client: veilprice.Client, number: int) -> tuple[veilprice.Quote, str] | None:
        """A visitor wants the plan that fits their team. Larger teams, and those at work, bear a higher price."""
        rng = self._rng
        seats, at_work = min(int(rng.geometric(0.2)), 50), rng.random() < 0.5
        quote = client.quote({"seats": seats, "use": "work" if at_work else "personal"}, customer=number)
        item = ("basic" if seats < 3 else "pro" if seats < 10 else "team") + ("-yearly" if rng.random() < 0.1 else "")
        bearable = rng.logistic(0.66 + 0.3 * at_work + 0.05 * (seats >= 10), 0.08)
        buys = rng.random() < 0.05 and quote.items[item].price / self._list_prices[item].price < bearable
        return (quote, item) if buys else None


def list_prices(campaign: Campaign) -> dict[str, ItemPrice]:
    return {name: ItemPrice(item.today, item.currency) for name, item in campaign.listed_items.items()}
