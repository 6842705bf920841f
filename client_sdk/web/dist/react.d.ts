// Veilprice
import type { Client } from "./veilprice.js";
import type { Features, Quote } from "./veilprice.js";
export interface QuoteState {
    /** While `loading` it is the client's fallback, which has no ticket. Undefined only if the client has none. */
    readonly quote: Quote | undefined;
    /** True on the server, while hydrating, and from any change until the new quote. Disable the order's button. */
    readonly loading: boolean;
    /** Why there is no quote. */
    readonly error: Error | undefined;
}
/**
 * The visitor's quote, kept up to date. Make `client` once, outside any component. With `features` null, it waits.
 *
 * Features are read only when a quote is made. A change to them makes none: a visit keeps its price, and a fetch would
 * tell the aggregator of the change.
 */
export declare function useQuote(client: Client, features?: Features | null, options?: {
    personalise?: boolean | undefined;
} | null): QuoteState;
