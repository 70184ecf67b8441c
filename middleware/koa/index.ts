import type { Next, ParameterizedContext } from 'koa';
import type { Cache } from '../../lib/cache/options/types.js';
import type { RouteCacheOptions } from '../../lib/http/declarations/options.js';
import type { Handler } from '../../lib/http/rules.js';
import { type RouteCache, routeCache } from '../route-cache.js';
import { KoaExchange } from './exchange.js';

export { withEarlyHits } from '../../lib/http/read/early.js';

export type KoaMiddleware = (ctx: ParameterizedContext, next: Next) => void | Promise<void>;

export type KoaCache<V = unknown> = RouteCache<ParameterizedContext, KoaMiddleware, V>;

/**
 * Returns the caching middleware of a cache, for Koa 2 and 3. If you pass no cache, it creates one.
 *
 * @example
 * const persons = koaCache(manager.cache('persons'));
 * router.get('/persons', persons.cacheable({ tags: ['list'] }), async (ctx) => {
 *   ctx.body = await repository.findAll();
 * });
 */
export function koaCache<V = unknown>(
  cache?: Cache<V>,
  options?: RouteCacheOptions<ParameterizedContext>,
): KoaCache<V> {
  return routeCache(toMiddleware, 'koaCache()', cache, options);
}

function toMiddleware(handler: Handler): KoaMiddleware {
  return function keepfresh(ctx, next) {
    return handler(new KoaExchange(ctx, next), keepfresh);
  };
}
