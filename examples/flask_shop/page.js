import { Client } from "/veilprice.js";

const { visitor, consent, plans, notice, message, shop } = Object.fromEntries(
  Array.from(document.querySelectorAll("[id]"), (element) => [element.id, element]),
);
const { url, campaign, listPrices } = JSON.parse(shop.textContent);
const client = new Client({
  url,
  campaign,
  // The client refuses a price sheet that asks for more than these limits.
  maxEpsilon: 1,
  maxPriceEpsilon: 3,
  features: ["seats", "use"],
  consent: undefined, // The visitor's stored choice decides, and until they make one the answer is no.
  fallbackItems: listPrices,
});
const order = crypto.randomUUID();
let newest, bought;

/** Takes the buttons away until the quote is there. The answers never leave the page. */
async function show(coming = client.quote(new FormData(visitor))) {
  newest = coming;
  plans.replaceChildren();
  notice.hidden = true;
  const [quote, consents] = await Promise.all([coming, client.hasConsent()]);
  if (newest !== coming) return;
  consent.checked = consents;
  if (bought) return;
  notice.hidden = !quote.personalised;
  for (const [plan, { price, currency }] of Object.entries(quote.items)) {
    const button = plans.appendChild(document.createElement("button"));
    button.value = plan;
    button.textContent = `Buy ${plan} for ${price} ${currency}`;
    button.onclick = () => buy({ order, plan, price, ticket: quote.ticket ?? "" });
  }
}

async function buy(fields) {
  plans.inert = true;
  try {
    const reply = await fetch("/checkout", { method: "POST", body: new URLSearchParams(fields) });
    const answer = await reply.json();
    if (reply.status === 409) {
      if (answer.refused) await client.discard();
      await (answer.refused ? show() : show({ items: answer.listPrices }));
      message.textContent = "That price is no longer on offer, and nothing was charged. Please choose again.";
    } else if ((bought = answer.paid)) {
      plans.replaceChildren();
      message.textContent = `Thank you. You bought ${answer.plan} for ${answer.paid}.`;
    } else throw new Error(answer.error);
  } catch {
    message.textContent = "We could not confirm your order. Please try again; you will not be charged twice.";
  }
  plans.inert = false;
}

consent.onchange = () => (consent.checked ? client.giveConsent() : client.withdrawConsent());
client.subscribe(() => show()); // The quote or the consent has changed, in this tab or another.
show();
