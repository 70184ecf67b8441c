import { Declarations } from '../../keys/declarations.js';
import { NamingFailure } from '../../keys/namer.js';
import type { Committed, Entry, Expected, Partition, Store, Ticket } from '../../stores/contract.js';
import type { Classes } from '../../support/classes.js';
import { type Clock, monotonicNow } from '../../support/clock.js';
import { parseDuration } from '../../support/duration.js';
import { causedBy, KeepfreshError } from '../../support/errors.js';
import { MAX_KEY_LENGTH, MAX_TAGS } from '../../support/limits.js';
import { andThen, isPromise, type MaybePromise, noop, orElse } from '../../support/maybe.js';
import { badOption } from '../../support/options.js';
import { notStored, type Reason, refuse, type Result, STORED, type StoreResult } from '../../support/result.js';
import { findChange } from '../../tracking/checker.js';
import { currentReads, startTracking } from '../../tracking/context.js';
import { DependencyStats } from '../../tracking/dependency-stats.js';
import { showName } from '../../tracking/names.js';
import { Reads } from '../../tracking/reads.js';
import { dependenciesOf, type StartTime } from '../../tracking/source.js';
import type { NameHistory, Tracker } from '../../tracking/tracker.js';
import type { Verifier } from '../../verify/verifier.js';
import type { Events } from '../monitoring/events.js';
import { RefusalStats } from '../monitoring/refusal-stats.js';
import { Meter } from '../monitoring/stats.js';
import { VariantStats } from '../monitoring/variant-stats.js';
import { warnIfWorker } from '../monitoring/worker-warning.js';
import type { Lifetime } from '../options/lifetime.js';
import type { Settings } from '../options/settings.js';
import type { Cache } from '../options/types.js';
import { Backlog } from '../writes/backlog.js';
import { ChangeSet, withUrlKeys } from '../writes/change-set.js';
import { formerTagsOf, withFormerNames, withFormerTags } from '../writes/rolling-deploy.js';
import type { Transactions } from '../writes/transaction.js';
import { PendingLoads } from './pending-loads.js';
import { versioned } from './versioned.js';

/** Background work that ends with its manager, or between tests. */
export interface Worker {
  close(): MaybePromise<void>;
  reset?(): void;
}

/** What the caches of one manager have in common. */
export interface Shared {
  readonly clock: Clock;
  readonly events: Events;
  readonly transactions: Transactions;
  readonly tracker: Tracker;
  readonly verifier: Verifier;
  readonly workers: Set<Worker>;
  /** Bytes held by responses that are being recorded. */
  recording: number;
}

const NOT_COMMITTED: Committed = { applied: true, removed: 0, stored: 0 };

/** A symbol from the registry, so that the ESM and CommonJS builds can use each other's caches. */
export const CORE: unique symbol = Symbol.for('keepfresh.core');

export function coreOf<V>(cache: Cache<V>, place: string): Core {
  const core = (cache as { [CORE]?: Core } | undefined)?.[CORE];
  if (core) return core;
  throw badOption(`the cache of ${place}`, cache, 'a cache from createCache() or manager.cache(name)');
}

/** One cache's way to its store, for values, functions and routes alike. No store error gets past it. */
export class Core implements NameHistory {
  readonly store: Store;
  readonly clock: Clock;
  readonly classes: Classes;
  readonly partition: Partition;
  readonly meter: Meter;
  readonly pendingLoads: PendingLoads;
  /** The keys of the functions on this cache. */
  readonly declarations = new Declarations();
  readonly backlog: Backlog;
  readonly dependencies = new DependencyStats();
  readonly variants = new VariantStats();
  readonly refusals = new RefusalStats();
  /** Whether anything on it is tracked, so that its puts must not outlast a change. */
  tracks: boolean;

  constructor(
    readonly name: string,
    readonly settings: Settings,
    readonly shared: Shared,
    /** False for the history of the names, which is no cache of the user's. */
    isHeard = true,
  ) {
    this.store = settings.store;
    this.tracks = settings.life.track;
    shared.tracker.isWanted ||= this.tracks;
    this.clock = shared.clock;
    this.classes = settings.classes;
    const partition = settings.store.open(name, shared.clock, (error) => this.report(error));
    this.partition = settings.version === undefined ? partition : versioned(partition, settings.version);
    this.meter = new Meter(name, isHeard ? shared.events : { heard: () => false, emit: noop });
    this.pendingLoads = new PendingLoads(this.clock);
    this.backlog = new Backlog(this.partition, this.clock);
    shared.verifier.prepare(settings.life.verify, settings.store);
    if (settings.store.inProcess) warnIfWorker(name, shared.events);
  }

  /** Without a ticket the store is out of use: nothing may be read from it, shared or stored. */
  ticket(forWrite = false): MaybePromise<Ticket | undefined> {
    if (!this.settings.enabled) return undefined;
    if (this.backlog.pending) return this.ticketAfterBacklog(forWrite);
    try {
      const ticket = this.partition.ticket(forWrite);
      return isPromise(ticket) ? ticket.catch(this.onError) : ticket;
    } catch (error) {
      return this.onError(error);
    }
  }

  /** Why there was no ticket. */
  get whyUnavailable(): 'store-error' | 'disabled' {
    return this.settings.enabled ? 'store-error' : 'disabled';
  }

  /** Before `ticket`, for a read that loads what it does not find. */
  prefetch(key: string, variant: string, beside: Expected['beside'], mayLoad = true): void {
    if (!this.partition.prefetch || !this.settings.enabled) return;
    const { pendingLoads } = this;
    const isLeaseUseless = pendingLoads.find(key, variant) ?? pendingLoads.isUnstorable(key, variant);
    const loads = mayLoad && !this.isInTransaction && !isLeaseUseless;
    this.partition.prefetch({ key, variant, beside, loads }, this.clock.now());
  }

  /** The ticket for work that began earlier, given one that was taken since. */
  backdate(ticket: Ticket, { moment, hasWaited }: StartTime): Ticket {
    const earlier = this.partition.ticketAt?.(moment, hasWaited);
    return earlier && (earlier.epoch !== ticket.epoch || earlier.position < ticket.position) ? earlier : ticket;
  }

  /** Only after `ticket`. An entry whose dependencies have changed is absent. */
  get(key: string, variant: string, now: number, peek = false): MaybePromise<Entry | undefined> {
    const entry = this.getUnchecked(key, variant, now, peek);
    return isPromise(entry)
      ? entry.then((got) => this.checked(got, variant, peek))
      : this.checked(entry, variant, peek);
  }

  getUnchecked(key: string, variant: string, now: number, peek = false): MaybePromise<Entry | undefined> {
    try {
      const entry = this.partition.get(key, variant, now, peek);
      return isPromise(entry) ? entry.catch(this.onError) : entry;
    } catch (error) {
      return this.onError(error);
    }
  }

  get isInTransaction(): boolean {
    return this.shared.transactions.current() !== undefined;
  }

  isTouched(key: string, tags: readonly string[]): boolean {
    return this.shared.transactions.current()?.touches(this, key, tags) ?? false;
  }

  /** Whether a change since the ticket named the key, the whole cache, or one of the tags (any tag, if they are unknown). */
  hasChanged(ticket: Ticket, key: string, tags: readonly string[] | undefined): boolean {
    if (this.partition.overtaken(ticket, key, tags)) return true;
    const former = this.store.serializes ? formerTagsOf(key, tags ?? []) : [];
    return former.length > 0 && this.partition.overtaken(ticket, key, former);
  }

  /** Checks `hasChanged` and stores, as one atomic step of the store. */
  storeIfUnchanged(ticket: Ticket, key: string, variant: string, entry: Entry): MaybePromise<StoreResult> {
    if (this.tooLong(key)) return notStored('key-too-long');
    const shared = this.store.serializes ? withFormerTags(key, entry) : entry;
    const outcome = this.guard(() => this.partition.set(ticket, key, variant, shared, this.clock.now()));
    return andThen(outcome, (given) => (given === 'stored' ? STORED : notStored(given ?? 'store-error')));
  }

  /** Removes one variant, without making that a change which would refuse other loads. */
  async expire(ticket: Ticket, key: string, variant: string): Promise<void> {
    const now = this.clock.now();
    const entry = await this.getUnchecked(key, variant, now, true);
    const times = { since: ticket.position, freshUntil: now, expiresAt: now };
    if (entry) await this.storeIfUnchanged(ticket, key, variant, { ...entry, ...times });
  }

  /** For a function that will put: what counts its own changes, if this cache tracks. */
  beginTrackedWrite(): Reads | undefined {
    if (!this.tracks) return undefined;
    startTracking(this.shared.tracker, false);
    return new Reads({ moment: monotonicNow(), hasWaited: true }, currentReads(), 0);
  }

  /** A put's value was not read, so on a cache that tracks, the next change of anything invalidates it. */
  async trackPuts(changes: ChangeSet, write: Reads | undefined): Promise<void> {
    if (!write) return void changes.dropPuts();
    const puts = [...changes.puts.values()];
    const tracked = await Promise.all(puts.map(({ entry }) => this.shared.tracker.trackPut(this, entry, write)));
    changes.puts.clear();
    puts.forEach(({ key, variant }, index) => changes.put(key, variant, tracked[index]!));
  }

  amend(key: string, variant: string, entry: Entry): MaybePromise<void> {
    return this.guard(() => this.partition.amend(key, variant, entry, this.clock.now()));
  }

  /** Commits a write, or holds it if a transaction is open. */
  write(changes: ChangeSet, source: string): MaybePromise<Committed> {
    const transaction = this.shared.transactions.current();
    return transaction ? transaction.hold(this, changes) : this.commit(changes, source);
  }

  evict(keys: readonly string[], tags: readonly string[], mayHold: boolean): MaybePromise<unknown> {
    const changes = new ChangeSet().evictKeys(keys).evictTags(tags);
    return mayHold ? this.write(changes, 'manager.changed()') : this.commit(changes, 'a write to the database');
  }

  commit(changes: ChangeSet, source: string): MaybePromise<Committed> {
    if (changes.size === 0) return NOT_COMMITTED;
    const change = (this.settings.enabled ? changes : changes.dropPuts()).toChange();
    const sent = withUrlKeys(this.settings.store.serializes ? withFormerNames(change) : change);
    const committed = (outcome: Committed): Committed => {
      if (outcome.applied) this.meter.change(change, source);
      return outcome;
    };
    const failed = (error: unknown): Committed => {
      this.backlog.add(new ChangeSet().evictLike(changes).evictKeys(sent.keys).evictTags(sent.tags));
      const what = `an eviction by ${source} did not reach the store of cache "${this.name}", and will be replayed`;
      this.report(causedBy('KEEPFRESH_EVICTION_DELAYED', what, error));
      return committed(NOT_COMMITTED);
    };
    try {
      const outcome = this.partition.commit(sent, this.clock.now());
      return isPromise(outcome) ? outcome.then(committed, failed) : committed(outcome);
    } catch (error) {
      return failed(error);
    }
  }

  /** Runs a store operation; an error is reported and gives `undefined`. */
  guard<T>(operation: () => MaybePromise<T>): MaybePromise<T | undefined> {
    return orElse<T | undefined>(operation, this.onError);
  }

  /** Runs a user's callback, which must not fail the request. `fallback` is the cautious result. */
  attempt<T>(name: string, callback: () => T, fallback: T): T {
    try {
      const result = callback();
      if (!isPromise(result)) return result;
      result.then(undefined, () => undefined);
      throw new Error('it returned a promise, and must give its result at once');
    } catch (error) {
      this.report(causedBy('KEEPFRESH_CALLBACK_FAILED', `${name} failed on cache "${this.name}"`, error));
      return fallback;
    }
  }

  ttlOf({ ttl }: Pick<Lifetime, 'ttl'>, result: () => unknown): number | undefined {
    if (typeof ttl === 'number') return ttl;
    return this.attempt('ttl', () => parseDuration(ttl(result()), 'the result of the ttl function'), undefined);
  }

  /** The names, or `undefined` after reporting why there are none. */
  named<Names>(names: Names | NamingFailure): Names | undefined {
    if (!(names instanceof NamingFailure)) return names;
    this.reportOnce(names.origin, names.toError);
    return undefined;
  }

  checkTags(given: readonly string[] | NamingFailure): Result<{ tags: readonly string[] }> {
    const names = this.named(given);
    if (!names) return refuse('key');
    const tags = names.length > 1 ? [...new Set(names)] : names;
    if (tags.length > MAX_TAGS) return refuse(this.pastLimit('too-many-tags', `more than ${MAX_TAGS} tags`));
    return tags.some((tag) => this.tooLong(tag)) ? refuse('key-too-long') : { ok: true, tags };
  }

  tooLong(name: string): boolean {
    if (name.length <= MAX_KEY_LENGTH) return false;
    return Boolean(this.pastLimit('key-too-long', `a key or tag of more than ${MAX_KEY_LENGTH} characters`));
  }

  report(error: KeepfreshError): void {
    this.shared.events.report(error);
  }

  /** For what nobody foresaw, which must not cost the caller a response. */
  reportBug(error: unknown): void {
    this.report(
      causedBy('KEEPFRESH_INTERNAL_ERROR', `cache "${this.name}" failed, so the request was handled without it`, error),
    );
  }

  reportOnce(origin: string, toError: () => KeepfreshError, topic?: string): void {
    this.shared.events.reportOnce(`${this.name} ${origin}`, toError, topic);
  }

  private checked(entry: Entry | undefined, variant: string, peek: boolean): MaybePromise<Entry | undefined> {
    const dependencies = entry && dependenciesOf(entry);
    if (!dependencies) return entry;
    const { tracker } = this.shared;
    // An entry is still there while a write to its table is uncommitted, though a read may not be given it.
    const finding = peek
      ? findChange(tracker, this, dependencies)
      : tracker.findChange(this, dependencies, variant === '');
    return andThen(finding, (change) => {
      if (change !== undefined && !peek) this.dependencies.noteInvalidation(showName(change), entry.id);
      return change === undefined ? entry : undefined;
    });
  }

  /** A replay has a write's long deadline, so a read waits for one only if the store is up. */
  private async ticketAfterBacklog(forWrite: boolean): Promise<Ticket | undefined> {
    const isUp = await orElse<unknown>(() => this.partition.ticket(true), noop);
    return isUp && (await this.backlog.replay()) ? this.ticket(forWrite) : undefined;
  }

  private pastLimit(reason: Reason, what: string): Reason {
    this.reportOnce(
      reason,
      () => new KeepfreshError('KEEPFRESH_LIMIT', `cache "${this.name}" stores nothing with ${what}.`),
    );
    return reason;
  }

  /** Callers that share a round trip, or meet an open breaker, get one error object, which is reported once. */
  private lastError: unknown;

  private readonly onError = (error: unknown): undefined => {
    if (error === this.lastError) return;
    this.lastError = error;
    const unavailable = (error as Partial<KeepfreshError> | undefined)?.code === 'KEEPFRESH_STORE_UNAVAILABLE';
    const what = `the store of cache "${this.name}" failed`;
    this.report(unavailable ? (error as KeepfreshError) : causedBy('KEEPFRESH_STORE_FAILED', what, error));
  };
}
