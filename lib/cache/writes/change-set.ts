import { urlKey } from '../../keys/key.js';
import type { Change, Entry, Put, Ticket } from '../../stores/contract.js';
import { MAX_KEY_LENGTH } from '../../support/limits.js';
import type { Result } from '../../support/result.js';

/** Collects one write's evictions and puts for one cache. Names too long to have been stored are left out. */
export class ChangeSet {
  readonly keys = new Set<string>();
  readonly tags = new Set<string>();
  readonly puts = new Map<string, Put>();
  clear = false;
  expect: Change['expect'];

  /** `ticket` is from before the write began, or absent if the write begins with its commit. */
  constructor(public ticket?: Ticket) {}

  get size(): number {
    return this.keys.size + this.tags.size + this.puts.size + Number(this.clear);
  }

  evictKeys(keys: Iterable<string>): this {
    for (const key of keys) if (key.length <= MAX_KEY_LENGTH) this.keys.add(key);
    return this;
  }

  evictTags(tags: Iterable<string>): this {
    for (const tag of tags) if (tag.length <= MAX_KEY_LENGTH) this.tags.add(tag);
    return this;
  }

  evictAll(): this {
    this.clear = true;
    return this;
  }

  /** A put that has no entry must still evict the key. */
  put(key: string, variant: string, made: Result<{ entry: Entry }>): this {
    if (!made.ok || key.length > MAX_KEY_LENGTH) return this.evictKeys([key]);
    this.puts.set(key, { key, variant, entry: made.entry });
    return this;
  }

  dropPuts(): this {
    this.evictKeys(this.puts.keys());
    this.puts.clear();
    return this;
  }

  /** Adds the evictions of another set, and those that its puts stand for. */
  evictLike(other: ChangeSet): this {
    this.clear ||= other.clear;
    return this.evictKeys(other.keys).evictKeys(other.puts.keys()).evictTags(other.tags);
  }

  toChange(): Change {
    const { clear, ticket, expect } = this;
    return { keys: [...this.keys], tags: [...this.tags], puts: [...this.puts.values()], clear, ticket, expect };
  }
}

/** A route without a `key` has its path as its key, under a reserved name. So a change of a key that is a path evicts that too. */
export function withUrlKeys(change: Change): Change {
  const paths = [...change.keys, ...change.puts.map(({ key }) => key)].filter((key) => key.startsWith('/'));
  return paths.length === 0 ? change : { ...change, keys: [...change.keys, ...paths.map(urlKey)] };
}
