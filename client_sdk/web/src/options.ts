/** Checks what the page passes in, so that a mistake is named at the call that made it. */

import { units } from "./budget.js";
import { ArgumentError } from "./errors.js";
import type { Bytes } from "./protobuf.js";
import { MAX_EPSILON, MIN_EPSILON, MIN_WINDOW_SECONDS, type Row } from "./sheet.js";
import type { ClientOptions, ItemPrice } from "./types.js";

export type Settings = ReturnType<typeof readOptions>;

const DAY = 86_400;

export function refuse(name: string, allowed: string): never {
  throw new ArgumentError(`${name} must be ${allowed}`);
}

/** A misspelt limit would otherwise be no limit. */
export function refuseUnknown(rest: object): void {
  for (const name of Object.keys(rest)) throw new ArgumentError(`${name} is not an option`);
}

export function object<T>(name: string, value: T): T {
  return Object(value) === value ? value : refuse(name, "an object");
}

/** The text "false" would count as true, and so would the null of a choice not yet made. */
export function flag(name: string, value: unknown): boolean {
  return typeof value === "boolean" ? value : refuse(name, "true or false");
}

export function callback(name: string, value: unknown): () => void {
  return typeof value === "function" ? (value as () => void) : refuse(name, "a function");
}

export function text(name: string, value: unknown, pattern = /^\P{C}{1,1000}$/u, allowed = "printable text"): string {
  return typeof value === "string" && pattern.test(value) ? value : refuse(name, allowed);
}

export function number(name: string, value: unknown, low: number, high = Number.MAX_VALUE): number {
  if (typeof value === "number" && low <= value && value <= high) return value;
  return refuse(name, `a number from ${low} to ${high}`);
}

export function optional<T>(value: unknown, read: (value: unknown) => T): T | undefined {
  return value === undefined ? undefined : read(value);
}

export function address(value: unknown, insecure = false): string {
  const allowed = "an https or loopback address, with no query";
  let url;
  try {
    // A path is on the page's own origin. While a server renders the page there is none, and the path stays as it is.
    const isPath = typeof value === "string" && value.startsWith("/");
    if (isPath && typeof location === "undefined") return value;
    url = new URL(value as string, isPath ? location.href : undefined);
  } catch {
    refuse("url", allowed);
  }
  const loopback = insecure || /^((.+\.)?localhost|127(\.\d+){3}|\[::1])$/.test(url.hostname);
  const plain = url.origin + url.pathname;
  if (!(url.protocol === "https:" || (url.protocol === "http:" && loopback)) || url.href !== plain) {
    refuse("url", allowed);
  }
  return plain.replace(/\/+$/, "");
}

/** Any iterable but text: an array, a Set, a Map's keys. */
export function isList(value: unknown): value is Iterable<unknown> {
  return typeof value === "object" && Symbol.iterator in Object(value) && !ArrayBuffer.isView(value);
}

function publicKey(value: unknown): Bytes {
  // By its size and not its class, which differs between frames.
  if ((value as Partial<ArrayBuffer> | null)?.byteLength === 32) {
    const { buffer = value as ArrayBuffer, byteOffset } = value as Partial<Bytes>;
    return new Uint8Array(buffer, byteOffset, 32).slice();
  }
  const packed = String(value).replace(/\s/g, "");
  if (/^[\da-f]{64}$/i.test(packed)) return Uint8Array.from(packed.match(/../g) ?? [], (pair) => parseInt(pair, 16));
  // Every Ed25519 key in PEM starts with the same 12 bytes.
  const pem = /^-+BEGINPUBLICKEY-+MCowBQYDK2VwAyEA([A-Za-z\d+/]{43}=)-+ENDPUBLICKEY-+$/.exec(packed)?.[1];
  return pem
    ? Uint8Array.from(atob(pem), (byte) => byte.charCodeAt(0))
    : refuse("publicKey", "an Ed25519 key, as PEM, hex or bytes");
}

function publicKeys(value: unknown): Bytes[] {
  // An empty list is refused as a key would be, since it would pin no signer.
  const keys = isList(value) ? [...value] : [];
  return (keys.length ? keys : [value]).map(publicKey);
}

function names(value: unknown): string[] {
  return isList(value) ? [...value].map((name) => text("features", name)) : refuse("features", "a list of names");
}

export function price(name: string, value: unknown, allowed = 'a price such as "29.00"'): string {
  const written = typeof value === "number" ? String(value) : value;
  return text(name, written, /^\d+(\.\d+)?$/, allowed);
}

/** From a Map, a list of pairs or a plain object. */
function items(value: unknown): Row[] {
  const label = "fallbackItems";
  const allowed = 'prices by name, such as { pro: ["29.00", "USD"] }';
  const rows = (isList(value) ? [...value] : Object.entries(Object(value) as object)).map((entry): Row => {
    const [name, item] = isList(entry) ? entry : [];
    const [amount, currency] = isList(item)
      ? item
      : [(item as ItemPrice | undefined)?.price, (item as ItemPrice | undefined)?.currency];
    return [
      text(label, name, /./, allowed),
      price(label, amount, allowed),
      text(label, currency, /^.{1,16}$/u, allowed),
    ];
  });
  return rows.length ? rows : refuse(label, allowed);
}

export function readOptions(options: ClientOptions) {
  const {
    url,
    campaign,
    maxEpsilon,
    maxPriceEpsilon,
    totalEpsilon,
    overallEpsilon,
    budgetPeriodSeconds = Number.MAX_VALUE,
    maxWindowSeconds = 30 * DAY,
    consent,
    features,
    maxPrices = Number.MAX_VALUE,
    publicKey,
    fallbackPrice,
    fallbackCurrency = "",
    fallbackItems,
    token,
    sheetTimeoutSeconds = 3,
    logInvalidFeatures = false,
    onExpired,
    ...rest
  } = object("options", options);
  refuseUnknown(rest);
  const limit = (name: string, value: unknown) => number(name, value, MIN_EPSILON, MAX_EPSILON);
  const budget = (name: string, value: unknown) => optional(value, () => units(number(name, value, 0)));
  return {
    url: address(url),
    campaign: text("campaign", campaign),
    maxEpsilon: limit("maxEpsilon", maxEpsilon),
    maxPriceEpsilon: optional(maxPriceEpsilon, (value) => limit("maxPriceEpsilon", value)) ?? Infinity,
    total: budget("totalEpsilon", totalEpsilon) ?? units(maxEpsilon) + units(maxPriceEpsilon ?? 0),
    overall: budget("overallEpsilon", overallEpsilon),
    periodSeconds: number("budgetPeriodSeconds", budgetPeriodSeconds, 0.001),
    maxWindowSeconds: number("maxWindowSeconds", maxWindowSeconds, MIN_WINDOW_SECONDS, 36_525 * DAY),
    consent: optional(consent, (value) => flag("consent", value)),
    features: optional(features, names),
    maxPrices: Number.isInteger(maxPrices) && maxPrices > 0 ? maxPrices : refuse("maxPrices", "a whole number above 0"),
    keys: optional(publicKey, publicKeys) ?? [],
    fallbackPrice: optional(fallbackPrice, (value) => price("fallbackPrice", value)),
    fallbackItems: optional(fallbackItems, items),
    fallbackCurrency: text("fallbackCurrency", fallbackCurrency, /^.{0,16}$/u, "short, printable text"),
    token: optional(token, (value) => text("token", value, /^[!-~]+$/, "ASCII text with no spaces")),
    sheetTimeoutSeconds: number("sheetTimeoutSeconds", sheetTimeoutSeconds, 0, DAY),
    logInvalidFeatures: flag("logInvalidFeatures", logInvalidFeatures),
    onExpired: optional(onExpired, (value) => callback("onExpired", value)),
  };
}
