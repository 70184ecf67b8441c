import type { IncomingHttpHeaders } from 'node:http';
import type { Reason } from '../../cache/monitoring/events.js';
import { graceOf, makeEntry } from '../../cache/options/lifetime.js';
import { readName } from '../../keys/key.js';
import { Unnamed } from '../../keys/namer.js';
import type { Entry, Ticket } from '../../stores/contract.js';
import { ownText } from '../../support/bytes.js';
import { MAX_VARIANT_LENGTH } from '../../support/limits.js';
import { all, andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import { basisOf } from '../../tracking/source.js';
import type { Exchange } from '../exchange.js';
import { selectHeaders } from '../protocol/fields.js';
import type { HeaderFreshness } from '../protocol/freshness.js';
import { pathTagsOf, putVariantOf, type Target } from '../request/target.js';
import { type Draftable, isServable, resultOf, sizeOf, type Stored, type StoredResponse } from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';

/** An entry that is reached through more paths than this is loaded anew, so that its tags stay few. */
const MAX_ALIASES = 32;

/** One look in the cache. */
export interface Lookup {
  readonly ticket: Ticket;
  readonly now: number;
  /** The variant that the request's headers led to. */
  readonly variant: string;
  /** It holds a response, or the note that this is a personal page. */
  readonly entry: Entry | undefined;
}

export interface Found extends Lookup {
  readonly entry: Entry;
}

/** What an entry is made from, beside its answer. */
export interface EntrySource {
  readonly tags: readonly string[] | Unnamed;
  readonly since: number;
  readonly storedAt: number;
  readonly byHeaders?: HeaderFreshness | undefined;
}

/** Finds and stores the answer of one request, among the variants of its key. */
export class Variants {
  private madePathTags: string[] | undefined;

  constructor(
    private readonly route: CachedRoute,
    private readonly exchange: Exchange,
    private readonly target: Target,
  ) {}

  /** Names to the store what `find` is likely to ask for. */
  prefetch(): void {
    const { route, target } = this;
    const { headers, method } = this.exchange.req;
    route.core.prefetch(target.key, this.narrowed(route.lastVary, headers), () => this.beside(), method !== 'HEAD');
  }

  /** The variants that are looked at beside the answer's own. */
  beside(): string[] {
    const { route, target } = this;
    if (route.lastVary.length > 0) return [target.variant];
    return target.plain && route.takesPuts ? [putVariantOf(target.origin, target.viewpoint)] : [];
  }

  find(ticket: Ticket): MaybePromise<Lookup> {
    const { core } = this.route;
    const { key, variant } = this.target;
    const now = core.clock.now();
    const entry = core.get(key, variant, now);
    if (isPromise(entry)) return entry.then((got) => this.follow({ ticket, now, variant, entry: got }));
    return this.follow({ ticket, now, variant, entry });
  }

  withPathTags(tags: readonly string[]): string[] {
    this.madePathTags ??= pathTagsOf(this.target);
    return tags.length === 0 ? this.madePathTags : tags.concat(this.madePathTags);
  }

  /** The entry for an answer, or why it gets none. `source` is asked once the context has the answer. */
  entryFor(stored: Draftable<StoredResponse>, source: () => EntrySource): Entry | Reason {
    const { route, target } = this;
    const { core, life, unless } = route;
    const context = target.context.answered(stored.status, () => resultOf(stored));
    try {
      if (unless && core.attempt('unless', () => unless(context), true)) return 'unless';
      const { tags: names, since, storedAt, byHeaders } = source();
      const own = core.named(names);
      const tags = own ? core.checkTags(this.withPathTags(own)) : 'key';
      if (typeof tags === 'string') return tags;
      const ttl = byHeaders?.ttl ?? stored.ttl ?? core.ttlOf(life, () => context.result);
      if (ttl === undefined) return 'lifetime';

      const windows = byHeaders ?? life;
      stored.age = byHeaders?.age ?? 0;
      stored.staleWhileRevalidate = windows.staleWhileRevalidate;
      stored.staleIfError = windows.staleIfError;
      stored.path = ownText(target.path);
      stored.route = route.label(this.exchange);
      const grace = byHeaders?.grace ?? graceOf(life);
      return makeEntry({ value: stored, size: sizeOf(stored), tags, since, storedAt, ttl, grace, tti: life.tti });
    } finally {
      context.answered(undefined);
    }
  }

  /** The variant for an answer that differs by these request headers. */
  narrowed(names: readonly string[], headers: IncomingHttpHeaders): string {
    return names.length === 0 ? this.target.variant : `${this.target.variant}\n${selectHeaders(headers, names)}`;
  }

  /** Stores an answer in the variant that `names` has narrowed it to. Gives the reason if it was not stored. */
  store(ticket: Ticket, entry: Entry, variant: string, names: readonly string[]): MaybePromise<Reason | undefined> {
    const { route, target } = this;
    route.lastVary = names;
    if (names.length === 0) return this.set(ticket, variant, entry);
    route.varies = true;
    if (variant.length > MAX_VARIANT_LENGTH) return 'key-too-long';
    return andThen(route.core.get(target.key, target.variant, entry.storedAt, true), (known) => {
      // The note must outlast every variant that it leads to.
      const knownUntil = (known?.value as Stored | undefined)?.kind === 'vary' ? known!.expiresAt : 0;
      const ttl = Math.max(entry.expiresAt, knownUntil) - entry.storedAt;
      const sets = [this.set(ticket, variant, entry), this.note(ticket, { kind: 'vary', names }, ttl)];
      return andThen(all(sets), ([forEntry, forNote]) => forEntry ?? forNote);
    });
  }

  /** Ends an entry that should not have been stored. */
  withdraw(ticket: Ticket, variant: string, entry: Entry): MaybePromise<unknown> {
    const now = this.route.core.clock.now();
    return this.set(ticket, variant, { ...entry, freshUntil: now, expiresAt: now });
  }

  note(ticket: Ticket, note: Stored, ttl: number): MaybePromise<Reason | undefined> {
    const { core, life } = this.route;
    const parts = { value: note, size: sizeOf(note), tags: [], since: ticket.position, ttl, grace: 0, tti: life.tti };
    return this.set(ticket, this.target.variant, makeEntry({ ...parts, storedAt: core.clock.now() }));
  }

  private follow(first: Lookup): MaybePromise<Lookup> {
    const { route, target } = this;
    const stored = first.entry?.value as Stored | undefined;
    if (!stored) return this.adoptPut(first);
    if (stored.kind === 'personal') return target.viewpoint.asker.anonymous ? first : { ...first, entry: undefined };
    if (stored.kind !== 'vary') return this.adoptPath(first);
    route.lastVary = stored.names;
    const variant = this.narrowed(stored.names, this.exchange.req.headers);
    return andThen(route.core.get(target.key, variant, first.now), (entry) =>
      this.adoptPath({ ...first, variant, entry }),
    );
  }

  /**
   * A put knows neither this route's tags nor its path, so its answer waits in a variant of its own. The first read
   * stores it as the route would have, under a check that none of those tags was evicted since the put.
   */
  private adoptPut(none: Lookup): MaybePromise<Lookup> {
    const { route, target } = this;
    if (!target.plain || !route.takesPuts) return none;
    return andThen(route.core.get(target.key, putVariantOf(target.origin, target.viewpoint), none.now, true), (put) => {
      if (!put || !this.isUsable(put)) return none;
      const stored = { ...(put.value as StoredResponse) };
      stored.compressible &&= route.compress;
      if ((stored.result?.size ?? stored.body!.length) > route.maxBodySize) return none;
      const entry = this.entryFor(stored, () => {
        const own = route.tags.names(target.context, route.core.classes);
        return { tags: own instanceof Unnamed ? own : own.concat(put.tags), since: put.since, storedAt: put.storedAt };
      });
      if (typeof entry === 'string') return none;
      const isOver = none.now >= Math.min(entry.freshUntil, put.storedAt + (route.life.tti || Infinity));
      return isOver ? none : this.adopt(none, entry);
    });
  }

  /** Several paths can share a key. An entry answers for one only once an eviction of that path would reach it. */
  private adoptPath(lookup: Lookup): MaybePromise<Lookup> {
    const { entry } = lookup;
    if (!entry || !this.isUsable(entry)) return { ...lookup, entry: undefined };
    if ((entry.value as StoredResponse).path === this.target.path) return lookup;
    const missing = this.withPathTags([]).filter((tag) => !entry.tags.includes(tag));
    if (missing.length === 0) return lookup;
    const aliases = entry.tags.filter((tag) => readName(tag).kind === 'path').length;
    if (aliases >= MAX_ALIASES) return { ...lookup, entry: undefined };
    return this.adopt(lookup, { ...entry, tags: [...entry.tags, ...missing] });
  }

  private adopt(lookup: Lookup, entry: Entry): MaybePromise<Lookup> {
    const stored = this.set(lookup.ticket, lookup.variant, entry);
    return andThen(stored, (refusal) => ({ ...lookup, entry: refusal ? undefined : entry }));
  }

  private isUsable(entry: Entry): boolean {
    const stored = entry.value as Stored;
    // Nothing says what an untracked load has read.
    if (this.route.life.track && !basisOf(entry)) return false;
    return (
      stored.kind === 'response' &&
      isServable(stored, this.route.core.classes) &&
      !(stored.given?.lossy && this.route.editsLossyValues)
    );
  }

  private set(ticket: Ticket, variant: string, entry: Entry): MaybePromise<Reason | undefined> {
    return this.route.core.set(ticket, this.target.key, variant, entry);
  }
}
