import { Buffer } from 'node:buffer';
import type { ServerResponse } from 'node:http';
import { Stream } from 'node:stream';
import type { ParameterizedContext } from 'koa';
import { statusMessageOf } from '../../lib/http/protocol/response-headers.js';

/** Where Koa keeps what `ctx.body` and `ctx.status` were given. */
export interface ResponseInternals {
  _body?: unknown;
  readonly _explicitStatus?: boolean;
  readonly _explicitNullBody?: boolean;
}

export const internalsOf = (ctx: ParameterizedContext): ResponseInternals => ctx.response as ResponseInternals;

/** How Koa would send this body. Koa 2 knows only Node's own streams, and sends the other kinds as JSON. */
export function kindOfBody(ctx: ParameterizedContext, body: unknown): 'json' | 'text' | 'bytes' | 'stream' {
  if (typeof body === 'string') return 'text';
  if (typeof body !== 'object' || body === null || Array.isArray(body)) return 'json';
  if (Buffer.isBuffer(body)) return 'bytes';
  if (body instanceof Stream) return 'stream';
  if (Object.getPrototypeOf(body) === Object.prototype || !('back' in ctx)) return 'json';
  const isWeb = body instanceof Blob || body instanceof ReadableStream || body instanceof Response;
  return isWeb || isNodeStream(body) ? 'stream' : 'json';
}

export function isNodeStream(body: unknown): body is Stream {
  const { pipe, read } = Object(body) as { pipe?: unknown; read?: unknown };
  return body instanceof Stream || (typeof pipe === 'function' && typeof read === 'function');
}

/** Koa's setter would also replace a message of the handler's own. */
export function setStatus({ res, response }: ParameterizedContext, status: number): void {
  const message = res.statusCode === status || res.statusCode === 404 ? statusMessageOf(res) : undefined;
  response.status = status;
  if (message && message !== 'Not Found') res.statusMessage = message;
}

/** Koa's error handler removes every header, and these are to stay. */
export function keepThroughError(res: ServerResponse, names: readonly string[] = ['Cache-Status']): void {
  const kept = names.filter((name) => res.hasHeader(name)).map((name) => [name, res.getHeader(name)!] as const);
  if (kept.length === 0) return;
  const writeHead = res.writeHead as (...args: unknown[]) => ServerResponse;
  const labelled = (...args: unknown[]): ServerResponse => {
    for (const [name, value] of kept) if (!res.headersSent && !res.hasHeader(name)) res.setHeader(name, value);
    return writeHead.apply(res, args);
  };
  res.writeHead = labelled;
}
