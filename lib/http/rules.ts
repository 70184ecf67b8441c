import type { Core } from '../cache/core.js';
import { Declarations } from '../keys/declarations.js';
import { checkNames } from '../support/options.js';
import { METHOD } from './protocol/cache-status.js';
import { compileEvict, type EvictRule, impliedEvict } from './declarations/evict-rule.js';
import type { Exchange, Pending } from './exchange.js';
import type { CacheableOptions, EvictOptions, PutOptions, RouteCacheOptions } from './declarations/options.js';
import { parseHeaderNames } from './request/audience.js';
import { PutRule } from './declarations/put-rule.js';
import { read } from './read/read.js';
import { Route } from './declarations/route.js';
import { write } from './write/write-observer.js';

/** What a framework's middleware runs for each request. It passes itself along. */
export type Handler = (exchange: Exchange, middleware: unknown) => Pending;

const SAFE_METHODS: readonly string[] = ['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY'];

/** Turns the declarations of one `expressCache` or `koaCache` into request handlers. */
export class Rules {
  private readonly declarations = new Declarations();

  constructor(
    private readonly core: Core,
    private readonly defaults: RouteCacheOptions,
    place: string,
  ) {
    checkNames(defaults, ['credentialHeaders'], place);
    parseHeaderNames(defaults.credentialHeaders ?? [], `credentialHeaders of ${place}`);
  }

  cacheable(options: CacheableOptions): Handler {
    const route = new Route(this.core, options, this.defaults);
    if (!route.sharedKey) this.declarations.addTemplate(route.key?.template, route);
    const onWrite = !route.key || route.byHeaders ? impliedEvict(this.core, route.byHeaders) : undefined;
    return (exchange) => {
      const method = exchange.req.method!;
      if (route.methods.includes(method)) return read(route, exchange);
      return onWrite && !SAFE_METHODS.includes(method) ? write(onWrite, exchange) : exchange.pass(METHOD);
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
    return isWrite ? write(rule, exchange) : exchange.pass();
  };
}
