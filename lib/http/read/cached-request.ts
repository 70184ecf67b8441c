import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import type { LoadTarget, Lookup } from '../../cache/load.js';
import { freshnessOf, graceOf, type Lifetime, makeEntry } from '../../cache/options/lifetime.js';
import { readName } from '../../keys/key.js';
import { NamingFailure } from '../../keys/namer.js';
import { NamesBefore } from '../../keys/names-before.js';
import type { Entry, Ticket } from '../../stores/contract.js';
import { ownText } from '../../support/bytes.js';
import { atEndOfTask } from '../../support/clock.js';
import { andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import { refuse, type Result } from '../../support/result.js';
import type { Reads } from '../../tracking/reads.js';
import { dependenciesOf, type StartTime } from '../../tracking/source.js';
import type { Exchange, Pending } from '../exchange.js';
import { selectHeaders } from '../protocol/fields.js';
import type { HeaderFreshness } from '../protocol/freshness.js';
import type { Outgoing } from '../recording.js';
import { RequestState } from '../request-state.js';
import { readsOf, startTimeOf } from '../request/arrival.js';
import type { Context } from '../request/context.js';
import { pathTagsOf, putVariantOf, type Target } from '../request/target.js';
import {
  isServable,
  type Mutable,
  resultOf,
  sizeOf,
  type Stored,
  type StoredResponse,
  suitsWrapper,
} from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';

/** Counts reads that no router has given a pattern. */
export const ANY_ROUTE = 'GET *';

/** An entry that is reached through more paths than this is loaded anew, so that its tags stay few. */
const MAX_ALIASES = 32;

/** A lookup that has found a response. */
export interface Found extends Lookup {
  readonly entry: Entry;
}

/** What an entry is made from, beside its response. */
export interface EntrySource {
  readonly tags: readonly string[] | NamingFailure;
  readonly since: number;
  readonly storedAt: number;
  readonly byHeaders?: HeaderFreshness | undefined;
}

/** Marks the request of a background refresh, or of a check by `verify`. */
export interface Refresh {
  readonly route: CachedRoute;
  /** Whether it got through outer middleware to the route. */
  reached: boolean;
  error?: unknown;
  /** For a check: takes the place of the whole read. */
  readonly check?: (exchange: Exchange) => Pending;
}

export const REFRESH = new RequestState<Refresh>('refresh');

/** Set on a request that came through `withEarlyHits`. */
export const EARLY_HITS = new RequestState<{ learn(request: CachedRequest, found: Found, sent: Outgoing): void }>(
  'early',
);

const EARLY_TICKET = new RequestState<{ readonly core: Core; readonly ticket: Ticket } | undefined>('early-ticket');

/** An early lookup has missed. Its ticket serves the route too, if the request gets there without waiting for anything. */
export function handOnTicket(req: IncomingMessage, core: Core, ticket: Ticket): void {
  EARLY_TICKET.set(req, { core, ticket });
  atEndOfTask(() => EARLY_TICKET.set(req, undefined));
}

/** One request at one `cacheable`. It finds the request's entry among the variants of its key, and makes new ones. */
export class CachedRequest implements LoadTarget {
  readonly core: Core;
  readonly key: string;
  readonly life: Lifetime;
  readonly startTime: StartTime;
  /** The route's tags, taken before the handler can change the request. */
  private tags: NamesBefore<Context> | undefined;
  private pathTags: string[] | undefined;

  constructor(
    readonly route: CachedRoute,
    readonly exchange: Exchange,
    readonly target: Target,
    readonly background: Refresh | undefined,
  ) {
    this.core = route.core;
    this.key = target.key;
    this.life = route.life;
    this.startTime = startTimeOf(exchange.req);
  }

  get label(): string {
    return this.route.label(this.exchange) ?? ANY_ROUTE;
  }

  tagsBefore(): NamesBefore<Context> {
    this.tags ??= new NamesBefore(this.route.tags, this.target.context, this.core.classes);
    return this.tags;
  }

  knownTags(): readonly string[] | undefined {
    const { early } = this.tagsBefore();
    return early && this.withPathTags(early);
  }

  readsSoFar(): Reads {
    return readsOf(this.exchange.req, this.startTime);
  }

  lookUp(): MaybePromise<Lookup | undefined> {
    const { core, route } = this;
    const { req } = this.exchange;
    if (core.partition.prefetch) {
      const early = EARLY_TICKET.of(req);
      if (early?.core === core) return this.find(early.ticket);
      core.prefetch(this.key, this.narrowed(route.lastVary, req.headers), () => this.beside(), req.method !== 'HEAD');
    }
    const ticket = core.ticket();
    return isPromise(ticket) ? ticket.then((got) => got && this.find(got)) : ticket && this.find(ticket);
  }

  /** The variants that are looked at beside the response's own. */
  beside(): string[] {
    const { route, target } = this;
    if (route.lastVary.length > 0) return [target.variant];
    return target.plain && route.takesPuts ? [putVariantOf(target.origin, target.clientVariant)] : [];
  }

  /** The variant for a response that differs by these request headers. */
  narrowed(names: readonly string[], headers: IncomingHttpHeaders): string {
    return names.length === 0 ? this.target.variant : `${this.target.variant}\n${selectHeaders(headers, names)}`;
  }

  /** `source` is asked once the context has the response. */
  entryFor(stored: Mutable<StoredResponse>, source: () => EntrySource): Result<{ entry: Entry }> {
    const { route, target, core, life } = this;
    const { unless } = route;
    const context = target.context.responded(stored.status, () => resultOf(stored));
    try {
      if (unless && core.attempt('unless', () => unless(context), true)) return refuse('unless');
      const { tags: names, since, storedAt, byHeaders } = source();
      const checked = core.checkTags(names instanceof NamingFailure ? names : this.withPathTags(names));
      if (!checked.ok) return checked;
      const ttl = byHeaders?.ttl ?? stored.ttl ?? core.ttlOf(life, () => context.result);
      if (ttl === undefined) return refuse('lifetime');

      const windows = byHeaders ?? life;
      if (byHeaders) stored.age = byHeaders.age;
      stored.staleWhileRevalidate = windows.staleWhileRevalidate;
      stored.staleIfError = windows.staleIfError;
      stored.path = ownText(target.path);
      stored.route = route.label(this.exchange);
      const [size, grace] = [sizeOf(stored), byHeaders?.grace ?? graceOf(life)];
      const entry = makeEntry({ value: stored, size, tags: checked.tags, since, storedAt, ttl, grace, tti: life.tti });
      return { ok: true, entry };
    } finally {
      context.responded(undefined);
    }
  }

  /** An entry for the request's first variant that says how to go on from there. */
  noteEntry(note: Stored, { position }: Ticket, ttl: number): Entry {
    const times = { storedAt: this.core.clock.now(), ttl, grace: 0, tti: this.life.tti };
    return makeEntry({ value: note, size: sizeOf(note), tags: [], since: position, ...times });
  }

  private withPathTags(tags: readonly string[]): string[] {
    this.pathTags ??= pathTagsOf(this.target);
    return tags.length === 0 ? this.pathTags : tags.concat(this.pathTags);
  }

  private find(ticket: Ticket): MaybePromise<Lookup> {
    const now = this.core.clock.now();
    const entry = this.core.get(this.key, this.target.variant, now);
    return isPromise(entry) ? entry.then((got) => this.follow(ticket, now, got)) : this.follow(ticket, now, entry);
  }

  private follow(ticket: Ticket, now: number, first: Entry | undefined): MaybePromise<Lookup> {
    const { route, target } = this;
    const stored = first?.value as Stored | undefined;
    if (!stored) return this.adoptPut(ticket, now);
    if (stored.kind === 'personal')
      return this.lookupOf(ticket, now, target.variant, target.clientVariant.client.anonymous ? first : undefined);
    if (stored.kind !== 'vary') return this.adoptPath(ticket, now, target.variant, first);
    route.lastVary = stored.names;
    const variant = this.narrowed(stored.names, this.exchange.req.headers);
    return andThen(this.core.get(this.key, variant, now), (entry) => this.adoptPath(ticket, now, variant, entry));
  }

  /**
   * A put knows neither this route's tags nor its path, so its response waits in a variant of its own. The first read
   * stores it as the route would have, under a check that none of those tags was evicted since the put.
   */
  private adoptPut(ticket: Ticket, now: number): MaybePromise<Lookup> {
    const { route, target, core } = this;
    const none = this.lookupOf(ticket, now, target.variant, undefined);
    if (!target.plain || !route.takesPuts) return none;
    return andThen(core.get(this.key, putVariantOf(target.origin, target.clientVariant), now, true), (put) => {
      if (!put || !this.isUsable(put)) return none;
      const stored = { ...(put.value as StoredResponse) };
      stored.compressible &&= route.compress;
      if ((stored.result?.size ?? stored.body!.length) > route.maxBodySize) return none;
      const made = this.entryFor(stored, () => {
        const own = route.tags.names(target.context, core.classes);
        return {
          tags: own instanceof NamingFailure ? own : own.concat(put.tags),
          since: put.since,
          storedAt: put.storedAt,
        };
      });
      if (!made.ok || now >= Math.min(made.entry.freshUntil, put.storedAt + (this.life.tti || Infinity))) return none;
      return this.adopt(ticket, now, target.variant, made.entry);
    });
  }

  /** Several paths can share a key. An entry is served for one only once an eviction of that path would reach it. */
  private adoptPath(ticket: Ticket, now: number, variant: string, entry: Entry | undefined): MaybePromise<Lookup> {
    if (!entry || !this.isUsable(entry)) return this.lookupOf(ticket, now, variant, undefined);
    if ((entry.value as StoredResponse).path === this.target.path) return this.lookupOf(ticket, now, variant, entry);
    const missing = this.withPathTags([]).filter((tag) => !entry.tags.includes(tag));
    if (missing.length === 0) return this.lookupOf(ticket, now, variant, entry);
    const aliases = entry.tags.filter((tag) => readName(tag).kind === 'path').length;
    if (aliases >= MAX_ALIASES) return this.lookupOf(ticket, now, variant, undefined);
    return this.adopt(ticket, now, variant, { ...entry, tags: [...entry.tags, ...missing] });
  }

  private async adopt(ticket: Ticket, now: number, variant: string, entry: Entry): Promise<Lookup> {
    const { stored } = await this.core.storeIfUnchanged(ticket, this.key, variant, entry);
    return this.lookupOf(ticket, now, variant, stored ? entry : undefined);
  }

  private isUsable(entry: Entry): boolean {
    const stored = entry.value as Stored;
    // Nothing says what an untracked load has read.
    if (stored.kind !== 'response' || (this.life.track && !dependenciesOf(entry))) return false;
    if (stored.given?.lossy && this.route.editsLossyValues) return false;
    return isServable(stored, this.core) && (!this.exchange.wrapped || suitsWrapper(stored));
  }

  private lookupOf(ticket: Ticket, now: number, variant: string, entry: Entry | undefined): Lookup {
    const stored = entry?.value as Stored | undefined;
    if (stored?.kind !== 'response' || this.background) return { ticket, now, variant, entry, freshness: 'expired' };
    const { isStale, refreshAfter } = this.life;
    const isOutdated = isStale !== undefined && this.core.attempt('isStale', () => isStale(resultOf(stored)), true);
    const freshness = freshnessOf(entry!, now, refreshAfter, stored.staleWhileRevalidate, isOutdated);
    return { ticket, now, variant, entry, freshness };
  }
}
