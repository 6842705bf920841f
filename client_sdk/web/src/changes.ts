/** Tells a client's listeners, and those in other tabs, that the quote which they show may no longer be right. */

/** No message holds a price or a ticket. */
export type Change = "quote" | "erased" | "consent" | "withdrawal";

export class Changes {
  /** Rises with each change, so that a quote can tell when one has overtaken it. */
  count = 0;
  readonly #name: string;
  readonly #heard: (change: Change) => void;
  readonly #hasExpired: () => boolean;
  readonly #listeners = new Set<() => void>();
  #channel: BroadcastChannel | undefined;
  /** True while listeners hear of a new quote. */
  answering = false;

  constructor(campaign: string, heard: (change: Change) => void, hasExpired: () => boolean) {
    this.#name = `veilprice:${campaign}`;
    this.#heard = heard;
    this.#hasExpired = hasExpired;
  }

  subscribe(listener: () => void): () => void {
    // Wrapped, so that one function can be subscribed twice.
    const entry = () => {
      listener();
    };
    if (this.#listeners.add(entry).size === 1) this.#listen(true);
    return () => {
      if (this.#listeners.delete(entry) && !this.#listeners.size) this.#listen(false);
    };
  }

  announce(change: Change): void {
    const channel = this.#channel ?? this.#open();
    channel?.postMessage(change);
    if (channel !== this.#channel) channel?.close();
    this.#notify(change);
  }

  #open(): BroadcastChannel | undefined {
    try {
      return new BroadcastChannel(this.#name);
    } catch {
      return undefined; // An older browser, or a frame that is denied storage.
    }
  }

  #listen(on: boolean): void {
    this.#channel?.close();
    this.#channel = on ? this.#open() : undefined;
    if (this.#channel) {
      this.#channel.onmessage = ({ data }: MessageEvent<Change>) => {
        this.#heard(data);
        this.#notify(data);
      };
    }
    if (typeof window === "undefined") return;
    for (const type of ["pageshow", "visibilitychange"])
      window[on ? "addEventListener" : "removeEventListener"](type, this.#onReturn);
  }

  /**
   * A cached page has missed every message, and so has a tab with no channel.
   *
   * Expiry is noticed here and not by a timer: a page that quoted again by itself would show the aggregator who stayed.
   */
  readonly #onReturn = (event: Event) => {
    const missed = !document.hidden && (!this.#channel || this.#hasExpired());
    if (event.type === "pageshow" ? (event as PageTransitionEvent).persisted : missed) this.#notify("erased");
  };

  #notify(change: Change): void {
    this.count++;
    for (const listener of [...this.#listeners]) {
      this.answering = change === "quote";
      try {
        if (this.#listeners.has(listener)) listener();
      } catch (error) {
        console.error(error); // One listener's fault must not keep a withdrawal from the others, or from storage.
      }
      this.answering = false;
    }
  }
}
