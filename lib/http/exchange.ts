import type { IncomingMessage, ServerResponse } from 'node:http';
import type { MaybePromise } from '../support/maybe.js';
import type { HandlerObserver, Outgoing, Reply } from './answer.js';

/** Koa's middleware must wait for this; Express ignores it. */
export type Pending = MaybePromise<void>;

/** One request as a framework sees it. */
export interface Exchange<Request = unknown> {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly request: Request;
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
  /** Whether outer middleware has wrapped the function that sends a value, so that a hit must go through it too. */
  readonly wrapsResult: boolean;
  /** Whether `middleware` belongs to a route for this method, and not to all requests of a path. */
  isOnOwnRoute(middleware: unknown): boolean;
  /** Runs the handler, and sees to it that its answer has this `Cache-Status`. */
  pass(cacheStatus?: string): Pending;
  observe(observer: HandlerObserver): Pending;
  /** Answers in the handler's place, from the cache. */
  serve(reply: Reply): void;
  /** Answers as a handler does. */
  send(outgoing: Outgoing): void;
}

/** A piped response is close to Node's limit of listeners already, and ours must not cause its leak warning. */
export function onClose(res: ServerResponse, listener: () => void): void {
  const limit = res.getMaxListeners();
  res.setMaxListeners(limit && limit + 1).on('close', listener);
}

/** The status that the framework will answer with for what a handler threw. */
export function statusOfError(error: unknown): number {
  const { status, statusCode } = Object(error) as { status?: unknown; statusCode?: unknown };
  return [status, statusCode].find((code): code is number => typeof code === 'number' && code >= 400) ?? 500;
}
