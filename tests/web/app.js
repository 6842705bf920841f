// A React page for test_react.py, in strict mode and with React's development checks.

import { createElement as h, StrictMode, useState } from "react";

import { useQuote } from "./dist/react.js";
import { Client } from "./dist/veilprice.js";

function Plan({ client, name }) {
  const [renders, setRenders] = useState(0);
  const { quote, loading, error } = useQuote(client, globalThis.waits ? null : { distance: 7, device: "phone" });
  globalThis[`render_${name}`] = () => setRenders(renders + 1);
  const text = error?.name ?? quote?.items[name].price;
  return h("button", { id: name, disabled: loading, value: quote?.ticket ?? "" }, text);
}

export function app(options) {
  const client = (globalThis.client = new Client(options));
  return h(StrictMode, null, h(Plan, { client, name: "basic" }), h(Plan, { client, name: "pro" }));
}
