/*
 * One connection to a database, on any driver. A watcher tells it what happens, and it keeps the guarantee:
 *
 *     event        the watcher calls       the session
 *     asked        ask(operation)          gives it to the load in whose async context that is
 *     sent         send(operation)         dates it, and refuses its load if the transaction has written
 *     ended        end(operation)          adds its writes to those of the connection
 *     idle         settle(isOpen)          notes whether a transaction is open
 *     committed    commit()                invalidates those writes; the watcher holds the result back meanwhile
 *     rolled back  rollBack()              forgets them
 *     lost         lose(operations, gone)  invalidates them, and again once the server has ended the connection
 */
import { after, monotonicNow, systemClock } from '../support/clock.js';
import { andThen, deferred, isPromise, type MaybePromise } from '../support/maybe.js';
import type { Reason } from '../support/result.js';
import { ALL_TABLES } from './names.js';
import type { Footprint, Operation } from './operation.js';
import type { Reads } from './reads.js';
import type { OpenWrites, Tracker } from './tracker.js';
import type { Watch } from './watch.js';

/** What the connections to one database have in common. */
export interface SessionHost {
  readonly watch: Watch;
  /** Called when these names have been written, before they are invalidated. */
  onWritten?(names: readonly string[]): void;
  /** After an invalidation, which brings news: whether another instance has changed the schema. */
  readonly isOutdated?: boolean;
}

/** How long a write may be held for the catalog. Without it, the write counts as all tables. */
const PATIENCE_MS = 1000;

export class Session implements OpenWrites {
  /** What has been written and not invalidated. */
  readonly written = new Set<string>();
  /** The requests that have written it. */
  readonly writers = new Set<Reads>();
  /** By the monotonic clock. Absent outside a transaction. */
  transactionStart: number | undefined;
  /** Statements that have ended before the catalog could say what they write. */
  private unknown = new Set<Promise<readonly string[]>>();
  private unknownWrites = 0;
  readonly watch: Watch;
  private readonly tracker: Tracker;

  constructor(private readonly host: SessionHost) {
    this.watch = host.watch;
    this.tracker = host.watch.tracker;
  }

  get hasUnknownWrites(): boolean {
    return this.unknownWrites > 0;
  }

  get hasWritten(): boolean {
    return this.written.size > 0 || this.hasUnknownWrites;
  }

  ask(operation: Operation): void {
    operation.reads?.addOperation(operation);
  }

  send(operation: Operation, now = monotonicNow()): void {
    operation.since = Math.min(operation.since, this.transactionStart ?? now);
    operation.reads?.dateBack(operation.since);
    if (this.transactionStart !== undefined && this.hasWritten) refuseResult(operation, 'transaction');
  }

  /** With `isUndone`, it is certain that the statement has changed nothing. */
  end(operation: Operation, hasFailed: boolean, isUndone = false): void {
    operation.state = hasFailed ? 'failed' : 'done';
    if (hasFailed) refuseResult(operation, 'query-failed');
    if (isUndone) return;
    const footprint = operation.footprint();
    if (!isPromise(footprint)) return this.add(operation, footprint);
    const { unknown } = this;
    if (operation.mayWrite) this.noteUnknown(operation);
    const writes = footprint.then((known) => {
      if (unknown !== this.unknown) return this.writesOf(known);
      unknown.delete(writes);
      if (operation.mayWrite) this.unknownWrites--;
      this.add(operation, known);
      return known.writes;
    });
    unknown.add(writes);
  }

  /** The server has said whether a transaction is open. `startedAt` is when the statement before that was sent. */
  settle(isOpen: boolean, startedAt: number): void {
    this.transactionStart = isOpen ? (this.transactionStart ?? startedAt) : undefined;
    if (isOpen && this.hasWritten) this.tracker.openWrites.add(this);
  }

  /**
   * Invalidates what has been written. With `keep`, the names are invalidated again at the next commit. `mayWait` is false
   * if the application's query has a time limit, against which no wait for the catalog may count.
   */
  commit({ keep = false, mayWait = true } = {}): MaybePromise<unknown> {
    const { tracker, hasUnknownWrites } = this;
    if (this.written.size === 0 && this.unknown.size === 0) return undefined;
    const [names, unknown] = [[...this.written], [...this.unknown]];
    if (!keep) this.rollBack();
    if (unknown.length === 0) return this.invalidate(names);

    const rest = Promise.all(unknown).then((lists) => lists.flat());
    // In one process it is enough that reads wait. On a shared store, the write must.
    if (!hasUnknownWrites || tracker.isLocal) {
      tracker.changeBehind(rest);
      return this.invalidate(names);
    }
    if (!mayWait) return this.invalidate([...names, ALL_TABLES]);
    return within(PATIENCE_MS, rest).then((late = [ALL_TABLES]) => this.invalidate([...names, ...late]));
  }

  rollBack(): void {
    this.written.clear();
    this.writers.clear();
    if (this.unknown.size > 0) [this.unknown, this.unknownWrites] = [new Set(), 0];
    this.tracker.openWrites.delete(this);
  }

  /** The server may still be at work on these, and may commit. `gone` resolves once it cannot be. */
  lose(operations: readonly Operation[], mayCommit: boolean, gone: () => Promise<unknown>): MaybePromise<unknown> {
    for (const operation of operations) this.end(operation, true, !mayCommit);
    if (!mayCommit) this.rollBack();
    this.transactionStart = undefined;
    if (this.hasWritten) this.tracker.doubt(this.hasUnknownWrites ? [ALL_TABLES] : [...this.written], gone());
    return this.commit({ mayWait: false });
  }

  private add(operation: Operation, footprint: Footprint): void {
    if (footprint.writes.length === 0) return;
    for (const name of this.writesOf(footprint)) this.written.add(name);
    if (operation.reads) this.writers.add(operation.reads.root);
    if (this.transactionStart !== undefined) this.tracker.openWrites.add(this);
  }

  private writesOf({ writes, cause }: Footprint): readonly string[] {
    if (cause && writes.length > 0) this.watch.noteCause(cause);
    return writes;
  }

  private noteUnknown({ reads }: Operation): void {
    this.unknownWrites++;
    if (reads) this.writers.add(reads.root);
  }

  private invalidate(names: readonly string[]): MaybePromise<unknown> {
    const { host, tracker } = this;
    if (names.length === 0) return undefined;
    host.onWritten?.(names);
    return andThen(tracker.change(names), () => host.isOutdated && tracker.change([ALL_TABLES]));
  }
}

/** No load that gets this statement's result is stored. */
export function refuseResult(operation: Operation, reason: Reason): void {
  operation.refusal ??= reason;
  operation.reads?.refuse(reason);
}

/** Nothing, if the promise takes longer. */
export function within<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  const timeout = deferred<undefined>();
  const cancel = after(systemClock, ms, () => timeout.resolve(undefined), true);
  return Promise.race([promise, timeout.promise]).finally(cancel);
}
