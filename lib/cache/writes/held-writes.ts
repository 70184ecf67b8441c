import type { Committed, Put, Ticket } from '../../stores/contract.js';
import type { MaybePromise } from '../../support/maybe.js';
import { ChangeSet } from './change-set.js';

/** What a transaction needs of a cache. */
export interface Participant {
  ticket(forWrite: boolean): MaybePromise<Ticket | undefined>;
  commit(changes: ChangeSet, source: string): MaybePromise<Committed>;
}

/** The entry by which `putIfAbsent` has reserved a key until its transaction ends. */
export interface Claim {
  readonly id: number;
  readonly ticket: Ticket | undefined;
}

const SOURCE = 'manager.transaction()';

/** One transaction's writes to one cache, as one set of changes. */
export class HeldWrites {
  readonly changes = new ChangeSet();
  readonly claims = new Map<string, Claim>();
  private taken: { readonly ticket: MaybePromise<Ticket | undefined> } | undefined;
  private readonly putsByTag = new Map<string, Put[]>();
  /** The puts that came after the last eviction of a tag. */
  private readonly latePuts = new Set<Put>();

  constructor(private readonly cache: Participant) {}

  /** From before the first put. */
  ticket(): MaybePromise<Ticket | undefined> {
    this.taken ??= { ticket: this.cache.ticket(true) };
    return this.taken.ticket;
  }

  /** The evictions of a later write also meet the puts that are held. */
  append(later: ChangeSet): void {
    const { changes, putsByTag } = this;
    if (later.clear) changes.dropPuts().evictAll();
    for (const key of later.keys) changes.puts.delete(key);
    for (const tag of later.tags) {
      for (const put of putsByTag.get(tag) ?? []) {
        if (changes.puts.get(put.key) === put) changes.evictKeys([put.key]).puts.delete(put.key);
      }
      putsByTag.delete(tag);
    }
    if (later.tags.size > 0) this.latePuts.clear();
    changes.evictKeys(later.keys).evictTags(later.tags);
    for (const put of later.puts.values()) {
      changes.puts.set(put.key, put);
      this.latePuts.add(put);
      for (const tag of put.entry.tags) (putsByTag.get(tag) ?? putsByTag.set(tag, []).get(tag)!).push(put);
    }
  }

  /** Whether the transaction has written or evicted this entry. */
  touches(key: string, tags: readonly string[]): boolean {
    const { changes } = this;
    return changes.clear || changes.keys.has(key) || changes.puts.has(key) || tags.some((tag) => changes.tags.has(tag));
  }

  async commit(): Promise<void> {
    const { cache, changes, claims } = this;
    const ticket = await this.taken?.ticket;
    if (!ticket) changes.dropPuts();
    const all = new ChangeSet(ticket).evictLike(this.evictions());
    for (const put of changes.puts.values()) {
      if (!claims.has(put.key)) all.puts.set(put.key, this.latePuts.has(put) ? put : { ...put, early: true });
    }
    await cache.commit(all, SOURCE);
    await Promise.all([...claims].map(([key, claim]) => this.redeem(key, claim)));
  }

  /** Evicts again, and leaves the keys of the puts. */
  async repeatEvictions(): Promise<void> {
    await this.cache.commit(this.evictions(), SOURCE);
  }

  private evictions(): ChangeSet {
    const { keys, tags, clear, puts } = this.changes;
    const evictions = new ChangeSet().evictKeys([...keys].filter((key) => !puts.has(key))).evictTags(tags);
    return clear ? evictions.evictAll() : evictions;
  }

  /** The put takes the place of its claim. If that has gone, another write has come between. */
  private async redeem(key: string, { id, ticket }: Claim): Promise<void> {
    const put = this.changes.puts.get(key);
    if (!put) return;
    const changes = new ChangeSet(ticket).put(key, put.variant, { ok: true, entry: put.entry });
    changes.expect = { key, id };
    const isRedeemed = ticket !== undefined && (await this.cache.commit(changes, SOURCE)).applied;
    if (!isRedeemed) await this.cache.commit(new ChangeSet().evictKeys([key]), SOURCE);
  }
}
