import type { Key } from '../keys/key.js';
import type { Store } from '../stores/contract.js';
import type { InstancesByName } from '../support/classes.js';
import { systemClock } from '../support/clock.js';
import { KeepfreshError, show, suggest } from '../support/errors.js';
import type { MaybePromise } from '../support/maybe.js';
import { badOption, checkNames, hasMethods } from '../support/options.js';
import { currentReads } from '../tracking/context.js';
import { NameSet } from '../tracking/name-set.js';
import { showName, toName } from '../tracking/names.js';
import { TRACKER, Tracker } from '../tracking/tracker.js';
import { asWrite } from '../verify/activity.js';
import { verifyFromEnvironment } from '../verify/option.js';
import { Verifier } from '../verify/verifier.js';
import { CacheFacade, type Wrap } from './cache.js';
import { CORE, Core, type Shared } from './core/core.js';
import { type CacheEvents, Events } from './monitoring/events.js';
import { registerManager, type Resettable } from './open-managers.js';
import { CACHE_OPTIONS, defaultSettings, parseSettings, sameSettings, type Settings } from './options/settings.js';
import type { Cache, CacheManager, CacheOptions, ManagerOptions } from './options/types.js';
import { ChangeSet } from './writes/change-set.js';
import { Transactions } from './writes/transaction.js';

/** What a manager needs from the layers that this one does not import. */
export interface Parts {
  readonly defaultStore: Store;
  readonly wrap: Wrap;
  readonly watchRequests: () => void;
}

/** The name in each store of the history of tables and other names. */
const NAMES = 'keepfresh:names';

export class Manager implements CacheManager, Resettable {
  readonly [TRACKER]: Tracker;
  readonly #caches = new Map<string, CacheFacade<unknown>>();
  readonly #declared: ReadonlyMap<string, Settings> | undefined;
  readonly #settings: Settings;
  readonly #shared: Shared;
  readonly #stores: Set<Store>;
  readonly #wrap: Wrap;
  readonly #leave: () => void;

  constructor(options: ManagerOptions, { defaultStore, wrap, watchRequests }: Parts, place: string) {
    checkNames(options, [...CACHE_OPTIONS, 'caches', 'clock'], place);
    const { clock = systemClock, caches } = options;
    if (!hasMethods(clock, 'now')) throw badOption(`clock of ${place}`, clock, 'an object with a now() function');
    if (caches !== undefined && (typeof caches !== 'object' || caches === null || Array.isArray(caches))) {
      throw badOption(`caches of ${place}`, caches, 'options by name, such as { persons: { ttl: "1m" } }');
    }
    this.#settings = parseSettings(defaultSettings(defaultStore, verifyFromEnvironment()), options, place);
    this.#declared =
      caches && new Map(Object.entries(caches).map(([name, own]) => [name, settingsOf(name, this.#settings, own)]));
    const events = new Events();
    const tracker = new Tracker({
      cache: (name) => this.#caches.get(name)?.[CORE],
      stores: () => [...this.#stores],
      openHistory: (store) => new Core(NAMES, defaultSettings(store), this.#shared, false),
      onChange: (names, source) => {
        if (events.heard('invalidate')) events.emit('invalidate', { source, dependencies: names.map(showName) });
      },
      report: (error, topic) => events.report(error, topic),
      reportOnce: (origin, toError) => events.reportOnce(origin, toError, origin),
    });
    this[TRACKER] = tracker;
    const verifier = new Verifier({
      clock,
      watchRequests,
      report: (error) => events.report(error),
      tell: (event, text) => events.mismatch(event, text),
    });
    const known = [this.#settings, ...(this.#declared?.values() ?? [])];
    for (const { life, store } of known) verifier.prepare(life.verify, store);
    this.#stores = new Set(known.map(({ store }) => store));
    this.#shared = {
      clock,
      events,
      tracker,
      verifier,
      transactions: new Transactions(),
      workers: new Set(),
      recording: 0,
    };
    this.#wrap = wrap;
    this.#leave = registerManager(this);
  }

  cache<V = unknown, Instances = InstancesByName>(name: string, given?: CacheOptions<V, Instances>): Cache<V> {
    const options = given as CacheOptions<V> | undefined;
    if (this.#declared && !this.#declared.has(name)) {
      const advice = suggest(String(name), this.cacheNames());
      throw new KeepfreshError(
        'KEEPFRESH_UNKNOWN_CACHE',
        `the manager's caches do not include ${show(name)}. ${advice}`,
      );
    }
    let cache = this.#caches.get(name);
    if (!cache) {
      const settings = settingsOf(name, this.#declared?.get(name) ?? this.#settings, options ?? {});
      cache = new CacheFacade(new Core(name, settings, this.#shared), this, this.#wrap);
      this.#caches.set(name, cache);
      this.#stores.add(settings.store);
    } else if (options && !sameSettings(cache[CORE].settings, settingsOf(name, cache[CORE].settings, options))) {
      throw new KeepfreshError(
        'KEEPFRESH_BAD_OPTION',
        `cache ${show(name)} already exists with other options. Give them on first use, or in the manager's caches.`,
      );
    }
    return cache as Cache<V>;
  }

  cacheNames(): string[] {
    return [...(this.#declared ?? this.#caches).keys()];
  }

  async transaction<T>(fn: () => MaybePromise<T>): Promise<T> {
    if (typeof fn !== 'function') throw badOption('the argument of transaction()', fn, 'a function');
    return asWrite(() => this.#shared.transactions.run(fn));
  }

  dependsOn(...names: Key[]): void {
    for (const name of names.map((each) => toName(each, this.#settings.classes))) currentReads()?.addName(name);
  }

  async changed(...names: Key[]): Promise<void> {
    await this[TRACKER].change(new NameSet(names.map((each) => toName(each, this.#settings.classes))), true);
  }

  async clear(): Promise<void> {
    await Promise.all(this.cacheNames().map((name) => this.cache(name).clear()));
  }

  async close(): Promise<void> {
    this.#leave();
    const { workers, verifier } = this.#shared;

    const closed = await Promise.allSettled([...workers, verifier].map(async (worker) => worker.close()));
    const tracker = this[TRACKER];
    await tracker.unsettled;
    tracker.close();
    const cores = [
      ...Array.from(this.#caches.values(), (cache) => cache[CORE]),
      ...(tracker.histories.values() as Iterable<Core>),
    ];
    const closing = cores.map(async (core) => {
      core.partition.beginClosing?.();
      if (!(await core.backlog.close())) {
        const message = `cache "${core.name}" was closed with evictions that its store never got. Clear it once the store is back.`;
        core.report(new KeepfreshError('KEEPFRESH_EVICTION_DELAYED', message));
      }
      await core.guard(() => core.partition.close?.());
    });
    await Promise.all(closing);
    for (const outcome of closed) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async reset(): Promise<void> {
    for (const worker of this.#shared.workers) worker.reset?.();
    this.#shared.verifier.reset();
    for (const { [CORE]: core } of this.#caches.values()) {
      core.pendingLoads.forget();
      await core.commit(new ChangeSet().evictAll(), 'resetCaches()');
      core.meter.reset();
    }
  }

  on<E extends keyof CacheEvents>(event: E, listener: (event: CacheEvents[E]) => void): this {
    this.#shared.events.on(event, listener);
    return this;
  }

  off<E extends keyof CacheEvents>(event: E, listener: (event: CacheEvents[E]) => void): this {
    this.#shared.events.off(event, listener);
    return this;
  }
}

/** One that is too long to be a key still has to change what depends on it. */

function settingsOf<V>(name: string, base: Settings, options: CacheOptions<V>): Settings {
  if (typeof name !== 'string' || name === '') throw badOption('the name of a cache', name, 'text, such as "persons"');
  checkNames(options, CACHE_OPTIONS, `cache "${name}"`);
  return parseSettings(base, options, `cache "${name}"`);
}
