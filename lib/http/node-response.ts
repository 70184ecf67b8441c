import { Buffer } from 'node:buffer';
import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Outgoing, WriteMode } from './recording.js';
import type { Body } from './protocol/body.js';
import { hasNoBody, textOf } from './protocol/fields.js';

/** Ends a Node response with a response from the cache. */
export function sendBytes(res: ServerResponse, { status, body, writing }: Outgoing): void {
  res.statusCode = status;
  if (body === undefined || hasNoBody(status)) return void res.end();
  const length = Buffer.byteLength(body);
  res.setHeader('Content-Length', String(length));
  if (writing?.afterHead) res.writeHead(status);
  endWith(res, body, length, writing);
}

/** Hands a body to Node in the way that its handler did, so that the headers get the same encoding. */
export function endWith(res: ServerResponse, body: Body, length: number, writing: WriteMode | undefined): void {
  // A server with `rejectNonStandardBodyWrites` throws at a body for HEAD.
  if (res.req?.method === 'HEAD') res.end();
  else if (typeof body !== 'string' || writing?.asText) res.end(body);
  else if (length === body.length) res.end(body, 'latin1');
  else res.end(Buffer.from(body));
}

export function hasOnlyAsciiHeaders(res: ServerResponse): boolean {
  for (const name of res.getHeaderNames()) if (/[\x80-\xff]/.test(textOf(res.getHeader(name)))) return false;
  return true;
}

/** The headers of `writeHead`: an object, names and values in turn, or pairs. A name may come more than once. */
export function setHeaders(res: ServerResponse, given: unknown): void {
  if (!given) return;
  const flat = Array.isArray(given) && !Array.isArray(given[0]) ? (given as unknown[]) : undefined;
  const pairs = (flat?.flatMap((name, index) => (index % 2 === 0 ? [[name, flat[index + 1]]] : [])) ??
    (Array.isArray(given) ? given : Object.entries(given as OutgoingHttpHeaders))) as [string, string | string[]][];
  const seen = new Set<string>();
  for (const [name, value] of pairs) {
    const repeated = seen.has(name.toLowerCase());
    res.setHeader(name, repeated ? [res.getHeader(name) as string, value].flat() : value);
    seen.add(name.toLowerCase());
  }
}

/** Node has no public way to ask. HTTP/2 keeps them under a symbol. */
export function hasTrailers(res: ServerResponse): boolean {
  if (!('stream' in res)) return Boolean((res as { _trailer?: string })._trailer);
  const name = Object.getOwnPropertySymbols(res).find(({ description }) => description === 'trailers');
  return name !== undefined && Object.keys(Reflect.get(res, name) as object).length > 0;
}
