/** What the page knows of its visitor, by the campaign's names: a plain object, a Map, FormData or URLSearchParams. */
export type Features = object;

/** What one item costs. */
export interface ItemPrice {
  /** Decimal text, such as "29.00". */
  readonly price: string;
  readonly currency: string;
}

/** An Ed25519 public key: PEM, 64 hex digits or 32 bytes. */
export type PublicKey = string | ArrayBuffer | ArrayBufferView;

/** One item of `fallbackItems`: `["29.00", "USD"]` or `{ price: "29.00", currency: "USD" }`. */
export type FallbackItem =
  readonly (string | number)[] | { readonly price: string | number; readonly currency: string };

export interface ClientOptions {
  /** The daemon's web listener: https, http on loopback, or a path on the page's own origin. */
  url: string | URL;
  campaign: string;
  /** The most that one report may cost. A sheet that asks for more is refused. */
  maxEpsilon: number;
  /** The most that one price may cost. A sheet whose prices are less private, or not private at all, is refused. */
  maxPriceEpsilon?: number | undefined;
  /** The visitor's budget in this campaign; by default `maxEpsilon` plus `maxPriceEpsilon`. */
  totalEpsilon?: number | undefined;
  /** The visitor's budget over all campaigns on this origin. Pass it to each of their clients. */
  overallEpsilon?: number | undefined;
  /** The budget renews this long after its first spending; by default, never. */
  budgetPeriodSeconds?: number | undefined;
  /** The longest time for which a quote may stand; by default 30 days. */
  maxWindowSeconds?: number | undefined;
  /** True holds unless a withdrawal is stored. False holds until `giveConsent`. Left out, the stored choice decides. */
  consent?: boolean | undefined;
  /** A sheet that reads any other feature is refused. */
  features?: (Iterable<string> & object) | undefined;
  /** A sheet with more distinct prices is refused. */
  maxPrices?: number | undefined;
  /** One of these keys must have signed the sheet. */
  publicKey?: PublicKey | Iterable<PublicKey> | undefined;
  /** Quoted when there is no acceptable sheet. Without it, `quote` then rejects. */
  fallbackPrice?: string | number | undefined;
  fallbackCurrency?: string | undefined;
  /** As `fallbackPrice`, for a list: each item's price and currency, by name. */
  fallbackItems?: Readonly<Record<string, FallbackItem>> | Iterable<readonly [string, FallbackItem]> | undefined;
  /** The daemon's app token, if it needs one. It costs a preflight, and any visitor can read it. */
  token?: string | undefined;
  /** The longest wait for the sheet; by default 3. */
  sheetTimeoutSeconds?: number | undefined;
  /** Names missing and invalid features on the console. For development: a sheet chooses what is invalid. */
  logInvalidFeatures?: boolean | undefined;
  /** Called when the page returns from the back-forward cache and its last quote has expired. Quote again. */
  onExpired?: (() => void) | undefined;
}

export interface QuoteOptions {
  /** False gives the starting price, with no feature read, nothing spent and nothing reported. */
  personalise?: boolean | undefined;
  /** Once it is aborted the call rejects with its reason, and starts no visit. */
  signal?: AbortSignal | null | undefined;
}

/** The price for one visit. Keep it on the device until the order: never in a cookie, an address or analytics. */
export interface Quote {
  /** The first item's, as decimal text such as "29.00". */
  readonly price: string;
  readonly currency: string;
  /** By name, with no prototype. A campaign of one price has one item, which has the campaign's name. */
  readonly items: Readonly<Record<string, ItemPrice>>;
  /** Send it with the order. Null for the client's own `fallbackPrice` or `fallbackItems`. */
  readonly ticket: string | null;
  /** Whether features could have changed this price. If so, show a notice beside it. */
  readonly personalised: boolean;
  /** Whether the visit is in the control group. */
  readonly control: boolean;
  /** Whether the visit has a report. */
  readonly reported: boolean;
  readonly expiresAt: Date;
}
