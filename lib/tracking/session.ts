/*
 * One connection to a database, on any driver. A watcher tells it what happens, and it keeps the guarantee:
 *
 *     event        the watcher calls       the session
 *     asked        ask(operation)          gives it to the load in whose async context that is
 *     sent         send(operation)         dates it, and refuses its load if the transaction has written
 *     committing   sendCommit()            notes that its writes may be visible from now on
 *     ended        end(operation)          adds its writes to those of the connection
 *     idle         settle(isOpen)          notes whether a transaction is open
 *     committed    commit()                invalidates those writes; the watcher holds the result back meanwhile
 *     rolled back  rollBack()              forgets them
 *     lost         lose(operations, gone)  invalidates them, and again once the server has ended the connection
 */
import { after, monotonicNow, systemClock } from '../support/clock.js';
import { andThen, deferred, isPromise, type MaybePromise } from '../support/maybe.js';
import type { Reason } from '../support/result.js';
import type { Footprint } from './footprint.js';
import { NameSet } from './name-set.js';
import { ALL_TABLES } from './names.js';
import type { Operation, Reads } from './reads.js';
import type { OpenWrites, Tracker, UnconfirmedWrites } from './tracker.js';
import type { Watch } from './watch.js';

/** What the connections to one database have in common. */
export interface SessionHost {
  readonly watch: Watch;
  /** Called when these names have been written, before they are invalidated. */
  onWritten?(names: readonly string[]): void;
  /** After an invalidation, which brings news: whether another instance has changed the schema. */
  isOutdated?(): MaybePromise<boolean>;
}

/** How long a write may be held for the catalog. Without it, the write counts as all tables. */
const PATIENCE_MS = 1000;

/** Past this many writes in a transaction or a pipeline, they count as whole tables, which needs no analysis. */
const MAX_ANALYSED_WRITES = 100;

export class Session implements OpenWrites, UnconfirmedWrites {
  /** What has been written and not invalidated. */
  written = new NameSet();
  private analysedWrites = 0;
  /** The statements that may write, and have been sent and not ended. */
  private readonly underWay = new Set<Operation>();
  private isCommitSent = false;
  /** The requests that have written it. */
  readonly writers = new Set<Reads>();
  /** By the monotonic clock. Absent outside a transaction. */
  transactionStart: number | undefined;
  /** Statements that have ended before the catalog could say what they write. */
  private unknown = new Set<Promise<NameSet>>();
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
    return !this.written.isEmpty || this.hasUnknownWrites;
  }

  ask(operation: Operation): void {
    operation.watch = this.watch;
    operation.reads?.addOperation(operation);
  }

  send(operation: Operation, now = monotonicNow()): void {
    operation.since = Math.min(operation.since, this.transactionStart ?? now);
    operation.reads?.dateBack(operation.since);
    if (this.transactionStart !== undefined && this.hasWritten) refuseResult(operation, 'transaction');
    if (!operation.mayWrite) return;
    this.underWay.add(operation);
    this.noteUnconfirmed();
  }

  sendCommit(): void {
    this.isCommitSent = true;
    this.noteUnconfirmed();
  }

  /** With `isUndone`, it is certain that the statement has changed nothing. */
  end(operation: Operation, hasFailed: boolean, isUndone = false): void {
    operation.state = hasFailed ? 'failed' : 'done';
    if (hasFailed) refuseResult(operation, 'query-failed');
    if (this.underWay.delete(operation)) this.noteUnconfirmed();
    if (isUndone) return;
    const footprint = operation.footprint();
    if (!isPromise(footprint)) return this.add(operation, footprint);
    const { unknown } = this;
    if (operation.mayWrite) this.noteUnknown(operation);
    const writes = footprint.then((known) => {
      if (unknown !== this.unknown) return this.addWrites(new NameSet(), operation, known);
      unknown.delete(writes);
      if (operation.mayWrite) this.unknownWrites--;
      this.add(operation, known);
      return this.written;
    });
    unknown.add(writes);
  }

  /** The server has said whether a transaction is open. `startedAt` is when the statement before that was sent. */
  settle(isOpen: boolean, startedAt: number): void {
    this.transactionStart = isOpen ? (this.transactionStart ?? startedAt) : undefined;
    this.isCommitSent &&= isOpen;
    this.noteUnconfirmed();
    if (!isOpen) this.tracker.openWrites.delete(this);
    else if (this.hasWritten) this.tracker.openWrites.add(this);
  }

  /**
   * Invalidates what has been written. With `keep`, the names are invalidated again at the next commit. `mayWait` is false
   * if the application's query has a time limit, against which no wait for the catalog may count.
   */
  commit({ keep = false, mayWait = true } = {}): MaybePromise<unknown> {
    const { tracker, hasUnknownWrites } = this;
    if (this.written.isEmpty && this.unknown.size === 0) return undefined;
    const [changed, unknown] = [keep ? new NameSet().addAll(this.written) : this.written, [...this.unknown]];
    const isCold = hasUnknownWrites && tracker.isCold && ![...this.writers].some(({ isForRead }) => isForRead);
    if (!keep) this.rollBack();
    if (unknown.length === 0) return this.invalidate(changed);

    const rest = Promise.all(unknown).then((sets) => sets.reduce((sum, set) => sum.addAll(set), new NameSet()));
    const everything = new NameSet([ALL_TABLES]);
    // That loses nothing, whereas a late invalidation would overtake the first load.
    if (isCold && tracker.isLocal) return this.invalidate(changed.addAll(everything));
    // In one process it is enough that reads wait. On a shared store, the write must.
    if (!hasUnknownWrites || tracker.isLocal) {
      tracker.changeBehind(rest.then((late) => this.withUnconfirmed(late)));
      return this.invalidate(changed);
    }
    if (!mayWait) return this.invalidate(changed.addAll(everything));
    return within(PATIENCE_MS, rest).then((late = everything) => this.invalidate(changed.addAll(late)));
  }

  rollBack(): void {
    [this.written, this.analysedWrites] = [new NameSet(), 0];
    this.writers.clear();
    if (this.unknown.size > 0) [this.unknown, this.unknownWrites] = [new Set(), 0];
    this.tracker.openWrites.delete(this);
  }

  /** The server may still be at work on these, and may commit. `gone` resolves once it cannot be. */
  lose(operations: readonly Operation[], mayCommit: boolean, gone: () => Promise<unknown>): MaybePromise<unknown> {
    for (const operation of operations) this.end(operation, true, !mayCommit);
    if (!mayCommit) this.rollBack();
    this.settle(false, 0);
    // Nobody knows when they take effect, and so in what order with other writes.
    for (const name of this.written.names) this.written.add(name);
    if (this.hasWritten) this.tracker.doubt(this.hasUnknownWrites ? [ALL_TABLES] : this.written.names, gone());
    return this.commit({ mayWait: false });
  }

  addUnconfirmedTo(changed: NameSet): void {
    changed.addAll(this.written);
    const isBulk = this.underWay.size > MAX_ANALYSED_WRITES;
    for (const operation of this.underWay) {
      const footprint = operation.footprint();
      if (isPromise(footprint)) changed.add(ALL_TABLES);
      else this.addWrites(changed, operation, footprint, !isBulk);
    }
  }

  private noteUnconfirmed(): void {
    const mayHaveCommitted = this.isCommitSent || (this.transactionStart === undefined && this.underWay.size > 0);
    if (mayHaveCommitted) this.tracker.unconfirmed.add(this);
    else this.tracker.unconfirmed.delete(this);
  }

  /**
   * Row names assume that each earlier write has been invalidated. One on another connection may have been committed, and
   * built upon by this one, while its result is still on the way.
   */
  private withUnconfirmed(changed: NameSet): NameSet {
    const { unconfirmed } = this.tracker;
    if (unconfirmed.size > 0 && changed.hasRows)
      for (const other of unconfirmed) if (other !== this) other.addUnconfirmedTo(changed);
    return changed;
  }

  private add(operation: Operation, footprint: Footprint): void {
    if (footprint.writes.length === 0) return;
    const isBulk = ++this.analysedWrites + this.underWay.size > MAX_ANALYSED_WRITES;
    this.addWrites(this.written, operation, footprint, !isBulk);
    if (operation.reads) this.writers.add(operation.reads.root);
    if (this.transactionStart !== undefined) this.tracker.openWrites.add(this);
  }

  private addWrites(changed: NameSet, operation: Operation, { writes, cause }: Footprint, mayAnalyse = true): NameSet {
    if (writes.length === 0) return changed;
    const { watch } = this;
    if (cause && operation.state !== 'pending') watch.noteCause(cause);
    const isAnalysed = mayAnalyse && watch.tracksRows && !writes.includes(ALL_TABLES);
    const analysis = isAnalysed ? operation.rowsWritten?.(!this.tracker.isLocal) : undefined;
    if (analysis?.ok === false && operation.state !== 'pending')
      this.tracker.writeFallbacks.add({ operation, reason: analysis.reason });
    for (const name of writes) changed.add(name, analysis?.ok ? [] : undefined);
    for (const [name, rows] of analysis?.ok ? analysis.byTable : []) changed.add(name, rows);
    return changed;
  }

  private noteUnknown({ reads }: Operation): void {
    this.unknownWrites++;
    if (reads) this.writers.add(reads.root);
  }

  private invalidate(changed: NameSet): MaybePromise<unknown> {
    const { host, tracker } = this;
    if (changed.isEmpty) return undefined;
    host.onWritten?.(changed.names);
    const changing = tracker.change(this.withUnconfirmed(changed));
    return andThen(changing, () =>
      andThen(host.isOutdated?.(), (isOutdated) => isOutdated && tracker.change([ALL_TABLES])),
    );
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
