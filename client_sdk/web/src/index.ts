export { Client } from "./client.js";
export { ArgumentError, SheetError, UnavailableError, VeilpriceError } from "./errors.js";
export type { ClientOptions, FallbackItem, Features, ItemPrice, PublicKey, Quote, QuoteOptions } from "./types.js";
