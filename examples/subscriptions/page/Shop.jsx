import { useEffect, useState } from "react";
import { Client } from "veilprice";
import { useQuote } from "veilprice/react";
import { CAMPAIGN, LIST_PRICES } from "../plans.js";
import { Consent, answers } from "./Consent.jsx";
import { Plans } from "./Plans.jsx";

const CHANGED = "That price is no longer on offer, and nothing was charged. Please choose again.";
const FAILED = "We cannot take payments just now, and nothing was charged. Please try again in a moment.";

export const makeClient = (url) =>
  new Client({
    url,
    campaign: CAMPAIGN,
    // The client refuses a price sheet that asks for more than these limits.
    maxEpsilon: 1,
    maxPriceEpsilon: 3,
    features: ["seats", "use"],
    consent: undefined, // The visitor's stored choice decides, and until they make one the answer is no.
    fallbackItems: LIST_PRICES,
  });

export function Shop({ client }) {
  const { quote, loading } = useQuote(client, answers);
  // Set when the back end can only sell at its list prices, as while it cannot reach the daemon.
  const [listPrices, setListPrices] = useState();
  const [ordering, setOrdering] = useState(false);
  const [message, setMessage] = useState();
  const offer = listPrices ? { items: listPrices } : loading ? undefined : quote;

  useEffect(() => {
    const cameBack = () => setOrdering(false); // Back from Stripe restores the page as it was left.
    addEventListener("pageshow", cameBack);
    return () => removeEventListener("pageshow", cameBack);
  }, []);

  async function buy(plan) {
    setOrdering(true);
    setMessage();
    try {
      const reply = await fetch("/api/checkout", {
        method: "POST",
        headers: { "Content-Type": "application/json" },
        body: JSON.stringify({ plan, shown: offer.items[plan], ticket: offer.ticket }),
      });
      const answer = await reply.json();
      if (reply.ok) return location.assign(answer.url);
      if (answer.refused) await client.discard(); // The hook then brings a price that can be paid.
      if (answer.listPrices) setListPrices(answer.listPrices);
      setMessage(reply.status === 409 ? CHANGED : FAILED);
    } catch {
      setMessage(FAILED);
    }
    setOrdering(false);
  }

  return (
    <>
      <Consent client={client} />
      <Plans items={offer?.items} personalised={offer?.personalised} onBuy={ordering ? undefined : buy} />
      {message && <p role="alert">{message}</p>}
    </>
  );
}
