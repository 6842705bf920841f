"""A page of plans and its back end, on loopback. The back end sees tickets, and never a feature."""

import asyncio
import socket
import time
from collections.abc import Callable
from importlib.resources import files

from aiohttp import web

from veilprice import AsyncCheckout, PriceError, UnavailableError
from veilprice_aggregator import browser_client
from veilprice_aggregator.demo.local_daemon import LocalDaemon
from veilprice_aggregator.demo.shoppers import Shoppers, list_prices
from veilprice_aggregator.results.summary import stored_summary
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.store import Store

_FILES = {
    "index.html": "text/html",
    "shop.css": "text/css",
    "shop.js": "text/javascript",
    "wire.js": "text/javascript",
}
_MAX_ORDER_BYTES = 4096


class Shop:
    def __init__(self, daemon: LocalDaemon, store: Store, campaign: Campaign, shoppers: Shoppers) -> None:
        self._daemon, self._store, self._campaign, self._shoppers = daemon, store, campaign, shoppers
        self._list_prices = list_prices(campaign)
        self._checkout = AsyncCheckout(
            daemon.address, campaign=campaign.name, insecure=True, sales_token=daemon.sales_token
        )

    def serve(self, listener: socket.socket, ready: Callable[[], None]) -> None:
        """Until a KeyboardInterrupt."""
        web.run_app(self._application(), sock=listener, print=lambda _: ready(), access_log=None, handle_signals=False)

    def _application(self) -> web.Application:
        static = files(__package__) / "static"
        pages = {name: ((static / name).read_bytes(), kind) for name, kind in _FILES.items()}
        pages[browser_client.FILE_NAME] = browser_client.bundle(), "text/javascript"
        policy = f"default-src 'self'; connect-src 'self' {self._daemon.web_url}; img-src data:; frame-ancestors 'none'"

        async def page(request: web.Request) -> web.Response:
            if (found := pages.get(request.match_info["name"] or "index.html")) is None:
                raise web.HTTPNotFound
            headers = {"Content-Security-Policy": policy, "Cache-Control": "no-cache"}
            return web.Response(body=found[0], content_type=found[1], charset="utf-8", headers=headers)

        application = web.Application(client_max_size=_MAX_ORDER_BYTES)
        application.add_routes(
            [
                web.get("/demo.json", self._facts),
                web.get("/{name:.*}", page),
                web.post("/buy", self._sell),
                web.post("/crowd/{action:pause|resume}", self._pause),
            ]
        )
        application.on_cleanup.append(lambda _: self._checkout.close())
        return application

    async def _facts(self, _: web.Request) -> web.Response:
        campaign = self._campaign
        client = {
            "url": self._daemon.web_url,
            "campaign": campaign.name,
            "maxEpsilon": campaign.epsilon,
            "maxPriceEpsilon": campaign.price_epsilon,
            "features": list(campaign.features),
            "fallbackItems": {name: [str(item.price), item.currency] for name, item in self._list_prices.items()},
        }
        crowd = {"crowd": self._shoppers.served, "paused": self._shoppers.paused}
        results = await asyncio.to_thread(self._results)
        return web.json_response({"client": client, "statusPage": self._daemon.status_page, **crowd, **results})

    def _results(self) -> dict[str, object]:
        """The figures of the status page."""
        summary = stored_summary(self._store, self._campaign.name, time.time())
        assert summary is not None
        totals, headline = summary.totals, f"{summary.present.title}. {summary.present.headline}"
        return {"headline": headline, "revenue": str(totals.revenue), "buyers": totals.buyers}

    async def _pause(self, request: web.Request) -> web.Response:
        await asyncio.to_thread(self._shoppers.pause, request.match_info["action"] == "pause")
        return await self._facts(request)

    async def _sell(self, request: web.Request) -> web.Response:
        """A real shop would take the payment between verifying the ticket and recording the sale."""
        form = await request.post()
        ticket, item, order = (str(form.get(name, "")) for name in ("ticket", "item", "order"))
        if item not in self._list_prices:
            return web.json_response({"error": "there is no such plan"}, status=400)
        try:
            offer = ((await self._checkout.verify_ticket(ticket)).items if ticket else self._list_prices)[item]
            counted = await self._checkout.record_sale(ticket or None, order=order, items={item: 1})
        except PriceError as error:
            return web.json_response({"error": str(error)}, status=409)
        except ValueError as error:
            return web.json_response({"error": str(error)}, status=400)
        except UnavailableError as error:
            return web.json_response({"error": str(error)}, status=503)
        return web.json_response({"price": str(offer.price), "currency": offer.currency, "counted": counted})
