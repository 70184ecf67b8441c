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
  /** Serves from the cache, or stores the handler's response. */
  cacheable<Result = unknown>(options?: CacheableOptions<Request, Result>): Middleware;
  /** Runs the handler and stores its response for the GET of that key. */
  put<Result = unknown>(options?: PutOptions<Request, Result>): Middleware;
  /** Runs the handler and evicts before the response leaves. */
  evict<Result = unknown>(options?: EvictOptions<Request, Result>): Middleware;
  /** Adds a controller's routes to a router. */
  mount<Texts extends string>(router: Mountable, controller: Controller<Texts>): void;
  /** A page that shows what the caches of this manager do. */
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
