import { coreOf } from '../lib/cache/core/core.js';
import type { Cache } from '../lib/cache/options/types.js';
import type { Controller } from '../lib/controller/controller.js';
import { mount, type Mountable } from '../lib/controller/mount.js';
import { createCache } from '../lib/create.js';
import type {
  CacheableOptions,
  EvictOptions,
  PutOptions,
  RouteCacheOptions,
} from '../lib/http/declarations/options.js';
import { type Handler, Rules } from '../lib/http/rules.js';
import { inspector, type InspectorOptions } from '../lib/inspector/inspector.js';

/** The caching middleware of one cache, for one framework. */
export interface RouteCache<Request, Middleware, V = unknown> {
  readonly cache: Cache<V>;
  /**
   * Responds from the cache, or runs the handler and stores its response.
   *
   * @example
   * app.get('/persons/:id', routes.cacheable({ key: '{params.id}', ttl: '5m' }), handler);
   */
  cacheable<Result = unknown>(options?: CacheableOptions<Request, Result>): Middleware;
  /**
   * Runs the handler, and stores its response for the next GET of that key.
   *
   * @example
   * app.put('/persons/:id', routes.put({ key: '{params.id}' }), handler);
   */
  put<Result = unknown>(options?: PutOptions<Request, Result>): Middleware;
  /**
   * Runs the handler, and evicts before the response leaves.
   *
   * @example
   * app.delete('/persons/:id', routes.evict({ key: '{params.id}', tags: ['list'] }), handler);
   */
  evict<Result = unknown>(options?: EvictOptions<Request, Result>): Middleware;
  /**
   * Adds a controller's routes to an Express application or router, or to a `@koa/router`.
   *
   * @example
   * routes.mount(app, crudRoutes('/persons', repository, { parseId: Number }));
   */
  mount<Texts extends string>(router: Mountable, controller: Controller<Texts>): void;
  /**
   * Serves a page that shows the hits, misses, keys and evictions of this manager's caches.
   *
   * @example
   * app.use('/cache', authenticate, routes.inspector({ authorize: (req) => isAdmin(req) }));
   */
  inspector(options: InspectorOptions<Request>): Middleware;
}

export function routeCache<Request, Middleware, V>(
  toMiddleware: (handler: Handler) => Middleware,
  place: string,
  cache: Cache<V> = createCache<V>(),
  options: RouteCacheOptions<Request> = {},
): RouteCache<Request, Middleware, V> {
  const rules = new Rules(coreOf(cache, place), options as RouteCacheOptions, place);
  return {
    cache,
    cacheable: (own = {}) => toMiddleware(rules.cacheable(own as CacheableOptions)),
    put: (own = {}) => toMiddleware(rules.put(own as PutOptions)),
    evict: (own = {}) => toMiddleware(rules.evict(own as EvictOptions)),
    mount: (router, controller) => mount(router, controller as Controller, rules, toMiddleware),
    inspector: (own) => toMiddleware(inspector(cache.manager, own as InspectorOptions)),
  };
}
