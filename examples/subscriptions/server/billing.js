// Everything that the shop asks of Stripe.

import { createHash } from "node:crypto";
import { PLANS } from "../plans.js";

// Stripe counts in hundredths, except in these currencies: https://docs.stripe.com/currencies
const WHOLE = "BIF CLP DJF GNF JPY KMF KRW MGA PYG RWF VND VUV XAF XOF XPF".split(" ");
const THOUSANDTHS = "BHD JOD KWD OMR TND".split(" ");
const decimals = (currency) => (WHOLE.includes(currency) ? 0 : THOUSANDTHS.includes(currency) ? 3 : 2);

export function minorUnits({ price, currency }) {
  const amount = Number(`${price}e${decimals(currency)}`);
  if (!Number.isInteger(amount)) throw new Error(`Stripe cannot charge ${price} ${currency}; change the item's step`);
  return amount;
}

/** Stripe answers a repeated request with its first result, so a second press of Buy makes nothing new. */
const once = (...parts) => ({ idempotencyKey: createHash("sha256").update(JSON.stringify(parts)).digest("hex") });

export class Billing {
  constructor(stripe, site) {
    this.stripe = stripe;
    this.site = site;
  }

  /** The account's plan and what it pays. A subscription keeps its Price, whatever the campaign does later. */
  async subscription({ customer }) {
    if (!customer) return undefined;
    const { data } = await this.stripe.subscriptions.list({ customer });
    const price = data.find(({ status }) => !status.startsWith("incomplete"))?.items.data[0].price;
    if (!price) return undefined;
    const currency = price.currency.toUpperCase();
    return { plan: price.product, price: price.unit_amount / 10 ** decimals(currency), currency };
  }

  /** The address of a Stripe Checkout page for this plan at this price. An account has one open at most. */
  async paymentPage(session, plan, offer, ticket) {
    const { customers, checkout } = this.stripe;
    const price = await this.#priceId(plan, offer);
    const customer = (session.customer ??= (await customers.create({}, once(session.account))).id);
    // The daemon reads these two keys. A session's metadata does not spread, so the subscription gets them too.
    const metadata = ticket ? { veilprice_ticket: ticket, veilprice_items: `${plan}:1` } : {};

    const [last] = (await checkout.sessions.list({ customer, limit: 1 })).data;
    if (last?.status === "open") {
      if (last.metadata.price === price && last.metadata.veilprice_ticket === metadata.veilprice_ticket)
        return last.url;
      await checkout.sessions.expire(last.id);
    }
    const parameters = {
      mode: "subscription",
      customer,
      line_items: [{ price, quantity: 1 }],
      metadata: { ...metadata, price },
      subscription_data: { metadata },
      // Both can be on by default. The first needs a tax code for each product; the second converts the price shown.
      managed_payments: { enabled: false },
      adaptive_pricing: { enabled: false },
      success_url: this.site.href,
      cancel_url: this.site.href,
    };
    return (await checkout.sessions.create(parameters, once(parameters, last?.id))).url;
  }

  /** Each level of a plan is one Stripe Price, made on first use and found by a key such as "pro-usd-2900". */
  async #priceId(plan, offer) {
    const { prices, products } = this.stripe;
    const [currency, amount] = [offer.currency.toLowerCase(), minorUnits(offer)];
    const key = `${plan}-${currency}-${amount}`;
    const [known] = (await prices.list({ lookup_keys: [key] })).data;
    if (known) return known.id;

    await products.create({ id: plan, name: PLANS[plan].name }).catch((error) => {
      if (error.code !== "resource_already_exists") throw error;
    });
    const price = { product: plan, currency, unit_amount: amount, recurring: { interval: "month" }, lookup_key: key };
    return (await prices.create(price, once(price))).id;
  }
}
