/** The back end's part, as calls to the daemon in Connect's JSON. It keeps no sheets, and is for known sales only. */

import { unlessAborted, within } from "./deadline.js";
import { ArgumentError, UnavailableError, VeilpriceError } from "./errors.js";
import { address, flag, isList, number, object, optional, price, refuse, refuseUnknown, text } from "./options.js";
import { Message } from "./protobuf.js";
import { decodeSheet, itemsAt } from "./sheet.js";
import { fetchSheet } from "./transport.js";
import type { ItemPrice } from "./types.js";
import { listQuote } from "./visits.js";

export { ArgumentError, UnavailableError, VeilpriceError } from "./errors.js";

/** The ticket is damaged, forged, revoked or expired. Have the page discard it, and show the shopper a new price. */
export class PriceError extends VeilpriceError {
  override name = "PriceError";
}

export interface CheckoutOptions {
  /** The daemon's web listener: https, or http on loopback. */
  url: string | URL;
  campaign: string;
  /** The daemon's `server.sales_token`, as text or as its file's bytes. Never give it to a page. */
  salesToken: string | Uint8Array;
  /** Allows http to any host, for a private network. */
  insecure?: boolean | undefined;
  /** The longest wait for one call; by default 5. */
  timeoutSeconds?: number | undefined;
}

/** What to charge. `price` and `currency` are the first item's. */
export interface VerifiedQuote extends ItemPrice {
  /** By name, with no prototype. */
  readonly items: Readonly<Record<string, ItemPrice>>;
}

export interface Level extends VerifiedQuote {
  /** How far it lies from the starting price. */
  readonly percent: number;
}

export interface CallOptions {
  /** An event whose call is aborted may still count. Recording it again is harmless. */
  signal?: AbortSignal | null | undefined;
}

export interface OrderOptions extends CallOptions {
  /** The seller's id for the order. 42 and "42" are one order. */
  order: string | number | bigint;
}

export interface SaleOptions extends OrderOptions {
  /** Quantities, by the item's name. */
  items?: Readonly<Record<string, number>> | Iterable<readonly [string, number]> | undefined;
  /** Of the first item, in place of `items`. With neither and no `amount`, it is 1. */
  quantity?: number | undefined;
  /** Such as "54.98", after discounts and without tax or shipping. By default, the items at the ticket's prices. */
  amount?: string | number | undefined;
  currency?: string | undefined;
  /** A Date, or seconds since 1970; by default, now. */
  paidAt?: Date | number | undefined;
}

export interface RefundOptions extends OrderOptions {
  /** The refund's or dispute's own id. Without it, `amount` and `quantity` are all that has been refunded so far. */
  refund?: string | number | bigint | undefined;
  /** With neither this nor `quantity`, the whole order is refunded. */
  amount?: string | number | undefined;
  currency?: string | undefined;
  quantity?: number | undefined;
}

type Ticket = string | null | undefined;

const TICKET = /^[\w-]{1,200}$/;
/** Of a ticket that holds no report. */
const BARE_TICKET_LENGTH = 34;

function id(name: string, value: unknown): string {
  const written = typeof value === "bigint" || Number.isSafeInteger(value) ? String(value) : value;
  return text(name, written, undefined, "an integer, or printable text of 1 to 1,000 characters");
}

function quantities(value: unknown): Record<string, number> {
  const allowed = "quantities by name, such as { pro: 2 }";
  const pairs = (isList(value) ? [...value] : Object.entries(object("items", value) as object)).map((entry) => {
    const [name, quantity] = isList(entry) ? entry : [];
    return [text("items", name, /./, allowed), number("each quantity in items", quantity, 0)] as const;
  });
  const items = Object.fromEntries(pairs);
  return pairs.length && pairs.length === Object.keys(items).length ? items : refuse("items", allowed);
}

function money(amount: unknown, currency: unknown) {
  return {
    amount: optional(amount, (value) => price("amount", value, 'decimal text such as "54.98", and not negative')),
    currency: optional(currency, (value) => text("currency", value)),
  };
}

/** Verifies tickets and records money. UnavailableError means that the same call may succeed later. */
export class Checkout {
  readonly #endpoint;
  /** Whether the daemon is known to read the fields for money, which an earlier one would skip. */
  #countsMoney = false;

  constructor(options: CheckoutOptions) {
    const { url, campaign, salesToken, insecure = false, timeoutSeconds = 5, ...rest } = object("options", options);
    refuseUnknown(rest);
    const token: unknown = ArrayBuffer.isView(salesToken) ? new TextDecoder().decode(salesToken) : salesToken;
    if (!/^https?:/i.test(String(url))) refuse("url", "the daemon's web listener, such as https://prices.example");
    this.#endpoint = {
      url: address(url, flag("insecure", insecure)),
      campaign: text("campaign", campaign),
      token: text("salesToken", token, /^\s*[!-~]+\s*$/, "the daemon's server.sales_token").trim(),
      sheetTimeoutSeconds: number("timeoutSeconds", timeoutSeconds, 0.001, 86_400),
    };
  }

  /** What to charge for this ticket. It throws a PriceError unless the daemon honours it. */
  async verifyTicket(ticket: Ticket, options?: CallOptions | null): Promise<VerifiedQuote> {
    const { signal, ...rest } = object("options", options ?? {});
    refuseUnknown(rest);
    if (typeof ticket !== "string" || !TICKET.test(ticket)) {
      throw new PriceError("a ticket is text of 1 to 200 letters, digits, '-' and '_'");
    }
    const { price, currency, items } = await this.#call<Partial<VerifiedQuote>>("VerifyTicket", { ticket }, signal);
    if (!price || !currency || !items) throw new UnavailableError(`${this.#endpoint.url} gave no price; check url`);
    this.#countsMoney = true;
    return { price, currency, items: Object.assign(Object.create(null) as object, items) };
  }

  /** True once the sale is durable, repeats included. False if it can never count: no report, forged or too old. */
  async recordSale(ticket: Ticket, options: SaleOptions): Promise<boolean> {
    const { order, signal, items, quantity, amount, currency, paidAt, ...rest } = object("options", options);
    refuseUnknown(rest);
    if (items !== undefined && quantity !== undefined) refuse("quantity", "left out when items is given");
    const seconds = paidAt instanceof Date ? paidAt.getTime() / 1000 : paidAt;
    const sold = quantity === undefined && items === undefined && amount === undefined ? 1 : quantity;
    return this.#record(ticket, order, signal, {
      sold: optional(sold, (value) => number("quantity", value, 0)),
      items: optional(items, quantities),
      ...money(amount, currency),
      paidAt: optional(seconds, (value) => Math.floor(number("paidAt", value, 1, 253_402_300_799))),
    });
  }

  /** The same for a refund or a lost dispute. It may precede the sale. */
  async recordRefund(ticket: Ticket, options: RefundOptions): Promise<boolean> {
    const { order, signal, refund, quantity, amount, currency, ...rest } = object("options", options);
    refuseUnknown(rest);
    // An amount with no event would be read as a sale.
    const event = refund !== undefined ? {} : amount === undefined ? { refundedAll: true } : { refunded: 0 };
    return this.#record(ticket, order, signal, {
      ...(quantity === undefined ? event : { refunded: number("quantity", quantity, 0) }),
      refund: optional(refund, (value) => id("refund", value)),
      ...money(amount, currency),
    });
  }

  /** A refund that failed, or a dispute that was won: it never counts again. */
  async cancelRefund(ticket: Ticket, options: OrderOptions & { refund: string | number | bigint }): Promise<boolean> {
    const { order, signal, refund, ...rest } = object("options", options);
    refuseUnknown(rest);
    return this.#record(ticket, order, signal, { cancelRefund: true, refund: id("refund", refund) });
  }

  /** Every level of the newest sheet, the cheapest first, for a preview. It makes no visit and no ticket. */
  async levels(): Promise<Level[]> {
    const sheet = decodeSheet(new Message(await fetchSheet(this.#endpoint)).message(1).bytes(1));
    const levels = sheet.priceList?.levels ?? [...sheet.distinctPrices].sort((a, b) => a - b);
    return levels.map((level) => {
      const { price, currency, items } = listQuote(itemsAt(sheet, level));
      return { percent: Math.round(10_000 * (level / sheet.fallbackPrice - 1)) / 100 || 0, price, currency, items };
    });
  }

  async #record(ticket: Ticket, order: unknown, signal: CallOptions["signal"], event: object): Promise<boolean> {
    const request = { ticket, order: id("order", order), ...event };
    // A visit without a report has not agreed to be counted, so the daemon is not told of its order.
    if (typeof ticket !== "string" || !TICKET.test(ticket) || ticket.length <= BARE_TICKET_LENGTH) return false;
    const isForMoney = ([name, value]: [string, unknown]) => value !== undefined && !/^(sold|refunded)/.test(name);
    if (!this.#countsMoney && Object.entries(event).some(isForMoney)) {
      // VerifyTicket came in the same release, so any verdict on the ticket will do.
      await this.verifyTicket(ticket, { signal }).catch((error: unknown) => {
        if (!(error instanceof PriceError)) throw error;
      });
      this.#countsMoney = true;
    }
    const { receipt } = await this.#call<{ receipt?: { fate?: string; reason?: string } }>(
      "RecordSale",
      request,
      signal,
    );
    if (receipt?.fate === "FATE_COUNTED" || receipt?.fate === "FATE_DUPLICATE") return true;
    if (receipt?.fate !== "FATE_INVALID" && receipt?.fate !== "FATE_EXPIRED") {
      throw new UnavailableError("the daemon has not stored the event yet; record it again later");
    }
    console.warn(`veilprice: a sale or refund does not count: ${JSON.stringify(receipt.reason?.slice(0, 200))}`);
    return false;
  }

  async #call<Reply>(method: string, fields: object, signal: CallOptions["signal"]): Promise<Reply> {
    const { url, campaign, token, sheetTimeoutSeconds } = this.#endpoint;
    const send = async (signal: AbortSignal) => {
      const response = await fetch(`${url}/veilprice.v1.Aggregator/${method}`, {
        method: "POST",
        headers: { authorization: `Bearer ${token}`, "content-type": "application/json" },
        body: JSON.stringify({ campaign, ...fields }),
        redirect: "manual",
        signal,
      });
      // A proxy's error page is not JSON.
      const reply = Object(await response.json().catch(() => undefined)) as Reply & { code?: string; message?: string };
      return { status: response.status, reply };
    };
    const { status, reply } = await unlessAborted(signal, () =>
      within(sheetTimeoutSeconds, send).catch((cause: unknown) => {
        // Node's fetch gives the real reason as its cause.
        const { message: detail } = ((cause as Error).cause ?? cause) as Error;
        throw new UnavailableError(`no answer to ${method} from ${url}: ${detail}`, { cause });
      }),
    );
    if (status === 200) return reply;
    const reason = reply.message?.slice(0, 300) ?? `HTTP status ${status}`;
    switch (reply.code) {
      case "invalid_argument":
        throw new (method === "VerifyTicket" ? PriceError : ArgumentError)(reason);
      case "unauthenticated":
        throw new ArgumentError("the daemon refused salesToken; it must be its server.sales_token");
      case "unimplemented":
        throw new ArgumentError(`the daemon at ${url} has no ${method}; check url, or upgrade the daemon`);
      case "not_found":
      case "failed_precondition":
      case "permission_denied":
        throw new ArgumentError(`the daemon refused ${method}: ${reason}`);
      default:
        throw new UnavailableError(`no answer to ${method} from ${url}: ${reason}`);
    }
  }
}
