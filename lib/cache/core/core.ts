import { Declarations } from '../../keys/declarations.js';
import { Unnamed } from '../../keys/namer.js';
import type { Committed, Entry, Expected, Partition, Store, Ticket } from '../../stores/contract.js';
import type { Classes } from '../../support/classes.js';
import type { Clock } from '../../support/clock.js';
import { parseDuration } from '../../support/duration.js';
import { causedBy, KeepfreshError } from '../../support/errors.js';
import { MAX_KEY_LENGTH, MAX_TAGS } from '../../support/limits.js';
import { andThen, isPromise, type MaybePromise, noop, orElse } from '../../support/maybe.js';
import { badOption } from '../../support/options.js';
import { findChange } from '../../tracking/checker.js';
import { DependencyStats } from '../../tracking/dependency-stats.js';
import { showName } from '../../tracking/names.js';
import { basisOf, type Beginning } from '../../tracking/source.js';
import type { NameHistory, Tracker } from '../../tracking/tracker.js';
import type { Verifier } from '../../verify/verifier.js';
import type { Events, Reason } from '../monitoring/events.js';
import { Meter } from '../monitoring/stats.js';
import { warnIfWorker } from '../monitoring/worker-warning.js';
import type { Lifetime } from '../options/lifetime.js';
import type { Settings } from '../options/settings.js';
import type { Cache } from '../options/types.js';
import { Backlog } from '../writes/backlog.js';
import { Draft } from '../writes/draft.js';
import { withFormerNames, withFormerTags } from '../writes/rolling-deploy.js';
import type { Transactions } from '../writes/transaction.js';
import { type PendingLoad, PendingLoads } from './pending-loads.js';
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

/** One cache's way to its store, for values, functions and routes alike. No store fault gets past it. */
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
    this.clock = shared.clock;
    this.classes = settings.classes;
    const partition = settings.store.open(name, shared.clock, (error) => this.report(error));
    this.partition = settings.version === undefined ? partition : versioned(partition, settings.version);
    this.meter = new Meter(name, isHeard ? shared.events : { heard: () => false, emit: noop });
    this.pendingLoads = new PendingLoads(this.partition, this.clock, settings.store.serializes === true);
    this.backlog = new Backlog(this.partition, this.clock);
    shared.verifier.prepare(settings.life.verify, settings.store);
    if (settings.store.inProcess) warnIfWorker(name, shared.events);
  }

  /** Without a ticket the store is out of use: nothing may be read from it, shared or stored. */
  ticket(forWrite = false): MaybePromise<Ticket | undefined> {
    if (this.backlog.pending) return this.ticketAfterBacklog(forWrite);
    try {
      const ticket = this.partition.ticket(forWrite);
      return isPromise(ticket) ? ticket.catch(this.fault) : ticket;
    } catch (error) {
      return this.fault(error);
    }
  }

  /** Before `ticket`, for a read that loads what it does not find. */
  prefetch(key: string, variant: string, beside: Expected['beside'], mayLoad = true): void {
    if (!this.partition.prefetch) return;
    const loads = mayLoad && !this.shared.transactions.current() && !this.pendingLoads.find(key, variant);
    this.partition.prefetch({ key, variant, beside, loads }, this.clock.now());
  }

  /** The ticket for work that began earlier, given one that was taken since. */
  backdate(ticket: Ticket, { moment, hasWaited }: Beginning): Ticket {
    const earlier = this.partition.ticketAt?.(moment, hasWaited);
    return earlier && (earlier.epoch !== ticket.epoch || earlier.position < ticket.position) ? earlier : ticket;
  }

  /** Only after `ticket`. An entry whose dependencies have changed is absent. */
  get(key: string, variant: string, now: number, peek = false): MaybePromise<Entry | undefined> {
    const entry = this.getUnchecked(key, variant, now, peek);
    return isPromise(entry) ? entry.then((got) => this.checked(got, peek)) : this.checked(entry, peek);
  }

  getUnchecked(key: string, variant: string, now: number, peek = false): MaybePromise<Entry | undefined> {
    try {
      const entry = this.partition.get(key, variant, now, peek);
      return isPromise(entry) ? entry.catch(this.fault) : entry;
    } catch (error) {
      return this.fault(error);
    }
  }

  isTouched(key: string, tags: readonly string[]): boolean {
    return this.shared.transactions.current()?.touches(this, key, tags) ?? false;
  }

  /** Stores a load. Gives the reason if it did not. */
  set(ticket: Ticket, key: string, variant: string, entry: Entry): MaybePromise<Reason | undefined> {
    if (this.tooLong(key)) return 'key-too-long';
    const shared = this.settings.store.serializes ? withFormerTags(key, entry) : entry;
    const outcome = this.guard(() => this.partition.set(ticket, key, variant, shared, this.clock.now()));
    return andThen(outcome, (given) => (given === 'stored' ? undefined : (given ?? 'store-error')));
  }

  /** Ends an entry that a load has shown to be no longer right, when that load has nothing to store in its place. */
  retire(ticket: Ticket, key: string, variant: string): MaybePromise<unknown> {
    const now = this.clock.now();
    return andThen(this.getUnchecked(key, variant, now, true), (old) => {
      return old && this.set(ticket, key, variant, { ...old, since: ticket.position, freshUntil: now, expiresAt: now });
    });
  }

  amend(key: string, variant: string, entry: Entry): MaybePromise<void> {
    return this.guard(() => this.partition.amend(key, variant, entry, this.clock.now()));
  }

  /** Waits while another process loads this entry. True if it is worth reading again. */
  lease<Outcome>(pendingLoad: PendingLoad<Outcome>, key: string, variant: string, wait: number): MaybePromise<boolean> {
    if (!this.partition.lease) return false;
    const lease = this.guard(() => this.partition.lease!(pendingLoad.ticket, key, variant, pendingLoad.tags, wait));
    return andThen(lease, (held) => {
      if (pendingLoad.isFinished) held?.release();
      else pendingLoad.lease = held;
      return held?.reread ?? false;
    });
  }

  /** The ticket for a write that is about to begin and will put. */
  beginWrite(): MaybePromise<Ticket | undefined> {
    const transaction = this.shared.transactions.current();
    return transaction ? transaction.on(this).ticket() : this.ticket(true);
  }

  /** Commits a write, or holds it if a transaction is open. */
  write(draft: Draft, source: string): MaybePromise<Committed> {
    const transaction = this.shared.transactions.current();
    return transaction ? transaction.hold(this, draft) : this.commit(draft, source);
  }

  evict(keys: readonly string[], tags: readonly string[], mayHold: boolean): MaybePromise<unknown> {
    const draft = new Draft().evictKeys(keys).evictTags(tags);
    return mayHold ? this.write(draft, 'manager.changed()') : this.commit(draft, 'a write to the database');
  }

  commit(draft: Draft, source: string): MaybePromise<Committed> {
    if (draft.size === 0) return NOT_COMMITTED;
    const change = draft.toChange();
    const sent = this.settings.store.serializes ? withFormerNames(change) : change;
    const committed = (outcome: Committed): Committed => {
      if (outcome.applied) this.meter.change(change, source);
      return outcome;
    };
    const failed = (error: unknown): Committed => {
      this.backlog.add(new Draft().evictLike(draft).evictKeys(sent.keys).evictTags(sent.tags));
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

  /** Runs a store operation; a fault is reported and gives `undefined`. */
  guard<T>(operation: () => MaybePromise<T>): MaybePromise<T | undefined> {
    return orElse<T | undefined>(operation, this.fault);
  }

  /** Runs a user's callback, which must not fail the request. `fallback` is the cautious answer. */
  attempt<T>(name: string, callback: () => T, fallback: T): T {
    try {
      const result = callback();
      if (!isPromise(result)) return result;
      result.then(undefined, () => undefined);
      throw new Error('it returned a promise, and must give its answer at once');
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
  named<Names>(names: Names | Unnamed): Names | undefined {
    if (!(names instanceof Unnamed)) return names;
    this.reportOnce(names.origin, names.toError);
    return undefined;
  }

  checkTags(given: readonly string[] | Unnamed): readonly string[] | Reason {
    const names = this.named(given);
    if (!names) return 'key';
    const tags = names.length > 1 ? [...new Set(names)] : names;
    if (tags.length > MAX_TAGS) return this.pastLimit('too-many-tags', `more than ${MAX_TAGS} tags`);
    return tags.some((tag) => this.tooLong(tag)) ? 'key-too-long' : tags;
  }

  tooLong(name: string): boolean {
    if (name.length <= MAX_KEY_LENGTH) return false;
    return Boolean(this.pastLimit('key-too-long', `a key or tag of more than ${MAX_KEY_LENGTH} characters`));
  }

  report(error: KeepfreshError): void {
    this.shared.events.report(error);
  }

  /** For what nobody foresaw, which must not cost the caller an answer. */
  reportFault(error: unknown): void {
    this.report(causedBy('KEEPFRESH_INTERNAL_ERROR', `cache "${this.name}" failed, and left a request alone`, error));
  }

  reportOnce(origin: string, toError: () => KeepfreshError, topic?: string): void {
    this.shared.events.reportOnce(`${this.name} ${origin}`, toError, topic);
  }

  private checked(entry: Entry | undefined, peek: boolean): MaybePromise<Entry | undefined> {
    const basis = entry && basisOf(entry);
    if (!basis) return entry;
    return andThen(findChange(this.shared.tracker, this, basis), (change) => {
      if (change !== undefined && !peek) this.dependencies.noteEnd(showName(change));
      return change === undefined ? entry : undefined;
    });
  }

  /** A replay has a write's long deadline, so a read waits for one only if the store answers. */
  private async ticketAfterBacklog(forWrite: boolean): Promise<Ticket | undefined> {
    const answers = await orElse<unknown>(() => this.partition.ticket(true), noop);
    return answers && (await this.backlog.replay()) ? this.ticket(forWrite) : undefined;
  }

  private pastLimit(reason: Reason, what: string): Reason {
    this.reportOnce(
      reason,
      () => new KeepfreshError('KEEPFRESH_LIMIT', `cache "${this.name}" stores nothing with ${what}.`),
    );
    return reason;
  }

  /** Callers that share a round trip, or meet an open breaker, get one error object, which is reported once. */
  private lastFault: unknown;

  private readonly fault = (error: unknown): undefined => {
    if (error === this.lastFault) return;
    this.lastFault = error;
    const unavailable = (error as Partial<KeepfreshError> | undefined)?.code === 'KEEPFRESH_STORE_UNAVAILABLE';
    const what = `the store of cache "${this.name}" failed`;
    this.report(unavailable ? (error as KeepfreshError) : causedBy('KEEPFRESH_STORE_FAILED', what, error));
  };
}
