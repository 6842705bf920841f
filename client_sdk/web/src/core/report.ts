/** From a customer's features to their price and report: the paper's recorder Q_t. */

import type { Feature, Sheet, Terms } from "../sheet.js";
import type { Features } from "../types.js";
import { clip, privatise, randomBelow, randomWords } from "./noise.js";

const NUMERAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

/** All that leaves the device, beside the sheet's campaign and version. */
export interface Report {
  arm: number;
  id: Uint8Array;
  values: number[];
}

function valueOf(customer: Features, name: string): unknown {
  const isMapping = Symbol.iterator in customer; // Such as a Map, or a FormData.
  return isMapping ? (customer as Map<string, unknown>).get(name) : Reflect.get(customer, name);
}

/** Forms and data attributes hold numbers as text, and some categories look like numbers. */
function binOf(feature: Feature, value: unknown): number | undefined {
  if (!["string", "number", "bigint", "boolean"].includes(typeof value)) return undefined;
  const text = String(value);
  if ("values" in feature) {
    if (typeof value === "number" && !Number.isInteger(value)) return undefined;
    return feature.values.get(text) ?? feature.composed.get(text.normalize());
  }
  const numeric = typeof value !== "string" || (text.trim().length <= 100 && NUMERAL.test(text.trim()));
  const number = numeric ? Number(value) : NaN;
  return Number.isFinite(number) ? feature.edges.reduce((bin, edge) => bin + Number(edge <= number), 0) : undefined;
}

/**
 * The customer's cell, the paper's B_j, and the features that are missing or invalid. With any of those the cell is NaN.
 *
 * It never throws: a sheet chooses which features are read, and could find a group of customers by their silence.
 */
export function findCell(sheet: Sheet, customer: Features): { cell: number; invalid: string[] } {
  let cell = 0;
  const invalid = [];
  for (const feature of sheet.features) {
    let bin;
    try {
      bin = binOf(feature, valueOf(customer, feature.name));
    } catch {
      // The page's object may run any code.
    }
    if (bin === undefined) invalid.push(feature.name);
    cell = cell * feature.bins + (bin ?? NaN);
  }
  return { cell, invalid };
}

/** With no cell, or in the control group: the fallback price, and noise alone. */
export function termsOf(sheet: Sheet, arm: number, cell: number): Terms {
  return sheet.arms[arm]?.[cell] ?? { price: sheet.fallbackPrice, slot: 0, baseline: 0, weight: 0 };
}

/** v, from -1 to 1. A valid sheet's numbers are too small to overflow, so it is never NaN. */
export function signal(sheet: Sheet, terms: Terms, quantity: number): number {
  const revenue = (terms.price / 10 ** sheet.priceDecimals) * clip(quantity, sheet.quantityMin, sheet.quantityMax);
  return clip(terms.weight * (revenue - terms.baseline), -1, 1);
}

/** A new visit's price and report. The arm and the id are drawn before `readCell` can look at any feature. */
export function seal(sheet: Sheet, readCell: () => number): { price: number; report: Report } {
  const control = randomBelow(1_000_000) < sheet.controlPerMillion;
  const arm = control ? sheet.arms.length : randomBelow(sheet.arms.length);
  const id = new Uint8Array(randomWords(2).buffer);
  const terms = termsOf(sheet, arm, control ? NaN : readCell());
  const values = privatise(signal(sheet, terms, 1), terms.slot, sheet.slots, sheet.epsilon);
  return { price: terms.price, report: { arm, id, values } };
}
