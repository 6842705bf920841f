// One visitor for test_behaviour.py: the built client, with storage, a clock and a network that the test sets.

import { Client } from "./dist/veilprice.js";

let client, items, world, reports;

const localStorage = {
  get length() {
    return items.size;
  },
  key: (index) => [...items.keys()][index],
  getItem: (key) => items.get(key) ?? null,
  setItem: (key, value) => items.set(key, value),
};
const navigator = { locks: { request: async (...all) => all.at(-1)() } };
for (const [name, value] of Object.entries({ localStorage, navigator })) {
  Object.defineProperty(globalThis, name, { value });
}
Date.now = () => 1000 * world.now;
globalThis.fetch = async (_, { body }) => {
  if (!world.online) throw new TypeError("offline");
  reports += Number(body !== undefined);
  return new Response(body ? null : Buffer.from(world.reply, "hex"));
};

export const calls = {
  newVisitor: () => ([items, reports] = [new Map(), 0]),
  newClient: (options) => (client = new Client({ url: "https://prices.example", ...options })),
  client: (now, name, ...inputs) => ((world = now), client[name](...inputs)),
  reports: () => reports,
};
