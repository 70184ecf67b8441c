import type { PendingLoad } from '../../cache/core/pending-loads.js';
import { type Load, type Lookup, read, type Reader, type Waited } from '../../cache/load.js';
import { andThen, isPromise, type MaybePromise, noop } from '../../support/maybe.js';
import type { Reason } from '../../support/result.js';
import { type Exchange, onClose, type Pending } from '../exchange.js';
import { bypassed, collapsed, type Forward, forwarded, HIT, STALE_HIT } from '../protocol/cache-status.js';
import { OUTER_RECORDING, WATCHED_WRITE } from '../request-state.js';
import { targetOf } from '../request/target.js';
import { formFor } from '../response/present.js';
import type { Stored, StoredResponse } from '../response/stored.js';
import { ANY_ROUTE, CachedRequest, type Found, REFRESH } from './cached-request.js';
import type { CachedRoute } from './cached-route.js';
import { EntryResponse } from './entry-response.js';
import { MissRecorder } from './miss-recorder.js';
import { startRefresh } from './refresh.js';
import { causesOf } from './refusal-causes.js';
import { ResponseLoad } from './response-load.js';
import { checkRouteHit, noteRouteLoad, placeOfEntry } from './route-checks.js';

/** What to do with a request. Deciding it is the cache's work; doing it runs the application's code. */
type Action = () => Pending;

export function readRoute(route: CachedRoute, exchange: Exchange, middleware: unknown): Pending {
  const refresh = REFRESH.of(exchange.req);
  if (refresh && refresh.route !== route) return exchange.pass();
  // An outer cache would go on serving what a write evicts from this one, so the innermost declaration alone counts.
  OUTER_RECORDING.of(exchange.req)?.stepAside();
  if (refresh?.check) return refresh.check(exchange);
  const clearing = route.servedAs !== undefined || route.clearIfReloaded(exchange);
  if (isPromise(clearing)) return clearing.then(() => readRoute(route, exchange, middleware));
  let action: MaybePromise<Action>;
  try {
    const target = targetOf(route, exchange);
    if (target.ok && exchange.req.method === 'POST') WATCHED_WRITE.of(exchange.req)?.dismiss();
    action = target.ok
      ? read(new RouteReader(route, exchange, target, refresh, middleware))
      : bypass(route, exchange, target.reason);
  } catch (error) {
    action = bypassOnError(route, exchange, error);
  }
  if (!isPromise(action)) return action();
  return action.then(
    (act) => act(),
    (error: unknown) => bypassOnError(route, exchange, error)(),
  );
}

function bypassOnError(route: CachedRoute, exchange: Exchange, error: unknown): Action {
  route.core.reportBug(error);
  return bypass(route, exchange, 'error');
}

function bypass(route: CachedRoute, exchange: Exchange, reason: Reason, key?: string): Action {
  const causes = causesOf(reason, route.clients, exchange, exchange.req.headers);
  whenRouted(route, exchange, (label) => {
    route.core.meter.bypass(key, reason, label);
    route.core.refusals.note(label, reason, causes);
  });
  return () => exchange.pass(bypassed(reason));
}

/** Under `app.use`, which route a request is for shows only once it has responded. */
function whenRouted(route: CachedRoute, exchange: Exchange, count: (label: string) => void): void {
  const label = route.label(exchange);
  if (label !== undefined) count(label);
  else onClose(exchange.res, () => count(route.label(exchange) ?? ANY_ROUTE));
}

/** The parts of the load algorithm that are special to routes. */
class RouteReader extends CachedRequest implements Reader<Lookup, Action> {
  /** Why the last lookup was no hit, for `Cache-Status`. */
  private forward: Forward = 'uri-miss';

  serve(lookup: Lookup, hasWaited: boolean): MaybePromise<Action> {
    const { route, exchange, core, key } = this;
    const found = lookup as Found;
    const stored = found.entry.value as StoredResponse;
    const form = formFor(route, exchange, stored);
    if (form === 'handler') return this.bypass('range');
    const label = route.label(exchange) ?? stored.route ?? ANY_ROUTE;
    const isStale = found.freshness === 'stale';
    if (hasWaited) core.meter.collapse(key, label);
    else core.meter.hit(key, isStale, label);
    if (!isStale && core.shared.verifier.wants(this.life.verify)) {
      checkRouteHit(
        placeOfEntry(this, found.variant, found.entry),
        found.entry,
        exchange.req,
        exchange.res,
        exchange.url,
      );
    }
    const hit = isStale ? STALE_HIT : HIT;
    const cacheStatus = hasWaited ? collapsed(this.forward) : hit;
    return andThen(EntryResponse.for(this, found, form), (cached): Action => {
      // Timeout middleware may have responded while this request waited.
      if (exchange.res.headersSent) return noop;
      cached.applyHeaders(cacheStatus);
      return () => exchange.serve(cached);
    });
  }

  refresh(lookup: Lookup): boolean {
    return startRefresh(this, lookup);
  }

  whyNotLoad({ entry, variant }: Lookup): Reason | undefined {
    if ((entry?.value as Stored | undefined)?.kind === 'personal') return 'credentials';
    const absence = variant === this.base ? 'uri-miss' : 'vary-miss';
    this.forward = entry ? 'stale' : absence;
    if (this.isRefresh && !this.background) this.forward = 'request';
    return this.exchange.req.method === 'HEAD' ? 'head' : undefined;
  }

  bypass(reason: Reason): Action {
    const { route, exchange, key } = this;
    if (reason !== 'head') return bypass(route, exchange, reason, key);
    whenRouted(route, exchange, (label) => route.core.meter.miss(key, label));
    return () => exchange.pass(forwarded(this.forward, reason));
  }

  /** A waiter reads the response from the cache, since it may need another variant than the leader's. */
  async waitFor(leader: PendingLoad, ms: number): Promise<Waited<Action>> {
    const outcome = await leader.wait(this.core.clock, ms);
    return this.exchange.res.headersSent ? { shared: true, output: noop } : { shared: false, outcome };
  }

  run(load: Load): Action {
    const { exchange } = this;
    if (exchange.res.headersSent || exchange.res.destroyed) {
      load.release();
      return exchange.res.headersSent ? noop : () => exchange.pass();
    }
    try {
      this.isAppWide = this.life.track && !exchange.isOnOwnRoute(this.middleware);
      const onStored = this.life.verify === 0 ? undefined : noteRouteLoad.bind(undefined, this);
      const recorder = new MissRecorder(this, new ResponseLoad(this, load, onStored), this.forward);
      // Middleware with callbacks may have lost the request's async context, or passed on another's.
      return () => load.run(() => exchange.record(recorder));
    } catch (error) {
      load.release();
      throw error;
    }
  }
}
