import { Buffer } from 'node:buffer';
import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { noop } from '../../support/maybe.js';
import type { Outgoing } from '../exchange.js';
import { hasNoBody } from '../protocol/fields.js';

/** Ends a Node response with an answer from the cache. */
export function sendBytes(res: ServerResponse, { status, body }: Outgoing): void {
  res.statusCode = status;
  if (body !== undefined && !hasNoBody(status)) res.setHeader('Content-Length', String(Buffer.byteLength(body)));
  res.end(body);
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

/**
 * Express destroys the connection if a handler throws after it has answered. An answer that is being held must leave
 * first, as it would have without the cache. Returns the function that lets that happen.
 */
export function deferDestroy(res: ServerResponse): () => void {
  const socket = 'stream' in res ? null : res.socket;
  if (!socket || Object.hasOwn(socket, 'destroy')) return noop;
  let wanted = false;
  const note = (error?: Error): typeof socket => {
    if (error) return (Reflect.getPrototypeOf(socket) as typeof socket).destroy.call(socket, error);
    wanted = true;
    return socket;
  };
  socket.destroy = note;
  return () => {
    Reflect.deleteProperty(socket, 'destroy');
    if (wanted) socket.destroySoon();
  };
}
