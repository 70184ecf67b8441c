import { type Key, toKey, toKeys } from '../keys/key.js';
import { isPromise, type MaybePromise } from '../support/maybe.js';
import { badOption } from '../support/options.js';
import { refuse } from '../support/result.js';
import { type Core, CORE } from './core/core.js';
import type { CacheStats } from './monitoring/stats.js';
import type {
  Cache,
  CacheManager,
  EntryOptions,
  Schedule,
  ScheduleOptions,
  WrapOptions,
  Wrapped,
} from './options/types.js';
import { schedule } from './schedule.js';
import { getMany } from './values/load-many.js';
import { countLookup, lookUpFresh } from './values/lookup.js';
import { Updater } from './values/update.js';
import { getOrLoad } from './values/value-reader.js';
import { defaultPolicy, parsePolicy, VALUE, valueEntry, type ValuePolicy } from './values/values.js';
import { ChangeSet } from './writes/change-set.js';

export type Wrap = <Args extends readonly unknown[], Result, This>(
  core: Core,
  fn: (this: This, ...args: Args) => PromiseLike<Result>,
  options: WrapOptions<Args, Result>,
) => Wrapped<Args, Result, This>;

/** One store operation takes this many names at most, so that none holds up a shared store for long. */
const BATCH = 1000;

/** The public face of a cache: it checks arguments and hands on to the core. */
export class CacheFacade<V> implements Cache<V> {
  readonly name: string;
  readonly [CORE]: Core;
  readonly #policy: ValuePolicy;
  readonly #updater: Updater;
  readonly #wrap: Wrap;

  constructor(
    core: Core,
    readonly manager: CacheManager,
    wrap: Wrap,
  ) {
    this.name = core.name;
    this[CORE] = core;
    this.#policy = defaultPolicy(core.settings.life);
    this.#updater = new Updater(core);
    this.#wrap = wrap;
  }

  async get(key: Key): Promise<V | undefined> {
    const core = this[CORE];
    const name = this.#keyOf(key);
    const finding = lookUpFresh(core, name, this.#policy);
    return countLookup(core, name, isPromise(finding) ? await finding : finding) as V | undefined;
  }

  async has(key: Key): Promise<boolean> {
    return (await lookUpFresh(this[CORE], this.#keyOf(key), this.#policy, true)) !== undefined;
  }

  async getOrLoad<R extends V | undefined>(
    key: Key,
    load: () => MaybePromise<R>,
    options?: EntryOptions<R>,
  ): Promise<R> {
    if (typeof load !== 'function') throw badOption('the loader of getOrLoad()', load, 'a function');
    return getOrLoad(this[CORE], this.#keyOf(key), load, this.#policyOf(options, 'getOrLoad()')) as MaybePromise<R>;
  }

  async getMany<K extends Key>(
    keys: Iterable<K>,
    loadMissing?: (keys: K[]) => MaybePromise<ReadonlyMap<K, V | undefined>>,
    options?: EntryOptions<V>,
  ): Promise<Map<K, V>> {
    if (typeof keys !== 'object' || keys === null) throw badOption('the keys of getMany()', keys, 'a list');
    const policy = this.#policyOf(options, 'getMany()');
    return (await getMany(this[CORE], [...keys], loadMissing, () => policy)) as Map<K, V>;
  }

  async put(key: Key, value: V, options?: EntryOptions<V>): Promise<void> {
    const core = this[CORE];
    const name = this.#keyOf(key);
    const entry = core.tooLong(name)
      ? refuse('key-too-long')
      : valueEntry(core, value, this.#policyOf(options, 'put()'), undefined);
    await core.write(new ChangeSet().put(name, VALUE, entry), 'cache.put()');
  }

  async putMany(values: Iterable<readonly [Key, V]>, options?: EntryOptions<V>): Promise<void> {
    if (typeof values !== 'object' || values === null || !(Symbol.iterator in values)) {
      throw badOption('the argument of putMany()', values, 'a Map from key to value');
    }
    const policy = this.#policyOf(options, 'putMany()');
    const byKey = new Map(Array.from(values, ([key, value]) => [this.#keyOf(key), value]));
    const entries = Array.from(
      byKey,
      ([key, value]) => [key, valueEntry(this[CORE], value, policy, undefined)] as const,
    );
    await this.#inBatches(entries, 'cache.putMany()', (changes, [key, entry]) => changes.put(key, VALUE, entry));
  }

  async putIfAbsent(key: Key, value: V, options?: EntryOptions<V>): Promise<boolean> {
    return this.#updater.putIfAbsent(this.#keyOf(key), value, this.#policyOf(options, 'putIfAbsent()'));
  }

  async update(
    key: Key,
    change: (current: V | undefined) => MaybePromise<V | undefined>,
    options?: EntryOptions<V>,
  ): Promise<V | undefined> {
    if (typeof change !== 'function') throw badOption('the second argument of update()', change, 'a function');
    const policy = this.#policyOf(options, 'update()');
    return this.#updater.update(this.#keyOf(key), (current) => change(current as V), policy) as Promise<V | undefined>;
  }

  async evict(key: Key): Promise<boolean> {
    const core = this[CORE];
    const there = core.isInTransaction && lookUpFresh(core, this.#keyOf(key), this.#policy, true);
    const wasThere = Boolean(isPromise(there) ? await there : there);
    return (await core.write(new ChangeSet().evictKeys([this.#keyOf(key)]), 'cache.evict()')).removed > 0 || wasThere;
  }

  async evictMany(keys: Iterable<Key>): Promise<void> {
    const names = toKeys(keys, this[CORE].classes, 'the argument of evictMany()');
    await this.#inBatches(names, 'cache.evictMany()', (changes, key) => changes.evictKeys([key]));
  }

  async evictTags(tags: Iterable<Key>): Promise<void> {
    const names = toKeys(tags, this[CORE].classes, 'the argument of evictTags()');
    await this.#inBatches(names, 'cache.evictTags()', (changes, tag) => changes.evictTags([tag]));
  }

  async clear(): Promise<void> {
    await this[CORE].write(new ChangeSet().evictAll(), 'cache.clear()');
  }

  wrap<Args extends readonly unknown[], Result, This = unknown>(
    fn: (this: This, ...args: Args) => PromiseLike<Result>,
    options: WrapOptions<Args, Result> = {},
  ): Wrapped<Args, Result, This> {
    return this.#wrap(this[CORE], fn, options);
  }

  schedule(cron: string, options: ScheduleOptions = {}): Schedule {
    return schedule(this[CORE], cron, options);
  }

  async stats(): Promise<CacheStats> {
    const core = this[CORE];
    const usage = await core.guard(() => core.partition.usage());
    return core.meter.snapshot(usage ?? { entries: 0, bytes: 0, dropped: { size: 0, expired: 0 } });
  }

  #keyOf(key: Key): string {
    return toKey(key, this[CORE].classes);
  }

  #policyOf<R>(options: EntryOptions<R> | undefined, place: string): ValuePolicy {
    return options === undefined ? this.#policy : parsePolicy(this[CORE].settings, options, place);
  }

  async #inBatches<T>(items: readonly T[], source: string, add: (changes: ChangeSet, item: T) => void): Promise<void> {
    const writes = [];
    for (let start = 0; start < items.length; start += BATCH) {
      const changes = new ChangeSet();
      for (const item of items.slice(start, start + BATCH)) add(changes, item);
      writes.push(this[CORE].write(changes, source));
    }
    await Promise.all(writes);
  }
}
