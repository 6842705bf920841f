/** What the client accepts, whatever the aggregator sends. All of it is checked before any feature is read. */

import { SheetError } from "./errors.js";
import { type Bytes, join, Message, utf8 } from "./protobuf.js";
import { decodeSheet, inRange, refuse, type Sheet } from "./sheet.js";

export interface Limits {
  campaign: string;
  /** Raw Ed25519 keys; none if no signer is pinned. */
  keys: Bytes[];
  maxEpsilon: number;
  maxPriceEpsilon: number;
  maxWindowSeconds: number;
  features: string[] | undefined;
  maxPrices: number;
}

async function signedBy(key: Bytes, signature: Bytes, sheet: Bytes): Promise<boolean> {
  try {
    const verifier = await crypto.subtle.importKey("raw", key, "Ed25519", false, ["verify"]);
    return await crypto.subtle.verify("Ed25519", verifier, signature, join(utf8("veilprice.v1.PriceSheet\0"), sheet));
  } catch {
    throw new SheetError("this browser cannot verify Ed25519 signatures for publicKey");
  }
}

/** The bytes of a `SignedSheet`'s sheet. Older browsers lack Ed25519, so only a pinned key's signature is verified. */
async function verify(signed: Message, keys: Bytes[]): Promise<Bytes> {
  const [sheet, signatures] = [signed.bytes(1), signed.chunks(2)];
  inRange("number of signatures", signatures.length, 1, 8);
  if (!keys.length) return sheet;
  for (const entry of signatures.map((each) => new Message(each))) {
    const key = keys.find((pinned) => String(pinned) === String(entry.bytes(1)));
    if (key && (await signedBy(key, entry.bytes(2), sheet))) return sheet;
  }
  refuse("signature is not by a pinned key; check publicKey");
}

/** The sheet in a `SignedSheet`, if it is valid and within the limits. Its dates are not compared with the clock. */
export async function accept(signed: Message, limits: Limits): Promise<Sheet> {
  const sheet = decodeSheet(await verify(signed, limits.keys));
  if (sheet.campaign !== limits.campaign) refuse(`campaign is not "${limits.campaign}"`);
  for (const [what, value, limit] of [
    ["epsilon", sheet.epsilon, "maxEpsilon"],
    // A price that is not drawn at random has no bound.
    ["price_epsilon", sheet.priceEpsilon || Infinity, "maxPriceEpsilon"],
    ["window_seconds", sheet.windowSeconds, "maxWindowSeconds"],
    ["number of distinct prices", sheet.distinctPrices.size, "maxPrices"],
  ] as const) {
    if (value > limits[limit]) refuse(`${what} is ${value}, above ${limit} (${limits[limit]})`);
  }
  const other = sheet.features.find((feature) => limits.features?.includes(feature.name) === false);
  if (other) {
    throw new SheetError(`the sheet reads ${JSON.stringify(other.name.slice(0, 80))}, which is not in features`);
  }
  return sheet;
}
