// Shows a request's bytes, and what they mean.

const UNIT = 1024;
const make = (tag, textContent = "", className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });
const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(" ");

/** The fields of a request that holds one report. In protobuf, a tag and sometimes a length come before each. */
function fieldsOf(bytes) {
  const view = new DataView(bytes.buffer);
  const fields = [];
  let at = bytes[1] < 128 ? 2 : 3;
  const take = (head, size, name, read) => {
    const start = at + head;
    at = start + size;
    fields.push({ start, end: at, name, meaning: read(start) });
  };
  take(2, bytes[3], "campaign", (start) => new TextDecoder().decode(bytes.subarray(start, at)));
  take(1, 8, "price sheet", (start) => `version ${view.getBigUint64(start, true)}`);
  take(1, 4, "experiment", (start) => `number ${view.getUint32(start, true)}, drawn at random`);
  take(2, 16, "id", () => "random, and used once");
  take(2, bytes[at + 1], "noisy signal", (start) =>
    Array.from(new Int32Array(bytes.slice(start).buffer), (value) => (value / UNIT).toFixed(2)).join(", "),
  );
  return fields;
}

/** The bytes, and what they mean, with a colour for each field. */
function explainReport(bytes) {
  const [dump, legend] = [make("code"), make("dl")];
  let at = 0;
  fieldsOf(bytes).forEach(({ start, end, name, meaning }, i) => {
    dump.append(
      `${at ? " " : ""}${hex(bytes.subarray(at, start))} `,
      make("b", hex(bytes.subarray(start, end)), `f${i}`),
    );
    legend.append(make("dt", name, `f${i}`), make("dd", meaning));
    at = end;
  });
  return [dump, legend];
}

/** A list item that shows one request. */
export function describeRequest(url, { method = "GET", body } = {}) {
  const isReport = body instanceof Uint8Array;
  const title = isReport
    ? `One report, of ${body.length} bytes`
    : body
      ? "Your order"
      : "A request for everyone's prices";
  const item = make("li", title);
  item.append(make("code", `${method} ${url}`));
  if (body) item.append(...(isReport ? explainReport(body) : [make("code", String(body))]));
  return item;
}
