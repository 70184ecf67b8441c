import type { Reason } from '../../cache/events.js';
import { graceOf, makeEntry } from '../../cache/lifetime.js';
import { readName } from '../../keys/key.js';
import { Unnamed } from '../../keys/namer.js';
import type { Entry, Ticket } from '../../stores/contract.js';
import { MAX_VARIANT_LENGTH } from '../../support/limits.js';
import { all, andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import type { Route } from '../declarations/route.js';
import type { Exchange } from '../exchange.js';
import { selectHeaders } from '../protocol/fields.js';
import type { Freshness } from '../protocol/freshness.js';
import { pathTagsOf, putVariantOf, type Target } from '../request/target.js';
import {
  type Draftable,
  resultOf,
  sizeOf,
  type Stored,
  type StoredResponse,
  variantHeaders,
} from '../response/stored.js';

/** An entry that is reached through more paths than this is loaded anew, so that its tags stay few. */
const MAX_ALIASES = 32;

/** Finds and stores the answer of one request, among the variants of its key. */
export class Shelf {
  /** The variant that was found or stored last. */
  variant: string;
  /** The time of the last lookup. */
  now = 0;
  private madePathTags: string[] | undefined;

  constructor(
    private readonly route: Route,
    private readonly exchange: Exchange,
    private readonly target: Target,
    public ticket: Ticket,
  ) {
    this.variant = target.variant;
  }

  /** The entry holds a response, or the note that this is a personal page. */
  find(): MaybePromise<Entry | undefined> {
    this.variant = this.target.variant;
    const entry = this.get(this.variant);
    return isPromise(entry) ? entry.then((got) => this.follow(got)) : this.follow(entry);
  }

  /** The tags, if they do not depend on the answer. */
  knownTags(): string[] | undefined {
    const { tags } = this.route;
    const names = tags.late ? undefined : tags.names(this.target.context);
    return !names || names instanceof Unnamed ? undefined : this.withPathTags(names);
  }

  /** The entry for an answer, or why it gets none. A put's answer keeps the position, time and tags of its `put`. */
  entryFor(stored: Draftable<StoredResponse>, byHeaders?: Freshness, put?: Entry): Entry | Reason {
    const { route, target } = this;
    const { core, life, unless } = route;
    const context = target.context.answered(stored.status, () => resultOf(stored));
    if (unless && core.attempt('unless', () => unless(context), true)) return 'unless';
    const own = core.named(route.tags.names(context));
    const tags = own ? core.checkTags(this.withPathTags(put ? own.concat(put.tags) : own)) : 'key';
    if (typeof tags === 'string') return tags;
    const ttl = byHeaders?.ttl ?? stored.ttl ?? core.ttlOf(life, () => context.result);
    if (ttl === undefined) return 'lifetime';

    const windows = byHeaders ?? life;
    stored.age = byHeaders?.age ?? 0;
    stored.staleWhileRevalidate = windows.staleWhileRevalidate;
    stored.staleIfError = windows.staleIfError;
    stored.path = target.path;
    stored.route = route.label(this.exchange);
    const since = put?.since ?? this.ticket.position;
    const storedAt = put?.storedAt ?? core.clock.now();
    const grace = byHeaders?.grace ?? graceOf(life);
    return makeEntry({ value: stored, size: sizeOf(stored), tags, since, storedAt, ttl, grace, tti: life.tti });
  }

  /** Gives the reason if the entry was not stored. */
  store(entry: Entry): MaybePromise<Reason | undefined> {
    const { route, target } = this;
    const names = variantHeaders(entry.value as StoredResponse, route.compress).filter(
      (name) => !route.vary.includes(name),
    );
    if (names.length === 0) return this.set((this.variant = target.variant), entry);
    route.varies = true;
    this.variant = this.narrowed(names);
    if (this.variant.length > MAX_VARIANT_LENGTH) return 'key-too-long';
    return andThen(this.get(target.variant, true), (known) => {
      // The note must outlast every variant that it leads to.
      const until = Math.max(
        entry.expiresAt,
        (known?.value as Stored | undefined)?.kind === 'vary' ? known!.expiresAt : 0,
      );
      const sets = [this.set(this.variant, entry), this.note({ kind: 'vary', names }, until - entry.storedAt)];
      return andThen(all(sets), ([forEntry, forNote]) => forEntry ?? forNote);
    });
  }

  note(note: Stored, ttl: number): MaybePromise<Reason | undefined> {
    const { core, life } = this.route;
    const parts = {
      value: note,
      size: sizeOf(note),
      tags: [],
      since: this.ticket.position,
      ttl,
      grace: 0,
      tti: life.tti,
    };
    return this.set(this.target.variant, makeEntry({ ...parts, storedAt: core.clock.now() }));
  }

  private follow(entry: Entry | undefined): MaybePromise<Entry | undefined> {
    if (!entry) return this.adoptPut();
    const stored = entry.value as Stored;
    if (stored.kind === 'response') return this.adoptPath(entry);
    if (stored.kind === 'personal') return this.route.audience.anonymous ? entry : undefined;
    if (stored.kind !== 'vary') return undefined;
    this.variant = this.narrowed(stored.names);
    return andThen(this.get(this.variant), (narrow) => narrow && this.adoptPath(narrow));
  }

  /**
   * A put knows neither this route's tags nor its path, so its answer waits in a variant of its own. The first read
   * stores it as the route would have, under a check that none of those tags was evicted since the put.
   */
  private adoptPut(): MaybePromise<Entry | undefined> {
    const { putScope } = this.target;
    if (putScope === undefined) return undefined;
    return andThen(this.get(putVariantOf(this.route.hostVariant(this.exchange), putScope), true), (put) => {
      if (!put) return undefined;
      const { compress, maxBodySize, life } = this.route;
      const stored = { ...(put.value as StoredResponse) };
      stored.compressible &&= compress;
      const entry = stored.body!.length > maxBodySize ? 'too-large' : this.entryFor(stored, undefined, put);
      this.target.context.answered(undefined);
      if (typeof entry === 'string' || this.now >= Math.min(entry.freshUntil, put.storedAt + (life.tti || Infinity))) {
        return undefined;
      }
      return andThen(this.set(this.variant, entry), (refusal) => (refusal ? undefined : entry));
    });
  }

  /** Several paths can share a key. An entry answers for one only once an eviction of that path would reach it. */
  private adoptPath(entry: Entry): MaybePromise<Entry | undefined> {
    if ((entry.value as StoredResponse).path === this.target.path) return entry;
    const missing = this.withPathTags([]).filter((tag) => !entry.tags.includes(tag));
    if (missing.length === 0) return entry;
    if (entry.tags.filter((tag) => readName(tag).kind === 'path').length >= MAX_ALIASES) return undefined;
    const adopted = { ...entry, tags: [...entry.tags, ...missing] };
    return andThen(this.set(this.variant, adopted), (refusal) => (refusal ? undefined : adopted));
  }

  private withPathTags(tags: readonly string[]): string[] {
    const paths = (this.madePathTags ??= pathTagsOf(this.target));
    return tags.length === 0 ? paths : tags.concat(paths);
  }

  private narrowed(names: readonly string[]): string {
    return `${this.target.variant}\n${selectHeaders(this.exchange.req.headers, names)}`;
  }

  private get(variant: string, peek = false): MaybePromise<Entry | undefined> {
    const { core } = this.route;
    return core.get(this.target.key, variant, (this.now = core.clock.now()), peek);
  }

  private set(variant: string, entry: Entry): MaybePromise<Reason | undefined> {
    return this.route.core.set(this.ticket, this.target.key, variant, entry);
  }
}
