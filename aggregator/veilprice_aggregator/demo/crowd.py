"""A market's customers, each quoted and reported by the real SDK."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

import numpy as np

import veilprice
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.population import Population

_WAVES = (25, 500)
"""The least and the most customers between two flushes. Early reports move prices most, so early waves are small."""
_FLUSH_SECONDS = 120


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
        max_price_epsilon=campaign.price_epsilon,
        features=campaign.features,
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


def learned_prices(address: str, campaign: Campaign, customers: Floats) -> list[Decimal]:
    """The sheet's best guesses, which is what a customer who sends no report pays."""
    with connect(address, campaign, consent=False) as client:
        return [client.quote(named, customer="onlooker").price for named in _named(campaign, customers)]


def _named(campaign: Campaign, customers: Floats) -> Iterable[Mapping[str, object]]:
    features = campaign.features.items()
    for row in customers.tolist():
        yield {name: f.values[int(x)] if f.values else x for (name, f), x in zip(features, row, strict=True)}
