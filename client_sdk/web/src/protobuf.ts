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

type Value = number | bigint | Bytes;

/** It makes no BigInt and no view that it need not, since a list of 1,000 items is read before the code is warm. */
class Reader {
  readonly #data: Bytes;
  #at = 0;

  constructor(data: Bytes) {
    this.#data = data;
  }

  take(size: number): Bytes {
    if (size > this.#data.length - this.#at) malformed();
    return this.#data.subarray(this.#at, (this.#at += size));
  }

  varint(): number | bigint {
    for (let value = 0, size = 0; size < 10;) {
      const byte = this.#data[this.#at++] ?? malformed();
      value += (byte & 127) * 128 ** size++;
      if (byte > 127) continue;
      if (size < 8) return value;
      this.#at -= size;
      return this.take(size).reduceRight((exact, byte) => (exact << 7n) | BigInt(byte & 127), 0n);
    }
    malformed();
  }

  /** Calls `read` until the data ends. */
  each(read: (reader: Reader) => unknown): void {
    for (let count = 0; this.#at < this.#data.length; read(this)) if (++count > MAX_ENTRIES) malformed();
  }
}

/** A parsed message. An absent field has its zero value, and an unknown one is ignored. */
export class Message {
  readonly #fields: (Value[] | undefined)[] = [];

  constructor(data: Bytes) {
    new Reader(data).each((reader) => {
      const tag = Number(reader.varint());
      const type = tag % 8;
      const size = type === SIZED ? Number(reader.varint()) : type === FIXED64 ? 8 : type === FIXED32 ? 4 : -1;
      const value = type === VARINT ? reader.varint() : size < 0 ? malformed() : reader.take(size);
      (this.#fields[(tag - type) / 8] ??= []).push(value);
    });
  }

  has(field: number): boolean {
    return field in this.#fields;
  }

  /** Each occurrence of a field that is not a varint. */
  chunks(field: number): Bytes[] {
    return this.#fields[field]?.filter((value) => typeof value === "object") ?? [];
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
  integers(field: number): (number | bigint)[] {
    const integers: (number | bigint)[] = [];
    this.#fields[field]?.forEach((value) => {
      if (typeof value === "object") new Reader(value).each((reader) => integers.push(reader.varint()));
      else integers.push(value);
      if (integers.length > MAX_ENTRIES) malformed();
    });
    return integers;
  }

  integer(field: number): number {
    return Number(this.bigint(field));
  }

  bigint(field: number): bigint {
    return BigInt(this.integers(field).pop() ?? 0);
  }

  doubles(field: number): number[] {
    const doubles: number[] = [];
    const read = (reader: Reader) => new DataView(reader.take(8).slice().buffer).getFloat64(0, true);
    new Reader(join(...this.chunks(field))).each((reader) => doubles.push(read(reader)));
    return doubles;
  }

  double(field: number): number {
    return this.doubles(field).pop() ?? 0;
  }
}
