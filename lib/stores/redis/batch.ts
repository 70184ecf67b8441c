import { randomBytes } from 'node:crypto';
import { placeOf } from '../../support/place.js';
import type { Ticket } from '../contract.js';
import { digest, encodeName } from './format.js';

/** These keep one call of the script to a few milliseconds. A single larger operation still goes, alone. */
const MAX_KEYS = 1024;
const MAX_BYTES = 4 * 1024 * 1024;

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

  constructor(prefix: string, cacheName: string) {
    this.base = `${prefix}{${encodeURIComponent(encodeName(cacheName))}}:`;
    this.history = ['meta', 'log', 'tags', 'index'].map((name) => this.base + name);
  }
}

/** The arguments of one call of the script. */
export class Batch {
  readonly keys: string[];
  readonly operations: object[] = [];
  private readonly data: Buffer[] = [];
  private bytes = 0;

  constructor(private readonly keyspace: Keyspace) {
    this.keys = [...keyspace.history];
  }

  get full(): boolean {
    return Math.max(this.keys.length, this.operations.length) >= MAX_KEYS || this.bytes >= MAX_BYTES;
  }

  key(key: string): Address {
    const name = encodeName(key);
    return { key: this.keys.push(`${this.keyspace.base}e:${name}`), name };
  }

  variant(key: string, variant: string): Address & { readonly variant: string } {
    return { ...this.key(key), variant: variant === '' ? '' : digest(variant) };
  }

  lease(key: string, variant: string): number {
    return this.keys.push(`${this.keyspace.base}l:${digest(placeOf(key, variant))}`);
  }

  /** Gives the place of the data in `ARGV`. */
  attach(data: Buffer): number {
    this.bytes += data.length;
    return this.data.push(data) + 1;
  }

  args({ epoch, position }: Ticket): (string | Buffer)[] {
    const { operations, keyspace } = this;
    return [JSON.stringify({ epoch, position, nonce: keyspace.owner, operations }), ...this.data];
  }
}
