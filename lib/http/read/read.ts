import type { Reason } from '../../cache/events.js';
import { type Freshness, freshnessOf } from '../../cache/lifetime.js';
import type { Entry, Ticket } from '../../stores/contract.js';
import { andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import type { Route } from '../declarations/route.js';
import { type Exchange, type Finish, onClose, type Outgoing, type Pending } from '../exchange.js';
import {
  bypassed,
  collapsed,
  type Forward,
  forwarded,
  HIT,
  setCacheStatus,
  STALE_HIT,
} from '../protocol/cache-status.js';
import { peekState, type RequestState, stateOf } from '../request-state.js';
import { type Target, targetOf } from '../request/target.js';
import { applyHeaders, type Form, formFor, present } from '../response/present.js';
import { ageOf, resultOf, type Stored, type StoredResponse } from '../response/stored.js';
import type { EarlyHits } from './early.js';
import { ANY_ROUTE, type Reader, type RouteFlight } from './reader.js';
import { Recorder } from './recorder.js';
import { startRefresh } from './refresh.js';
import { Shelf } from './shelf.js';

const MAX_WAITS = 3;

export function read(route: Route, exchange: Exchange): Pending {
  const state = peekState(exchange.req);
  if (state?.refresh && state.refresh.route !== route) return exchange.pass();
  // An outer cache would go on serving what a write evicts from this one, so the innermost declaration alone counts.
  state?.recorder?.stepAside();
  const target = targetOf(route, exchange);
  if (typeof target === 'string') return bypass(route, exchange, target);
  const ticket = route.core.ticket();
  if (isPromise(ticket)) return ticket.then((got) => begin(route, exchange, target, got, state));
  return begin(route, exchange, target, ticket, state);
}

function begin(
  route: Route,
  exchange: Exchange,
  target: Target,
  ticket: Ticket | undefined,
  state: RequestState | undefined,
): Pending {
  return ticket
    ? new Read(route, exchange, target, ticket, state).look()
    : bypass(route, exchange, 'store-error', target.key);
}

function bypass(route: Route, exchange: Exchange, reason: Reason, key?: string): Pending {
  whenRouted(route, exchange, (label) => route.core.meter.bypass(key, reason, label));
  return exchange.pass(bypassed(reason));
}

/** Under `app.use`, which route a request is for shows only once it has been answered. */
function whenRouted(route: Route, exchange: Exchange, count: (label: string) => void): void {
  const label = route.label(exchange);
  if (label !== undefined) count(label);
  else onClose(exchange.res, () => count(route.label(exchange) ?? ANY_ROUTE));
}

/** One request on its way through the cache: to a hit, to another's load, or to the handler. */
class Read implements Reader {
  readonly shelf: Shelf;
  forward: Forward = 'uri-miss';
  private waits = 0;
  private waitUntil = Infinity;
  /** The variant whose load it has waited for in vain. Such requests run side by side, not one after another. */
  private gaveUpOn: string | undefined;

  constructor(
    readonly route: Route,
    readonly exchange: Exchange,
    readonly target: Target,
    ticket: Ticket,
    readonly state: RequestState | undefined,
  ) {
    this.shelf = new Shelf(route, exchange, target, ticket);
  }

  get label(): string {
    return this.route.label(this.exchange) ?? ANY_ROUTE;
  }

  look(): Pending {
    const entry = this.shelf.find();
    return isPromise(entry) ? entry.then((got) => this.decide(got)) : this.decide(entry);
  }

  /** Looks again under a new ticket, as the entry may have been stored or evicted meanwhile. */
  async findAgain(): Promise<Entry | undefined> {
    const ticket = await this.route.core.ticket();
    if (!ticket) return undefined;
    this.shelf.ticket = ticket;
    const entry = await this.shelf.find();
    return (entry?.value as Stored | undefined)?.kind === 'response' ? entry : undefined;
  }

  /** Gets an entry ready for this client. `prepare` then sets the handler's headers, unless they are there already. */
  reply(
    entry: Entry,
    form: Form,
    cacheStatus: string,
    prepare: (stored: StoredResponse) => void,
  ): MaybePromise<Finish> {
    return andThen(this.inForm(entry, form), (stored) => () => {
      prepare(stored);
      return this.complete(entry, stored, form, cacheStatus);
    });
  }

  /** Sets the headers of an answer from the cache. */
  restore(entry: Entry, stored: StoredResponse): void {
    applyHeaders(this.exchange.res, stored);
    this.exchange.res.setHeader('Age', ageOf(entry, this.shelf.now));
  }

  private decide(entry: Entry | undefined): Pending {
    if (entry && (entry.value as Stored).kind === 'personal')
      return bypass(this.route, this.exchange, 'credentials', this.target.key);
    const freshness = entry && !this.state?.refresh ? this.freshnessOf(entry) : 'expired';
    if (freshness !== 'expired') return this.serve(entry!, freshness);
    this.forward = entry ? 'stale' : this.shelf.variant === this.target.variant ? 'uri-miss' : 'vary-miss';
    return this.miss(entry);
  }

  private freshnessOf(entry: Entry): Freshness {
    const { core, life } = this.route;
    const { isStale } = life;
    const stored = entry.value as StoredResponse;
    const outdated = isStale !== undefined && core.attempt('isStale', () => isStale(resultOf(stored)), true);
    const freshness = freshnessOf(entry, this.shelf.now, life.refreshAfter, stored.staleWhileRevalidate, outdated);
    // The body of a POST has been read and cannot be sent again, so it is reloaded in the foreground.
    return freshness !== 'fresh' && this.exchange.req.method === 'POST' ? 'expired' : freshness;
  }

  private serve(entry: Entry, freshness: Freshness): Pending {
    const { route, exchange, target } = this;
    const form = formFor(route, exchange, entry.value as StoredResponse);
    if (form === 'handler') return bypass(route, exchange, 'range', target.key);
    const label = route.label(exchange) ?? (entry.value as StoredResponse).route ?? ANY_ROUTE;
    if (this.waits > 0) route.core.meter.collapse(target.key, label);
    else route.core.meter.hit(target.key, freshness === 'stale', label);
    if (freshness !== 'fresh') startRefresh(this);

    const cacheStatus = this.waits > 0 ? collapsed(this.forward) : freshness === 'stale' ? STALE_HIT : HIT;
    const stored = this.inForm(entry, form);
    if (isPromise(stored)) return stored.then((got) => this.send(entry, got, form, cacheStatus));
    return this.send(entry, stored, form, cacheStatus);
  }

  private inForm(entry: Entry, form: Form): MaybePromise<StoredResponse> {
    const stored = entry.value as StoredResponse;
    if (typeof form !== 'string' || stored[form]) return stored;
    return this.route.copies.add(this.target.key, this.shelf.variant, entry, form);
  }

  private send(entry: Entry, stored: StoredResponse, form: Form, cacheStatus: string): void {
    // Timeout middleware may have answered while this request waited.
    if (this.exchange.res.headersSent) return;
    this.restore(entry, stored);
    this.exchange.send(this.complete(entry, stored, form, cacheStatus));
  }

  private complete(entry: Entry, stored: StoredResponse, form: Form, cacheStatus: string): Outgoing {
    setCacheStatus(this.exchange.res, cacheStatus);
    const outgoing = present(this.route, this.exchange, stored, form);
    if (this.route.earlyHeaders) (this.state?.early as EarlyHits | undefined)?.learn(this, entry, outgoing);
    return outgoing;
  }

  private miss(stale: Entry | undefined): Pending {
    const { route, exchange, shelf } = this;
    const { core, life } = route;
    const { key } = this.target;
    if (exchange.req.method === 'HEAD') {
      whenRouted(route, exchange, (label) => core.meter.miss(key, label));
      return exchange.pass(forwarded(this.forward, 'head'));
    }
    const patience = Math.min(life.waitTimeout, this.waitUntil - shelf.now);
    const mayWait = !this.state?.refresh && shelf.variant !== this.gaveUpOn && this.waits < MAX_WAITS && patience > 0;
    const leader = core.flights.find<Reason | undefined>(key, shelf.variant);
    if (leader) return mayWait ? this.follow(leader, patience) : this.load(stale, undefined);

    const flight = core.flights.start<Reason | undefined>(
      key,
      shelf.variant,
      shelf.ticket,
      shelf.knownTags(),
      life.waitTimeout,
    );
    const waited = mayWait && core.lease(flight, key, shelf.variant, patience);
    return andThen(waited, (reread) => (reread ? this.afterLease(flight) : this.load(stale, flight)));
  }

  private async follow(leader: RouteFlight, patience: number): Promise<void> {
    const { route, exchange, shelf } = this;
    this.noteWait(patience);
    const reason = await leader.wait(route.core.clock, patience);
    // A load that a write overtook says nothing against the next one, so its waiters share that too.
    this.gaveUpOn = reason === 'overtaken' ? undefined : shelf.variant;
    if (exchange.res.headersSent) return;
    const ticket = await route.core.ticket();
    if (!ticket) return bypass(route, exchange, 'store-error', this.target.key);
    shelf.ticket = ticket;
    return this.look();
  }

  /** Another process has been loading this entry. */
  private async afterLease(flight: RouteFlight): Promise<void> {
    const { variant } = this.shelf;
    this.noteWait(this.route.life.waitTimeout);
    const entry = await this.findAgain();
    if (this.shelf.variant === variant && (!entry || this.freshnessOf(entry) === 'expired')) {
      flight.ticket = this.shelf.ticket;
      return this.load(entry, flight);
    }
    flight.land();
    return this.decide(entry);
  }

  private noteWait(patience: number): void {
    if (this.waits++ === 0) this.waitUntil = this.shelf.now + patience;
  }

  private load(stale: Entry | undefined, flight: RouteFlight | undefined): Pending {
    const { exchange } = this;
    if (exchange.res.headersSent || exchange.res.destroyed) {
      flight?.land();
      return exchange.res.headersSent ? undefined : exchange.pass();
    }
    return exchange.observe((stateOf(exchange.req).recorder = new Recorder(this, flight, stale)));
  }
}
