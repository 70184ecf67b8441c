import type { Request, Response } from 'express';
import type { Cache } from '../../lib/cache/options/types.js';
import type { RouteCacheOptions } from '../../lib/http/declarations/options.js';
import type { Handler } from '../../lib/http/rules.js';
import { isPromise } from '../../lib/support/maybe.js';
import { type RouteCache, routeCache } from '../route-cache.js';
import { noteRunning } from './endings.js';
import { ExpressExchange } from './exchange.js';

export { withEarlyHits } from '../../lib/http/read/early.js';

/** Typed loosely, so that it leaves Express to infer the `params` and `body` of the handlers beside it. */
export type ExpressMiddleware = (req: object, res: object, next: (error?: unknown) => void) => void;

export type ExpressCache<V = unknown> = RouteCache<Request, ExpressMiddleware, V>;

/**
 * Returns the caching middleware of a cache, for Express 4 and 5. If you pass no cache, it creates one.
 *
 * @example
 * const persons = expressCache(manager.cache('persons'));
 * app.get('/persons/:id', persons.cacheable({ key: '{params.id}' }), handler);
 * app.put('/persons/:id', persons.evict({ key: '{params.id}' }), handler);
 */
export function expressCache<V = unknown>(cache?: Cache<V>, options?: RouteCacheOptions<Request>): ExpressCache<V> {
  return routeCache(toMiddleware, 'expressCache()', cache, options);
}

function toMiddleware(handler: Handler): ExpressMiddleware {
  return function keepfresh(req, res, next) {
    const pending = handler(new ExpressExchange(req as Request, res as Response, next), keepfresh);
    if (!isPromise(pending)) return;
    noteRunning(req as Request, pending);
    // Express takes a falsy error for "go on".
    pending.catch((error: unknown) => next(error || new Error('The handler rejected.')));
  };
}
