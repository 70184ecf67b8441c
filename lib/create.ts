import { Manager } from './cache/manager.js';
import { CACHE_OPTIONS } from './cache/options/settings.js';
import type { Cache, CacheManager, ManagerOptions, SingleCacheOptions } from './cache/options/types.js';
import { wrap } from './functions/wrap.js';
import { watchWriteRequests } from './http/write/watch-writes.js';
import { memoryStore } from './stores/memory/index.js';
import type { InstancesByName } from './support/classes.js';
import { checkNames } from './support/options.js';

function manager(options: ManagerOptions, place: string): CacheManager {
  return new Manager(options, { defaultStore: memoryStore(), wrap, watchRequests: watchWriteRequests }, place);
}

/**
 * Creates a manager, which holds named caches and gives them its options.
 *
 * @example
 * const manager = createCacheManager({ ttl: '5m' });
 * const persons = manager.cache('persons');
 */
export function createCacheManager<Instances = InstancesByName>(options: ManagerOptions<Instances> = {}): CacheManager {
  return manager(options as ManagerOptions, 'createCacheManager()');
}

/**
 * Creates one cache with its own manager.
 *
 * @example
 * const persons = createCache({ name: 'persons', ttl: '1m' });
 * await persons.getOrLoad(7, () => repository.findById(7));
 */
export function createCache<V = unknown, Instances = InstancesByName>(
  options: SingleCacheOptions<V, Instances> = {},
): Cache<V> {
  checkNames(options, [...CACHE_OPTIONS, 'name', 'clock'], 'createCache()');
  const { name = 'default', ...rest } = options;
  return manager(rest as ManagerOptions, 'createCache()').cache<V>(name);
}
