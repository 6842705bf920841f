/**
 * Which price a visit gets, and what it costs: one pure function, with no clock, storage or randomness of its own.
 *
 * The Python client has the same one, and both pass proto/veilprice/v1/behaviour_cases.json.
 */

import { units } from "../budget.js";
import type { Assignment, Sheet, Terms } from "../sheet.js";
import { respond, type Toss } from "./private-price.js";
import { termsOf } from "./report.js";

/** A restored store numbers its sheets on from the clock's microseconds, and has lost those made since its backup. */
const RESTORE_LEAP = 1_000_000;

/** The private price that was last drawn. */
export interface Drawn {
  price: number;
  personalised: boolean;
}

/** What the device knows of the customer, apart from their features. */
export interface Standing {
  /** Whether the page asked for a personal price, and the customer consents to one. */
  allowed: boolean;
  /** Their open visit. Releases up to 0.2 stored no `issuedAt`. */
  visit?: { version: string; issuedAt?: number; control: boolean; discarded?: boolean } | undefined;
  /** Their whole budget and what is left of it, in the units of budget.ts. */
  total: bigint;
  left: bigint;
  last?: Drawn | undefined;
}

export interface Choice {
  price: number;
  personalised: boolean;
  control: boolean;
  cost: bigint;
  /** What to report. The terms are the table's, whatever price was drawn. */
  report?: { assignment: Assignment; terms: Terms };
  /** Whether the price stands as a visit. */
  stored: boolean;
  last: Drawn | undefined;
}

/** Whether the checkout would refuse the visit's ticket, or read it against another sheet than it was made from. */
function isDead(sheet: Sheet, visit: NonNullable<Standing["visit"]>): boolean {
  const version = BigInt(visit.version);
  const ahead = sheet.version - version;
  const replaced = ahead ? ahead < 0 || ahead > RESTORE_LEAP : sheet.issuedAt !== (visit.issuedAt ?? sheet.issuedAt);
  return replaced || version < sheet.revokedBefore || !!visit.discarded;
}

function ascending(prices: number[]): number[] {
  return [...new Set(prices)].sort((a, b) => a - b);
}

/** The starting price, which reads no feature and costs nothing. */
export function start(sheet: Sheet, last?: Drawn): Choice {
  return { price: sheet.fallbackPrice, personalised: false, control: false, cost: 0n, stored: false, last };
}

/** The customer's price, or undefined if their open visit stands. Only `readCell` sees features. */
export function choose(
  sheet: Sheet,
  { allowed, visit, total, left, last }: Standing,
  assignment: Assignment,
  readCell: () => number,
  toss: (count: number) => Toss,
): Choice | undefined {
  // 1. Without consent, the start.
  if (!allowed) return start(sheet, last);
  // 2. An open visit stands while it can be paid. Once it cannot, it gets another price and no second report.
  if (visit && !isDead(sheet, visit)) return undefined;
  // A pause starts no visit unless it charges, so that the first quote after it can.
  const free = { ...start(sheet, last), stored: visit !== undefined || !sheet.paused };
  if (visit?.control) return { ...free, control: true };

  const [reportCost, priceCost] = [units(sheet.epsilon), units(sheet.priceEpsilon)];
  /** The price from one column of the table, by cell. */
  const lookUp = (column: number[], cost: bigint) => {
    const prices = ascending(column);
    const tossed = priceCost ? toss(prices.length) : undefined;
    const cell = readCell();
    const price = tossed ? respond(prices, column[cell], tossed) : (column[cell] ?? sheet.fallbackPrice);
    const personalised = prices.length > 1 || (!tossed && price !== prices[0]);
    return { cell, choice: { ...free, price, personalised, cost, last: tossed && { price, personalised } } };
  };

  // 3. A new visit that the budget can pay for is reported.
  const cost = reportCost + priceCost;
  if (!visit && !sheet.paused && cost <= left) {
    const column = assignment === "control" ? undefined : sheet.arms[assignment]?.map((terms) => terms.price);
    const { cell, choice } = column
      ? lookUp(column, cost)
      : { cell: NaN, choice: { ...free, control: true, cost, last: undefined } };
    return { ...choice, report: { assignment, terms: termsOf(sheet, assignment, cell) } };
  }

  // 4. A price that is not private is the sheet's best guess. Asking again, or with no budget at all, gets the start.
  if (!priceCost) return visit || total < reportCost ? free : { ...lookUp(sheet.bestPrices, 0n).choice, last };

  // 5. In a pause or after a revocation, a private price is drawn from the best guesses, and charged.
  if (visit || sheet.paused) {
    const [price = 0, other] = ascending(sheet.bestPrices);
    if (other === undefined) return { ...free, price };
    if (priceCost <= left) return { ...lookUp(sheet.bestPrices, priceCost).choice, stored: true };
  }

  // 6. Without budget, the price that was last drawn, while it is on offer.
  const offered = sheet.paused ? new Set(sheet.bestPrices) : sheet.distinctPrices;
  const price = last && offered.has(last.price) ? last.price : sheet.fallbackPrice;
  return { ...free, price, personalised: last?.personalised ?? false };
}
