/** The two calls, in the Connect protocol. Neither says anything that an earlier reply chose. */

import type { Report } from "./core/report.js";
import { within } from "./deadline.js";
import { UnavailableError } from "./errors.js";
import { base64url, type Bytes, fixedField, join, sizedField, utf8 } from "./protobuf.js";
import type { Sheet } from "./sheet.js";
import { packValues } from "./ticket.js";

export interface Endpoint {
  url: string;
  campaign: string;
  token: string | undefined;
  sheetTimeoutSeconds: number;
}

const MAX_MESSAGE_BYTES = 4 * 1024 * 1024;
const REPORT_CALL_MS = 3000;

/** With no token there is no header, not even a content type, and so no preflight. */
function call(endpoint: Endpoint, method: string, query: string, options: RequestInit): Promise<Response> {
  const type = options.body ? { "content-type": "application/proto" } : {};
  return fetch(`${endpoint.url}/veilprice.v1.Aggregator/${method}?connect=v1&encoding=proto${query}`, {
    ...options,
    headers: endpoint.token ? { authorization: `Bearer ${endpoint.token}`, ...type } : {},
    // A cookie, a cached ETag or a remembered redirect would name this browser at its next visit.
    credentials: "omit",
    cache: "no-store",
    redirect: "error",
    referrerPolicy: "no-referrer",
  });
}

async function readBody(response: Response): Promise<Bytes> {
  const [reader, chunks] = [response.body?.getReader(), [] as Bytes[]];
  let size = 0;
  for (let chunk; (chunk = (await reader?.read())?.value); chunks.push(chunk)) {
    size += chunk.length;
    if (size > MAX_MESSAGE_BYTES) {
      await reader?.cancel();
      throw new Error("its reply is over 4 MiB");
    }
  }
  return join(...chunks);
}

/** A `GetPriceSheetResponse` with the campaign's newest sheet, not yet checked. */
export async function fetchSheet(endpoint: Endpoint): Promise<Bytes> {
  const query = `&base64=1&message=${base64url(sizedField(1, utf8(endpoint.campaign)))}`;
  try {
    return await within(endpoint.sheetTimeoutSeconds, async (signal) => {
      const response = await call(endpoint, "GetPriceSheet", query, { signal });
      const body = await readBody(response);
      if (!response.ok) throw new Error(`${response.status} ${new TextDecoder().decode(body.subarray(0, 300))}`);
      return body;
    });
  } catch (cause) {
    const advice = cause instanceof TypeError ? "; check url and server.web.origins" : "";
    throw new UnavailableError(`no price sheet from ${endpoint.url}: ${String(cause)}${advice}`, { cause });
  }
}

/**
 * Hands the report to the network, where it outlives the tab.
 *
 * It is never sent again: a retry would need the visitor to stay or return, and so show that they did after seeing
 * their price. If it is lost, a sale still brings it in the ticket.
 *
 * The call ends at a fixed time, or the aggregator could hold its reply open and see when the tab closes.
 */
export function sendReport(endpoint: Endpoint, sheet: Sheet, report: Report): void {
  const fields = join(
    sizedField(1, utf8(sheet.campaign)),
    fixedField(2, sheet.version, 8),
    fixedField(3, report.arm, 4),
    sizedField(4, report.id),
    sizedField(5, packValues(report)),
  );
  const controller = new AbortController();
  const hangUp = () => {
    clearTimeout(timer);
    controller.abort();
  };
  const timer = setTimeout(hangUp, REPORT_CALL_MS);
  const options = { method: "POST", body: sizedField(1, fields), keepalive: true, signal: controller.signal };
  call(endpoint, "SubmitReports", "", options).then(hangUp, hangUp);
}
