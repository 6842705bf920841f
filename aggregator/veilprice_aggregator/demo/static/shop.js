import { Client } from "./veilprice.js";
import { describeRequest } from "./wire.js";

const element = (id) => document.getElementById(id);
const money = (amount, digits = 2) =>
  Number(amount).toLocaleString("en", { style: "currency", currency: "USD", maximumFractionDigits: digits });

// Every request of the client's, and the order, passes through here on its way out.
const send = fetch.bind(window);
window.fetch = (url, options) => {
  element("requests").append(describeRequest(String(url), options));
  return send(url, options);
};

const readFacts = async (path = "demo.json", method = "GET") => (await send(path, { method })).json();
const facts = await readFacts();
const form = element("visitor");
const { seats, use, consent } = form.elements;
const client = new Client({ ...facts.client, consent: false, sheetTimeoutSeconds: 10 });
const otherTabs = new BroadcastChannel("visitor");
// All tabs share one visitor, as they share the client's storage. Unlike localStorage, a cache is never out of date.
const shared = await caches.open("visitor");
let shown;
let busy = 0;

/** One change at a time in all tabs, with the page locked, so that features, prices and requests belong together. */
async function inTurn(work) {
  const lock = (change) => {
    busy += change;
    element("offer").ariaBusy = String(busy > 0);
    for (const control of document.querySelectorAll("#answers, #plans button")) control.disabled = busy > 0;
  };
  const focused = document.activeElement;
  lock(1);
  try {
    await navigator.locks.request("visitor", work);
  } finally {
    lock(-1);
    if (document.activeElement === document.body) focused.focus({ preventScroll: true });
  }
}

const storedVisitor = async () => (await shared.match("visitor"))?.json();

async function startVisitor() {
  const features = { seats: seats.valueAsNumber, use: use.value };
  await shared.put("visitor", Response.json({ id: crypto.randomUUID(), features, consents: consent.checked }));
  otherTabs.postMessage("changed");
  await client.forget({ keepBudget: false }); // Only a demo refills a budget.
  await showQuote();
}

async function showQuote() {
  const visitor = await storedVisitor();
  if (!visitor) return startVisitor();
  [seats.value, use.value, consent.checked] = [visitor.features.seats, visitor.features.use, visitor.consents];
  showSeats();
  element("requests").replaceChildren();
  await (visitor.consents ? client.giveConsent() : client.withdrawConsent());
  const quote = await client.quote(visitor.features);
  shown = { visitor, quote };
  for (const tag of document.querySelectorAll("[data-price]"))
    tag.textContent = money(quote.items[tag.dataset.price].price, 0);
  element("notice").textContent = notice(quote);
  element("notice").classList.toggle("personal", quote.personalised);
  element("explanation").textContent = explanation(quote);
}

function notice(quote) {
  if (quote.personalised) return "These prices were set by an algorithm using your personal data.";
  if (quote.control) return "These are the list prices. You were drawn for the control group, which measures the gain.";
  if (!quote.ticket) return "No other prices could be had, so these are the page's own list prices.";
  return consent.checked
    ? "The shop is testing its prices. Anyone could have been shown these: they do not depend on your answers."
    : "These are the list prices. Nothing about you was read or reported.";
}

function explanation(quote) {
  if (!quote.reported) return "No report was made.";
  if (!element("requests").querySelector("dl"))
    return "This visit has made its one report already, and keeps its prices.";
  return (
    `One report covers all six prices. Only its signal depends on you, under noise with ε = ${facts.client.maxEpsilon}. ` +
    `Your prices are drawn with ε = ${facts.client.maxPriceEpsilon}, so anyone with other answers could have got them too.`
  );
}

/** Returns a sentence that says what became of the order. */
async function buy(item) {
  if ((await storedVisitor()).id !== shown.visitor.id) {
    await showQuote();
    return "Nothing was bought, since another tab changed the visitor. Please choose again.";
  }
  const before = await readFacts();
  const body = new URLSearchParams({ item, ticket: shown.quote.ticket ?? "", order: crypto.randomUUID() });
  const reply = await fetch("buy", { method: "POST", body });
  if (reply.status === 409) {
    await client.discard();
    await showQuote();
    return "Nothing was bought, since those prices had ended. Please choose again from the new ones.";
  }
  const sale = await reply.json();
  if (!reply.ok) throw new Error(sale.error);
  const bought = `You bought ${item} for ${money(sale.price)}.`;
  if (!sale.counted) return `${bought} Your visit has no report, so the campaign does not count it.`;
  const after = showFacts(await readFacts());
  const others = before.crowd === after.crowd && before.paused ? "" : ", with any orders of the crowd's";
  return `${bought} Revenue went from ${money(before.revenue)} to ${money(after.revenue)}${others}.`;
}

async function order(item) {
  const textContent = await buy(item).catch((error) => `The order failed: ${error.message}.`);
  element("orders").append(Object.assign(document.createElement("li"), { textContent }));
}

function showSeats() {
  element("people").value = seats.value;
}

function showFacts(now) {
  element("verdict").textContent = now.headline;
  element("revenue").textContent = money(now.revenue);
  element("buyers").textContent = now.buyers.toLocaleString("en");
  element("crowd").textContent = now.crowd.toLocaleString("en");
  element("pause").textContent = now.paused ? "Resume the crowd" : "Pause the crowd";
  element("pause").value = now.paused ? "resume" : "pause";
  return now;
}

function watch(now) {
  showFacts(now);
  const closed = () => (element("verdict").textContent = "The demo has ended. Run `veilprice demo --shop` again.");
  setTimeout(() => readFacts().then(watch, closed), 1000);
}

async function pause({ target }) {
  target.disabled = true;
  showFacts(await readFacts(`crowd/${target.value}`, "POST").finally(() => (target.disabled = false)));
}

form.addEventListener("input", showSeats);
form.addEventListener("change", () => inTurn(startVisitor));
element("again").addEventListener("click", () => inTurn(startVisitor));
element("pause").addEventListener("click", pause);
for (const button of document.querySelectorAll("#plans button"))
  button.addEventListener("click", () => inTurn(() => order(button.value)));
otherTabs.addEventListener("message", () => inTurn(showQuote));
addEventListener("pageshow", ({ persisted }) => persisted && inTurn(showQuote));
element("status").href = facts.statusPage;
element("pause").disabled = false;
watch(facts);
inTurn(showQuote);
