/** From a customer's features to their report: the paper's recorder Q_t. */

import type { Assignment, Feature, Sheet, Terms } from "../sheet.js";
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
  if (!feature.edges) {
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
export function termsOf(sheet: Sheet, assignment: Assignment, cell: number): Terms {
  const terms = assignment === "control" ? undefined : sheet.arms[assignment]?.[cell];
  return terms ?? { price: sheet.fallbackPrice, slot: 0, baseline: 0, weight: 0 };
}

/** v, from -1 to 1. A valid sheet's numbers are too small to overflow, so it is never NaN. */
export function signal(sheet: Sheet, terms: Terms, quantity: number): number {
  const revenue = (terms.price / 10 ** sheet.priceDecimals) * clip(quantity, sheet.quantityMin, sheet.quantityMax);
  return clip(terms.weight * (revenue - terms.baseline), -1, 1);
}

/** It is drawn before any feature is read. */
export function assign(sheet: Sheet): Assignment {
  return randomBelow(1_000_000) < sheet.controlPerMillion ? "control" : randomBelow(sheet.arms.length);
}

/** A visit's one report, as if one unit were bought. Each call spends ε. */
export function seal(sheet: Sheet, assignment: Assignment, terms: Terms): Report {
  return {
    arm: assignment === "control" ? sheet.arms.length : assignment,
    id: new Uint8Array(randomWords(2).buffer),
    values: privatise(signal(sheet, terms, 1), terms.slot, sheet.slots, sheet.epsilon),
  };
}
