/** A choice as a stored visit, and a stored visit as the page's quote. */

import type { Choice } from "./core/choice.js";
import type { Report } from "./core/report.js";
import type { Settings } from "./options.js";
import { itemsAt, type Row, type Sheet } from "./sheet.js";
import type { State, Visit } from "./storage.js";
import { encodeTicket } from "./ticket.js";
import type { ItemPrice, Quote } from "./types.js";

/** Of the longest price: 16 digits and a point. */
const PRICE_WIDTH = 17;
const FALLBACK_SECONDS = 900;

export function now(): number {
  return Date.now() / 1000;
}

/** So that the size of what is stored does not depend on the price. */
export function padded(price: string | number): string {
  return String(price).padStart(PRICE_WIDTH);
}

export function openVisit({ url, maxWindowSeconds }: Settings, state: State): Visit | undefined {
  // One that ends further off was made while the clock was wrong.
  const isOpen = ({ endsAt }: Visit) => now() < endsAt && endsAt <= now() + maxWindowSeconds + 1;
  return state.visits.find((visit) => visit.url === url && isOpen(visit));
}

export function makeVisit(url: string, sheet: Sheet, choice: Choice, report?: Report): Visit {
  const items = itemsAt(sheet, choice.price);
  items.forEach((item) => (item[1] = padded(item[1])));
  const [, price, currency] = items[0] as Row;
  return {
    url,
    version: String(sheet.version),
    issuedAt: sheet.issuedAt,
    endsAt: now() + sheet.windowSeconds,
    price,
    currency,
    items,
    ticket: encodeTicket(sheet, choice.price, report),
    personalised: Number(choice.personalised),
    control: choice.control,
    reported: report !== undefined,
  };
}

/** A quote of these items that has no ticket, which the back end answers with its list price. */
export function listQuote(rows: Row[]): Quote {
  // With no prototype, `__proto__` and `constructor` are names like any other.
  const items = Object.create(null) as Record<string, ItemPrice>;
  rows.forEach((row) => (items[row[0]] = { price: row[1].trim(), currency: row[2] }));
  const first = items[(rows[0] as Row)[0]] as ItemPrice;
  const expiresAt = new Date(1000 * (now() + FALLBACK_SECONDS));
  return { ...first, items, ticket: null, personalised: false, control: false, reported: false, expiresAt };
}

export function asQuote(campaign: string, visit: Visit): Quote {
  const { items = [[campaign, visit.price, visit.currency]], ticket, personalised, control, reported } = visit;
  const expiresAt = new Date(1000 * visit.endsAt);
  return { ...listQuote(items), ticket, personalised: personalised > 0, control, reported, expiresAt };
}
