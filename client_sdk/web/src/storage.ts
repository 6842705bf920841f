/**
 * One campaign's state on the device: a JSON text under the key `veilprice:CAMPAIGN`. It holds no feature.
 *
 * It is kept in IndexedDB wherever that exists. Each tab reads localStorage from a copy of its own, which can be stale
 * even under a lock.
 */

import type { Account } from "./budget.js";
import { within } from "./deadline.js";
import type { Row } from "./sheet.js";

/**
 * A change that an earlier release would misread raises this, and goes on reading every earlier format. An added field
 * does not, so that a tab with an earlier script can still store a withdrawal.
 */
const FORMAT = 1;
const TIMEOUT_SECONDS = 5;
const PREFIX = "veilprice:";
const TABLE = "campaigns";

/** A quote that stands until `endsAt`. Its size does not depend on the cell, so a full disk fails for all or none. */
export interface Visit {
  /** Only the daemon that made the sheet honours the quote. */
  url: string;
  version: string;
  issuedAt?: number;
  endsAt: number;
  /** The first item's. Releases up to 0.2 stored no other. Prices are padded with spaces. */
  price: string;
  currency: string;
  items?: Row[];
  ticket: string;
  personalised: number;
  control: boolean;
  reported: boolean;
  /** The back end refused its ticket. */
  discarded?: boolean;
}

export interface State {
  consent?: boolean | undefined;
  /** Shared by all addresses, so that moving the daemon refills nothing. */
  account?: Account | undefined;
  visits: Visit[];
  /** The private price that was last drawn, in the sheet's units and padded. */
  last?: { price: string; personalised: boolean } | undefined;
}

function isVisit(visit: Partial<Visit>): boolean {
  const texts = [visit.url, visit.currency, visit.ticket].every((text) => typeof text === "string");
  const rows = (visit.items ?? []).every((row) => typeof row[1] === "string");
  return texts && rows && /^\d+ +\d+(\.\d+)?$/.test(`${visit.version} ${visit.price}`) && Number.isFinite(visit.endsAt);
}

/** What cannot be read is left as it is: starting afresh would refill the budget and lose a withdrawal. */
function parse(text: unknown): State {
  if (text === undefined || text === null) return { visits: [] };
  const { format, consent, account, visits, last } = JSON.parse(text as string) as State & { format: unknown };
  const sound =
    [undefined, true, false].includes(consent) &&
    (account === undefined || (/^\d+$/.test(account.spent) && Number.isFinite(account.since)));
  if (format !== FORMAT || !sound) throw new Error("the stored state is damaged, or from a later release");
  return { consent, account, visits: visits.filter(isVisit), last };
}

/** One durable transaction. A read creates no database. */
function transact(mode: IDBTransactionMode, act: (table: IDBObjectStore) => IDBRequest): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const opening = indexedDB.open("veilprice", 1);
    opening.onupgradeneeded = () => {
      if (mode === "readwrite") {
        opening.result.createObjectStore(TABLE);
      } else {
        resolve(undefined);
        opening.transaction?.abort();
      }
    };
    opening.onerror = (event) => {
      event.preventDefault(); // Or Firefox raises it on the page as well.
      reject(new Error(String(opening.error)));
    };
    opening.onsuccess = () => {
      try {
        const transaction = opening.result.transaction(TABLE, mode, { durability: "strict" });
        const request = act(transaction.objectStore(TABLE));
        transaction.oncomplete = () => {
          resolve(request.result);
        };
        transaction.onabort = () => {
          reject(new Error(String(transaction.error)));
        };
      } catch (error) {
        reject(new Error(String(error)));
      } finally {
        opening.result.close(); // An open connection would keep the page out of the back-forward cache.
      }
    };
  });
}

async function read(key: string): Promise<unknown> {
  if (typeof indexedDB === "undefined") return localStorage.getItem(key);
  return transact("readonly", (table) => table.get(key));
}

async function readAll(): Promise<unknown[]> {
  if (typeof indexedDB !== "undefined")
    return ((await transact("readonly", (table) => table.getAll())) ?? []) as unknown[];
  const keys = Array.from({ length: localStorage.length }, (_, i) => localStorage.key(i) ?? "");
  return Promise.all(keys.filter((key) => key.startsWith(PREFIX)).map(read));
}

async function write(key: string, text: string): Promise<void> {
  if (typeof indexedDB === "undefined") localStorage.setItem(key, text);
  else await transact("readwrite", (table) => table.put(text, key));
}

/** A state that no other tab is using, and the way to replace it. */
export interface Held {
  state: State;
  save: (state: State) => Promise<void>;
  /** The accounts of all campaigns on this origin, if they were asked for. */
  accounts: (Account | undefined)[];
}

/** Whether tabs can take turns. If not, nothing may be spent, but a choice of consent can still be stored. */
export function hasLocks(): boolean {
  return "locks" in navigator;
}

/**
 * Runs `use` while no other tab does. It rejects if storage is blocked, full, damaged or too slow.
 *
 * With `overall` it takes turns with other campaigns too. The overall budget is the sum of their accounts, so one write
 * charges both budgets, and no crash can come between them.
 */
export function withState<T>(campaign: string, overall: boolean, use: (held: Held) => T | Promise<T>): Promise<T> {
  return within(TIMEOUT_SECONDS, async (signal) => {
    const key = PREFIX + campaign;
    const locked = async (name: string, work: () => Promise<T>) =>
      hasLocks() ? navigator.locks.request(name, { signal }, work) : work();
    // By then the page has been given another price, so no report may follow.
    const stopIfLate = () => {
      if (signal.aborted) throw new Error();
    };
    const save = async (state: State) => {
      await write(key, JSON.stringify({ format: FORMAT, ...state }));
      stopIfLate();
    };
    const work = async () => {
      const state = parse(await read(key));
      const accounts = overall ? (await readAll()).map((text) => parse(text).account) : [];
      stopIfLate();
      return use({ state, save, accounts });
    };
    return locked(key, overall ? () => locked(PREFIX, work) : work);
  });
}
