// The global of this name is a getter, which costs a call on each use.
import { Buffer, isAscii } from 'node:buffer';

/** What V8 and the allocator spend on a Buffer beside its bytes. */
export const BUFFER_OVERHEAD = 200;

/** One such character makes V8 keep a whole string in two bytes each. For other strings the test takes no time. */
const WIDE = /[\u0100-\uffff]/;

/** A copy with memory of its own: a small `Buffer.from` would pin a whole slab of Node's shared pool. */
export function ownCopy(source: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(source.length);
  copy.set(source);
  return copy;
}

/** The UTF-8 of a text, in memory of its own. */
export function ownBytes(text: string): Buffer {
  if (!WIDE.test(text)) {
    // Copying ASCII and checking it afterwards takes a tenth of the time that counting its bytes first does.
    const copy = Buffer.allocUnsafeSlow(text.length);
    copy.write(text, 'latin1');
    if (isAscii(copy)) return copy;
  }
  const bytes = Buffer.from(text);
  return bytes.buffer.byteLength === bytes.length ? bytes : ownCopy(bytes);
}

/** V8 copies a shorter part of a string. A longer one points into the whole, and keeps that alive. */
const SHORTEST_SLICE = 13;

/** The same text, in memory of its own and no wider than it needs. */
export function ownText(text: string): string {
  if (text.length < SHORTEST_SLICE) return text;
  const encoding = WIDE.test(text) ? 'utf16le' : 'latin1';
  return Buffer.from(text, encoding).toString(encoding);
}

/** Whether there are more than `limit` bytes. Those of a text are counted only if its length leaves that open. */
export function exceeds(body: Buffer | string, limit: number): boolean {
  return body.length * 3 > limit && Buffer.byteLength(body) > limit;
}

export function sizeOfText(text: string): number {
  return 24 + (WIDE.test(text) ? text.length * 2 : text.length);
}
