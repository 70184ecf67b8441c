import type { Committed, Put, Ticket } from '../../stores/contract.js';
import type { MaybePromise } from '../../support/maybe.js';
import { Draft } from './draft.js';

/** What a transaction needs of a cache. */
export interface Participant {
  ticket(forWrite: boolean): MaybePromise<Ticket | undefined>;
  commit(draft: Draft, source: string): MaybePromise<Committed>;
}

/** The entry by which `putIfAbsent` has reserved a key until its transaction ends. */
export interface Claim {
  readonly id: number;
  readonly ticket: Ticket | undefined;
}

const SOURCE = 'manager.transaction()';

/** One transaction's writes to one cache, as one draft. */
export class HeldWrites {
  readonly draft = new Draft();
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
  append(later: Draft): void {
    const { draft, putsByTag } = this;
    if (later.clear) draft.dropPuts().evictAll();
    for (const key of later.keys) draft.puts.delete(key);
    for (const tag of later.tags) {
      for (const put of putsByTag.get(tag) ?? []) {
        if (draft.puts.get(put.key) === put) draft.evictKeys([put.key]).puts.delete(put.key);
      }
      putsByTag.delete(tag);
    }
    if (later.tags.size > 0) this.latePuts.clear();
    draft.evictKeys(later.keys).evictTags(later.tags);
    for (const put of later.puts.values()) {
      draft.puts.set(put.key, put);
      this.latePuts.add(put);
      for (const tag of put.entry.tags) (putsByTag.get(tag) ?? putsByTag.set(tag, []).get(tag)!).push(put);
    }
  }

  /** Whether the transaction has written or evicted this entry. */
  touches(key: string, tags: readonly string[]): boolean {
    const { draft } = this;
    return draft.clear || draft.keys.has(key) || draft.puts.has(key) || tags.some((tag) => draft.tags.has(tag));
  }

  async commit(): Promise<void> {
    const { cache, draft, claims } = this;
    const ticket = await this.taken?.ticket;
    if (!ticket) draft.dropPuts();
    const all = new Draft(ticket).evictLike(this.evictions());
    for (const put of draft.puts.values()) {
      if (!claims.has(put.key)) all.puts.set(put.key, this.latePuts.has(put) ? put : { ...put, early: true });
    }
    await cache.commit(all, SOURCE);
    await Promise.all([...claims].map(([key, claim]) => this.redeem(key, claim)));
  }

  /** Evicts again, and leaves the keys of the puts. */
  async repeatEvictions(): Promise<void> {
    await this.cache.commit(this.evictions(), SOURCE);
  }

  private evictions(): Draft {
    const { keys, tags, clear, puts } = this.draft;
    const evictions = new Draft().evictKeys([...keys].filter((key) => !puts.has(key))).evictTags(tags);
    return clear ? evictions.evictAll() : evictions;
  }

  /** The put takes the place of its claim. If that has gone, another write has come between. */
  private async redeem(key: string, { id, ticket }: Claim): Promise<void> {
    const put = this.draft.puts.get(key);
    if (!put) return;
    const draft = new Draft(ticket).put(key, put.variant, put.entry);
    draft.expect = { key, id };
    const isRedeemed = ticket !== undefined && (await this.cache.commit(draft, SOURCE)).applied;
    if (!isRedeemed) await this.cache.commit(new Draft().evictKeys([key]), SOURCE);
  }
}
