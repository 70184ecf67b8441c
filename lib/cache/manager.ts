import type { Store } from '../stores/contract.js';
import { systemClock } from '../support/clock.js';
import { KeepfreshError, show, suggest } from '../support/errors.js';
import type { MaybePromise } from '../support/maybe.js';
import { badOption, checkNames, hasMethods } from '../support/options.js';
import { CacheFacade, type Wrap } from './cache.js';
import { Core, CORE, type Settings, type Shared } from './core.js';
import { Draft } from './draft.js';
import { type CacheEvents, Events } from './events.js';
import { enrol, type Resettable } from './roll-call.js';
import { CACHE_OPTIONS, defaultSettings, parseSettings, sameSettings } from './settings.js';
import { Transactions } from './transaction.js';
import type { Cache, CacheManager, CacheOptions, ManagerOptions } from './types.js';

/** What a manager needs from the layers that this one does not import. */
export interface Parts {
  readonly defaultStore: Store;
  readonly wrap: Wrap;
}

export class Manager implements CacheManager, Resettable {
  readonly #caches = new Map<string, CacheFacade<unknown>>();
  readonly #declared: ReadonlyMap<string, Settings> | undefined;
  readonly #settings: Settings;
  readonly #shared: Shared;
  readonly #wrap: Wrap;
  readonly #leave: () => void;

  constructor(options: ManagerOptions, { defaultStore, wrap }: Parts, place: string) {
    checkNames(options, [...CACHE_OPTIONS, 'caches', 'clock'], place);
    const { clock = systemClock, caches } = options;
    if (!hasMethods(clock, 'now')) throw badOption(`clock of ${place}`, clock, 'an object with a now() function');
    if (caches !== undefined && (typeof caches !== 'object' || caches === null || Array.isArray(caches))) {
      throw badOption(`caches of ${place}`, caches, 'options by name, such as { persons: { ttl: "1m" } }');
    }
    this.#settings = parseSettings(defaultSettings(defaultStore), options, place);
    this.#declared =
      caches && new Map(Object.entries(caches).map(([name, own]) => [name, settingsOf(name, this.#settings, own)]));
    this.#shared = { clock, events: new Events(), transactions: new Transactions(), workers: new Set(), recording: 0 };
    this.#wrap = wrap;
    this.#leave = enrol(this);
  }

  cache<V = unknown>(name: string, options?: CacheOptions<V>): Cache<V> {
    if (this.#declared && !this.#declared.has(name)) {
      const mend = suggest(String(name), this.cacheNames());
      throw new KeepfreshError('KEEPFRESH_UNKNOWN_CACHE', `the manager's caches do not include ${show(name)}. ${mend}`);
    }
    let cache = this.#caches.get(name);
    if (!cache) {
      const settings = settingsOf(name, this.#declared?.get(name) ?? this.#settings, options ?? {});
      cache = new CacheFacade(new Core(name, settings, this.#shared), this, this.#wrap);
      this.#caches.set(name, cache);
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
    return this.#shared.transactions.run(fn);
  }

  async clear(): Promise<void> {
    await Promise.all(this.cacheNames().map((name) => this.cache(name).clear()));
  }

  async close(): Promise<void> {
    this.#leave();
    const closed = await Promise.allSettled([...this.#shared.workers].map(async (worker) => worker.close()));
    const closing = [...this.#caches.values()].map(async ({ [CORE]: core }) => {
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
    for (const { [CORE]: core } of this.#caches.values()) {
      core.flights.forget();
      await core.commit(new Draft().evictAll(), 'resetCaches()');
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

function settingsOf<V>(name: string, base: Settings, options: CacheOptions<V>): Settings {
  if (typeof name !== 'string' || name === '') throw badOption('the name of a cache', name, 'text, such as "persons"');
  checkNames(options, CACHE_OPTIONS, `cache "${name}"`);
  return parseSettings(base, options, `cache "${name}"`);
}
