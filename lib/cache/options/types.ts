import type { Key } from '../../keys/key.js';
import type { KeyOption, TagsOption } from '../../keys/namer.js';
import type { Store } from '../../stores/contract.js';
import type { ClassesOption, InstancesByName } from '../../support/classes.js';
import type { Clock } from '../../support/clock.js';
import type { Duration } from '../../support/duration.js';
import type { MaybePromise } from '../../support/maybe.js';
import type { CacheEvents } from '../monitoring/events.js';
import type { CacheStats } from '../monitoring/stats.js';

export interface LifetimeOptions<V = unknown> {
  /** How long an entry is fresh. Default: `'5m'`. */
  ttl?: Duration | ((result: V) => Duration);
  /** The entry is gone after this long without a read. Default: no limit. */
  tti?: Duration;
  /** A read past this age is served and starts one refresh. Default: never. */
  refreshAfter?: Duration;
  /** For this long after `ttl`, the stale value is served while a refresh runs. Default: no window. */
  staleWhileRevalidate?: Duration;
  /** For this long after `ttl`, the stale value is served if the load fails. Default: no window. */
  staleIfError?: Duration;
  /** Runs on each hit. If it returns true the value is reloaded, in the background if `staleWhileRevalidate` is set. */
  isStale?: (value: V) => boolean;
  /** How long a caller waits for another's load. Default: `'10s'`. */
  waitTimeout?: Duration;
  /** The entry is invalidated when anything that its load read changes: cached values, watched tables, names. Default: false. */
  track?: boolean;
  /** Dependencies that a load has without querying them, such as `'table:permissions'`. It implies `track`. The lists of all levels add up. */
  dependsOn?: readonly Key[];
  /**
   * Loads this share of hits again and compares. `'all'`, for tests, also checks recent entries after each write.
   * Default: the environment's `KEEPFRESH_VERIFY`, or false.
   */
  verify?: number | 'all' | false;
}

/** Turns values that cannot be copied, such as class instances, into plain data and back. */
export interface Codec<V = unknown> {
  encode(value: V): unknown;
  decode(stored: unknown): V;
}

export interface CacheOptions<V = unknown, Instances = InstancesByName> extends LifetimeOptions<V> {
  /** Default: one `memoryStore()` for each manager. */
  store?: Store;
  /** False keeps `null` out of the cache. Default: true. */
  cacheNull?: boolean;
  /** False stores and returns references; only for stores in this process. Default: true. */
  copy?: boolean;
  codec?: Codec<V>;
  /** The classes that values may contain, by the names under which they are stored. A cache's classes add to its manager's. */
  classes?: ClassesOption<Instances>;
  /** False makes every read bypass, as `KEEPFRESH_DISABLED=1` does. Writes still invalidate. Default: true. */
  enabled?: boolean;
  /** Keeps the entries of releases apart, while evictions reach them all. Default: none. */
  version?: string | number | undefined;
}

export interface ManagerOptions<Instances = InstancesByName> extends CacheOptions<unknown, Instances> {
  /** The caches and their options. If given, any other name throws. */
  caches?: Readonly<Record<string, CacheOptions>>;
  /** Default: the system's. */
  clock?: Clock;
}

export interface SingleCacheOptions<V = unknown, Instances = InstancesByName> extends CacheOptions<V, Instances> {
  /** Names the cache in events, statistics and Redis. Default: `'default'`. */
  name?: string;
  /** Default: the system's. */
  clock?: Clock;
}

export interface EntryOptions<V = unknown> extends LifetimeOptions<V> {
  /** Groups to evict together. Default: none. */
  tags?: readonly Key[] | ((value: V) => readonly Key[]);
}

/** What templates and key functions see of a function call. `result` is set only after the call. */
export interface CallContext<Args extends readonly unknown[] = readonly unknown[], Result = unknown> {
  readonly args: Args;
  readonly result: Result;
}

export interface WrapOptions<
  Args extends readonly unknown[] = readonly unknown[],
  Result = unknown,
> extends LifetimeOptions<Result> {
  /** Default: the function's name and all its arguments. */
  key?: KeyOption<CallContext<Args, undefined>>;
  tags?: TagsOption<CallContext<Args, Result>>;
  /** Identifies the function in its default key. Default: the function's name. */
  name?: string;
  /** Before the call: false means no read and no store. */
  condition?: (context: CallContext<Args, undefined>) => boolean;
  /** After the call: true means no store. */
  unless?: (context: CallContext<Args, Result>) => boolean;
  /** Allows a `key` that another function on this cache could also give. Default: false. */
  sharedKey?: boolean;
}

export interface Wrapped<Args extends readonly unknown[], Result, This = unknown> {
  (this: This, ...args: Args): Promise<Result>;
  /** Calls the function without reading or changing the entry. */
  uncached(...args: Args): Promise<Result>;
  /** Calls the function and puts its result. */
  refresh(...args: Args): Promise<Result>;
  /** Evicts the entry of these arguments, and says whether there was one. */
  evict(...args: Args): Promise<boolean>;
}

export interface ScheduleOptions {
  /** An IANA name such as `'Europe/Paris'`. Default: the process's. */
  timezone?: string;
  /** Runs after each clear. */
  warm?: () => unknown;
}

export interface Schedule {
  stop(): void;
}

export interface Cache<V = unknown> {
  readonly name: string;
  readonly manager: CacheManager;
  /**
   * Returns the fresh value, or `undefined` if there is none.
   *
   * @example
   * const value = await cache.get(['person', 7]);
   */
  get(key: Key): Promise<V | undefined>;
  /**
   * Says whether the key has a fresh value.
   *
   * @example
   * const isCached = await cache.has(7);
   */
  has(key: Key): Promise<boolean>;
  /**
   * Returns the cached value, or runs `load` and stores its result. Concurrent callers share one load. If it fails, they all
   * reject and nothing is stored.
   *
   * @example
   * await cache.getOrLoad(7, () => repository.findById(7), { ttl: '1m', tags: ['persons'] });
   */
  getOrLoad<R extends V | undefined>(key: Key, load: () => MaybePromise<R>, options?: EntryOptions<R>): Promise<R>;
  /**
   * Returns the values in the order of `keys`. `loadMissing` runs once, for keys that are absent and not already loading.
   *
   * @example
   * const squares = await cache.getMany([2, 3], (keys) => new Map(keys.map((key) => [key, key * key])));
   */
  getMany<K extends Key>(
    keys: Iterable<K>,
    loadMissing?: (keys: K[]) => MaybePromise<ReadonlyMap<K, V | undefined>>,
    options?: EntryOptions<V>,
  ): Promise<Map<K, V>>;
  /**
   * Replaces the value, and invalidates any responses under that key. To fill the cache from a database, use `getOrLoad`.
   *
   * @example
   * await cache.put('greeting', 'Hello', { ttl: '1h' });
   */
  put(key: Key, value: V, options?: EntryOptions<V>): Promise<void>;
  /**
   * Puts several values.
   *
   * @example
   * await cache.putMany(new Map([[person.id, person]]));
   */
  putMany(values: Iterable<readonly [Key, V]>, options?: EntryOptions<V>): Promise<void>;
  /**
   * Atomically stores the value if the key has none, and says whether it did.
   *
   * @example
   * const isFirst = await cache.putIfAbsent('welcome:7', true);
   */
  putIfAbsent(key: Key, value: V, options?: EntryOptions<V>): Promise<boolean>;
  /**
   * Atomically replaces the value. `change` runs again if another write comes in between. Return `undefined` to evict the key.
   *
   * @example
   * await cache.update('visits', (count = 0) => Number(count) + 1);
   */
  update(
    key: Key,
    change: (current: V | undefined) => MaybePromise<V | undefined>,
    options?: EntryOptions<V>,
  ): Promise<V | undefined>;
  /**
   * Evicts the key with all its variants, and says whether it had an entry.
   *
   * @example
   * await repository.save(person);
   * await cache.evict(person.id);
   */
  evict(key: Key): Promise<boolean>;
  /**
   * Evicts several keys.
   *
   * @example
   * await cache.evictMany([7, 8]);
   */
  evictMany(keys: Iterable<Key>): Promise<void>;
  /**
   * Evicts every entry that has one of these tags.
   *
   * @example
   * await cache.evictTags(['list']);
   */
  evictTags(tags: Iterable<Key>): Promise<void>;
  /**
   * Evicts every entry.
   *
   * @example
   * await cache.clear();
   */
  clear(): Promise<void>;
  /**
   * Returns a cached version of an async function.
   *
   * @example
   * const findById = cache.wrap((id: number) => repository.findById(id), { key: '{args.0}' });
   * await findById(7);
   */
  wrap<Args extends readonly unknown[], Result, This = unknown>(
    fn: (this: This, ...args: Args) => PromiseLike<Result>,
    options?: NoInfer<WrapOptions<Args, Result>>,
  ): Wrapped<Args, Result, This>;
  /**
   * Clears the cache on a cron pattern. It does not keep the process alive.
   *
   * @example
   * cache.schedule('0 0 * * *', { timezone: 'Europe/Paris' });
   */
  schedule(cron: string, options?: ScheduleOptions): Schedule;
  /**
   * Returns this process's counts since it started.
   *
   * @example
   * const { hits, misses } = await cache.stats();
   */
  stats(): Promise<CacheStats>;
}

export interface CacheManager {
  /**
   * Returns the cache of this name, creating it on first use.
   *
   * @example
   * const persons = manager.cache<Person>('persons', { ttl: '1m' });
   */
  cache<V = unknown, Instances = InstancesByName>(name: string, options?: CacheOptions<V, Instances>): Cache<V>;
  /**
   * Lists the names of the caches.
   *
   * @example
   * for (const name of manager.cacheNames()) console.log(await manager.cache(name).stats());
   */
  cacheNames(): string[];
  /**
   * Delays puts and evictions until `fn` has finished. Run your database transaction inside it.
   *
   * @example
   * await manager.transaction(() => database.transaction(() => savePerson(person)));
   */
  transaction<T>(fn: () => MaybePromise<T>): Promise<T>;
  /**
   * Adds dependencies to the tracked load that is running. Outside a tracked load it does nothing.
   *
   * @example
   * manager.dependsOn('rates');
   */
  dependsOn(...names: Key[]): void;
  /**
   * Invalidates every tracked entry that depends on one of these names.
   *
   * @example
   * await manager.changed('rates', 'table:articles');
   */
  changed(...names: Key[]): Promise<void>;
  /**
   * Clears every cache.
   *
   * @example
   * await manager.clear();
   */
  clear(): Promise<void>;
  /**
   * Sends queued writes and stops all background work. It does not close your Redis client.
   *
   * @example
   * process.once('SIGTERM', () => void manager.close());
   */
  close(): Promise<void>;
  /**
   * Adds a listener. With one for `error`, warnings go to it and are no longer printed.
   *
   * @example
   * manager.on('error', (error) => console.error(error.code, error.message));
   */
  on<E extends keyof CacheEvents>(event: E, listener: (event: CacheEvents[E]) => void): this;
  /**
   * Removes a listener.
   *
   * @example
   * manager.off('error', console.error);
   */
  off<E extends keyof CacheEvents>(event: E, listener: (event: CacheEvents[E]) => void): this;
}
