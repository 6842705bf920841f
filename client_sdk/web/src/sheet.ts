/** The price sheet, validated whole: once a Sheet exists, no customer can make a look-up in it fail. */

import { SheetError } from "./errors.js";
import { type Bytes, Message } from "./protobuf.js";

export const [MIN_EPSILON, MAX_EPSILON, MIN_WINDOW_SECONDS, MAX_TIME] = [0.001, 20, 0.1, 253_402_300_799];
const [MAX_CELLS, MAX_PRICE, MAX_MAGNITUDE] = [4096, 1e15, 1e18];

export type Feature = { name: string; bins: number } & (
  { edges: number[] } | { values: Map<string, number>; composed: Map<string, number> }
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

function inRange<T extends number | bigint>(what: string, value: T, low: T, high: T): T {
  if (low <= value && value <= high) return value; // Written so that NaN fails.
  throw new SheetError(`the sheet's ${what} is ${value}; it must be from ${low} to ${high}`);
}

/** A list with one entry for each cell. */
function column(what: string, values: (number | bigint)[], cells: number, low: number, high: number): number[] {
  inRange(`number of entries for the ${what}`, values.length, cells, cells);
  return values.map((value) => inRange(what, Number(value), low, high));
}

function decodeFeature(data: Bytes): Feature {
  const message = new Message(data);
  const name = message.text(1);
  if (!name || message.has(2) === message.has(3)) {
    throw new SheetError("each of the sheet's features must have a name, and be a number or a category");
  }
  if (message.has(2)) {
    const edges = message.message(2).doubles(1);
    edges.forEach((edge, i) => {
      inRange("edge", edge, -MAX_MAGNITUDE, MAX_MAGNITUDE);
      if (edge <= (edges[i - 1] ?? -Infinity)) throw new SheetError("the edges of the sheet's features must ascend");
    });
    return { name, bins: edges.length + 1, edges };
  }
  const listed = message.message(3).texts(1);
  const values = new Map(listed.map((value, bin) => [value, bin]));
  if (values.size < listed.length) throw new SheetError("a feature of the sheet lists a value twice");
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

/** Throws a SheetError if any rule in the proto file fails. */
export function decodeSheet(data: Bytes) {
  const message = new Message(data);
  const whole = (what: string, field: number, low: number, high: number) =>
    inRange(what, Number(message.integer(field)), low, high);

  const [knownSales, known] = [message.has(18), message.message(18)];
  if (knownSales && message.has(15)) throw new SheetError("the sheet has arms for both hidden and known sales");
  const arms = knownSales ? known.chunks(1) : message.chunks(15);
  inRange("number of arms", arms.length, 1, 8);
  inRange("number of features", message.chunks(14).length, 0, 16);

  const features = message.chunks(14).map(decodeFeature);
  if (new Set(features.map((feature) => feature.name)).size < features.length) {
    throw new SheetError("the sheet's features must have distinct names");
  }
  const cells = features.reduce((count, feature) => count * feature.bins, 1);
  inRange("number of cells", cells, 1, MAX_CELLS);

  const currency = message.text(8);
  if (!/^(?:[^\p{C}\p{Z}]| ){1,16}$/u.test(currency)) {
    throw new SheetError("the sheet's currency must be 1 to 16 printable characters");
  }
  const version = inRange("version", message.integer(2), 1n, 2n ** 63n - 1n);
  const slots = whole("number of slots", 13, 1, knownSales ? 24 : 4096);
  const issuedAt = whole("issued_at", 5, 0, MAX_TIME);
  const validUntil = whole("valid_until", 6, issuedAt + 1, MAX_TIME);
  whole("reports_until", 7, validUntil, MAX_TIME);
  return {
    campaign: message.text(1),
    version,
    epsilon: inRange("epsilon", message.double(3), MIN_EPSILON, MAX_EPSILON),
    windowSeconds: inRange("window_seconds", message.double(4), MIN_WINDOW_SECONDS, MAX_MAGNITUDE),
    issuedAt,
    validUntil,
    currency,
    priceDecimals: whole("price_decimals", 9, 0, 9),
    fallbackPrice: whole("fallback_price", 10, 0, MAX_PRICE),
    quantityMin: inRange("quantity_min", message.double(11), -MAX_MAGNITUDE, 0),
    quantityMax: inRange("quantity_max", message.double(12), Number.MIN_VALUE, MAX_MAGNITUDE),
    slots,
    features,
    arms: arms.map((arm) => decodeArm(arm, cells, slots)),
    bestPrices: column("best price", message.integers(16), cells, 0, MAX_PRICE),
    paused: message.integer(17) > 0,
    knownSales,
    controlPerMillion: inRange("control_per_million", Number(known.integer(2)), 0, 990_000),
    revokedBefore: inRange("revoked_before", message.integer(19), 0n, version),
  };
}

/** An integer price in currency units, exactly. */
export function priceText(sheet: Sheet, units: number): string {
  const digits = String(units).padStart(sheet.priceDecimals + 1, "0");
  const point = digits.length - sheet.priceDecimals;
  return sheet.priceDecimals ? `${digits.slice(0, point)}.${digits.slice(point)}` : digits;
}

/** Whether other features would have had another price in this arm or, with no arm, among the best prices. */
export function isPersonalised(sheet: Sheet, arm: number | undefined, price: number): boolean {
  const prices = arm === undefined ? sheet.bestPrices : (sheet.arms[arm] ?? []).map((terms) => terms.price);
  return prices.some((other) => other !== price);
}
