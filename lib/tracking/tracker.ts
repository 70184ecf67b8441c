import type { Entry, Store } from '../stores/contract.js';
import { monotonicNow } from '../support/clock.js';
import type { KeepfreshError } from '../support/errors.js';
import { all, andThen, isPromise, type MaybePromise } from '../support/maybe.js';
import { badOption } from '../support/options.js';
import { refuse, type Result } from '../support/result.js';
import type { Sources } from './checker.js';
import { currentReads, startTracking, stopTracking } from './context.js';
import { offerDeliveries } from './listeners.js';
import { addMarker, positionOf } from './markers.js';
import { ALL_TABLES, ANYTHING, isTable } from './names.js';
import { namesIn, prove, TABLES, type TrackedLoad, withDependencies } from './prover.js';
import { Reads } from './reads.js';
import type { Dependencies, Source } from './source.js';

/** What a tracker needs of its manager. */
export interface Host {
  cache(name: string): Source | undefined;
  /** The stores that the manager knows of, its own first. */
  stores(): readonly Store[];
  /** Opens the partition of a store that holds the history of the names. */
  openHistory(store: Store): NameHistory;
  report(error: KeepfreshError): void;
}

export interface NameHistory extends Source {
  /** With `mayHold`, inside `manager.transaction()` it waits for that to end. */
  evict(keys: readonly string[], tags: readonly string[], mayHold: boolean): MaybePromise<unknown>;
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

  constructor(readonly host: Host) {}

  cache(name: string): Source | undefined {
    return this.host.cache(name);
  }

  namesOf({ store }: Pick<Source, 'store'>): NameHistory {
    return this.histories.get(store) ?? this.histories.set(store, this.host.openHistory(store)).get(store)!;
  }

  /** From now on, requests are followed from their arrival. */
  followRequests(): void {
    startTracking(this, true);
  }

  /** Before a loader runs. A request has its `reads` already. */
  begin(
    source: Source,
    reads = new Reads({ moment: monotonicNow(), hasWaited: true }, currentReads()),
  ): MaybePromise<TrackedLoad> {
    startTracking(this, false);
    return andThen(this.unsettled, () => andThen(this.namesOf(source).ticket(), (ticket) => ({ reads, ticket })));
  }

  /** After it: what it depends on, to last `until` then. */
  async prove(source: Source, load: TrackedLoad, until: number): Promise<Result<{ dependencies: Dependencies }>> {
    offerDeliveries(load.reads);
    const names = await namesIn(load.reads);
    if (this.unsettled) await this.unsettled;
    return this.isInDoubt(names) ? refuse('overtaken') : prove(this, source, load, names, until);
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
  change(names: readonly string[], mayHold = false): MaybePromise<unknown> {
    if (names.length === 0) return undefined;
    const keys = [...names, ANYTHING, ...(names.some(isTable) ? [ALL_TABLES] : [])];
    const tags = names.includes(ALL_TABLES) ? [TABLES] : [];
    for (const reads of currentReads()?.chain() ?? []) reads.changes++;
    return all(this.host.stores().map((store) => this.namesOf({ store }).evict(keys, tags, mayHold)));
  }

  /** For a caller that cannot wait. Reads in this process wait instead. Gives the promise, if there is one. */
  changeBehind(names: readonly string[]): Promise<unknown> | undefined {
    const changing = this.change(names);
    if (!isPromise(changing)) return undefined;
    const unsettled = Promise.all([this.unsettled, changing]).then(() => {
      if (this.unsettled === unsettled) this.unsettled = undefined;
    });
    this.unsettled = unsettled;
    return changing;
  }

  /** Nothing that depends on these names is stored until `ended`, and all of that is invalidated then. */
  doubt(names: readonly string[], ended: Promise<unknown>): void {
    this.inDoubt.add(names);
    void ended.then(() => this.change(names)).finally(() => this.inDoubt.delete(names));
  }

  close(): void {
    stopTracking(this);
  }

  private isInDoubt(read: readonly string[]): boolean {
    const meets = (name: string, written: string): boolean =>
      name === written || name === ANYTHING || (isTable(name) && [name, written].includes(ALL_TABLES));
    return [...this.inDoubt].some((names) => names.some((written) => read.some((name) => meets(name, written))));
  }
}
