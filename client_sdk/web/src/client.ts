import { DECIMALS, least, left, spend, standing, units } from "./budget.js";
import { Changes } from "./changes.js";
import { choose, start } from "./core/choice.js";
import { toss } from "./core/private-price.js";
import { assign, findCell, seal } from "./core/report.js";
import { unlessAborted } from "./deadline.js";
import { SheetError } from "./errors.js";
import { accept } from "./limits.js";
import { callback, flag, object, readOptions, refuse, refuseUnknown, type Settings } from "./options.js";
import { type Bytes, Message } from "./protobuf.js";
import { itemsAt, type Sheet } from "./sheet.js";
import { hasLocks, type Held, type State, type Visit, withState } from "./storage.js";
import { fetchSheet, sendReport } from "./transport.js";
import type { ClientOptions, Features, Quote, QuoteOptions } from "./types.js";
import { asQuote, listQuote, makeVisit, now, openVisit, padded } from "./visits.js";

/** A prerendered page may never be seen, and must not count as a visit. */
async function pageShown(): Promise<void> {
  if (typeof document === "undefined" || !("prerendering" in document && document.prerendering)) return;
  await new Promise((resolve) => {
    document.addEventListener("prerenderingchange", resolve, { once: true });
  });
}

/** Quotes prices in the browser, and sends one noisy report for each visit. For campaigns with known sales. */
export class Client {
  readonly #settings: Settings;
  readonly #changes: Changes;
  /** The tickets that the back end has refused, which this page remembers even if it can store nothing. */
  readonly #discarded = new Set<unknown>();
  /** False while a refusal that this page has seen outranks whatever is stored. */
  #consent: boolean | undefined;
  /** Quotes that overlap share one fetch. */
  #fetching: Promise<Sheet | Error> | undefined;
  #lastSheet: Sheet | undefined;
  /** Its bytes, so that a long list is not decoded again. */
  #lastReply: Bytes | undefined;
  #lastQuote: Quote | undefined;

  constructor(options: ClientOptions) {
    this.#settings = readOptions(options);
    const { campaign, consent, onExpired } = this.#settings;
    this.#consent = consent;
    const hasExpired = () => Date.now() >= Number(this.#lastQuote?.expiresAt);
    const heard = (change: string) => {
      if (change === "withdrawal") this.#consent = false;
      if (change === "consent" && consent !== false) this.#consent = undefined;
    };
    this.#changes = new Changes(campaign, heard, hasExpired);
    if (onExpired && typeof window !== "undefined") {
      window.addEventListener("pageshow", (event) => {
        if (event.persisted && hasExpired()) onExpired();
      });
    }
    // Frameworks such as Vue call methods on a Proxy, which has no private fields. The first name is the constructor.
    const methods = this as unknown as Record<string, (() => unknown) | undefined>;
    for (const name of Object.getOwnPropertyNames(Client.prototype).slice(1)) methods[name] = methods[name]?.bind(this);
  }

  /** The visitor's price. With consent, every call gives the same quote until it expires or can no longer be paid. */
  async quote(features: Features = {}, options?: QuoteOptions | null): Promise<Quote> {
    const { personalise = true, signal, ...rest } = object("options", options ?? {});
    refuseUnknown(rest);
    flag("personalise", personalise);
    object("features", features);
    if (signal && typeof signal.aborted !== "boolean") refuse("signal", "an AbortSignal");
    // A quote that answers another is not announced, or two tabs could keep each other quoting.
    const announces = !this.#changes.answering;
    return unlessAborted(signal, async () => {
      const fetching = (this.#fetching ??= this.#fetch().catch((error: unknown) => error as Error));
      const sheet = await fetching;
      this.#fetching = undefined;
      const found = await this.#currentVisit(sheet, features, () => personalise && !signal?.aborted);
      const quote = this.#offer(sheet, found?.visit);
      if (!signal?.aborted) this.#lastQuote = quote;
      if (found?.isNew && announces) {
        this.#fetching = fetching; // For this page's listeners, which quote again.
        this.#changes.announce("quote");
        this.#fetching = undefined;
      }
      return quote;
    });
  }

  /** The quote of `fallbackItems` or `fallbackPrice`, if there is one. It needs no network, and works on a server. */
  fallbackQuote(): Quote | undefined {
    const { campaign, fallbackItems, fallbackPrice, fallbackCurrency } = this.#settings;
    if (fallbackItems) return listQuote(fallbackItems);
    const currency = fallbackCurrency || (this.#lastSheet?.currency ?? "");
    return fallbackPrice === undefined ? undefined : listQuote([[campaign, fallbackPrice, currency]]);
  }

  /**
   * Calls `listener` when the quote or the consent may have changed, in any tab. It should stop any order with the old
   * ticket at once, and quote again. Returns a function that ends the calls.
   */
  subscribe(listener: () => void): () => void {
    return this.#changes.subscribe(callback("listener", listener));
  }

  /** The back end refused the last quote's ticket, so it is never offered again. False if that could not be stored. */
  async discard(): Promise<boolean> {
    // A page that has made no quote, such as the one that shows the refusal, means the stored one.
    const ticket = this.#lastQuote?.ticket;
    this.#discarded.add(ticket);
    const isRefused = (visit: Visit) =>
      visit.url === this.#settings.url && (ticket === undefined || ticket === visit.ticket);
    return this.#change((state) => {
      const visits = state.visits.map((visit) => (isRefused(visit) ? { ...visit, discarded: true } : visit));
      return state.visits.some(isRefused) ? { ...state, visits } : undefined;
    }, "erased");
  }

  /** Stores the visitor's consent. False if it could not be stored. */
  async giveConsent(): Promise<boolean> {
    this.#consent = undefined;
    return this.#change((state) => ({ ...state, consent: true }), "consent");
  }

  /** Stores their refusal, and erases their quote. It holds on this page at once, even if it cannot be stored. */
  async withdrawConsent(): Promise<boolean> {
    this.#consent = false;
    return this.#change(({ account }) => ({ consent: false, account, visits: [] }), "withdrawal");
  }

  /** Erases their quote and stored consent. The spent budget and any refusal stay, unless `keepBudget` is false. */
  async forget(options?: { keepBudget?: boolean | undefined } | null): Promise<boolean> {
    const { keepBudget = true, ...rest } = object("options", options ?? {});
    refuseUnknown(rest);
    flag("keepBudget", keepBudget);
    return this.#change(
      ({ consent, account }) =>
        keepBudget ? { consent: consent ? undefined : consent, account, visits: [] } : { visits: [] },
      "erased",
    );
  }

  /** Whether this visitor's visits may be reported; false while storage cannot be read. */
  async hasConsent(): Promise<boolean> {
    return (await this.#ifConsenting(() => true)) ?? false;
  }

  /** The visitor's own choice, for a consent banner: undefined if they have made none. */
  async storedConsent(): Promise<boolean | undefined> {
    const stored = await this.#withState(({ state }) => state.consent);
    return this.#consent === false && this.#settings.consent !== false ? false : stored;
  }

  /** The ε that this visitor can still spend in this campaign; 0 while storage cannot be read. */
  async budgetLeft(): Promise<number> {
    const amount = await this.#withState((held) => this.#budget(held, this.#lastSheet).left, true);
    return Math.max(0, Number(`${amount ?? 0}e-${DECIMALS}`));
  }

  async #fetch(): Promise<Sheet> {
    await pageShown();
    const reply = await fetchSheet(this.#settings);
    const isSame = reply.length === this.#lastReply?.length && reply.every((byte, i) => byte === this.#lastReply?.[i]);
    const sheet = (isSame && this.#lastSheet) || (await accept(new Message(reply).message(1), this.#settings));
    if (!sheet.knownSales) {
      throw new SheetError('the browser client needs a campaign with sales = "known"');
    }
    if (now() >= sheet.validUntil) {
      throw new SheetError("the sheet has expired; check this device's clock");
    }
    this.#lastReply = reply;
    return (this.#lastSheet = sheet);
  }

  /** The visit that stands now. If a change overtakes the look-up, such as a withdrawal, it is made again. */
  async #currentVisit(sheet: Sheet | Error, features: Features, isWanted: () => boolean) {
    for (let isNew = false; isWanted();) {
      const before = this.#changes.count;
      const visit = await this.#ifConsenting(async (held) => {
        const open = openVisit(this.#settings, held.state);
        if (open && this.#discarded.has(open.ticket)) open.discarded = true;
        if (sheet instanceof Error || !isWanted()) return open;
        const visit = await this.#enter(sheet, features, open, held);
        isNew ||= visit !== open && held.state.visits.includes(visit);
        return visit;
      });
      if (before === this.#changes.count) return { visit, isNew };
    }
    return undefined;
  }

  /** The visit's quote, or else the start. A ticket that was refused gives way to the list price. */
  #offer(sheet: Sheet | Error, found: Visit | undefined): Quote {
    const { url, campaign } = this.#settings;
    const failed = sheet instanceof Error;
    const visit = found ?? (failed ? undefined : makeVisit(url, sheet, start(sheet)));
    if (visit && !visit.discarded && !this.#discarded.has(visit.ticket)) return asQuote(campaign, visit);
    const fallback = this.fallbackQuote();
    if (!failed) return fallback ?? listQuote(itemsAt(sheet, sheet.fallbackPrice));
    if (!fallback) throw sheet;
    this.#warn(`quoting the fallback, since ${sheet.message}`);
    return fallback;
  }

  /** The open visit, or else a new one. Its report leaves only once it is paid for, and before its price is known. */
  async #enter(sheet: Sheet, features: Features, open: Visit | undefined, held: Held): Promise<Visit> {
    const { state } = held;
    const { url } = this.#settings;
    const budget = this.#budget(held, sheet);
    if (budget.total && budget.total < units(sheet.epsilon) + units(sheet.priceEpsilon)) {
      this.#warn("a visit costs more than the budget; check maxPriceEpsilon and totalEpsilon");
    }
    const last = state.last && { ...state.last, price: Number(state.last.price) };
    const choice = choose(
      sheet,
      { allowed: true, visit: open, total: budget.total, left: budget.left, last },
      assign(sheet),
      () => this.#readCell(sheet, features),
      (count) => toss(count, sheet.priceEpsilon),
    );
    const report = choice?.report && seal(sheet, choice.report.assignment, choice.report.terms);
    const visit = choice ? makeVisit(url, sheet, choice, report) : (open as Visit);
    const account = spend(budget.account, choice?.cost ?? 0n, now(), sheet);
    if (choice?.stored) {
      if (open) visit.endsAt = Math.min(visit.endsAt, open.endsAt);
      if (open?.discarded && open.ticket === visit.ticket) visit.discarded = true;
      state.visits = [...state.visits.filter((other) => other.url !== url && now() < other.endsAt), visit];
      state.last = choice.last && { ...choice.last, price: padded(choice.last.price) };
    }
    if (choice?.stored || account !== state.account) await held.save({ ...state, account });
    if (report && this.#consent !== false) sendReport(this.#settings, sheet, report);
    return visit;
  }

  /** The campaign's standing account, and the smaller of its budget and the overall one. */
  #budget({ state, accounts }: Held, sheet: Sheet | undefined) {
    const { periodSeconds, total, overall = total } = this.#settings;
    const [account, ...all] = [state.account, ...accounts].map((each) => standing(periodSeconds, each, now(), sheet));
    return { account, total: least(total, overall), left: least(left(total, [account]), left(overall, all)) };
  }

  #readCell(sheet: Sheet, features: Features): number {
    const { cell, invalid } = findCell(sheet, features);
    if (this.#settings.logInvalidFeatures && invalid.length) {
      this.#warn(`missing or invalid features ${JSON.stringify(invalid)}`);
    }
    return cell;
  }

  async #ifConsenting<T>(use: (held: Held) => T | Promise<T>): Promise<T | undefined> {
    if (this.#consent === false) return undefined;
    return this.#withState((held) => {
      if (!hasLocks()) throw new Error("no Web Locks");
      const consents = this.#consent !== false && (held.state.consent ?? this.#consent);
      return consents ? use(held) : undefined;
    }, true);
  }

  /** Listeners hear of it at once, so that no old ticket stays on the page. What they then read waits for the write. */
  async #change(change: (state: State) => State | undefined, kind: "erased" | "consent" | "withdrawal") {
    const stored = this.#withState(async ({ state, save }) => {
      const changed = change(state);
      if (changed) await save(changed);
      return true;
    });
    this.#changes.announce(kind);
    return (await stored) ?? false;
  }

  async #withState<T>(use: (held: Held) => T | Promise<T>, readsBudget = false): Promise<T | undefined> {
    const { campaign, overall } = this.#settings;
    try {
      return await withState(campaign, readsBudget && overall !== undefined, use);
    } catch (error) {
      this.#warn(`storage cannot be used, so nothing is personalised or reported: ${String(error)}`);
      return undefined;
    }
  }

  #warn(message: string): void {
    console.warn(`veilprice: campaign "${this.#settings.campaign}": ${message}`);
  }
}
