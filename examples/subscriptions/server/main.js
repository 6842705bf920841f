// The shop's back end. It has no webhook code, since Stripe tells the Veilprice daemon of each payment itself.

import { fileURLToPath } from "node:url";
import express from "express";
import Stripe from "stripe";
import { Checkout, PriceError } from "veilprice/server";
import { CAMPAIGN, LIST_PRICES, PLANS } from "../plans.js";
import { accounts } from "./accounts.js";
import { Billing } from "./billing.js";

function required(name) {
  if (!process.env[name]) throw new Error(`${name} is not set; see .env.example`);
  return process.env[name];
}

const site = new URL(required("SITE"));
const daemon = required("VEILPRICE_URL");
const checkout = new Checkout({ url: daemon, campaign: CAMPAIGN, salesToken: required("VEILPRICE_SALES_TOKEN") });
// STRIPE_URL is for a stand-in. By default, Stripe's library would keep a shopper waiting for 80 s a try.
const { hostname: host, port, protocol } = new URL(process.env.STRIPE_URL || "https://api.stripe.com");
const connection = { host, port: port || 443, protocol: protocol.slice(0, -1), timeout: 5000, maxNetworkRetries: 0 };
const billing = new Billing(new Stripe(required("STRIPE_KEY"), connection), site);

const app = express();
app.use(express.static(fileURLToPath(new URL("../public", import.meta.url))));
app.use(accounts(required("SESSION_SECRET"), process.env.STAFF_PASSWORD));
app.use(express.json({ limit: "4kb" }));

app.get("/api/account", async ({ session }, response) => {
  const subscription = await billing.subscription(session);
  const levels = session.staff ? await checkout.levels() : undefined;
  response.set("Cache-Control", "no-store").json({ daemon, subscription, levels });
});

// Starts a payment at the price that the page showed, or else none: a 409 tells the page what to show instead.
app.post("/api/checkout", async ({ session, body }, response) => {
  const { plan, shown, ticket } = body ?? {};
  if (!session.account || !Object.hasOwn(PLANS, plan)) return response.status(400).json({ error: "bad_order" });
  if (await billing.subscription(session)) return response.json({ url: site }); // They subscribed in another tab.

  let prices = LIST_PRICES;
  try {
    if (ticket) prices = (await checkout.verifyTicket(ticket)).items;
  } catch (error) {
    if (error instanceof PriceError) return response.status(409).json({ refused: true });
    console.error(`The ticket could not be verified, so the list prices are offered: ${error.message}`);
    return response.status(409).json({ listPrices: LIST_PRICES });
  }
  const offer = prices[plan];
  if (!offer || Number(offer.price) !== Number(shown?.price) || offer.currency !== shown.currency) {
    return response.status(409).json(ticket ? { refused: true } : { listPrices: LIST_PRICES });
  }
  response.json({ url: await billing.paymentPage(session, plan, offer, ticket) });
});

app.use((error, request, response, next) => {
  if (error.expose) return next(error); // Express has refused a malformed request.
  console.error(`${request.method} ${request.path} failed: ${error.message}`);
  response.status(503).json({ error: "unavailable" });
});

app.listen(process.env.PORT || site.port, process.env.HOST || site.hostname, (error) => {
  if (error) throw error;
  console.log(`The shop is open at ${site}`);
});
