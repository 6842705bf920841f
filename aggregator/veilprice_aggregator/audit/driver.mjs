// The browser client as the audit's subject, under the contract in docs/audit.md: `node driver.mjs veilprice.js`.
//
// The built file runs unchanged, with Node's own fetch and crypto. This gives each customer what a browser would add:
// storage, a lock, a clock, and a tab that closes.

import { AsyncLocalStorage } from "node:async_hooks";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const MOST_IN_FLIGHT = 8;
const JOINED = 500;
const START_MS = 100;

const tab = new AsyncLocalStorage();
const [realFetch, realNow] = [globalThis.fetch, Date.now];

Date.now = () => realNow() + 1000 * (tab.getStore()?.job.clock_offset_seconds ?? 0);

const localStorage = {
  getItem: (key) => tab.getStore().items[key] ?? null,
  setItem: (key, value) => void (tab.getStore().items[key] = String(value)),
  removeItem: (key) => void delete tab.getStore().items[key],
  key: (index) => Object.keys(tab.getStore().items)[index] ?? null,
  get length() {
    return Object.keys(tab.getStore().items).length;
  },
};
// A customer has one tab at a time here, so the lock is always free.
const navigator = { locks: { request: async (...all) => all.at(-1)() } };
for (const [name, value] of Object.entries({ localStorage, navigator })) {
  Object.defineProperty(globalThis, name, { value });
}

globalThis.fetch = async (url, options = {}) => {
  const { job, round } = tab.getStore();
  if (round.closed.signal.aborted) throw new TypeError("the tab is closed");
  if (job.crowd) return inBulk(round, url, options);
  const signals = options.keepalive ? [] : [round.closed.signal];
  return send(round, url, { ...options, signal: AbortSignal.any([signals, options.signal ?? []].flat()) });
};

function send(round, url, options) {
  const call = realFetch(url, options);
  const over = call.catch(() => undefined).then(() => round.inFlight.delete(over));
  round.inFlight.add(over);
  return call;
}

/** Of a crowd only the reports' bytes are judged. So it shares one copy of the sheet, and its requests are joined. */
async function inBulk(round, url, options) {
  if (!options.body) return new Response((round.sheet ??= await (await realFetch(url, options)).arrayBuffer()));
  round.bodies.push(Buffer.from(options.body)); // Protobuf messages in a row are one message, with all their reports.
  round.sendBodies = () => send(round, url, { method: "POST", body: Buffer.concat(round.bodies.splice(0)) });
  if (round.bodies.length >= JOINED) void round.sendBodies();
  return new Response();
}

// As data, so that Node takes it for a module whatever its name and folder.
const { Client } = await import(`data:text/javascript;base64,${readFileSync(process.argv[2], "base64")}`);

const FOLLOWED = [
  ...["features", "max_prices", "budget_period_seconds", "clock_offset_seconds", "tickets", "consent"],
  // The first release of this client knew neither lists nor private prices.
  ...("discard" in Client.prototype ? ["items", "max_price_epsilon", "discard"] : []),
];

async function visit(job, features) {
  const client = new Client({
    url: job.url,
    campaign: job.campaign,
    publicKey: job.crowd ? undefined : job.public_key,
    maxEpsilon: job.max_epsilon,
    totalEpsilon: job.total_epsilon,
    maxWindowSeconds: job.max_window_seconds,
    budgetPeriodSeconds: job.budget_period_seconds,
    features: job.features,
    maxPrices: job.max_prices,
    ...(FOLLOWED.includes("max_price_epsilon") && { maxPriceEpsilon: job.max_price_epsilon }),
    consent: job.consent ?? true,
    sheetTimeoutSeconds: 60,
  });
  const quote = () => client.quote(features).catch(() => undefined); // A refused sheet is the right answer to some jobs.
  if (job.discard) await quote().then(() => client.discard());
  return quote();
}

async function makeRound(job, visits, storage, underWay) {
  const round = { closed: new AbortController(), inFlight: new Set(), bodies: [] };
  const tickets = [];
  let endsAt = 0;
  for (const { customer, features } of visits) {
    while (round.inFlight.size >= MOST_IN_FLIGHT) await Promise.race(round.inFlight);
    const quote = await tab.run({ job, round, items: (storage[customer] ??= {}) }, visit, job, features);
    if (quote?.reported) endsAt = quote.expiresAt.getTime() - 1000 * (job.clock_offset_seconds ?? 0);
    underWay();
    if (job.tickets) tickets.push(quote?.ticket);
  }
  const stay = Math.min(endsAt + 5 - realNow(), 1000 * job.patience_seconds);
  if (stay > 0) await sleep(stay);
  round.closed.abort();
  if (round.bodies.length) void round.sendBodies();
  await Promise.all(round.inFlight);
  return tickets;
}

async function run(job, underWay) {
  const file = job.state_dir && join(job.state_dir, "storage.json");
  const storage = file && existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : {};
  const tickets = [];
  for (const visits of job.rounds) tickets.push(...(await makeRound(job, visits, storage, underWay)));
  if (file) writeFileSync(file, JSON.stringify(storage));
  writeFileSync(job.notes, JSON.stringify({ followed: FOLLOWED, tickets }));
}

let input = "";
for await (const chunk of process.stdin.setEncoding("utf8")) input += chunk;
const running = [];
for (const line of input.trim().split("\n")) {
  // Clients that started together would blur each other's timing.
  await Promise.race([new Promise((underWay) => running.push(run(JSON.parse(line), underWay))), sleep(START_MS)]);
}
await Promise.all(running);
process.exit(0); // Idle connections would keep Node running for seconds.
