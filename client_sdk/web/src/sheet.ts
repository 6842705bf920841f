/** The price sheet, validated whole: once a Sheet exists, no customer can make a look-up in it fail. */

import { SheetError } from "./errors.js";
import { type Bytes, Message } from "./protobuf.js";

export const MIN_EPSILON = 0.001;
export const MAX_EPSILON = 20;
export const MIN_WINDOW_SECONDS = 0.1;
const MAX_TIME = 253_402_300_799;
const MAX_CELLS = 4096;
const MAX_PRICE = 1e15;
const MAX_MAGNITUDE = 1e18;
/** Unassigned characters pass, or an older browser would refuse a name that has a newer emoji. */
const ITEM_NAME = /^([^\p{C}\p{Z}]| |\p{Cn}){1,200}$/u;

export type Feature = { name: string; bins: number } & (
  { edges: number[] } | { edges?: undefined; values: Map<string, number>; composed: Map<string, number> }
);

/** What a sheet says for one arm and cell. It can give the cell away, so it stays on the device. */
export interface Terms {
  price: number;
  slot: number;
  baseline: number;
  weight: number;
}

/** The fields are those of `PriceSheet` in the proto file, except that an arm is a list of each cell's terms. */
export type Sheet = ReturnType<typeof decodeSheet>;

interface Item {
  name: string;
  currency: string;
  decimals: number;
  /** One for each level. */
  prices: number[];
}

interface PriceList {
  levels: number[];
  items: Item[];
}

/** An arm's index, or the control group. */
export type Assignment = number | "control";

/** One item of a quote. Its price is decimal text. */
export type Row = [name: string, price: string, currency: string];

export function refuse(fault: string): never {
  throw new SheetError(`the sheet's ${fault}`);
}

export function inRange<T extends number | bigint>(what: string, value: T, low: T, high: T): T {
  if (low <= value && value <= high) return value; // Written so that NaN fails.
  refuse(`${what} is ${value}; it must be from ${low} to ${high}`);
}

/** A list with one entry for each cell, or for each level. */
function column(what: string, values: (number | bigint)[], count: number, low: number, high: number): number[] {
  inRange(`number of ${what}s`, values.length, count, count);
  return values.map((value) => inRange(what, Number(value), low, high));
}

function ascending(what: string, values: (number | bigint)[], low: number, high: number): number[] {
  if (values.some((value, i) => value <= (values[i - 1] ?? -Infinity))) refuse(`${what}s must ascend`);
  return column(what, values, values.length, low, high);
}

function distinct<T extends { name: string }>(what: string, named: T[]): T[] {
  return new Set(named.map((each) => each.name)).size < named.length
    ? refuse(`${what} must have distinct names`)
    : named;
}

function printable(what: string, text: string, pattern = /^([^\p{C}\p{Z}]| ){1,16}$/u): string {
  return pattern.test(text) ? text : refuse(`${what} must be short, printable text`);
}

function decodeFeature(data: Bytes): Feature {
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
  // "ü" may be typed as one character or as two.
  const composed = new Map(listed.map((value, bin) => [value.normalize(), bin] as const).reverse());
  return { name, bins: values.size, values, composed };
}

function decodeArm(data: Bytes, cells: number, slots: number): Terms[] {
  const message = new Message(data);
  const slot = column("slot", message.integers(2), cells, 0, slots - 1);
  const baseline = column("baseline", message.doubles(3), cells, -MAX_MAGNITUDE, MAX_MAGNITUDE);
  const weight = column("weight", message.doubles(4), cells, -MAX_MAGNITUDE, MAX_MAGNITUDE);
  return column("price", message.integers(1), cells, 0, MAX_PRICE).map((price, cell) => ({
    price,
    slot: slot[cell] ?? 0,
    baseline: baseline[cell] ?? 0,
    weight: weight[cell] ?? 0,
  }));
}

function decodeItem(data: Bytes, levels: number): Item {
  const message = new Message(data);
  return {
    name: printable("name", message.text(1), ITEM_NAME),
    currency: printable("currency", message.text(2)),
    decimals: inRange("price_decimals", message.integer(3), 0, 9),
    prices: column("price", message.integers(4), levels, 0, MAX_PRICE),
  };
}

function decodeList(message: Message, prices: Set<number>): PriceList {
  const levels = ascending("level", message.integers(1), 1, MAX_PRICE);
  inRange("number of levels", levels.length, 1, 50);
  for (const price of prices) if (!levels.includes(price)) refuse("prices must be levels");
  const chunks = message.chunks(2);
  inRange("number of items", chunks.length, 1, 1000);
  return {
    levels,
    items: distinct(
      "items",
      chunks.map((item) => decodeItem(item, levels.length)),
    ),
  };
}

/** Throws a SheetError if any rule in the proto file fails. */
export function decodeSheet(data: Bytes) {
  const message = new Message(data);
  const whole = (what: string, field: number, low: number, high: number) =>
    inRange(what, message.integer(field), low, high);

  const [knownSales, known, listed, priceEpsilon] = [
    message.has(18),
    message.message(18),
    message.has(22),
    message.double(23),
  ];
  if (priceEpsilon !== 0) inRange("price_epsilon", priceEpsilon, MIN_EPSILON, knownSales ? MAX_EPSILON : 0);
  const format = listed || priceEpsilon ? 2 : 0;
  whole("format", 20, format, format);
  // Each new meaning moved the arms, so that older clients find none.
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
  const distinctPrices = new Set([fallbackPrice, ...bestPrices, ...arms.flat().map((terms) => terms.price)]);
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
    priceList: listed ? decodeList(message.message(22), distinctPrices) : undefined,
    paused: message.integer(17) > 0,
    knownSales,
    controlPerMillion: inRange("control_per_million", known.integer(2), 0, 990_000),
    revokedBefore: inRange("revoked_before", message.bigint(19), 0n, version),
  };
}

/** An integer price in currency units, exactly. */
function priceText(units: number, decimals: number): string {
  const digits = String(units).padStart(decimals + 1, "0");
  return decimals ? `${digits.slice(0, -decimals)}.${digits.slice(-decimals)}` : digits;
}

/** What each item costs at one of the sheet's prices. One product is a list of one, named after its campaign. */
export function itemsAt(sheet: Sheet, price: number): Row[] {
  const { levels, items } = sheet.priceList ?? {
    levels: [price],
    items: [{ name: sheet.campaign, currency: sheet.currency, decimals: sheet.priceDecimals, prices: [price] }],
  };
  const level = levels.indexOf(price);
  return items.map((item) => [item.name, priceText(item.prices[level] ?? 0, item.decimals), item.currency]);
}
