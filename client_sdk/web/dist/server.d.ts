// Veilprice
/** The back end's part, as calls to the daemon in Connect's JSON. It keeps no sheets, and is for known sales only. */
import { VeilpriceError } from "./veilprice.js";
import type { ItemPrice } from "./veilprice.js";
export { ArgumentError, UnavailableError, VeilpriceError } from "./veilprice.js";
/** The ticket is damaged, forged, revoked or expired. Have the page discard it, and show the shopper a new price. */
export declare class PriceError extends VeilpriceError {
    name: string;
}
export interface CheckoutOptions {
    /** The daemon's web listener: https, or http on loopback. */
    url: string | URL;
    campaign: string;
    /** The daemon's `server.sales_token`, as text or as its file's bytes. Never give it to a page. */
    salesToken: string | Uint8Array;
    /** Allows http to any host, for a private network. */
    insecure?: boolean | undefined;
    /** The longest wait for one call; by default 5. */
    timeoutSeconds?: number | undefined;
}
/** What to charge. `price` and `currency` are the first item's. */
export interface VerifiedQuote extends ItemPrice {
    /** By name, with no prototype. */
    readonly items: Readonly<Record<string, ItemPrice>>;
}
export interface Level extends VerifiedQuote {
    /** How far it lies from the starting price. */
    readonly percent: number;
}
export interface CallOptions {
    /** An event whose call is aborted may still count. Recording it again is harmless. */
    signal?: AbortSignal | null | undefined;
}
export interface OrderOptions extends CallOptions {
    /** The seller's id for the order. 42 and "42" are one order. */
    order: string | number | bigint;
}
export interface SaleOptions extends OrderOptions {
    /** Quantities, by the item's name. */
    items?: Readonly<Record<string, number>> | Iterable<readonly [string, number]> | undefined;
    /** Of the first item, in place of `items`. With neither and no `amount`, it is 1. */
    quantity?: number | undefined;
    /** Such as "54.98", after discounts and without tax or shipping. By default, the items at the ticket's prices. */
    amount?: string | number | undefined;
    currency?: string | undefined;
    /** A Date, or seconds since 1970; by default, now. */
    paidAt?: Date | number | undefined;
}
export interface RefundOptions extends OrderOptions {
    /** The refund's or dispute's own id. Without it, `amount` and `quantity` are all that has been refunded so far. */
    refund?: string | number | bigint | undefined;
    /** With neither this nor `quantity`, the whole order is refunded. */
    amount?: string | number | undefined;
    currency?: string | undefined;
    quantity?: number | undefined;
}
type Ticket = string | null | undefined;
/** Verifies tickets and records money. UnavailableError means that the same call may succeed later. */
export declare class Checkout {
    #private;
    constructor(options: CheckoutOptions);
    /** What to charge for this ticket. It throws a PriceError unless the daemon honours it. */
    verifyTicket(ticket: Ticket, options?: CallOptions | null): Promise<VerifiedQuote>;
    /** True once the sale is durable, repeats included. False if it can never count: no report, forged or too old. */
    recordSale(ticket: Ticket, options: SaleOptions): Promise<boolean>;
    /** The same for a refund or a lost dispute. It may precede the sale. */
    recordRefund(ticket: Ticket, options: RefundOptions): Promise<boolean>;
    /** A refund that failed, or a dispute that was won: it never counts again. */
    cancelRefund(ticket: Ticket, options: OrderOptions & {
        refund: string | number | bigint;
    }): Promise<boolean>;
    /** Every level of the newest sheet, the cheapest first, for a preview. It makes no visit and no ticket. */
    levels(): Promise<Level[]>;
}
