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
  /** A cheap check on each hit. True reloads first, or behind the response if `staleWhileRevalidate` is set. */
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
  /** The classes that may stand anywhere in a value, by the names under which they are stored. A cache's add to its manager's. */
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
  /** Stands for the function in its default key. Default: the function's name. */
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
  /** The fresh value. `undefined` means absent. */
  get(key: Key): Promise<V | undefined>;
  has(key: Key): Promise<boolean>;
  /** One load for a key, however many callers. A failure reaches all who waited and is not stored. */
  getOrLoad<R extends V | undefined>(key: Key, load: () => MaybePromise<R>, options?: EntryOptions<R>): Promise<R>;
  /** The values in the order asked. `loadMissing` runs once, for keys that are absent and not already loading. */
  getMany<K extends Key>(
    keys: Iterable<K>,
    loadMissing?: (keys: K[]) => MaybePromise<ReadonlyMap<K, V | undefined>>,
    options?: EntryOptions<V>,
  ): Promise<Map<K, V>>;
  put(key: Key, value: V, options?: EntryOptions<V>): Promise<void>;
  putMany(values: Iterable<readonly [Key, V]>, options?: EntryOptions<V>): Promise<void>;
  /** Atomic. Says whether the value was stored. */
  putIfAbsent(key: Key, value: V, options?: EntryOptions<V>): Promise<boolean>;
  /** Atomic: `change` runs again if another write comes between. Returning `undefined` evicts the key. */
  update(
    key: Key,
    change: (current: V | undefined) => MaybePromise<V | undefined>,
    options?: EntryOptions<V>,
  ): Promise<V | undefined>;
  /** Says whether anything was there. */
  evict(key: Key): Promise<boolean>;
  evictMany(keys: Iterable<Key>): Promise<void>;
  evictTags(tags: Iterable<Key>): Promise<void>;
  clear(): Promise<void>;
  wrap<Args extends readonly unknown[], Result, This = unknown>(
    fn: (this: This, ...args: Args) => PromiseLike<Result>,
    options?: NoInfer<WrapOptions<Args, Result>>,
  ): Wrapped<Args, Result, This>;
  /** Clears the cache at the times of a cron pattern. Does not keep the process alive. */
  schedule(cron: string, options?: ScheduleOptions): Schedule;
  stats(): Promise<CacheStats>;
}

export interface CacheManager {
  /** The cache of this name, made on first use. */
  cache<V = unknown, Instances = InstancesByName>(name: string, options?: CacheOptions<V, Instances>): Cache<V>;
  cacheNames(): string[];
  /** Holds cache writes until `fn`, which runs the caller's database transaction, has ended. */
  transaction<T>(fn: () => MaybePromise<T>): Promise<T>;
  /** Makes the tracked load that is running depend on these names. Outside one it does nothing. */
  dependsOn(...names: Key[]): void;
  /** Invalidates every tracked entry that depends on one of these names. A table's name is `'table:articles'`. */
  changed(...names: Key[]): Promise<void>;
  clear(): Promise<void>;
  /** Drains write-behind queues and stops all background work. Closes no client. */
  close(): Promise<void>;
  on<E extends keyof CacheEvents>(event: E, listener: (event: CacheEvents[E]) => void): this;
  off<E extends keyof CacheEvents>(event: E, listener: (event: CacheEvents[E]) => void): this;
}
