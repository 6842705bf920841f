import { useEffect, useState } from "react";

/** The visitor's features, which stay in this browser. They are read at each quote, since any tab may set them. */
export const answers = {
  get seats() {
    return localStorage.getItem("seats");
  },
  get use() {
    return localStorage.getItem("use");
  },
};

/** The stored choice: true, false, or undefined if they have not been asked. Null until it is known. */
function useConsent(client) {
  const [consent, setConsent] = useState(null);
  useEffect(() => {
    const read = () => client.storedConsent().then(setConsent);
    read();
    return client.subscribe(read);
  }, [client]);
  return consent;
}

/** A banner until the visitor has chosen, and then one line with which to change their mind. */
export function Consent({ client }) {
  const consent = useConsent(client);
  const [asking, setAsking] = useState(false);

  function allow(event) {
    event.preventDefault();
    for (const [name, value] of new FormData(event.target)) localStorage.setItem(name, value);
    client.giveConsent();
    setAsking(false);
  }

  function refuse() {
    client.withdrawConsent();
    for (const name of Object.keys(answers)) localStorage.removeItem(name);
    setAsking(false);
  }

  if (consent === null) return null;
  if (consent) {
    return (
      <p>
        Personal prices are on.{" "}
        <button id="withdraw" onClick={refuse}>
          Turn them off
        </button>
      </p>
    );
  }
  if (consent === false && !asking) {
    return (
      <p>
        These are our list prices.{" "}
        <button id="ask" onClick={() => setAsking(true)}>
          Get personal prices
        </button>
      </p>
    );
  }
  return (
    <aside>
      <h2>May we set your prices from two answers?</h2>
      <p>
        Your prices may be higher or lower than those below. Your answers stay in this browser, which sends us one noisy
        report. If you subscribe, we learn your price, which is partly random.
      </p>
      <form onSubmit={allow}>
        <p>
          <label>
            People on your team <input name="seats" type="number" min="1" max="50" defaultValue="4" required />
          </label>
          <label>
            It is for{" "}
            <select name="use">
              <option value="work">work</option>
              <option value="personal">myself</option>
            </select>
          </label>
        </p>
        <button id="allow">Allow</button>
        <button id="refuse" type="button" onClick={refuse}>
          No, thanks
        </button>
      </form>
    </aside>
  );
}
