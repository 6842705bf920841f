// Veilprice
// src/deadline.ts
var SLICES = 10;
function unlessAborted(signal, work) {
  return new Promise((resolve, reject) => {
    const abort = () => {
      reject(signal?.reason ?? new Error("aborted"));
    };
    if (signal?.aborted) {
      abort();
      return;
    }
    signal?.addEventListener("abort", abort);
    void work().then(resolve, reject).then(() => signal?.removeEventListener("abort", abort));
  });
}
function within(seconds, work) {
  return new Promise((resolve, reject) => {
    const controller = new AbortController();
    let timer;
    const wait = (slices) => {
      if (slices) timer = setTimeout(wait, 1e3 * seconds / SLICES, slices - 1);
      else {
        reject(new Error("timed out: it did not answer in time"));
        controller.abort();
      }
    };
    wait(SLICES);
    void work(controller.signal).then(resolve, reject).then(() => {
      clearTimeout(timer);
    });
  });
}

// src/server.ts
import { ArgumentError as ArgumentError2, UnavailableError as UnavailableError2, VeilpriceError } from "./veilprice.js";

// src/options.ts
import { ArgumentError } from "./veilprice.js";

// src/sheet.ts
import { SheetError as SheetError2 } from "./veilprice.js";

// src/protobuf.ts
import { SheetError } from "./veilprice.js";
var VARINT = 0;
var FIXED64 = 1;
var SIZED = 2;
var FIXED32 = 5;
var MAX_ENTRIES = 2e4;
var decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
function join(...parts) {
  const whole = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}
function utf8(text2) {
  return new TextEncoder().encode(text2);
}
function base64url(data) {
  return btoa(String.fromCharCode(...data)).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}
function varint(value) {
  return value < 128 ? [value] : [value & 127 | 128, ...varint(value >> 7)];
}
function sizedField(field, data) {
  return join(varint(8 * field + SIZED), varint(data.length), data);
}
function malformed() {
  throw new SheetError("the reply is not a price sheet; check url");
}
var Reader = class {
  #data;
  #at = 0;
  constructor(data) {
    this.#data = data;
  }
  take(size) {
    if (size > this.#data.length - this.#at) malformed();
    return this.#data.subarray(this.#at, this.#at += size);
  }
  varint() {
    for (let value = 0, size = 0; size < 10; ) {
      const byte = this.#data[this.#at++] ?? malformed();
      value += (byte & 127) * 128 ** size++;
      if (byte > 127) continue;
      if (size < 8) return value;
      this.#at -= size;
      return this.take(size).reduceRight((exact, byte2) => exact << 7n | BigInt(byte2 & 127), 0n);
    }
    malformed();
  }
  /** Calls `read` until the data ends. */
  each(read) {
    for (let count = 0; this.#at < this.#data.length; read(this)) if (++count > MAX_ENTRIES) malformed();
  }
};
var Message = class _Message {
  #fields = [];
  constructor(data) {
    new Reader(data).each((reader) => {
      const tag = Number(reader.varint());
      const type = tag % 8;
      const size = type === SIZED ? Number(reader.varint()) : type === FIXED64 ? 8 : type === FIXED32 ? 4 : -1;
      const value = type === VARINT ? reader.varint() : size < 0 ? malformed() : reader.take(size);
      (this.#fields[(tag - type) / 8] ??= []).push(value);
    });
  }
  has(field) {
    return field in this.#fields;
  }
  /** Each occurrence of a field that is not a varint. */
  chunks(field) {
    return this.#fields[field]?.filter((value) => typeof value === "object") ?? [];
  }
  bytes(field) {
    return this.chunks(field).pop() ?? join();
  }
  message(field) {
    return new _Message(join(...this.chunks(field)));
  }
  texts(field) {
    try {
      return this.chunks(field).map((chunk) => decoder.decode(chunk));
    } catch {
      malformed();
    }
  }
  text(field) {
    return this.texts(field).pop() ?? "";
  }
  /** Packed or not. */
  integers(field) {
    const integers = [];
    this.#fields[field]?.forEach((value) => {
      if (typeof value === "object") new Reader(value).each((reader) => integers.push(reader.varint()));
      else integers.push(value);
      if (integers.length > MAX_ENTRIES) malformed();
    });
    return integers;
  }
  integer(field) {
    return Number(this.bigint(field));
  }
  bigint(field) {
    return BigInt(this.integers(field).pop() ?? 0);
  }
  doubles(field) {
    const doubles = [];
    const read = (reader) => new DataView(reader.take(8).slice().buffer).getFloat64(0, true);
    new Reader(join(...this.chunks(field))).each((reader) => doubles.push(read(reader)));
    return doubles;
  }
  double(field) {
    return this.doubles(field).pop() ?? 0;
  }
};

// src/sheet.ts
var MIN_EPSILON = 1e-3;
var MAX_EPSILON = 20;
var MIN_WINDOW_SECONDS = 0.1;
var MAX_TIME = 253402300799;
var MAX_CELLS = 4096;
var MAX_PRICE = 1e15;
var MAX_MAGNITUDE = 1e18;
var ITEM_NAME = /^([^\p{C}\p{Z}]| |\p{Cn}){1,200}$/u;
function refuse(fault) {
  throw new SheetError2(`the sheet's ${fault}`);
}
function inRange(what, value, low, high) {
  if (low <= value && value <= high) return value;
  refuse(`${what} is ${value}; it must be from ${low} to ${high}`);
}
function column(what, values, count, low, high) {
  inRange(`number of ${what}s`, values.length, count, count);
  return values.map((value) => inRange(what, Number(value), low, high));
}
function ascending(what, values, low, high) {
  if (values.some((value, i) => value <= (values[i - 1] ?? -Infinity))) refuse(`${what}s must ascend`);
  return column(what, values, values.length, low, high);
}
function distinct(what, named) {
  return new Set(named.map((each) => each.name)).size < named.length ? refuse(`${what} must have distinct names`) : named;
}
function printable(what, text2, pattern = /^([^\p{C}\p{Z}]| ){1,16}$/u) {
  return pattern.test(text2) ? text2 : refuse(`${what} must be short, printable text`);
}
function decodeFeature(data) {
  const message = new Message(data);
  const name = message.text(1);
  if (!name || message.has(2) === message.has(3)) refuse("features must have a name and a kind");
  if (message.has(2)) {
    const edges = ascending("edge", message.message(2).doubles(1), -MAX_MAGNITUDE, MAX_MAGNITUDE);
    return { name, bins: edges.length + 1, edges };
  }
  const listed = message.message(3).texts(1);
  const values = new Map(listed.map((value, bin) => [value, bin]));
  if (values.size < listed.length) refuse("features must have distinct values");
  const composed = new Map(listed.map((value, bin) => [value.normalize(), bin]).reverse());
  return { name, bins: values.size, values, composed };
}
function decodeArm(data, cells, slots) {
  const message = new Message(data);
  const slot = column("slot", message.integers(2), cells, 0, slots - 1);
  const baseline = column("baseline", message.doubles(3), cells, -MAX_MAGNITUDE, MAX_MAGNITUDE);
  const weight = column("weight", message.doubles(4), cells, -MAX_MAGNITUDE, MAX_MAGNITUDE);
  return column("price", message.integers(1), cells, 0, MAX_PRICE).map((price2, cell) => ({
    price: price2,
    slot: slot[cell] ?? 0,
    baseline: baseline[cell] ?? 0,
    weight: weight[cell] ?? 0
  }));
}
function decodeItem(data, levels) {
  const message = new Message(data);
  return {
    name: printable("name", message.text(1), ITEM_NAME),
    currency: printable("currency", message.text(2)),
    decimals: inRange("price_decimals", message.integer(3), 0, 9),
    prices: column("price", message.integers(4), levels, 0, MAX_PRICE)
  };
}
function decodeList(message, prices) {
  const levels = ascending("level", message.integers(1), 1, MAX_PRICE);
  inRange("number of levels", levels.length, 1, 50);
  for (const price2 of prices) if (!levels.includes(price2)) refuse("prices must be levels");
  const chunks = message.chunks(2);
  inRange("number of items", chunks.length, 1, 1e3);
  return {
    levels,
    items: distinct(
      "items",
      chunks.map((item) => decodeItem(item, levels.length))
    )
  };
}
function decodeSheet(data) {
  const message = new Message(data);
  const whole = (what, field, low, high) => inRange(what, message.integer(field), low, high);
  const [knownSales, known, listed, priceEpsilon] = [
    message.has(18),
    message.message(18),
    message.has(22),
    message.double(23)
  ];
  if (priceEpsilon !== 0) inRange("price_epsilon", priceEpsilon, MIN_EPSILON, knownSales ? MAX_EPSILON : 0);
  const format = listed || priceEpsilon ? 2 : 0;
  whole("format", 20, format, format);
  const places = [message.chunks(15), known.chunks(1), message.chunks(21)];
  const armChunks = places[format || Number(knownSales)] ?? [];
  inRange("number of arms", armChunks.length, 1, 8);
  inRange("number of arms", places.flat().length, 1, armChunks.length);
  inRange("number of features", message.chunks(14).length, 0, 16);
  const features = distinct("features", message.chunks(14).map(decodeFeature));
  const cells = features.reduce((count, feature) => count * feature.bins, 1);
  inRange("number of cells", cells, 1, MAX_CELLS);
  const version = inRange("version", message.bigint(2), 1n, 2n ** 63n - 1n);
  const slots = whole("number of slots", 13, 1, knownSales ? 24 : 4096);
  const issuedAt = whole("issued_at", 5, 0, MAX_TIME);
  const validUntil = whole("valid_until", 6, issuedAt + 1, MAX_TIME);
  whole("reports_until", 7, validUntil, MAX_TIME);
  const fallbackPrice = whole("fallback_price", 10, 0, MAX_PRICE);
  const arms = armChunks.map((arm) => decodeArm(arm, cells, slots));
  const bestPrices = column("best price", message.integers(16), cells, 0, MAX_PRICE);
  const distinctPrices = /* @__PURE__ */ new Set([fallbackPrice, ...bestPrices, ...arms.flat().map((terms) => terms.price)]);
  return {
    campaign: message.text(1),
    version,
    epsilon: inRange("epsilon", message.double(3), MIN_EPSILON, MAX_EPSILON),
    priceEpsilon,
    windowSeconds: inRange("window_seconds", message.double(4), MIN_WINDOW_SECONDS, MAX_MAGNITUDE),
    issuedAt,
    validUntil,
    currency: printable("currency", message.text(8)),
    priceDecimals: whole("price_decimals", 9, 0, 9),
    fallbackPrice,
    quantityMin: inRange("quantity_min", message.double(11), -MAX_MAGNITUDE, 0),
    quantityMax: inRange("quantity_max", message.double(12), 5e-324, MAX_MAGNITUDE),
    slots,
    features,
    arms,
    bestPrices,
    distinctPrices,
    priceList: listed ? decodeList(message.message(22), distinctPrices) : void 0,
    paused: message.integer(17) > 0,
    knownSales,
    controlPerMillion: inRange("control_per_million", known.integer(2), 0, 99e4),
    revokedBefore: inRange("revoked_before", message.bigint(19), 0n, version)
  };
}
function priceText(units, decimals) {
  const digits = String(units).padStart(decimals + 1, "0");
  return decimals ? `${digits.slice(0, -decimals)}.${digits.slice(-decimals)}` : digits;
}
function itemsAt(sheet, price2) {
  const { levels, items } = sheet.priceList ?? {
    levels: [price2],
    items: [{ name: sheet.campaign, currency: sheet.currency, decimals: sheet.priceDecimals, prices: [price2] }]
  };
  const level = levels.indexOf(price2);
  return items.map((item) => [item.name, priceText(item.prices[level] ?? 0, item.decimals), item.currency]);
}

// src/options.ts
function refuse2(name, allowed) {
  throw new ArgumentError(`${name} must be ${allowed}`);
}
function refuseUnknown(rest) {
  for (const name of Object.keys(rest)) throw new ArgumentError(`${name} is not an option`);
}
function object(name, value) {
  return Object(value) === value ? value : refuse2(name, "an object");
}
function flag(name, value) {
  return typeof value === "boolean" ? value : refuse2(name, "true or false");
}
function text(name, value, pattern = /^\P{C}{1,1000}$/u, allowed = "printable text") {
  return typeof value === "string" && pattern.test(value) ? value : refuse2(name, allowed);
}
function number(name, value, low, high = Number.MAX_VALUE) {
  if (typeof value === "number" && low <= value && value <= high) return value;
  return refuse2(name, `a number from ${low} to ${high}`);
}
function optional(value, read) {
  return value === void 0 ? void 0 : read(value);
}
function address(value, insecure = false) {
  const allowed = "an https or loopback address, with no query";
  let url;
  try {
    const isPath = typeof value === "string" && value.startsWith("/");
    if (isPath && typeof location === "undefined") return value;
    url = new URL(value, isPath ? location.href : void 0);
  } catch {
    refuse2("url", allowed);
  }
  const loopback = insecure || /^((.+\.)?localhost|127(\.\d+){3}|\[::1])$/.test(url.hostname);
  const plain = url.origin + url.pathname;
  if (!(url.protocol === "https:" || url.protocol === "http:" && loopback) || url.href !== plain) {
    refuse2("url", allowed);
  }
  return plain.replace(/\/+$/, "");
}
function isList(value) {
  return typeof value === "object" && Symbol.iterator in Object(value) && !ArrayBuffer.isView(value);
}
function price(name, value, allowed = 'a price such as "29.00"') {
  const written = typeof value === "number" ? String(value) : value;
  return text(name, written, /^\d+(\.\d+)?$/, allowed);
}

// src/transport.ts
import { UnavailableError } from "./veilprice.js";
var MAX_MESSAGE_BYTES = 4 * 1024 * 1024;
function call(endpoint, method, query, options) {
  const type = options.body ? { "content-type": "application/proto" } : {};
  return fetch(`${endpoint.url}/veilprice.v1.Aggregator/${method}?connect=v1&encoding=proto${query}`, {
    ...options,
    headers: endpoint.token ? { authorization: `Bearer ${endpoint.token}`, ...type } : {},
    // A cookie, a cached ETag or a remembered redirect would name this browser at its next visit.
    credentials: "omit",
    cache: "no-store",
    redirect: "error",
    referrerPolicy: "no-referrer"
  });
}
async function readBody(response) {
  const [reader, chunks] = [response.body?.getReader(), []];
  let size = 0;
  for (let chunk; chunk = (await reader?.read())?.value; chunks.push(chunk)) {
    size += chunk.length;
    if (size > MAX_MESSAGE_BYTES) {
      await reader?.cancel();
      throw new Error("its reply is over 4 MiB");
    }
  }
  return join(...chunks);
}
async function fetchSheet(endpoint) {
  const query = `&base64=1&message=${base64url(sizedField(1, utf8(endpoint.campaign)))}`;
  try {
    return await within(endpoint.sheetTimeoutSeconds, async (signal) => {
      const response = await call(endpoint, "GetPriceSheet", query, { signal });
      const body = await readBody(response);
      if (!response.ok) throw new Error(`${response.status} ${new TextDecoder().decode(body.subarray(0, 300))}`);
      return body;
    });
  } catch (cause) {
    const advice = cause instanceof TypeError ? "; check url and server.web.origins" : "";
    throw new UnavailableError(`no price sheet from ${endpoint.url}: ${String(cause)}${advice}`, { cause });
  }
}

// src/visits.ts
var FALLBACK_SECONDS = 900;
function now() {
  return Date.now() / 1e3;
}
function listQuote(rows) {
  const items = /* @__PURE__ */ Object.create(null);
  rows.forEach((row) => items[row[0]] = { price: row[1].trim(), currency: row[2] });
  const first = items[rows[0][0]];
  const expiresAt = new Date(1e3 * (now() + FALLBACK_SECONDS));
  return { ...first, items, ticket: null, personalised: false, control: false, reported: false, expiresAt };
}

// src/server.ts
import { ArgumentError as ArgumentError3, UnavailableError as UnavailableError3, VeilpriceError as VeilpriceError2 } from "./veilprice.js";
var PriceError = class extends VeilpriceError {
  name = "PriceError";
};
var TICKET = /^[\w-]{1,200}$/;
var BARE_TICKET_LENGTH = 34;
function id(name, value) {
  const written = typeof value === "bigint" || Number.isSafeInteger(value) ? String(value) : value;
  return text(name, written, void 0, "an integer, or printable text of 1 to 1,000 characters");
}
function quantities(value) {
  const allowed = "quantities by name, such as { pro: 2 }";
  const pairs = (isList(value) ? [...value] : Object.entries(object("items", value))).map((entry) => {
    const [name, quantity] = isList(entry) ? entry : [];
    return [text("items", name, /./, allowed), number("each quantity in items", quantity, 0)];
  });
  const items = Object.fromEntries(pairs);
  return pairs.length && pairs.length === Object.keys(items).length ? items : refuse2("items", allowed);
}
function money(amount, currency) {
  return {
    amount: optional(amount, (value) => price("amount", value, 'decimal text such as "54.98", and not negative')),
    currency: optional(currency, (value) => text("currency", value))
  };
}
var Checkout = class {
  #endpoint;
  /** Whether the daemon is known to read the fields for money, which an earlier one would skip. */
  #countsMoney = false;
  constructor(options) {
    const { url, campaign, salesToken, insecure = false, timeoutSeconds = 5, ...rest } = object("options", options);
    refuseUnknown(rest);
    const token = ArrayBuffer.isView(salesToken) ? new TextDecoder().decode(salesToken) : salesToken;
    if (!/^https?:/i.test(String(url))) refuse2("url", "the daemon's web listener, such as https://prices.example");
    this.#endpoint = {
      url: address(url, flag("insecure", insecure)),
      campaign: text("campaign", campaign),
      token: text("salesToken", token, /^\s*[!-~]+\s*$/, "the daemon's server.sales_token").trim(),
      sheetTimeoutSeconds: number("timeoutSeconds", timeoutSeconds, 1e-3, 86400)
    };
  }
  /** What to charge for this ticket. It throws a PriceError unless the daemon honours it. */
  async verifyTicket(ticket, options) {
    const { signal, ...rest } = object("options", options ?? {});
    refuseUnknown(rest);
    if (typeof ticket !== "string" || !TICKET.test(ticket)) {
      throw new PriceError("a ticket is text of 1 to 200 letters, digits, '-' and '_'");
    }
    const { price: price2, currency, items } = await this.#call("VerifyTicket", { ticket }, signal);
    if (!price2 || !currency || !items) throw new UnavailableError2(`${this.#endpoint.url} gave no price; check url`);
    this.#countsMoney = true;
    return { price: price2, currency, items: Object.assign(/* @__PURE__ */ Object.create(null), items) };
  }
  /** True once the sale is durable, repeats included. False if it can never count: no report, forged or too old. */
  async recordSale(ticket, options) {
    const { order, signal, items, quantity, amount, currency, paidAt, ...rest } = object("options", options);
    refuseUnknown(rest);
    if (items !== void 0 && quantity !== void 0) refuse2("quantity", "left out when items is given");
    const seconds = paidAt instanceof Date ? paidAt.getTime() / 1e3 : paidAt;
    const sold = quantity === void 0 && items === void 0 && amount === void 0 ? 1 : quantity;
    return this.#record(ticket, order, signal, {
      sold: optional(sold, (value) => number("quantity", value, 0)),
      items: optional(items, quantities),
      ...money(amount, currency),
      paidAt: optional(seconds, (value) => Math.floor(number("paidAt", value, 1, 253402300799)))
    });
  }
  /** The same for a refund or a lost dispute. It may precede the sale. */
  async recordRefund(ticket, options) {
    const { order, signal, refund, quantity, amount, currency, ...rest } = object("options", options);
    refuseUnknown(rest);
    const event = refund !== void 0 ? {} : amount === void 0 ? { refundedAll: true } : { refunded: 0 };
    return this.#record(ticket, order, signal, {
      ...quantity === void 0 ? event : { refunded: number("quantity", quantity, 0) },
      refund: optional(refund, (value) => id("refund", value)),
      ...money(amount, currency)
    });
  }
  /** A refund that failed, or a dispute that was won: it never counts again. */
  async cancelRefund(ticket, options) {
    const { order, signal, refund, ...rest } = object("options", options);
    refuseUnknown(rest);
    return this.#record(ticket, order, signal, { cancelRefund: true, refund: id("refund", refund) });
  }
  /** Every level of the newest sheet, the cheapest first, for a preview. It makes no visit and no ticket. */
  async levels() {
    const sheet = decodeSheet(new Message(await fetchSheet(this.#endpoint)).message(1).bytes(1));
    const levels = sheet.priceList?.levels ?? [...sheet.distinctPrices].sort((a, b) => a - b);
    return levels.map((level) => {
      const { price: price2, currency, items } = listQuote(itemsAt(sheet, level));
      return { percent: Math.round(1e4 * (level / sheet.fallbackPrice - 1)) / 100 || 0, price: price2, currency, items };
    });
  }
  async #record(ticket, order, signal, event) {
    const request = { ticket, order: id("order", order), ...event };
    if (typeof ticket !== "string" || !TICKET.test(ticket) || ticket.length <= BARE_TICKET_LENGTH) return false;
    const isForMoney = ([name, value]) => value !== void 0 && !/^(sold|refunded)/.test(name);
    if (!this.#countsMoney && Object.entries(event).some(isForMoney)) {
      await this.verifyTicket(ticket, { signal }).catch((error) => {
        if (!(error instanceof PriceError)) throw error;
      });
      this.#countsMoney = true;
    }
    const { receipt } = await this.#call(
      "RecordSale",
      request,
      signal
    );
    if (receipt?.fate === "FATE_COUNTED" || receipt?.fate === "FATE_DUPLICATE") return true;
    if (receipt?.fate !== "FATE_INVALID" && receipt?.fate !== "FATE_EXPIRED") {
      throw new UnavailableError2("the daemon has not stored the event yet; record it again later");
    }
    console.warn(`veilprice: a sale or refund does not count: ${JSON.stringify(receipt.reason?.slice(0, 200))}`);
    return false;
  }
  async #call(method, fields, signal) {
    const { url, campaign, token, sheetTimeoutSeconds } = this.#endpoint;
    const send = async (signal2) => {
      const response = await fetch(`${url}/veilprice.v1.Aggregator/${method}`, {
        method: "POST",
        headers: { authorization: `Bearer ${token}`, "content-type": "application/json" },
        body: JSON.stringify({ campaign, ...fields }),
        redirect: "manual",
        signal: signal2
      });
      const reply2 = Object(await response.json().catch(() => void 0));
      return { status: response.status, reply: reply2 };
    };
    const { status, reply } = await unlessAborted(
      signal,
      () => within(sheetTimeoutSeconds, send).catch((cause) => {
        const { message: detail } = cause.cause ?? cause;
        throw new UnavailableError2(`no answer to ${method} from ${url}: ${detail}`, { cause });
      })
    );
    if (status === 200) return reply;
    const reason = reply.message?.slice(0, 300) ?? `HTTP status ${status}`;
    switch (reply.code) {
      case "invalid_argument":
        throw new (method === "VerifyTicket" ? PriceError : ArgumentError2)(reason);
      case "unauthenticated":
        throw new ArgumentError2("the daemon refused salesToken; it must be its server.sales_token");
      case "unimplemented":
        throw new ArgumentError2(`the daemon at ${url} has no ${method}; check url, or upgrade the daemon`);
      case "not_found":
      case "failed_precondition":
      case "permission_denied":
        throw new ArgumentError2(`the daemon refused ${method}: ${reason}`);
      default:
        throw new UnavailableError2(`no answer to ${method} from ${url}: ${reason}`);
    }
  }
};
export {
  ArgumentError3 as ArgumentError,
  Checkout,
  PriceError,
  UnavailableError3 as UnavailableError,
  VeilpriceError2 as VeilpriceError
};
