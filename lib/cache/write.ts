/*
 * The write: how every route, function and repository changes the cache. The other half of the protocol is in load.ts.
 *
 *     evict early ── take tickets ── run: commit to the database ── evict, then put ── respond
 *
 *   1. A write commits its evictions to the cache after the application's work has ended, and before it responds. So once
 *      it has responded, the outdated entries are gone. The commit also gets the next number in the cache's history.
 *      A load of those keys or tags that is still running holds a lower number as its ticket, so the store refuses its
 *      result. That is how a slow read loses to a write, however late it ends.
 *   2. `when: 'before'` evicts before the work and again after it, because a read may refill the entry in between.
 *   3. A put takes a ticket before the work, as a load does. If another write changed its key or tags meanwhile, nobody
 *      knows which of the two the database kept, so the store turns the put into an eviction.
 *   4. Inside `manager.transaction()` the database commits later, so the changes are handed to the transaction. A
 *      route may respond while the transaction is open, so it evicts twice: before it responds, and when the transaction
 *      ends. It puts nothing.
 *   5. When in doubt, evict more. A write that cannot name its keys clears the cache. An eviction that does not reach the
 *      store is kept and replayed, and the cache serves nothing until it has arrived.
 *
 * Evicting twice is always safe, so a route evicts again if its handler goes on working after the response has left.
 */
import type { Committed, Ticket } from '../stores/contract.js';
import { isPromise, type MaybePromise } from '../support/maybe.js';
import { currentReads, withReads } from '../tracking/context.js';
import type { Reads } from '../tracking/reads.js';
import type { StartTime } from '../tracking/source.js';
import { asWrite } from '../verify/activity.js';
import type { Core } from './core/core.js';
import { ChangeSet } from './writes/change-set.js';
import type { Transaction } from './writes/transaction.js';

/** One declared eviction or put, on one call or request. `Outcome` says how the application's work ended. */
export interface WriteStep<Outcome> {
  readonly core: Core;
  /** Whether it may put, and so needs a ticket. */
  readonly puts?: boolean;
  evictEarly?(changes: ChangeSet): void;
  addTo(changes: ChangeSet, outcome: Outcome): void;
}

/** What a write needs to know of the request that makes it. */
export interface WriteRequest {
  readonly startTime: StartTime;
  /** What has been read and written for the request, if that is tracked. */
  reads(): Reads | undefined;
}

/** How a function ended. */
export type CallOutcome<T> =
  { readonly succeeded: true; readonly result: T } | { readonly succeeded: false; readonly result?: undefined };

/** The whole write of a function. */
export function runWrite<T>(
  source: string,
  steps: readonly WriteStep<CallOutcome<T>>[],
  work: () => MaybePromise<T>,
): Promise<T> {
  return asWrite(async () => {
    const write = new Write<CallOutcome<T>>(() => source);
    await write.add(steps);
    let result: T;
    try {
      result = await write.run(work);
    } catch (error) {
      await write.commit({ succeeded: false });
      throw error;
    }
    await write.commit({ succeeded: true, result });
    return result;
  });
}

/** The same in parts, for a route: its declarations come one by one, and the framework runs the handler. */
export class Write<Outcome> {
  readonly steps: WriteStep<Outcome>[] = [];
  private readonly tickets = new Map<Core, Ticket | undefined>();
  /** How many changes this write has committed early, to each cache. */
  private readonly earlyChanges = new Map<Core, number>();
  /** The transactions that a request has been seen in. Its response may leave from another async context. */
  private readonly transactions = new Map<Core, Set<Transaction>>();
  /** Counts a function's own changes to tracked data. */
  private ownReads: Reads | undefined;

  /** `source` names the write in events. */
  constructor(
    private readonly source: () => string,
    private readonly request?: WriteRequest,
  ) {}

  /** Does what must precede the application's work: rules 2 and 3. */
  async add(steps: readonly WriteStep<Outcome>[]): Promise<void> {
    this.steps.push(...steps);
    this.noteTransactions();
    const early = collect(steps, (step, changes) => step.evictEarly?.(changes));
    for (const [core] of early) this.earlyChanges.set(core, (this.earlyChanges.get(core) ?? 0) + 1);
    if (early.length > 0) await this.commitInOrder(early);

    for (const core of new Set(steps.map((step) => step.core))) {
      if (!this.steps.some((step) => step.puts && step.core === core)) continue;
      if (!this.request) this.ownReads ??= core.beginTrackedWrite();
      this.tickets.set(core, await this.takeTicket(core));
    }
  }

  run<T>(work: () => MaybePromise<T>): Promise<T> {
    // Awaited inside, as a query builder starts its work only when its `then` is called.
    return withReads(this.ownReads ?? currentReads(), async () => await work());
  }

  /**
   * Evicts between saving a record and reading it back. That read is like a load, so its put takes a new ticket. If
   * another write, even a nested one, has changed these keys, the put keeps its first ticket and loses: rule 3.
   */
  async evictBeforeReadBack(core: Core, changes: ChangeSet): Promise<void> {
    this.noteTransactions();
    const before = this.tickets.get(core);
    const isAlone = before && ![...changes.keys].some((key) => core.hasChanged(before, key, []));
    await this.commitTo(core, changes);
    const puts = this.steps.filter((step) => step.puts && step.core === core);
    if (isAlone && puts.length === 1) this.tickets.set(core, await core.ticket(true));
  }

  /** Rule 1. The caller must not respond before this has resolved. */
  async commit(outcome: Outcome): Promise<{ readonly stored: boolean }> {
    this.noteTransactions();
    const all = collect(this.steps, (step, changes) => {
      changes.ticket = this.tickets.get(step.core);
      step.addTo(changes, outcome);
    });
    for (const [core, changes] of all) {
      if (changes.puts.size === 0) continue;
      if (!changes.ticket) changes.dropPuts();
      else if (core.tracks) await core.trackPuts(changes, this.request ? this.request.reads() : this.ownReads);
    }
    return this.commitInOrder(all);
  }

  noteTransactions(): void {
    for (const { core } of this.request ? this.steps : []) {
      const open = core.shared.transactions.current();
      if (open) this.transactions.set(core, new Set(this.transactions.get(core)).add(open));
    }
  }

  private async takeTicket(core: Core): Promise<Ticket | undefined> {
    const { request } = this;
    if (!request) return core.shared.transactions.current()?.on(core).ticket() ?? core.ticket(true);
    // The response may be made from what outer middleware has read, so the ticket dates from the request's arrival.
    const now = await core.ticket(true);
    if (!now) return undefined;
    const atArrival = core.backdate(now, request.startTime);
    const ownChanges = this.earlyChanges.get(core) ?? 0;
    // A write's own early evictions must not count against its put.
    const isAlone = atArrival.epoch === now.epoch && atArrival.position + ownChanges === now.position;
    return isAlone ? now : atArrival;
  }

  /**
   * One cache after another, in the order of the declarations: a cache that is filled from another must not be emptied
   * before that one is. Caches with puts come last, so that no put is undone by its own write.
   */
  private async commitInOrder(all: readonly CacheChanges[]): Promise<{ readonly stored: boolean }> {
    const evictions = all.filter(([, changes]) => changes.puts.size === 0);
    const puts = all.filter(([, changes]) => changes.puts.size > 0);
    let [stored, hasWaited] = [false, false];
    for (const [core, changes] of [...evictions, ...puts]) {
      const committing = this.commitTo(core, changes);
      hasWaited ||= isPromise(committing);
      const committed = isPromise(committing) ? await committing : committing;
      stored ||= committed.stored > 0;
    }
    // While a put was on its way, a read may have refilled an emptied cache from the value that the put replaces.
    if (hasWaited && puts.length > 0) for (const [core, changes] of evictions) await this.commitTo(core, changes);
    return { stored };
  }

  /** Rule 4. */
  private commitTo(core: Core, changes: ChangeSet): MaybePromise<Committed> {
    if (!this.request) return core.write(changes, this.source());
    for (const transaction of this.transactions.get(core) ?? []) {
      if (transaction.failed || transaction.open) changes.dropPuts();
      if (transaction.open) void transaction.hold(core, changes);
    }
    return core.commit(changes, this.source());
  }
}

type CacheChanges = readonly [Core, ChangeSet];

/** One set of changes for each cache that has any. A step that throws clears its cache: rule 5. */
function collect<Outcome>(
  steps: readonly WriteStep<Outcome>[],
  add: (step: WriteStep<Outcome>, changes: ChangeSet) => void,
): CacheChanges[] {
  const byCache = new Map(steps.map(({ core }) => [core, new ChangeSet()]));
  for (const step of steps) {
    const changes = byCache.get(step.core)!;
    try {
      add(step, changes);
    } catch (error) {
      step.core.reportBug(error);
      changes.dropPuts().evictAll();
    }
  }
  return [...byCache].filter(([, changes]) => changes.size > 0);
}
