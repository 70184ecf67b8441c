import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { MaybePromise } from '../support/maybe.js';
import type { CachedResponse, HandlerRecorder, Outgoing } from './recording.js';

/** Koa's middleware must wait for this; Express ignores it. */
export type Pending = MaybePromise<void>;

/** One request as a framework sees it. */
export interface Exchange<Request = unknown> {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly request: Request;
  /** The object that has `ip` and `ips`: Express's `req` or Koa's `ctx.request`. */
  readonly frameworkRequest: { readonly ip?: string | undefined };
  /** The part of the path that has led to the running router or application. */
  readonly mountPath: string;
  /** The target as the client sent it, mount points included. */
  readonly url: string;
  /** These three come from a proxy's headers if the framework trusts it. `host` has the port, if there is one. */
  readonly protocol: string;
  readonly host: string;
  readonly hostname: string;
  /** The path pattern of the route that is running, if one is. */
  readonly pattern: string | undefined;
  readonly params: unknown;
  readonly query: unknown;
  readonly body: unknown;
  readonly user: unknown;
  readonly auth: unknown;
  readonly state: unknown;
  readonly session: unknown;
  /** Which of `res.json` and `res.send` outer middleware has wrapped, so that a hit must go through them too. */
  readonly wrapped: 'json' | 'send' | 'both' | undefined;
  /** Whether `middleware` belongs to a route for this method, and not to all requests of a path. */
  isOnOwnRoute(middleware: unknown): boolean;
  /** `req.headers` is another object now. */
  headersReplaced?(): void;
  /** Runs the handler, and sees to it that its response has this `Cache-Status`. */
  pass(cacheStatus?: string): Pending;
  record(recorder: HandlerRecorder): Pending;
  /** Responds in the handler's place, from the cache. */
  serve(cached: CachedResponse): void;
  /** Responds as a handler does. */
  send(outgoing: Outgoing): void;
}

/** Calls `listener` when the response is complete or its connection has closed. */
export function onClose(res: ServerResponse, listener: () => void): void {
  listen(res, 'close', listener);
  if (res.socket !== null || res.writableFinished || res.destroyed) return;
  // A pipelined response has no socket until its turn comes. If the client leaves before that, Node never closes it.
  const connection = res.req?.socket;
  if (!(connection instanceof Socket)) return;
  if (connection.closed) return process.nextTick(listener);
  listen(connection, 'close', listener);
  listen(res, 'socket', () => {
    const limit = connection.getMaxListeners();
    connection.off('close', listener).setMaxListeners(limit && limit - 1);
  });
}

/** A piped response is close to Node's limit of listeners already, and ours must not cause its leak warning. */
function listen(emitter: EventEmitter, event: string, listener: () => void): void {
  const limit = emitter.getMaxListeners();
  emitter.setMaxListeners(limit && limit + 1).on(event, listener);
}

/** The status that the framework will respond with for what a handler threw. */
export function statusOfError(error: unknown): number {
  const { status, statusCode } = Object(error) as { status?: unknown; statusCode?: unknown };
  return [status, statusCode].find((code): code is number => typeof code === 'number' && code >= 400) ?? 500;
}

/** What timeout middleware responds with, while the handler may go on. */
export const TIMEOUT_STATUSES: readonly number[] = [408, 503, 504];
