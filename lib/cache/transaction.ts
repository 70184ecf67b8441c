import { AsyncLocalStorage } from 'node:async_hooks';
import type { Committed, Entry, Ticket } from '../stores/contract.js';
import { andThen, type MaybePromise } from '../support/maybe.js';
import { Draft } from './draft.js';

/** What a transaction needs of a cache. */
interface Participant {
  ticket(forWrite: boolean): MaybePromise<Ticket | undefined>;
  commit(draft: Draft, source: string): MaybePromise<Committed>;
}

/** The cache writes of one database transaction, held until it ends. */
export class Transaction {
  open = true;
  failed = false;
  private readonly drafts = new Map<Participant, Draft>();
  private readonly tickets = new Map<Participant, MaybePromise<Ticket | undefined>>();

  /** One ticket for each cache, from before the transaction's first put to it. */
  ticketFor(core: Participant): MaybePromise<Ticket | undefined> {
    if (!this.tickets.has(core)) this.tickets.set(core, core.ticket(true));
    return this.tickets.get(core);
  }

  hold(core: Participant, draft: Draft): MaybePromise<Committed> {
    this.drafts.set(core, (this.drafts.get(core) ?? new Draft()).append(draft));
    const held = { applied: true, removed: 0, stored: draft.puts.size };
    return draft.puts.size > 0 ? andThen(this.ticketFor(core), () => held) : held;
  }

  /** Whether the transaction has written or evicted this entry, which it therefore must not read. */
  touches(core: Participant, key: string, tags: readonly string[]): boolean {
    const draft = this.drafts.get(core);
    if (!draft) return false;
    return draft.clear || draft.keys.has(key) || draft.puts.has(key) || tags.some((tag) => draft.tags.has(tag));
  }

  heldPut(core: Participant, key: string): Entry | undefined {
    return this.drafts.get(core)?.puts.get(key)?.entry;
  }

  dropPuts(): void {
    this.failed = true;
    for (const draft of this.drafts.values()) draft.dropPuts();
  }

  async end(): Promise<void> {
    this.open = false;
    const commits = [...this.drafts].map(async ([core, draft]) => {
      draft.ticket = await this.tickets.get(core);
      await core.commit(draft.ticket ? draft : draft.dropPuts(), 'manager.transaction()');
    });
    await Promise.all(commits);
  }
}

export class Transactions {
  /** Exists only while a transaction is open, because tracking async context slows every promise of the process. */
  private context: AsyncLocalStorage<Transaction | undefined> | undefined;
  private running = 0;

  current(): Transaction | undefined {
    const transaction = this.context?.getStore();
    return transaction?.open ? transaction : undefined;
  }

  /** Runs work that belongs to no caller's transaction. */
  outside<T>(work: () => T): T {
    return this.context ? this.context.run(undefined, work) : work();
  }

  async run<T>(fn: () => MaybePromise<T>): Promise<T> {
    const outer = this.current();
    const transaction = outer ?? new Transaction();
    this.running++;
    try {
      return await (this.context ??= new AsyncLocalStorage()).run(transaction, fn);
    } catch (error) {
      // Also when nested: the outer one may catch this and commit, with the inner writes rolled back to a savepoint.
      transaction.dropPuts();
      throw error;
    } finally {
      if (--this.running === 0) {
        this.context?.disable();
        this.context = undefined;
      }
      if (!outer) await transaction.end();
    }
  }
}
