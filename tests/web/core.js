// The tests' calls to the client's private modules.
// Imports are relative to client_sdk/web.

import { units } from "./src/budget.ts";
import { choose } from "./src/core/choice.ts";
import { bound, privatise, thresholds } from "./src/core/noise.ts";
import { ownWeight, respond, toss } from "./src/core/private-price.ts";
import { assign, findCell, seal, signal, termsOf } from "./src/core/report.ts";
import { accept } from "./src/limits.ts";
import { readOptions } from "./src/options.ts";
import { Message } from "./src/protobuf.ts";
import { decodeSheet, itemsAt } from "./src/sheet.ts";
import { encodeTicket } from "./src/ticket.ts";

const bytes = (hex) => new Uint8Array(Buffer.from(hex, "hex"));
const RICH = { allowed: true, total: units(100), left: units(100) };

export const calls = {
  bound,
  thresholds,
  units,
  options: (options) => readOptions(options).url,
  accept: async (hex, options) => (await accept(new Message(bytes(hex)), readOptions(options))).version,
  decode: (hex) => {
    const { version, arms, bestPrices } = decodeSheet(bytes(hex));
    return { version, arms: arms.map((arm) => arm.map(Object.values)), bestPrices };
  },
  visit: (hex, features, arm, quantity) => {
    const sheet = decodeSheet(bytes(hex));
    const { cell } = findCell(sheet, features);
    const assignment = arm < sheet.arms.length ? arm : "control";
    const terms = termsOf(sheet, assignment, cell);
    const { price, personalised } = choose({ ...sheet, paused: false }, RICH, assignment, () => cell);
    return { cell, price: itemsAt(sheet, price)[0][1], personalised, slot: terms.slot, v: signal(sheet, terms, quantity) };
  },
  items: (hex, level) => itemsAt(decodeSheet(bytes(hex)), level),
  choose: (hex, { total, left, ...standing }, assignment, features, { standIn, draw }) => {
    const sheet = decodeSheet(bytes(hex));
    let read = false;
    const readCell = () => ((read = true), findCell(sheet, features).cell);
    const budget = { total: units(Number(total)), left: units(Number(left)) };
    const choice = choose(sheet, { ...standing, ...budget }, assignment, readCell, () => ({ standIn, draw: BigInt(draw) }));
    return [choice, read];
  },
  ownWeight,
  respond: (prices, own, standIn, draw) => respond(prices, own ?? undefined, { standIn, draw: BigInt(draw) }),
  privatePrices: (count, prices, own, epsilon) =>
    Array.from({ length: count }, () => respond(prices, own ?? undefined, toss(prices.length, epsilon))),
  tossWithWords: (queue, ...inputs) => {
    crypto.getRandomValues = (words) => words.fill(BigInt(queue.shift()));
    const tossed = toss(...inputs);
    delete crypto.getRandomValues;
    return tossed;
  },
  ticket: (hex, price, report) =>
    encodeTicket(decodeSheet(bytes(hex)), price, report ? { ...report, id: bytes(report.id) } : undefined),
  privatise: (count, ...inputs) => Array.from({ length: count }, () => privatise(...inputs)),
  privatiseWithWord: (word, ...inputs) => {
    crypto.getRandomValues = (words) => words.fill(BigInt(word));
    const values = privatise(...inputs);
    delete crypto.getRandomValues;
    return values;
  },
  arms: (hex, count) => {
    const sheet = decodeSheet(bytes(hex));
    return Array.from({ length: count }, () => seal(sheet, assign(sheet), termsOf(sheet, 0, 0)).arm);
  },
};
