"""A web shop with a checkout. It protects customers from the aggregator, but not from the shop itself.

The SDK runs in the shop's back end, which sees every feature and purchase. That suits a seller who has another party
run the aggregator. Run it beside `veilprice init shop && veilprice serve shop/veilprice.toml`:

    pip install flask gunicorn
    SHOP_KEYS=shop gunicorn --preload --workers 4 --pythonpath examples web_shop:app
"""

import os
import secrets
from pathlib import Path

from flask import Flask, Response, make_response, render_template_string, request

import veilprice

PAGE = """<!doctype html><title>Pro plan</title>
<form method="post" action="/checkout">
  <input type="hidden" name="price" value="{{ quote.price }}">
  <input type="hidden" name="sheet_version" value="{{ quote.sheet_version }}">
  <button>Buy the pro plan for {{ quote.price }} {{ quote.currency }}</button>
</form>"""
LIST_PRICE = "50.00"

keys = Path(os.environ["SHOP_KEYS"])
address = os.environ.get("SHOP_AGGREGATOR", "127.0.0.1:50051")
link = {"campaign": "pro-plan", "root_certificates": keys / "tls.crt", "public_key": keys / "signing.pub"}

# One client for the whole app. Workers share its folder, so a quote made in one can be bought in another.
client = veilprice.Client(
    address,
    max_epsilon=1.0,
    state_dir=os.environ.get("SHOP_STATE", "shop-state"),
    fallback_price=LIST_PRICE,
    fallback_currency="USD",
    **link,
)
till = veilprice.Checkout(address, **link)
app = Flask(__name__)


@app.get("/")
def offer() -> Response:
    customer = request.cookies.get("customer") or secrets.token_hex(16)
    device = "phone" if "Mobi" in request.user_agent.string else "desktop"
    quote = client.quote({"distance": request.args.get("distance", type=float), "device": device}, customer=customer)
    response = make_response(render_template_string(PAGE, quote=quote))
    response.set_cookie("customer", customer, max_age=365 * 86_400, httponly=True, samesite="Lax")
    return response


@app.post("/checkout")
def checkout() -> tuple[dict[str, object], int]:
    """Takes a price from the page above, or from an app that worked it out on the customer's device."""
    price = request.form.get("price", "")
    try:
        if price != LIST_PRICE:
            price = str(till.verify_price(price, request.form.get("sheet_version", type=int)))
    except veilprice.PriceError as error:
        return {"error": str(error)}, 400
    except veilprice.VeilpriceError:
        return {"error": "prices cannot be checked just now; please try again"}, 503
    # A real shop takes the payment here.
    customer = request.cookies.get("customer")
    return {"charged": price, "recorded": bool(customer and client.record_purchase(customer=customer))}, 200
