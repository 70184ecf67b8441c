import { types } from 'node:util';
import type { NextFunction, Request, Response } from 'express';
import { onClose } from '../../lib/http/exchange.js';
import { Gate } from '../../lib/http/gate.js';
import type { Ending } from '../../lib/http/recording.js';
import { RequestState } from '../../lib/http/request-state.js';
import { atEndOfTask } from '../../lib/support/clock.js';
import { whenSettled } from '../../lib/support/settlement.js';

export interface RouteInfo {
  readonly path: unknown;
  readonly stack: readonly { handle: unknown; readonly method?: string }[];
}

type Handle = (this: unknown, req: Request, res: Response, next: NextFunction) => unknown;

/** The promises that the handlers of one request have returned. */
interface Running {
  readonly promises: Promise<unknown>[];
  hasLeft: boolean;
  onEnded(ending: Ending): void;
}

const RUNNING = new RequestState<Running>('express-running');
const WATCHED = Symbol.for('keepfresh.express-watched');

/**
 * Express does not say when a handler has ended. An async one shows it by its promise, and any other by trying to
 * respond after something else has responded for it.
 */
export function reportEndings(req: Request, res: Response, onEnded: (ending: Ending) => void): void {
  if (RUNNING.of(req)) return;
  const running = RUNNING.set(req, { promises: [], hasLeft: res.headersSent || res.destroyed, onEnded });
  // Only a handler that outlives its response matters, and nearly all end in the task in which they respond.
  const leaving = (): undefined => void atEndOfTask(() => watchPromises(running));
  Gate.of(req, res).hold({ beforeLeaving: leaving, abort: leaving });
  let route = req.route as RouteInfo | undefined;
  watchRoute(route);
  const set = (next: RouteInfo | undefined): void => {
    route = next;
    watchRoute(route);
  };
  Object.defineProperty(req, 'route', { configurable: true, enumerable: true, get: () => route, set });
  if (res.writableEnded) watchLateResponses(res, onEnded);
  else onClose(res, () => res.writableEnded && watchLateResponses(res, onEnded));
}

function watchRoute(route: RouteInfo | undefined): void {
  for (const layer of route?.stack ?? []) {
    const handle = layer.handle as Handle;
    // Error handlers take four arguments.
    if (WATCHED in layer || handle.length > 3) continue;
    Object.defineProperty(layer, WATCHED, { value: true });
    if (isOwnMiddleware(handle)) continue;
    // Not by assignment: express-async-errors has a setter that would wrap the handler a second time.
    const value = new Proxy(handle, { apply: runWatched });
    Object.defineProperty(layer, 'handle', { value, configurable: true, enumerable: true, writable: true });
  }
}

/** It is found on its route by its identity. */
function isOwnMiddleware(handle: Handle): boolean {
  return handle.name === 'keepfresh';
}

function runWatched(handle: Handle, self: unknown, args: Parameters<Handle>): unknown {
  const returned = handle.apply(self, args);
  noteRunning(args[0], returned);
  return returned;
}

export function noteRunning(req: Request, returned: unknown): void {
  const running = RUNNING.of(req);
  if (!running || !types.isPromise(returned)) return;
  running.promises.push(returned);
  if (running.hasLeft) watchPromises(running);
}

function watchPromises(running: Running): void {
  running.hasLeft = true;
  for (const promise of running.promises.splice(0)) whenSettled(promise, (failed) => running.onEnded({ failed }));
}

function watchLateResponses(res: Response, onEnded: (ending: Ending) => void): void {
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
