import { StrictMode, useState } from "react";
import { createRoot } from "react-dom/client";
import { PLANS } from "../plans.js";
import { Plans, money } from "./Plans.jsx";
import { Shop, makeClient } from "./Shop.jsx";

/** Staff see any level. No client is made, so nothing is reported or counted. */
function Preview({ levels }) {
  const [chosen, choose] = useState(levels.findIndex(({ percent }) => percent === 0));
  return (
    <>
      <label>
        Staff preview, which is not counted:{" "}
        <select id="level" value={chosen} onChange={({ target }) => choose(target.value)}>
          {levels.map(({ percent }, index) => (
            <option key={index} value={index}>
              {percent ? `${percent > 0 ? "+" : ""}${percent}%` : "list prices"}
            </option>
          ))}
        </select>
      </label>
      <Plans items={levels[chosen].items} />
    </>
  );
}

function pageFor(account) {
  if (!account) return <p role="alert">We cannot reach your account just now. Please reload in a moment.</p>;
  if (account.levels) return <Preview levels={account.levels} />;
  if (!account.subscription) return <Shop client={makeClient(account.daemon)} />;
  // A subscriber is no visitor to the campaign: they get no quote, and send no report.
  return (
    <p id="subscription">
      You have the {PLANS[account.subscription.plan]?.name} plan, at <b>{money(account.subscription)}</b> a month. You
      keep that price.
    </p>
  );
}

const account = await fetch("/api/account")
  .then((reply) => reply.ok && reply.json())
  .catch(() => undefined);

createRoot(document.querySelector("main")).render(
  <StrictMode>
    <h1>Plans</h1>
    {pageFor(account)}
  </StrictMode>,
);
