import { randomUUID } from 'node:crypto';
import { badOption, hasMethods } from '../support/options.js';
import type { Store } from './contract.js';
import { History } from './history.js';
import { localStore } from './local-partition.js';
import type { RetentionPolicy, Slot } from './slot.js';

/** The part of a `NodeCache` instance that keepfresh uses. */
export interface NodeCacheClient {
  get(key: string): unknown;
  set(key: string, value: unknown, ttlSeconds: number): unknown;
  ttl(key: string, ttlSeconds: number): unknown;
  del(key: string): unknown;
  on(event: 'del' | 'flush', listener: (key: string) => void): unknown;
}

/** Lets node-cache decide what stays: its expiry, `maxKeys`, `del` and `flushAll` all apply. */
class NodeCacheRetention implements RetentionPolicy {
  readonly maxBytes = Infinity;
  readonly history = new History(Infinity);
  private readonly prefix = `keepfresh:${randomUUID()}:`;
  private readonly slots = new Map<string, Slot>();
  private readonly names = new Map<Slot, string>();
  private admitted = 0;

  constructor(private readonly client: NodeCacheClient) {
    client.on('del', (name) => {
      const slot = this.slots.get(name);
      slot?.owner.drop(slot, 'expired');
    });
    client.on('flush', () => {
      for (const slot of this.slots.values()) slot.owner.drop(slot);
    });
  }

  admit(slot: Slot, now: number): boolean {
    const name = this.prefix + this.admitted++;
    try {
      // node-cache clones objects on every read but leaves functions alone, and entries are copied already.
      this.client.set(name, () => slot.entry, secondsLeft(slot, now));
    } catch (error) {
      if ((error as Error).name === 'ECACHEFULL') return false;
      throw error;
    }
    this.slots.set(name, slot);
    this.names.set(slot, name);
    return true;
  }

  update(slot: Slot, _growth: number, now: number): void {
    // In `ttl`, unlike in `set`, 0 stands for node-cache's default, so "never" is a very long time.
    this.client.ttl(this.names.get(slot)!, secondsLeft(slot, now) || 1e12);
  }

  touch(slot: Slot, now: number): boolean {
    if (this.client.get(this.names.get(slot)!) === undefined) return false;
    if (slot.idleAt !== undefined) this.update(slot, 0, now);
    return true;
  }

  release(slot: Slot): void {
    const name = this.names.get(slot)!;
    this.names.delete(slot);
    this.slots.delete(name);
    this.client.del(name);
  }
}

function secondsLeft(slot: Slot, now: number): number {
  return slot.endsAt === Infinity ? 0 : Math.max(1, Math.ceil((slot.endsAt - now) / 1000));
}

/**
 * Creates a store on an instance of node-cache. That instance's `maxKeys` is its only limit.
 *
 * @example
 * import NodeCache from 'node-cache';
 *
 * createCache({ store: nodeCacheStore(new NodeCache({ maxKeys: 10_000 })) });
 */
export function nodeCacheStore(client: NodeCacheClient): Store {
  if (!hasMethods(client, 'get', 'set', 'ttl', 'del', 'on')) {
    throw badOption('the argument of nodeCacheStore()', client, 'an instance: nodeCacheStore(new NodeCache())');
  }
  return localStore(new NodeCacheRetention(client));
}
