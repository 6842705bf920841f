/** The visitor's privacy budget, in integers, so that ten spends of 0.1 fit a budget of 1. */

import type { Sheet } from "./sheet.js";

/** The shortest decimal of any double from 0.001 up has no more. */
export const DECIMALS = 20;
const MAX_CLOCK_LAG_SECONDS = 300;

/** What has been spent, as a decimal integer of 10^-20, and when its period began. */
export interface Account {
  spent: string;
  since: number;
}

/** ε as the decimal that was written, in units of 10^-20. The mechanism's bound holds for that decimal. */
export function units(epsilon: number): bigint {
  const [mantissa = "", exponent] = epsilon.toExponential().split("e");
  const digits = mantissa.replace(".", "");
  const shift = BigInt(DECIMALS + Number(exponent) + 1 - digits.length);
  return shift < 0 ? BigInt(digits) / 10n ** -shift : BigInt(digits) * 10n ** shift;
}

/** A date far ahead of the device's own is no witness, now or after a jump: a period cannot start before it ends. */
function isAhead(sheet: Sheet, now: number): boolean {
  return sheet.issuedAt > now + MAX_CLOCK_LAG_SECONDS;
}

/** The account, unless it has been renewed. The clock can jump and the aggregator can lie, so both must agree on that. */
export function standing(periodSeconds: number, account: Account | undefined, now: number, sheet?: Sheet) {
  if (!account || !sheet || sheet.issuedAt <= account.since) return account;
  if (isAhead(sheet, now)) return { ...account, since: sheet.validUntil };
  return Math.min(now, sheet.issuedAt) - account.since >= periodSeconds ? undefined : account;
}

/** What these accounts leave of a budget. */
export function left(total: bigint, accounts: (Account | undefined)[]): bigint {
  return accounts.reduce((rest, account) => rest - BigInt(account?.spent ?? 0), total);
}

export function least(first: bigint, second: bigint): bigint {
  return first < second ? first : second;
}

/** The standing account after this cost. */
export function spend(account: Account | undefined, cost: bigint, now: number, sheet: Sheet): Account | undefined {
  if (!cost) return account;
  const since = account?.since ?? (isAhead(sheet, now) ? sheet.validUntil : Math.max(now, sheet.issuedAt));
  return { spent: String(BigInt(account?.spent ?? 0) + cost), since };
}
