import type { Change, Committed, Entry, Partition, Put, SetOutcome, Ticket } from '../stores/contract.js';
import type { ManualClock } from './clock.js';

export const MINUTE = 60_000;

export interface Wish extends Partial<Entry> {
  readonly variant?: string;
  /** Default: one taken just now. */
  readonly ticket?: Ticket;
}

/** Calls a partition as the core does, in few words. */
export class StoreProbe {
  private ids = 0;

  constructor(
    readonly partition: Partition,
    readonly clock: ManualClock,
  ) {}

  async ticket(): Promise<Ticket> {
    return this.partition.ticket(true);
  }

  entry(value: unknown, { id = ++this.ids, tags = [], since = 0, tti = 0, ...wish }: Wish = {}): Entry {
    const storedAt = this.clock.now();
    const { expiresAt = storedAt + 10 * MINUTE, freshUntil = expiresAt } = wish;
    return { id, value, size: 100, tags, since, storedAt, freshUntil, expiresAt, tti };
  }

  async set(key: string, value: unknown, wish: Wish = {}): Promise<SetOutcome> {
    const ticket = wish.ticket ?? (await this.ticket());
    const entry = this.entry(value, { since: ticket.position, ...wish });
    return this.partition.set(ticket, key, wish.variant ?? '', entry, this.clock.now());
  }

  async get(key: string, variant = '', peek = false): Promise<Entry | undefined> {
    await this.partition.ticket(false);
    return this.partition.get(key, variant, this.clock.now(), peek);
  }

  async values(...keys: string[]): Promise<unknown[]> {
    return Promise.all(keys.map(async (key) => (await this.get(key))?.value));
  }

  put(key: string, value: unknown, wish: Wish = {}): Put {
    return { key, variant: '', entry: this.entry(value, wish) };
  }

  async commit(change: Partial<Change>): Promise<Committed> {
    return this.partition.commit({ keys: [], tags: [], clear: false, puts: [], ...change }, this.clock.now());
  }

  async keys(search = '', limit = 50): Promise<string[]> {
    const keys = new Set<string>();
    for (let cursor: string | undefined = ''; cursor !== undefined;) {
      const page = await this.partition.list(cursor, search, limit, this.clock.now());
      for (const { key } of page.keys) keys.add(key);
      cursor = page.next as string | undefined;
    }
    return [...keys].sort();
  }
}
