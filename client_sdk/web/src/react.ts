"use client";

import { useEffect, useMemo, useRef, useSyncExternalStore } from "react";

import type { Client } from "./client.js";
import type { Features, Quote } from "./types.js";

export interface QuoteState {
  /** While `loading` it is the client's fallback, which has no ticket. Undefined only if the client has none. */
  readonly quote: Quote | undefined;
  /** True on the server, while hydrating, and from any change until the new quote. Disable the order's button. */
  readonly loading: boolean;
  /** Why there is no quote. */
  readonly error: Error | undefined;
}

/** One component's quote, as a store that is outside React: a withdrawal then reaches the page before any click. */
function quoteStore(client: Client, ask: ((signal: AbortSignal) => Promise<Quote>) | undefined) {
  const waiting: QuoteState = { quote: client.fallbackQuote(), loading: true, error: undefined };
  let state = waiting;
  return {
    onServer: () => waiting,
    current: () => state,
    subscribe: (render: () => void) => {
      let latest: AbortController | undefined;
      const refresh = () => {
        latest?.abort();
        const { signal } = (latest = new AbortController());
        const show = (next: QuoteState) => {
          if (signal.aborted) return;
          state = next;
          render();
        };
        show(waiting);
        ask?.(signal).then(
          (quote) => {
            show({ quote, loading: false, error: undefined });
          },
          (error: unknown) => {
            show({ quote: waiting.quote, loading: false, error: error as Error });
          },
        );
      };
      const unsubscribe = client.subscribe(refresh);
      refresh();
      return () => {
        unsubscribe();
        latest?.abort();
        state = waiting;
      };
    },
  };
}

/**
 * The visitor's quote, kept up to date. Make `client` once, outside any component. With `features` null, it waits.
 *
 * Features are read only when a quote is made. A change to them makes none: a visit keeps its price, and a fetch would
 * tell the aggregator of the change.
 */
export function useQuote(
  client: Client,
  features: Features | null = {},
  options?: { personalise?: boolean | undefined } | null,
): QuoteState {
  const latest = useRef(features);
  useEffect(() => {
    latest.current = features;
  });
  const [isReady, personalise] = [features !== null, options?.personalise];
  const store = useMemo(() => {
    const ask = (signal: AbortSignal) => client.quote(latest.current ?? {}, { personalise, signal });
    return quoteStore(client, isReady ? ask : undefined);
  }, [client, isReady, personalise]);
  return useSyncExternalStore(store.subscribe, store.current, store.onServer);
}
