/** Randomised response on the price, with an exact coin. docs/protocol.md gives the draw, and docs/privacy.md the proof. */

import { randomBelow, randomWords } from "./noise.js";

/** All the chance in one private price. It is drawn before any feature is read. */
export interface Toss {
  /** Stands for the customer's own price when a feature is invalid. */
  standIn: number;
  draw: bigint;
}

/** W: one's own price weighs this much, and each other one 2^32. The series is cut short, so W ≤ 2^32 e^ε. */
export function ownWeight(epsilon: number): bigint {
  // From 0.001 up, a double is a whole number of 2^-62.
  const x = BigInt(epsilon * 2 ** 62);
  let [top, bottom] = [1n, 1n];
  for (let n = 100n; n > 0n; n--) {
    bottom = (n * bottom) << 62n;
    top = bottom + x * top;
  }
  return (top << 32n) / bottom;
}

/** For `count` prices. Words in the last, partial block are drawn again, so that the draw is exactly uniform. */
export function toss(count: number, epsilon: number): Toss {
  const limit = (BigInt(count - 1) << 32n) + ownWeight(epsilon);
  for (;;) {
    const word = randomWords(1)[0] ?? 0n;
    if (word / limit < 2n ** 64n / limit) return { standIn: randomBelow(count), draw: word % limit };
  }
}

/** One of `prices`, which ascend. `own` is undefined for an invalid feature. */
export function respond(prices: number[], own: number | undefined, { standIn, draw }: Toss): number {
  const candidates = [...prices, own ?? prices[standIn]];
  return candidates[Math.min(Number(draw >> 32n), prices.length)] ?? 0;
}
