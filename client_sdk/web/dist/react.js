// Veilprice
"use client";

// src/react.ts
import { useEffect, useMemo, useRef, useSyncExternalStore } from "react";
function quoteStore(client, ask) {
  const waiting = { quote: client.fallbackQuote(), loading: true, error: void 0 };
  let state = waiting;
  return {
    onServer: () => waiting,
    current: () => state,
    subscribe: (render) => {
      let latest;
      const refresh = () => {
        latest?.abort();
        const { signal } = latest = new AbortController();
        const show = (next) => {
          if (signal.aborted) return;
          state = next;
          render();
        };
        show(waiting);
        ask?.(signal).then(
          (quote) => {
            show({ quote, loading: false, error: void 0 });
          },
          (error) => {
            show({ quote: waiting.quote, loading: false, error });
          }
        );
      };
      const unsubscribe = client.subscribe(refresh);
      refresh();
      return () => {
        unsubscribe();
        latest?.abort();
        state = waiting;
      };
    }
  };
}
function useQuote(client, features = {}, options) {
  const latest = useRef(features);
  useEffect(() => {
    latest.current = features;
  });
  const [isReady, personalise] = [features !== null, options?.personalise];
  const store = useMemo(() => {
    const ask = (signal) => client.quote(latest.current ?? {}, { personalise, signal });
    return quoteStore(client, isReady ? ask : void 0);
  }, [client, isReady, personalise]);
  return useSyncExternalStore(store.subscribe, store.current, store.onServer);
}
export {
  useQuote
};
