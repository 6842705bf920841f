import { PLANS } from "../plans.js";

export const money = ({ price, currency }) =>
  new Intl.NumberFormat("en", { style: "currency", currency }).format(price);

/** The three plans. Without `items` their prices are still to come, and without `onBuy` they cannot be bought. */
export function Plans({ items, personalised, onBuy }) {
  return (
    <section id="plans">
      {Object.entries(PLANS).map(([plan, { name, about }]) => (
        <article key={plan} id={plan}>
          <h2>{name}</h2>
          <p>{about}</p>
          <p>
            <b className="price">{items?.[plan] ? money(items[plan]) : "…"}</b> a month
          </p>
          {/* The law may prescribe the notice's words and place: see docs/going-live.md. */}
          {personalised && <p className="notice">This price was set by an algorithm using your personal data.</p>}
          <button disabled={!onBuy || !items?.[plan]} onClick={() => onBuy(plan)}>
            Subscribe
          </button>
        </article>
      ))}
    </section>
  );
}
