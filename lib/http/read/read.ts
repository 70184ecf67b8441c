import type { Reason } from '../../cache/monitoring/events.js';
import { type Freshness, freshnessOf } from '../../cache/options/lifetime.js';
import { NamesBefore } from '../../keys/names-before.js';
import { andThen, isPromise, type MaybePromise, noop } from '../../support/maybe.js';
import { withReads } from '../../tracking/context.js';
import { type Exchange, onClose, type Pending } from '../exchange.js';
import { bypassed, collapsed, type Forward, forwarded, HIT, STALE_HIT } from '../protocol/cache-status.js';
import { OUTER_RECORDING, WATCHED_WRITE } from '../request-state.js';
import { readsOf } from '../request/arrival.js';
import { targetOf } from '../request/target.js';
import { formFor } from '../response/present.js';
import { resultOf, type Stored, type StoredResponse } from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';
import { Load, type LoadStart, type PendingRouteLoad } from './load.js';
import { Recorder } from './recorder.js';
import { startRefresh } from './refresh.js';
import { EntryReply } from './reply.js';
import { checkRouteHit, placeOfEntry } from './route-checks.js';
import { TrialLoad } from './trial-load.js';
import type { Found, Lookup } from './variants.js';
import { ANY_ROUTE, REFRESH, type Refresh, Visit } from './visit.js';

const MAX_WAITS = 3;

/** What to do with a request. Deciding it is the cache's work; doing it runs the application's code. */
type Action = () => Pending;

export function read(route: CachedRoute, exchange: Exchange): Pending {
  const refresh = REFRESH.of(exchange.req);
  if (refresh && refresh.route !== route) return exchange.pass();
  // An outer cache would go on serving what a write evicts from this one, so the innermost declaration alone counts.
  OUTER_RECORDING.of(exchange.req)?.stepAside();
  if (refresh?.trial) return TrialLoad.run(route, exchange, refresh, refresh.trial);
  let action: MaybePromise<Action>;
  try {
    action = begin(route, exchange, refresh);
  } catch (error) {
    action = bypassFault(route, exchange, error);
  }
  if (!isPromise(action)) return action();
  return action.catch((error: unknown) => bypassFault(route, exchange, error)).then((act) => act());
}

function begin(route: CachedRoute, exchange: Exchange, refresh: Refresh | undefined): MaybePromise<Action> {
  const target = targetOf(route, exchange);
  if (typeof target === 'string') return bypass(route, exchange, target);
  if (exchange.req.method === 'POST') WATCHED_WRITE.of(exchange.req)?.dismiss();
  return new Read(new Visit(route, exchange, target, refresh)).start();
}

function bypassFault(route: CachedRoute, exchange: Exchange, error: unknown): Action {
  route.core.reportFault(error);
  return bypass(route, exchange, 'error');
}

function bypass(route: CachedRoute, exchange: Exchange, reason: Reason, key?: string): Action {
  whenRouted(route, exchange, (label) => route.core.meter.bypass(key, reason, label));
  return () => exchange.pass(bypassed(reason));
}

/** Under `app.use`, which route a request is for shows only once it has been answered. */
function whenRouted(route: CachedRoute, exchange: Exchange, count: (label: string) => void): void {
  const label = route.label(exchange);
  if (label !== undefined) count(label);
  else onClose(exchange.res, () => count(route.label(exchange) ?? ANY_ROUTE));
}

/** One request on its way through the cache: to a hit, to another's load, or to the handler. */
class Read {
  private forward: Forward = 'uri-miss';
  private waits = 0;
  private waitUntil = Infinity;
  /** The variant whose load it has waited for in vain. Such requests run side by side, not one after another. */
  private gaveUpOn: string | undefined;

  constructor(private readonly visit: Visit) {}

  start(): MaybePromise<Action> {
    const lookup = this.visit.look();
    return isPromise(lookup) ? lookup.then((got) => this.decide(got)) : this.decide(lookup);
  }

  private decide(lookup: Lookup | undefined): MaybePromise<Action> {
    if (!lookup) return this.bypass('store-error');
    const { entry, variant } = lookup;
    if (entry && (entry.value as Stored).kind === 'personal') return this.bypass('credentials');
    const freshness = this.freshnessOf(lookup);
    if (freshness === 'fresh') return this.serve(lookup as Found, freshness);
    if (freshness !== 'expired' && this.isRefreshing(lookup)) return this.serve(lookup as Found, freshness);
    const absence = variant === this.visit.target.variant ? 'uri-miss' : 'vary-miss';
    this.forward = entry ? 'stale' : absence;
    return this.miss(lookup, freshness !== 'expired');
  }

  private freshnessOf({ entry, now }: Lookup): Freshness {
    const stored = entry?.value as Stored | undefined;
    if (stored?.kind !== 'response' || this.visit.refresh) return 'expired';
    const { core, life } = this.visit.route;
    const { isStale } = life;
    const outdated = isStale !== undefined && core.attempt('isStale', () => isStale(resultOf(stored)), true);
    return freshnessOf(entry!, now, life.refreshAfter, stored.staleWhileRevalidate, outdated);
  }

  /** Sees to it that the entry is reloaded behind the answer. False if this request must reload it itself. */
  private isRefreshing(lookup: Lookup): boolean {
    const { route, target } = this.visit;
    return route.core.pendingLoads.find(target.key, lookup.variant) !== undefined || startRefresh(this.visit, lookup);
  }

  private serve(found: Found, freshness: Freshness): MaybePromise<Action> {
    const { route, exchange, target } = this.visit;
    const stored = found.entry.value as StoredResponse;
    const form = formFor(route, exchange, stored);
    if (form === 'handler') return this.bypass('range');
    const label = route.label(exchange) ?? stored.route ?? ANY_ROUTE;
    if (this.waits > 0) route.core.meter.collapse(target.key, label);
    else route.core.meter.hit(target.key, freshness === 'stale', label);

    if (freshness !== 'stale' && route.core.shared.verifier.wants(route.life.verify)) {
      checkRouteHit(
        placeOfEntry(this.visit, found.variant, found.entry),
        found.entry,
        exchange.req,
        exchange.res,
        exchange.url,
      );
    }
    const hit = freshness === 'stale' ? STALE_HIT : HIT;
    const cacheStatus = this.waits > 0 ? collapsed(this.forward) : hit;
    return andThen(EntryReply.for(this.visit, found, form), (reply): Action => {
      // Timeout middleware may have answered while this request waited.
      if (exchange.res.headersSent) return noop;
      reply.applyHeaders(cacheStatus);
      return () => exchange.serve(reply);
    });
  }

  /** `servable` says that the entry which it found could have been served, had a refresh been possible. */
  private miss(lookup: Lookup, servable: boolean): MaybePromise<Action> {
    const { route, exchange, target, refresh } = this.visit;
    const { core, life } = route;
    const { key } = target;
    const { variant, now } = lookup;
    if (exchange.req.method === 'HEAD') {
      whenRouted(route, exchange, (label) => core.meter.miss(key, label));
      return () => exchange.pass(forwarded(this.forward, 'head'));
    }
    const patience = Math.min(life.waitTimeout, this.waitUntil - now);
    const mayWait = !refresh && variant !== this.gaveUpOn && this.waits < MAX_WAITS && patience > 0;
    const leader = core.pendingLoads.find<Reason | undefined>(key, variant);
    if (leader && mayWait) return this.follow(leader, lookup, patience);

    const tags = new NamesBefore(route.tags, target.context, core.classes);
    const start = { lookup: this.visit.atArrival(lookup), tags, servable };
    if (leader) return this.load({ ...start, pendingLoad: undefined });
    const known = tags.early && this.visit.variants.withPathTags(tags.early);
    const pendingLoad = core.pendingLoads.start<Reason | undefined>(
      key,
      variant,
      start.lookup.ticket,
      known,
      life.waitTimeout,
    );
    const waited = mayWait && core.lease(pendingLoad, key, variant, patience);
    return andThen(waited, (reread) =>
      reread ? this.afterLease({ ...start, pendingLoad }) : this.load({ ...start, pendingLoad }),
    );
  }

  private async follow(leader: PendingRouteLoad, { variant, now }: Lookup, patience: number): Promise<Action> {
    const { route, exchange } = this.visit;
    this.noteWait(now, patience);
    const reason = await leader.wait(route.core.clock, patience);
    // Neither a load that a write overtook nor the first of two that must agree says anything against the next one.
    const sharesNext = reason === 'overtaken' || (reason === 'unconfirmed' && this.waits === 1);
    this.gaveUpOn = sharesNext ? undefined : variant;
    return exchange.res.headersSent ? noop : this.start();
  }

  /** Another process has been loading this entry. */
  private async afterLease(start: LoadStart): Promise<Action> {
    const { lookup: before, pendingLoad } = start;
    this.noteWait(before.now, this.visit.route.life.waitTimeout);
    const lookup = await this.visit.look();
    const isPersonal = (lookup?.entry?.value as Stored | undefined)?.kind === 'personal';
    if (lookup?.variant === before.variant && !isPersonal && this.freshnessOf(lookup) === 'expired') {
      return this.load({ ...start, lookup: { ...lookup, ticket: before.ticket } });
    }
    pendingLoad!.finish();
    return this.decide(lookup);
  }

  private noteWait(now: number, patience: number): void {
    if (this.waits++ === 0) this.waitUntil = now + patience;
  }

  private load(start: LoadStart): MaybePromise<Action> {
    const { route, exchange, beginning } = this.visit;
    if (!route.life.track) return this.record(start);
    const tracking = route.core.shared.tracker.begin(route.core, readsOf(exchange.req, beginning));
    return andThen(tracking, (tracked) => {
      const action = this.record({ ...start, tracked });
      // Middleware with callbacks may have lost the request's context, or passed on another's.
      return () => withReads(tracked.reads, action);
    });
  }

  private record(start: LoadStart): Action {
    const { exchange } = this.visit;
    if (exchange.res.headersSent || exchange.res.destroyed) {
      start.pendingLoad?.finish();
      return exchange.res.headersSent ? noop : () => exchange.pass();
    }
    try {
      const recorder = new Recorder(this.visit, new Load(this.visit, start), this.forward);
      OUTER_RECORDING.set(exchange.req, recorder);
      return () => exchange.observe(recorder);
    } catch (error) {
      start.pendingLoad?.finish();
      throw error;
    }
  }

  private bypass(reason: Reason): Action {
    const { route, exchange, target } = this.visit;
    return bypass(route, exchange, reason, target.key);
  }
}
