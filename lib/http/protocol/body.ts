import { Buffer } from 'node:buffer';

/** Bytes, or text that stands for its UTF-8 bytes. */
export type Body = Buffer | string;

/** The bytes of a chunk that is given to `write` or `end`. Absent if Node would refuse it. */
export function toBody(chunk: unknown, encoding: unknown): Body | undefined {
  if (typeof chunk === 'string') {
    const isText = typeof encoding !== 'string' || encoding === 'utf8' || encoding === 'utf-8';
    return isText ? chunk : Buffer.from(chunk, encoding as BufferEncoding);
  }
  if (Buffer.isBuffer(chunk)) return chunk;
  return ArrayBuffer.isView(chunk) ? Buffer.from(chunk.buffer, chunk.byteOffset, chunk.byteLength) : undefined;
}

export function join(chunks: Body[]): Body {
  if (chunks.length < 2) return chunks[0] ?? '';
  return Buffer.concat(chunks.map(toBuffer));
}
export function toBuffer(body: Body): Buffer {
  return typeof body === 'string' ? Buffer.from(body) : body;
}

export function sameBytes(a: Body, b: Body): boolean {
  return typeof a === 'string' && typeof b === 'string' ? a === b : toBuffer(a).equals(toBuffer(b));
}
