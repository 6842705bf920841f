/** As much of protobuf's wire format as the sheet and the report need. */

import { SheetError } from "./errors.js";

export type Bytes = Uint8Array<ArrayBuffer>;

const VARINT = 0;
const FIXED64 = 1;
const SIZED = 2;
const FIXED32 = 5;
/** More than any valid message has, so that a huge one costs little to refuse. */
const MAX_ENTRIES = 20_000;
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function join(...parts: ArrayLike<number>[]): Bytes {
  const whole = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

export function utf8(text: string): Bytes {
  return new TextEncoder().encode(text);
}

export function littleEndian(value: number | bigint, size: number): Bytes {
  return Uint8Array.from({ length: size }, (_, i) => Number((BigInt(value) >> BigInt(8 * i)) & 255n));
}

export function base64url(data: Bytes): string {
  return btoa(String.fromCharCode(...data))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");
}

function varint(value: number): number[] {
  return value < 128 ? [value] : [(value & 127) | 128, ...varint(value >> 7)];
}

/** A field of text, bytes or a message. */
export function sizedField(field: number, data: ArrayLike<number>): Bytes {
  return join(varint(8 * field + SIZED), varint(data.length), data);
}

export function fixedField(field: number, value: number | bigint, size: 4 | 8): Bytes {
  return join(varint(8 * field + (size === 4 ? FIXED32 : FIXED64)), littleEndian(value, size));
}

function malformed(): never {
  throw new SheetError("the reply is not a price sheet; check url");
}

/** The varint at `at`, exact up to 2^53, and where it ends. No field but a version has a valid value beyond that. */
function varintAt(data: Bytes, at: number): [number, number] {
  for (let value = 0, scale = 1; scale < 2 ** 70; scale *= 128) {
    const byte = data[at++] ?? malformed();
    value += (byte & 127) * scale;
    if (byte < 128) return [value, at];
  }
  malformed();
}

/** A parsed message. An absent field has its zero value, and an unknown one is ignored. */
export class Message {
  readonly #data: Bytes;
  /** Where each value lies. A view of each would make a list of 1,000 items slow to read. */
  readonly #entries: { field: number; type: number; start: number; end: number }[] = [];

  constructor(data: Bytes) {
    this.#data = data;
    for (let end = 0, tag, start, size; end < data.length;) {
      [tag, start] = varintAt(data, end);
      const type = tag % 8;
      if (type === VARINT) end = varintAt(data, start)[1];
      else {
        if (type === SIZED) [size, start] = varintAt(data, start);
        else size = type === FIXED64 ? 8 : type === FIXED32 ? 4 : malformed();
        end = start + size;
      }
      if (end > data.length || this.#entries.push({ field: (tag - type) / 8, type, start, end }) > MAX_ENTRIES)
        malformed();
    }
  }

  #all(field: number) {
    return this.#entries.filter((entry) => entry.field === field);
  }

  has(field: number): boolean {
    return this.#all(field).length > 0;
  }

  /** Each occurrence of a field that is not a varint. */
  chunks(field: number): Bytes[] {
    return this.#all(field)
      .filter((entry) => entry.type !== VARINT)
      .map((entry) => this.#data.subarray(entry.start, entry.end));
  }

  bytes(field: number): Bytes {
    return this.chunks(field).pop() ?? join();
  }

  message(field: number): Message {
    return new Message(join(...this.chunks(field)));
  }

  texts(field: number): string[] {
    try {
      return this.chunks(field).map((chunk) => decoder.decode(chunk));
    } catch {
      malformed();
    }
  }

  text(field: number): string {
    return this.texts(field).pop() ?? "";
  }

  /** Packed or not. */
  integers(field: number): number[] {
    const integers = [];
    for (const { start, end } of this.#all(field)) {
      for (let at = start, value; at < end;) {
        [value, at] = varintAt(this.#data, at);
        if (integers.push(value) > MAX_ENTRIES || at > end) malformed();
      }
    }
    return integers;
  }

  integer(field: number): number {
    return this.integers(field).pop() ?? 0;
  }

  /** An integer with all its 64 bits. */
  bigint(field: number): bigint {
    const entry = this.#all(field)
      .filter((entry) => entry.type === VARINT)
      .pop();
    return this.#data
      .subarray(entry?.start, entry?.end ?? 0)
      .reduceRight((value, byte) => (value << 7n) | BigInt(byte & 127), 0n);
  }

  doubles(field: number): number[] {
    const data = join(...this.chunks(field));
    if (data.length % 8 || data.length > 8 * MAX_ENTRIES) malformed();
    const view = new DataView(data.buffer);
    return Array.from({ length: data.length / 8 }, (_, i) => view.getFloat64(8 * i, true));
  }

  double(field: number): number {
    return this.doubles(field).pop() ?? 0;
  }
}
