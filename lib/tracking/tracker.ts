import type { Entry, Store } from '../stores/contract.js';
import { monotonicNow } from '../support/clock.js';
import type { KeepfreshError } from '../support/errors.js';
import { all, andThen, isPromise, type MaybePromise } from '../support/maybe.js';
import { badOption } from '../support/options.js';
import { refuse, type Result } from '../support/result.js';
import { findChange, type Sources } from './checker.js';
import { currentReads, startTracking, stopTracking } from './context.js';
import { Fallbacks } from './fallbacks.js';
import { addMarker, positionOf } from './markers.js';
import { NameSet } from './name-set.js';
import { ALL_TABLES, ANYTHING, meets, SCHEMA } from './names.js';
import { prove, type TrackedLoad, withDependencies } from './prover.js';
import { MAX_BYTES, Reads } from './reads.js';
import type { Dependencies, Source } from './source.js';

/** What a tracker needs of its manager. */
export interface Host {
  cache(name: string): Source | undefined;
  /** The stores that the manager knows of, its own first. */
  stores(): readonly Store[];
  /** Opens the partition of a store that holds the history of the names. */
  openHistory(store: Store): NameHistory;
  onChange(names: readonly string[], source: 'database' | 'manager.changed()'): void;
  report(error: KeepfreshError, topic?: string): void;
  reportOnce(origin: string, toError: () => KeepfreshError): void;
}

export interface NameHistory extends Source {
  /** With `mayHold`, inside `manager.transaction()` it waits for that to end. */
  evict(keys: readonly string[], tags: readonly string[], mayHold: boolean): MaybePromise<unknown>;
}

/** The writes of a transaction that is open on one connection. */
export interface OpenWrites {
  readonly watch: KnownWatch;
  readonly written: NameSet;
  readonly hasUnknownWrites: boolean;
  /** The requests that have made them. */
  readonly writers: ReadonlySet<Reads>;
}

/** A connection with writes that the server may have committed, though it has not said so yet. */
export interface UnconfirmedWrites {
  readonly watch: KnownWatch;
  addUnconfirmedTo(changed: NameSet): void;
}

/** A watcher, as far as the warnings about it go. */
export interface KnownWatch {
  readonly place: string;
  readonly ifSilent: string;
  readonly hasSeenStatement: boolean;
}

/** A symbol from the registry, so that the ESM and CommonJS builds can watch each other's managers. */
export const TRACKER: unique symbol = Symbol.for('keepfresh.tracker');

export function trackerOf(manager: unknown, place: string): Tracker {
  const tracker = (manager as { [TRACKER]?: Tracker } | undefined)?.[TRACKER];
  if (tracker) return tracker;
  throw badOption(`the first argument of ${place}`, manager, 'a manager from createCacheManager(), or cache.manager');
}

/**
 * One manager's dependencies. A change of a name is an eviction from a history of its own, and a tracked entry is checked
 * against that whenever it is read. So a writer need not know which caches there are.
 */
export class Tracker implements Sources {
  unsettled: Promise<unknown> | undefined;
  readonly histories = new Map<Store, NameHistory>();
  /** The names of writes whose outcome is unknown. */
  private readonly inDoubt = new Set<readonly string[]>();
  readonly unconfirmed = new Set<UnconfirmedWrites>();
  /** The invalidations that are on their way to a store. */
  private readonly underWay = new Set<Promise<unknown>>();
  readonly openWrites = new Set<OpenWrites>();
  readonly writeFallbacks = new Fallbacks();
  readonly watches = new Set<KnownWatch>();
  /** How many tracked loads have begun. */
  loads = 0;
  private loadsAtFlush = 0;
  /** Whether any cache, route or call has asked for tracking. */
  isWanted = false;

  constructor(readonly host: Host) {}

  cache(name: string): Source | undefined {
    return this.host.cache(name);
  }

  namesOf({ store }: Pick<Source, 'store'>): NameHistory {
    return this.histories.get(store) ?? this.histories.set(store, this.host.openHistory(store)).get(store)!;
  }

  /** Whether no other process shares a store. */
  get isLocal(): boolean {
    return this.host.stores().every((store) => store.inProcess);
  }

  /** Whether no load has begun in this process since everything was last invalidated, as at start-up and after a migration. */
  get isCold(): boolean {
    return this.loads === this.loadsAtFlush;
  }

  /** From now on, requests are followed from their arrival. */
  followRequests(): void {
    startTracking(this, true);
  }

  /** Before a loader runs. `request` has what a route's request has read so far. */
  begin(source: Source, request: Reads | undefined): MaybePromise<TrackedLoad> {
    startTracking(this, false);
    this.isWanted = true;
    this.loads++;
    if (request) request.room = MAX_BYTES;
    const reads = new Reads(
      { moment: request?.startedAt ?? monotonicNow(), hasWaited: true },
      request ?? currentReads(),
    );
    return andThen(this.unsettled, () =>
      andThen(this.namesOf(source).ticket(), (ticket) => ({ reads, request, ticket })),
    );
  }

  /** After it: the markers for what it has read, to last `until` then. */
  async prove(
    source: Source,
    load: TrackedLoad,
    read: NameSet,
    until: number,
  ): Promise<Result<{ dependencies: Dependencies }>> {
    if (this.unsettled) await this.unsettled;
    const names = [...read.names, ...load.reads.inherited.flatMap(({ names }) => names)];
    const isInDoubt = [...this.inDoubt].some((written) => meets(names, written));
    return isInDoubt ? refuse('overtaken') : prove(this, source, load, read, until);
  }

  /**
   * Gives a dependency that has changed. A transaction reads its own writes, and nobody can tell which connection a loader
   * would use. So for a value, any open write counts. For a route, only those of its own request do.
   */
  findChange(source: Source, dependencies: Dependencies, isValue: boolean): MaybePromise<string | undefined> {
    if (this.openWrites.size === 0) return findChange(this, source, dependencies);
    const request = currentReads()?.root;
    const open = [...this.openWrites].filter(({ writers }) => isValue || (request && writers.has(request)));
    const isWritten = (name: string): boolean =>
      open.some(({ written, hasUnknownWrites }) => meets([name], hasUnknownWrites ? [ALL_TABLES] : written.names));
    return findChange(this, source, dependencies, (names) => names.find(isWritten));
  }

  /**
   * Makes a put's entry depend on everything, since its value was not read. It is refused if anything was changed during
   * its write, other than by that write.
   */
  async trackPut(source: Source, entry: Entry, write: Reads): Promise<Result<{ entry: Entry }>> {
    const history = this.namesOf(source);
    await this.unsettled;
    const ticket = await history.ticket(true);
    if (!ticket) return refuse('store-error');
    const before = history.backdate(ticket, write.startTime);
    const isAlone =
      history.partition.ticketAt &&
      before.epoch === ticket.epoch &&
      before.position + write.changes === ticket.position;
    if (!isAlone || this.inDoubt.size > 0) return refuse('overtaken');
    const marker = await addMarker(history, ticket, ANYTHING, '', [], entry.expiresAt);
    if (!marker.stored) return refuse(marker.reason);
    return withDependencies(entry, { names: [ANYTHING], at: positionOf(history, ticket), values: [] }, undefined);
  }

  /** Invalidates all entries that depend on these names, on every store. */
  change(changed: NameSet | readonly string[], mayHold = false): MaybePromise<unknown> {
    const written = 'names' in changed ? changed : new NameSet(changed);
    const { keys, tags } = written.evictions();
    // A write of no rows may owe that to an earlier write, so it does not respond before that has been invalidated.
    if (keys.length === 0) return all([...this.underWay]);
    if (written.isWhole(ALL_TABLES)) this.loadsAtFlush = this.loads;
    for (const reads of currentReads()?.chain() ?? []) reads.changes++;
    const changing = all(this.host.stores().map((store) => this.namesOf({ store }).evict(keys, tags, mayHold)));
    this.host.onChange(
      written.names.filter((name) => name !== SCHEMA),
      mayHold ? 'manager.changed()' : 'database',
    );
    if (!isPromise(changing)) return undefined;
    this.underWay.add(changing);
    return changing.finally(() => this.underWay.delete(changing));
  }

  /** For a caller that cannot wait, or does not know the names yet. Reads in this process wait instead. */
  changeBehind(names: MaybePromise<NameSet | readonly string[]>): void {
    this.waitFor(andThen(names, (known) => this.change(known)));
  }

  /** Makes the reads in this process wait for an invalidation. */
  waitFor(changing: MaybePromise<unknown>): void {
    if (!isPromise(changing)) return;
    const unsettled = Promise.allSettled([this.unsettled, changing]).then(() => {
      if (this.unsettled === unsettled) this.unsettled = undefined;
    });
    this.unsettled = unsettled;
  }

  /** Nothing that depends on these names is stored until `ended`, and all of that is invalidated then. */
  doubt(names: readonly string[], ended: Promise<unknown>): void {
    this.inDoubt.add(names);
    void ended.then(() => this.change(names)).finally(() => this.inDoubt.delete(names));
  }

  close(): void {
    stopTracking(this);
  }
}
