/** Waits that end: at a time limit, or when the page gives up. */

const SLICES = 10;

/** As `work`, but it rejects as soon as `signal` is aborted. */
export function unlessAborted<T>(signal: AbortSignal | null | undefined, work: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => {
      // Older browsers give no reason.
      reject((signal?.reason ?? new Error("aborted")) as Error);
    };
    if (signal?.aborted) {
      abort();
      return;
    }
    signal?.addEventListener("abort", abort);
    void work()
      .then(resolve, reject)
      .then(() => signal?.removeEventListener("abort", abort));
  });
}

/**
 * As `work`, but after `seconds` it rejects, and aborts the signal.
 *
 * The time is counted in slices, each begun when the last has ended. So a long script on the page uses up one slice,
 * and a reply that arrived meanwhile is still read.
 */
export function within<T>(seconds: number, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const controller = new AbortController();
    let timer: ReturnType<typeof setTimeout>;
    const wait = (slices: number) => {
      if (slices) timer = setTimeout(wait, (1000 * seconds) / SLICES, slices - 1);
      else {
        reject(new Error("timed out: it did not answer in time"));
        controller.abort();
      }
    };
    wait(SLICES);
    void work(controller.signal)
      .then(resolve, reject)
      .then(() => {
        clearTimeout(timer);
      });
  });
}
