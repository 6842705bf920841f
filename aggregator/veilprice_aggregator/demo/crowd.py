"""A market's customers, each quoted and reported by the real SDK."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

import numpy as np

import veilprice
from veilprice_aggregator.demo.local_daemon import LocalDaemon
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.population import Population

_WAVES = (25, 500)
"""The least and the most customers between two flushes. Early reports move prices most, so early waves are small."""
_FLUSH_SECONDS = 120
_STOP_SECONDS = 1
_SHOPPERS_A_SECOND = 1000


@dataclass(frozen=True)
class Earnings:
    """Means for each customer. They are expected values at the prices shown, so luck at the till plays no part."""

    overall: float
    last_tenth: float

    @classmethod
    def of(cls, each: Floats) -> Self:
        return cls(float(each.mean()), float(each[len(each) * 9 // 10 :].mean()))


def connect(address: str, campaign: Campaign, *, consent: bool = True) -> veilprice.Client:
    return veilprice.Client(
        address,
        campaign=campaign.name,
        max_epsilon=campaign.epsilon,
        state_dir=None,
        insecure=True,
        consent=consent,
        sheet_timeout_seconds=60,
    )


def send_crowd(
    address: str,
    campaign: Campaign,
    population: Population,
    visitors: Floats,
    rng: np.random.Generator,
    progress: Callable[[int], object] = lambda served: None,
) -> Earnings:
    """Sends the visitors in waves. A flush after each wave stands in for the end of their windows."""
    earnings, served = np.empty(len(visitors)), 0
    with connect(address, campaign) as client:
        while served < len(visitors):
            wave = visitors[served : served + int(np.clip(served // 25, *_WAVES))]
            quotes = [client.quote(named, customer=served + i) for i, named in enumerate(_named(campaign, wave))]
            prices = np.array([float(quote.price) for quote in quotes])
            for quote, quantity in zip(quotes, population.quantities(rng, prices, wave).tolist(), strict=True):
                if quantity:
                    quote.record_purchase(quantity)
            flush(client, lambda: progress(0))
            earnings[served : served + len(wave)] = population.earnings(prices, wave)
            served += len(wave)
            progress(len(wave))
    return Earnings.of(earnings)


def flush(client: veilprice.Client, waiting: Callable[[], object]) -> None:
    """Calls `waiting` each second, which may raise to give up. Ctrl-C stops the daemon before it stops the crowd."""
    for _ in range(_FLUSH_SECONDS):
        with suppress(veilprice.FlushTimeoutError):
            return client.flush(1)
        waiting()
    return client.flush(1)


class Shoppers(threading.Thread):
    """Visitors to a campaign with known sales, at a pace that can be watched. A checkout records what they buy."""

    def __init__(
        self, daemon: LocalDaemon, campaign: Campaign, population: Population, count: int, rng: np.random.Generator
    ) -> None:
        super().__init__(daemon=True)
        self.served = 0
        self._aggregator, self._campaign = daemon, campaign
        self._population, self._count, self._rng = population, count, rng
        self._leaving = threading.Event()

    def run(self) -> None:
        try:
            self._send_waves()
        except veilprice.UnavailableError:
            if not self._leaving.wait(10 * _STOP_SECONDS):  # Ctrl-C reaches the daemon first.
                raise

    def stop(self) -> None:
        self._leaving.set()
        self.join(_STOP_SECONDS)

    def _send_waves(self) -> None:
        address, token = self._aggregator.address, self._aggregator.sales_token
        with veilprice.Checkout(address, campaign=self._campaign.name, insecure=True, sales_token=token) as checkout:
            while self.served < self._count:
                size = min(250, self._count - self.served)
                ends = time.monotonic() + size / _SHOPPERS_A_SECOND
                self._send_wave(checkout, self._rng.choice(self._population.customers, size))
                self.served += size
                if self._leaving.wait(ends - time.monotonic()):
                    return

    def _send_wave(self, checkout: veilprice.Checkout, wave: Floats) -> None:
        # A client for each wave, since one would keep every customer's budget in memory.
        with connect(self._aggregator.address, self._campaign) as client:
            quotes = [client.quote(named, customer=i) for i, named in enumerate(_named(self._campaign, wave))]
            client.flush(_FLUSH_SECONDS)
        prices = np.array([float(quote.price) for quote in quotes])
        for buyer in np.flatnonzero(self._population.quantities(self._rng, prices, wave)).tolist():
            checkout.record_sale(quotes[buyer].ticket, order=f"simulated-{self.served + buyer}")


def learned_prices(address: str, campaign: Campaign, customers: Floats) -> list[Decimal]:
    """The sheet's best guesses, which is what a customer who sends no report pays."""
    with connect(address, campaign, consent=False) as client:
        return [client.quote(named, customer="onlooker").price for named in _named(campaign, customers)]


def _named(campaign: Campaign, customers: Floats) -> Iterable[Mapping[str, object]]:
    features = campaign.features.items()
    for row in customers.tolist():
        yield {name: f.values[int(x)] if f.values else x for (name, f), x in zip(features, row, strict=True)}
