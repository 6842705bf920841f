"""The back end of a page of plans, with known sales. It sees the ticket that comes with an order, and never a feature.

docs/tutorial.md runs it beside the folder `shop` that `veilprice init shop --shop` writes.
"""

import sqlite3
import threading
import time
import tomllib
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import Any

from flask import Flask, render_template, request, send_file
from flask.typing import ResponseReturnValue

import veilprice

SHOP, CAMPAIGN = Path("shop").absolute(), "plans"


def settings() -> dict[str, Any]:
    return tomllib.loads((SHOP / "veilprice.toml").read_text(encoding="utf-8"))


def list_prices() -> dict[str, dict[str, str]]:
    """What an order with no ticket pays. It is each item's `price` in the daemon's settings, so it is written once."""
    campaign = settings()["campaigns"][CAMPAIGN]
    return {
        plan: {"price": str(item["price"]), "currency": item.get("currency", campaign["price"]["currency"])}
        for plan, item in campaign["items"].items()
    }


def sql(statement: str, *values: object) -> list[Any]:
    """Stands in for the shop's own database."""
    with closing(sqlite3.connect("orders.sqlite", timeout=60)) as database, database:
        return database.execute(statement, values).fetchall()


app = Flask(__name__, template_folder=".")
app.config["MAX_CONTENT_LENGTH"] = 4096
checkout = veilprice.Checkout(
    settings()["server"]["listen"],
    campaign=CAMPAIGN,
    root_certificates=SHOP / "tls.crt",
    public_key=SHOP / "signing.pub",
    sales_token=(SHOP / "sales.token").read_text(encoding="ascii"),
    state_dir="checkout-state",  # With its sheets on disk, it can verify tickets after a restart during an outage.
)


@app.get("/")
def page() -> ResponseReturnValue:
    url = f"https://{settings()['server']['web']['listen']}"
    return render_template("index.html", shop={"url": url, "campaign": CAMPAIGN, "listPrices": list_prices()})


@app.get("/page.js")
def script() -> ResponseReturnValue:
    return send_file("page.js", mimetype="text/javascript")


@app.get("/veilprice.js")
def browser_client() -> ResponseReturnValue:
    return send_file(SHOP / "veilprice.js", mimetype="text/javascript")


@app.post("/checkout")
def buy() -> ResponseReturnValue:
    """Charges the price that the page showed, or else nothing: a 409 tells the page to show another."""
    order, plan, shown, ticket = (request.form[name] for name in ("order", "plan", "price", "ticket"))
    if not 1 <= len(order) <= 64:
        return {"error": "an order needs an id"}, 400
    try:
        prices = checkout.verify_ticket(ticket).items if ticket else None
    except veilprice.PriceError:
        return {"refused": True}, 409
    except veilprice.UnavailableError:
        return {"listPrices": list_prices()}, 409
    if prices is None:
        if list_prices().get(plan, {}).get("price") != shown:
            return {"listPrices": list_prices()}, 409
    elif plan not in prices or str(prices[plan].price) != shown:
        return {"refused": True}, 409
    # A real shop takes the payment here. The page sends one id however often Buy is pressed, so it pays once.
    sql("INSERT OR IGNORE INTO orders VALUES (?, ?, ?, ?)", order, plan, shown, ticket or None)
    ((plan, paid),) = sql("SELECT plan, paid FROM orders WHERE id = ?", order)
    return {"plan": plan, "paid": paid}


def record_sales() -> None:
    """Tells the daemon of each paid order, however long it is down. Repeats are safe, since an order counts once."""
    while True:
        for order, plan, paid, ticket in sql("SELECT * FROM orders WHERE ticket IS NOT NULL"):
            try:
                checkout.record_sale(ticket, order=order, items={plan: 1}, amount=Decimal(paid))
            except (veilprice.VeilpriceError, ValueError) as error:
                app.logger.warning("order %s is not recorded yet: %s", order, error)
            else:
                # A shop that gives refunds keeps the ticket, which `record_refund` needs.
                sql("UPDATE orders SET ticket = NULL WHERE id = ?", order)
        time.sleep(1)


sql("CREATE TABLE IF NOT EXISTS orders (id PRIMARY KEY, plan, paid, ticket)")
threading.Thread(target=record_sales, daemon=True).start()
