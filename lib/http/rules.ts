import type { Core } from '../cache/core/core.js';
import { Declarations } from '../keys/declarations.js';
import { checkNames } from '../support/options.js';
import { compileEvict, type EvictRule, impliedEvict } from './declarations/evict-rule.js';
import type { CacheableOptions, EvictOptions, PutOptions, RouteCacheOptions } from './declarations/options.js';
import { PutRule } from './declarations/put-rule.js';
import type { Exchange, Pending } from './exchange.js';
import { METHOD } from './protocol/cache-status.js';
import { SAFE_METHODS } from './protocol/request-kinds.js';
import { CachedRoute } from './read/cached-route.js';
import { readRoute } from './read/route-reader.js';
import { watchArrivals } from './request/arrival.js';
import { CLIENT_OPTIONS, ClientRules } from './request/clients.js';
import { beginWrite } from './write/route-write.js';

/** What a framework's middleware runs for each request. It passes itself along. */
export type Handler = (exchange: Exchange, middleware: unknown) => Pending;

/** Turns the declarations of one `expressCache` or `koaCache` into request handlers. */
export class Rules {
  private readonly declarations = new Declarations();

  constructor(
    private readonly core: Core,
    private readonly defaults: RouteCacheOptions,
    private readonly place: string,
  ) {
    checkNames(defaults, CLIENT_OPTIONS, place);
    // For its checks, so that a mistake throws here and not at the first route.
    new ClientRules(core, defaults, {}, place);
    watchArrivals();
  }

  cacheable(options: CacheableOptions): Handler {
    const route = new CachedRoute(this.core, options, this.defaults, this.place);
    if (!route.sharedKey) {
      // The same key again, once the application has started, is a hot reload. What the earlier code stored must go.
      if (this.declarations.replace(route.key?.template, (earlier) => !(earlier as CachedRoute).isNew))
        void route.reloaded();
      this.declarations.addTemplate(route.key?.template, route);
    }
    const onWrite = !route.key || route.byHeaders ? impliedEvict(this.core, route.byHeaders) : undefined;
    return (exchange, middleware) => {
      const method = exchange.req.method!;
      if (route.methods.includes(method)) return readRoute(route, exchange, middleware);
      return onWrite && !SAFE_METHODS.includes(method) ? beginWrite(onWrite, exchange) : exchange.pass(METHOD);
    };
  }

  put(options: PutOptions): Handler {
    return onWrites(new PutRule(this.core, options, this.defaults));
  }

  evict(options: EvictOptions): Handler {
    return onWrites(compileEvict(this.core, options));
  }
}

/** Under `app.use` every read passes by too, and must not evict. On a GET route of its own, the user means it. */
function onWrites(rule: EvictRule | PutRule): Handler {
  return (exchange, middleware) => {
    const isWrite = !SAFE_METHODS.includes(exchange.req.method!) || exchange.isOnOwnRoute(middleware);
    return isWrite ? beginWrite(rule, exchange) : exchange.pass();
  };
}
