// test_server.py's calls to the built `veilprice/server`.

import { Checkout, VeilpriceError } from "./dist/server.js";

export const calls = {
  /** `code` is an expression, which may use `checkout` and `ticket`. */
  run: (options, ticket, code) =>
    new Function("Checkout", "VeilpriceError", "checkout", "ticket", `return ${code}`)(
      Checkout,
      VeilpriceError,
      new Checkout(options),
      ticket,
    ),
};
