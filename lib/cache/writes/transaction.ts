import { AsyncLocalStorage } from 'node:async_hooks';
import type { Committed } from '../../stores/contract.js';
import { andThen, type MaybePromise } from '../../support/maybe.js';
import type { ChangeSet } from './change-set.js';
import { HeldWrites, type Participant } from './held-writes.js';

/** The cache writes of one database transaction and those nested in it, held until it ends. */
export class Transaction {
  /** Whether any part of it has thrown, and so may have been rolled back. */
  failed = false;
  /** The calls of `manager.transaction` that have joined it and not ended. */
  private members = 0;
  private readonly held = new Map<Participant, HeldWrites>();
  /** The caches in the order of their first writes. */
  private readonly written = new Set<HeldWrites>();
  private lastWritten: HeldWrites | undefined;
  /** Whether it went back to a cache after writing to another. */
  private isInterleaved = false;

  get open(): boolean {
    return this.members > 0;
  }

  on(cache: Participant): HeldWrites {
    return this.held.get(cache) ?? this.held.set(cache, new HeldWrites(cache)).get(cache)!;
  }

  hold(cache: Participant, changes: ChangeSet): MaybePromise<Committed> {
    const writes = this.on(cache);
    writes.append(changes);
    this.isInterleaved ||= writes !== this.lastWritten && this.written.has(writes);
    this.written.add(writes);
    this.lastWritten = writes;
    const held = { applied: true, removed: 0, stored: changes.puts.size };
    return changes.puts.size > 0 ? andThen(writes.ticket(), () => held) : held;
  }

  /** Whether it has written or evicted this entry, which it therefore must not read. */
  touches(cache: Participant, key: string, tags: readonly string[]): boolean {
    return this.held.get(cache)?.touches(key, tags) ?? false;
  }

  join(): void {
    this.members++;
  }

  fail(): void {
    this.failed = true;
    this.dropPuts();
  }

  /** A member that no other encloses applies what is held. Any that outlives it may commit later, and does so again. */
  async leave(isEnclosed: boolean): Promise<void> {
    this.members--;
    if (isEnclosed) return;
    if (this.open) this.dropPuts();
    // One after another, so that a cache that is filled from another is not emptied before that one.
    const written = [...this.written];
    for (const writes of written) await writes.commit();
    // Of any order between the caches, each further round gets at least one more step right.
    for (let round = 1; this.isInterleaved && round < written.length; round++) {
      for (const writes of written) await writes.repeatEvictions();
    }
  }

  private dropPuts(): void {
    for (const { changes } of this.written) changes.dropPuts();
  }
}

/** One call of `manager.transaction`. */
interface Member {
  readonly transaction: Transaction;
  readonly outer: Member | undefined;
  running: boolean;
}

function nearestRunning(innermost: Member | undefined): Member | undefined {
  let member = innermost;
  while (member && !member.running) member = member.outer;
  return member;
}

export class Transactions {
  /** Exists only while a transaction is open, because tracking async context slows every promise of the process. */
  private context: AsyncLocalStorage<Member | undefined> | undefined;
  private running = 0;

  current(): Transaction | undefined {
    return this.context && nearestRunning(this.context.getStore())?.transaction;
  }

  /** Runs work that belongs to no caller's transaction. */
  outside<T>(work: () => T): T {
    return this.context ? this.context.run(undefined, work) : work();
  }

  async run<T>(fn: () => MaybePromise<T>): Promise<T> {
    this.context ??= new AsyncLocalStorage();
    const { context } = this;
    const outer = nearestRunning(context.getStore());
    const member = { transaction: outer?.transaction ?? new Transaction(), outer, running: true };
    member.transaction.join();
    this.running++;
    try {
      // Awaited inside, as a query builder starts its work only when its `then` is called.
      return await context.run(member, async () => await fn());
    } catch (error) {
      // Also when nested: the outer one may catch this and commit, with the inner writes rolled back to a savepoint.
      member.transaction.fail();
      throw error;
    } finally {
      member.running = false;
      if (--this.running === 0) {
        context.disable();
        this.context = undefined;
      }
      await member.transaction.leave(nearestRunning(outer) !== undefined);
    }
  }
}
