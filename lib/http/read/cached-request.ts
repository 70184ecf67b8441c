import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import type { TrackedDeclaration } from '../../cache/core/tracked-entry.js';
import type { LoadTarget, Lookup } from '../../cache/load.js';
import { freshnessOf, graceOf, type Lifetime, makeEntry } from '../../cache/options/lifetime.js';
import { readName } from '../../keys/key.js';
import { NamingFailure } from '../../keys/namer.js';
import { NamesBefore } from '../../keys/names-before.js';
import type { Entry, Put, Ticket } from '../../stores/contract.js';
import { ownText } from '../../support/bytes.js';
import { atEndOfTask } from '../../support/clock.js';
import { all, andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import { refuse, type Result } from '../../support/result.js';
import type { Reads } from '../../tracking/reads.js';
import { dependenciesOf, type StartTime } from '../../tracking/source.js';
import type { Exchange, Pending } from '../exchange.js';
import type { HeaderFreshness } from '../protocol/freshness.js';
import type { Outgoing } from '../recording.js';
import { RequestState } from '../request-state.js';
import { readsOf, startTimeOf } from '../request/arrival.js';
import type { Context } from '../request/context.js';
import { digestOfParts } from '../request/request-parts.js';
import { isPutFor, isSamePath } from '../request/resource.js';
import { pathTagsOf, putVariantOf, type Target } from '../request/target.js';
import { tokenExpiry } from '../request/token-expiry.js';
import {
  isServable,
  type Mutable,
  resultOf,
  sizeOf,
  type Stored,
  type StoredResponse,
  suitsWrapper,
  type VaryNote,
} from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';
import { extendIndex, NOT_VARYING, variantFor, type Varying, waysIn } from './variants.js';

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
  readonly varying: Varying;
  /** The request's, from before the handler. */
  readonly headers: IncomingHttpHeaders;
}

/** Where a new entry goes, and the index that leads there. */
interface Placement {
  readonly variant: string;
  readonly varying: Varying;
  readonly index: Omit<Put, 'key'> | undefined;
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
  /** The variant that the last lookup started from. It includes the path if the target's own belongs to another path. */
  base: string;
  /** Set as its handler starts, if the declaration is not on a route of its own. */
  protected isAppWide = false;
  private readonly isForced: boolean;
  /** The route's tags, taken before the handler can change the request. */
  private tags: NamesBefore<Context> | undefined;
  private pathTags: string[] | undefined;
  /** An entry that cannot be served. A second lookup does not try it again, so that its error is reported once. */
  private unservable: Entry | undefined;

  constructor(
    readonly route: CachedRoute,
    readonly exchange: Exchange,
    readonly target: Target,
    readonly background: Refresh | undefined,
    protected readonly middleware?: unknown,
  ) {
    this.core = route.core;
    this.key = target.key;
    this.life = route.life;
    this.startTime = startTimeOf(exchange.req);
    this.base = target.variant;
    const { refreshWhen } = route;
    this.isForced =
      background !== undefined ||
      (!!refreshWhen && this.core.attempt('refreshWhen', () => refreshWhen(target.context), true));
  }

  /** It loads the entry whatever the cache holds, and waits for no other load. */
  get isRefresh(): boolean {
    return this.isForced;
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

  declaration(): TrackedDeclaration {
    const undeclared = this.isAppWide ? 'app-wide' : 'undeclared';
    return {
      life: this.life,
      name: this.label,
      isRoute: true,
      invalidation: this.route.namesInvalidation ? 'declared' : undeclared,
    };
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
      const likely = variantFor(this.target.variant, route.lastVarying, req.headers, this.exchange);
      core.prefetch(this.key, likely, () => this.beside(), req.method !== 'HEAD' && !this.isForced);
    }
    const ticket = core.ticket();
    return isPromise(ticket) ? ticket.then((got) => got && this.find(got)) : ticket && this.find(ticket);
  }

  /** The variants that are looked at beside the response's own. */
  beside(): string[] {
    const { route, target } = this;
    if (route.lastVarying !== NOT_VARYING) return [target.variant];
    return target.plain && route.takesPuts ? [putVariantOf(target.origin, target.clientVariant)] : [];
  }

  /** Extends the index for an entry that varies. The index must outlast every entry that it leads to. */
  async place(
    entry: Entry,
    own: Varying,
    headers: IncomingHttpHeaders,
    ticket: Ticket,
    isNew: boolean,
  ): Promise<Result<Placement>> {
    const { core, key, base, target } = this;
    const found = await core.get(key, base, entry.storedAt, true);
    const stored = found?.value as Stored | undefined;
    const known = stored?.kind === 'vary' && this.isOwnPath(stored) ? stored : undefined;
    const extended = extendIndex(known, own, entry, ownText(target.path), isNew);
    if (!extended.ok) return extended;
    const { note, varying } = extended;
    const ttl = Math.max(entry.expiresAt, known ? found!.expiresAt : 0) - entry.storedAt;
    const index = { variant: base, entry: this.noteEntry(note, ticket, ttl) };
    return { ok: true, variant: variantFor(base, varying, headers, this.exchange), varying, index };
  }

  /** `source` is asked once the context has the response. */
  entryFor(stored: Mutable<StoredResponse>, source: () => EntrySource): Result<{ entry: Entry }> {
    const { route, target, core, life } = this;
    const { unless } = route;
    const context = target.context.responded(stored.status, () => resultOf(stored));
    try {
      if (unless && core.attempt('unless', () => unless(context), true)) return refuse('unless');
      const { tags: names, since, storedAt, byHeaders, varying, headers } = source();
      const checked = core.checkTags(names instanceof NamingFailure ? names : this.withPathTags(names));
      if (!checked.ok) return checked;
      const wanted = byHeaders?.ttl ?? stored.ttl ?? core.ttlOf(life, () => context.result);
      const left = tokenExpiry(route, target, [...varying.names, ...varying.read], headers) - storedAt;
      if (wanted === undefined || left <= 0) return refuse('lifetime');
      const ttl = Math.min(wanted, left);

      const windows = byHeaders ?? life;
      if (byHeaders) stored.age = byHeaders.age;
      stored.staleWhileRevalidate = windows.staleWhileRevalidate;
      stored.staleIfError = windows.staleIfError;
      stored.path = ownText(target.path);
      stored.route = route.label(this.exchange);
      if (route.sharedKey) stored.sharedKey = true;
      const size = sizeOf(stored);
      const grace = Math.min(byHeaders?.grace ?? graceOf(life), left === Infinity ? left : left - ttl);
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

  private find(ticket: Ticket, base = this.target.variant): MaybePromise<Lookup> {
    const now = this.core.clock.now();
    this.base = base;
    const entry = this.core.get(this.key, base, now);
    return isPromise(entry) ? entry.then((got) => this.follow(ticket, now, got)) : this.follow(ticket, now, entry);
  }

  private follow(ticket: Ticket, now: number, first: Entry | undefined): MaybePromise<Lookup> {
    const { route, target, base, exchange } = this;
    const stored = first?.value as Stored | undefined;
    if (!stored) return this.adoptPut(ticket, now);
    if (stored.kind === 'personal')
      return this.lookupOf(ticket, now, base, target.clientVariant.client.anonymous ? first : undefined);
    if (base === target.variant && !this.isOwnPath(stored)) {
      // The first path to store keeps the plain variant, which is where earlier releases look.
      route.isContested = true;
      return this.find(ticket, `${base}\npath ${target.path}`);
    }
    if (stored.kind !== 'vary') return this.adoptPath(ticket, now, base, first);

    const ways = waysIn(stored);
    route.lastVarying = ways[0]!;
    const variants = ways.map((way) => variantFor(base, way, exchange.req.headers, exchange));
    return andThen(all(variants.map((variant) => this.core.get(this.key, variant, now))), (entries) => {
      const timeOf = (index: number): number => entries[index]?.storedAt ?? -Infinity;
      const newest = variants.reduce((best, _, index) => (timeOf(index) > timeOf(best) ? index : best), 0);
      return this.adoptPath(ticket, now, variants[newest]!, entries[newest]);
    });
  }

  private isOwnPath(stored: StoredResponse | VaryNote): boolean {
    const { path } = stored;
    if (path === this.target.path || path === undefined || this.route.sharedKey) return true;
    return (stored.kind === 'response' && stored.sharedKey) || isSamePath(this.target, path);
  }

  /**
   * A put knows neither this route's tags nor its path, so its response waits in a variant of its own. The first read
   * stores it as the route would have, under a check that none of those tags was evicted since the put.
   */
  private adoptPut(ticket: Ticket, now: number): MaybePromise<Lookup> {
    const { route, target, core } = this;
    const none = this.lookupOf(ticket, now, this.base, undefined);
    if (!target.plain || !route.takesPuts || this.isForced) return none;
    return andThen(core.get(this.key, putVariantOf(target.origin, target.clientVariant), now, true), (put) =>
      put && this.isUsable(put) ? this.storePut(put, none) : none,
    );
  }

  private async storePut(put: Entry, none: Lookup): Promise<Lookup> {
    const { route, target, core, exchange } = this;
    const { ticket, now } = none;
    const { headers } = exchange.req;
    const { putRead, ...stored } = put.value as Mutable<StoredResponse>;
    if (route.key && !route.sharedKey && !isPutFor(target, stored.path, route.isContested)) return none;
    if (putRead && putRead.digest !== digestOfParts(putRead.parts, headers, exchange)) return none;
    stored.compressible &&= route.compress;
    if ((stored.result?.size ?? stored.body!.length) > route.maxBodySize) return none;
    const varying = putRead ? { names: [], read: putRead.parts } : NOT_VARYING;
    const made = this.entryFor(stored, () => {
      const own = route.tags.names(target.context, core.classes);
      const tags = own instanceof NamingFailure ? own : own.concat(put.tags);
      return { tags, since: put.since, storedAt: put.storedAt, varying, headers };
    });
    if (!made.ok || now >= Math.min(made.entry.freshUntil, put.storedAt + (this.life.tti || Infinity))) return none;
    // Without an index, each read that agrees with the write comes this way, and any other loads.
    if (!putRead) return this.adopt(ticket, now, this.base, made.entry);
    (made.entry.value as Mutable<StoredResponse>).putRead = putRead;
    return this.adopt(ticket, now, variantFor(this.base, varying, headers, exchange), made.entry);
  }

  /** Under `sharedKey`, an entry is served for another path only once an eviction of that path would reach it. */
  private adoptPath(ticket: Ticket, now: number, variant: string, entry: Entry | undefined): MaybePromise<Lookup> {
    if (!entry || !this.isUsable(entry)) return this.lookupOf(ticket, now, variant, undefined);
    const stored = entry.value as StoredResponse;
    if (stored.path === this.target.path) return this.lookupOf(ticket, now, variant, entry);
    if (!this.isOwnPath(stored)) return this.lookupOf(ticket, now, variant, undefined);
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
    // A put, or an earlier release, did not record what this route's handler is now known to read.
    const { readers } = this.route;
    if (!stored.read && readers.size > 0 && (stored.route === undefined || readers.has(stored.route))) return false;
    if (stored.given?.lossy && this.route.editsLossyValues) return false;
    if (entry.id === this.unservable?.id || !isServable(stored, this.core)) this.unservable = entry;
    return entry !== this.unservable && (!this.exchange.wrapped || suitsWrapper(stored));
  }

  private lookupOf(ticket: Ticket, now: number, variant: string, entry: Entry | undefined): Lookup {
    const stored = entry?.value as Stored | undefined;
    if (stored?.kind !== 'response' || this.isForced) return { ticket, now, variant, entry, freshness: 'expired' };
    const { isStale, refreshAfter } = this.life;
    const isOutdated = isStale !== undefined && this.core.attempt('isStale', () => isStale(resultOf(stored)), true);
    const freshness = freshnessOf(entry!, now, refreshAfter, stored.staleWhileRevalidate, isOutdated);
    return { ticket, now, variant, entry, freshness };
  }
}
