import { randomBytes } from 'node:crypto';
import { placeOf } from '../../../support/place.js';
import { digest, encodeName } from '../format.js';

/** These keep one call of the script to a few milliseconds. A single larger operation still goes, alone. */
export const MAX_NAMES = 1024;
export const MAX_BYTES = 4 * 1024 * 1024;

/** How an operation names a key to the script: by its place in `KEYS`, and as the log spells it. */
export interface Address {
  readonly key: number;
  readonly name: string;
}

/** The keys of one cache. The braces keep them in one Cluster slot. */
export class Keyspace {
  readonly base: string;
  /** Makes epochs and leases of this process differ from all others. */
  readonly owner = randomBytes(8).toString('hex');
  readonly history: readonly string[];
  /** The script takes it from the keys, and cannot tell their prefixes apart. Its messages name their epoch. */
  readonly channel: string;

  constructor(prefix: string, cacheName: string) {
    const name = `{${encodeURIComponent(encodeName(cacheName))}}`;
    this.base = `${prefix}${name}:`;
    this.channel = `keepfresh:${name}`;
    // The last never exists. With it, Cluster refuses every call while the slot moves, and not only some writes.
    this.history = ['meta', 'log', 'tags', 'index', 'absent'].map((key) => this.base + key);
  }
}

/** The arguments of one call of the script. */
export class Batch {
  readonly keys: string[];
  readonly operations: object[] = [];
  private readonly data: Buffer[] = [];
  private bytes = 0;
  private tagCount = 0;

  constructor(private readonly keyspace: Keyspace) {
    this.keys = [...keyspace.history];
  }

  get full(): boolean {
    return Math.max(this.keys.length + this.tagCount, this.operations.length) >= MAX_NAMES || this.bytes >= MAX_BYTES;
  }

  key(key: string): Address {
    const name = encodeName(key);
    this.bytes += name.length;
    return { key: this.keys.push(`${this.keyspace.base}e:${name}`), name };
  }

  variant(key: string, variant: string): Address & { readonly variant: string } {
    return { ...this.key(key), variant: variant === '' ? '' : digest(variant) };
  }

  tags(tags: readonly string[]): string[] {
    this.tagCount += tags.length;
    for (const tag of tags) this.bytes += tag.length;
    return tags.map(encodeName);
  }

  lease(key: string, variant: string): number {
    return this.keys.push(`${this.keyspace.base}l:${digest(placeOf(key, variant))}`);
  }

  /** Returns the place of the data in `ARGV`. */
  attach(data: Buffer): number {
    this.bytes += data.length;
    return this.data.push(data) + 1;
  }

  /** `facts` are what the script must know of the caller. */
  args(facts: object): (string | Buffer)[] {
    const { operations, keyspace } = this;
    const given = Object.entries(facts).filter(([, value]) => value !== false);
    return [JSON.stringify({ ...Object.fromEntries(given), nonce: keyspace.owner, operations }), ...this.data];
  }
}
