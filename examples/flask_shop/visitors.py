"""Sends simulated visitors to the tutorial's daemon, through the Python SDK. Never point it at a real campaign."""

import random
import sys
import tomllib
import uuid
from pathlib import Path
from typing import Any

import veilprice

SHOP = Path("shop")
WAVE = 250


def send_wave(client: veilprice.Client, checkout: veilprice.Checkout, size: int) -> None:
    """These visitors buy far more readily than real ones, and most find the pro plan too dear at 29."""
    quotes = {}
    for _ in range(size):
        visitor = uuid.uuid4().hex
        features = {"seats": random.randint(1, 20), "use": random.choice(["personal", "work"])}
        quotes[visitor] = client.quote(features, customer=visitor)
    client.flush()  # Sends their reports, and fetches the newest prices.
    for visitor, quote in quotes.items():
        if random.random() < 0.3 and quote.items["pro"].price < random.gauss(25, 3):
            checkout.record_sale(quote.ticket, order=visitor, items={"pro": 1})


def main(count: int) -> None:
    address = tomllib.loads((SHOP / "veilprice.toml").read_text(encoding="utf-8"))["server"]["listen"]
    link: dict[str, Any] = {"campaign": "plans", "root_certificates": SHOP / "tls.crt"}
    limits: dict[str, Any] = {"max_epsilon": 1, "max_price_epsilon": 3, "features": ["seats", "use"]}
    with (
        veilprice.Client(address, consent=True, state_dir=None, **link, **limits) as client,
        veilprice.Checkout(address, sales_token=(SHOP / "sales.token").read_text(encoding="ascii"), **link) as checkout,
    ):
        for sent in range(0, count, WAVE):
            send_wave(client, checkout, min(WAVE, count - sent))
    print(f"{count:,} simulated visitors came.")


if __name__ == "__main__":
    main(int(sys.argv[1]))
