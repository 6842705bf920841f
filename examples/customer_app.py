"""An app on the customer's own device. It protects them from the seller and the aggregator alike.

Nothing is reported until they allow it, and then only with noise. Whoever takes the payment still sees the price. Run
it beside `veilprice init app --policy lppq && veilprice serve app/veilprice.toml`:

    python examples/customer_app.py --keys app allow
    python examples/customer_app.py --keys app buy --distance 7
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import veilprice

ME = "this device's owner"
"""One id for good. Another, say after a login, would be another customer, with a second price and a second budget."""
NOTICE = "THIS PRICE WAS SET BY AN ALGORITHM USING YOUR PERSONAL DATA"
"""New York's words; see docs/going-live.md."""


def open_client(address: str, **options: Any) -> veilprice.Client:
    """The app sets the limits, not the seller. It starts without consent."""
    limits = {"max_epsilon": 1.0, "total_epsilon": 1.0}
    fallback = {"fallback_price": "25.00", "fallback_currency": "USD"}
    return veilprice.Client(address, consent=False, **{"campaign": "pro-plan"} | limits | fallback | options)


def visit(client: veilprice.Client, customer: str, features: Mapping[str, object], quantity: float) -> veilprice.Quote:
    quote = client.quote(features, customer=customer)
    if quantity:
        # A real app sends quote.ticket to the seller's checkout here.
        quote.record_purchase(quantity)
    # No flush: the report leaves when the visit ends, or at the next start, so its time tells nothing of a sale.
    return quote


def price_tag(quote: veilprice.Quote) -> str:
    return f"{quote.price} {quote.currency}." + (f" {NOTICE}." if quote.personalised else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["look", "buy", "allow", "withdraw", "forget"])
    parser.add_argument("--distance", type=float, default=7)
    parser.add_argument("--aggregator", default="127.0.0.1:50051")
    parser.add_argument("--keys", type=Path, required=True, help="the folder with tls.crt and signing.pub")
    parser.add_argument("--state", type=Path, default=Path("~/.veilprice-example"))
    asked = parser.parse_args()

    trust = {"root_certificates": asked.keys / "tls.crt", "public_key": asked.keys / "signing.pub"}
    with open_client(asked.aggregator, state_dir=asked.state, **trust) as client:
        if asked.action in ("look", "buy"):
            quote = visit(client, ME, {"distance": asked.distance}, asked.action == "buy")
            print(f"{'Bought for' if asked.action == 'buy' else 'Your price is'} {price_tag(quote)}")
        else:
            change = {"allow": client.give_consent, "withdraw": client.withdraw_consent, "forget": client.forget}
            if not change[asked.action](ME):
                raise SystemExit("Your choice could not be saved; please try again.")
        sharing = "on" if client.has_consent(ME) else "off"
        print(f"Noisy reports are {sharing}. Privacy budget left: ε = {client.budget_left(ME)}.")


if __name__ == "__main__":
    main()
