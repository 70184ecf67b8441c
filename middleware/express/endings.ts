import { types } from 'node:util';
import type { NextFunction, Request, Response } from 'express';
import type { Ending } from '../../lib/http/answer.js';
import { onClose } from '../../lib/http/exchange.js';
import { RequestState } from '../../lib/http/request-state.js';

export interface RouteInfo {
  readonly path: unknown;
  readonly stack: readonly { handle: unknown; readonly method?: string }[];
}

type Handle = (this: unknown, req: Request, res: Response, next: NextFunction) => unknown;

/** The handlers of one request whose promises have not settled. */
interface Running {
  count: number;
  failed: boolean;
  onEnded(ending: Ending): void;
}

const RUNNING = new RequestState<Running>('express-running');
const WATCHED = Symbol.for('keepfresh.express-watched');

/**
 * Express does not say when a handler has ended. An async one shows it by its promise, and any other by trying to
 * answer a request that has been answered for it.
 */
export function reportEndings(req: Request, res: Response, onEnded: (ending: Ending) => void): void {
  if (RUNNING.of(req)) return;
  RUNNING.set(req, { count: 0, failed: false, onEnded });
  let route = req.route as RouteInfo | undefined;
  watchRoute(route);
  const set = (next: RouteInfo | undefined): void => {
    route = next;
    watchRoute(route);
  };
  Object.defineProperty(req, 'route', { configurable: true, enumerable: true, get: () => route, set });
  if (res.writableEnded) watchLateAnswers(res, onEnded);
  else onClose(res, () => res.writableEnded && watchLateAnswers(res, onEnded));
}

function watchRoute(route: RouteInfo | undefined): void {
  for (const layer of route?.stack ?? []) {
    const handle = layer.handle as Handle;
    // Error handlers take four arguments.
    if (WATCHED in layer || handle.length > 3) continue;
    Object.defineProperty(layer, WATCHED, { value: true });
    if (!isOwnMiddleware(handle)) layer.handle = new Proxy(handle, { apply: runWatched });
  }
}

/** It is found on its route by its identity. */
function isOwnMiddleware(handle: Handle): boolean {
  return handle.name === 'keepfresh';
}

function runWatched(handle: Handle, self: unknown, args: Parameters<Handle>): unknown {
  const returned = handle.apply(self, args);
  return countRunning(args[0], returned);
}

/** Gives what a handler returned, in a form that still rejects if that does. */
export function countRunning<T>(req: Request, returned: T): T | Promise<unknown> {
  const running = RUNNING.of(req);
  // To call `then` on a query builder would run it.
  if (!running || !types.isPromise(returned)) return returned;
  running.count++;
  const noteFailure = (error: unknown): never => {
    running.failed = true;
    throw error;
  };
  return returned
    .catch(noteFailure)
    .finally(() => --running.count === 0 && running.onEnded({ failed: running.failed }));
}

function watchLateAnswers(res: Response, onEnded: (ending: Ending) => void): void {
  const methods = res as unknown as Record<string, (...args: unknown[]) => unknown>;
  for (const name of ['json', 'send', 'setHeader', 'writeHead', 'end']) {
    const method = methods[name]!;
    const late = (...args: unknown[]): unknown => {
      const isValue = name === 'json' || (name === 'send' && typeof args[0] === 'object');
      onEnded({ failed: false, result: isValue ? args[0] : undefined });
      return method.apply(res, args);
    };
    methods[name] = late;
  }
}
