import type { Store } from '../stores/contract.js';
import { KeepfreshError } from '../support/errors.js';
import { badOption, hasMethods, optional } from '../support/options.js';
import type { Verify } from '../verify/option.js';
import type { Settings } from './core.js';
import { DEFAULT_LIFETIME, LIFETIME_OPTIONS, parseLifetime } from './lifetime.js';
import type { CacheOptions } from './types.js';

export const CACHE_OPTIONS: readonly string[] = [...LIFETIME_OPTIONS, 'store', 'cacheNull', 'copy', 'codec'];

export function defaultSettings(store: Store, verify: Verify = 0): Settings {
  return { life: { ...DEFAULT_LIFETIME, verify }, store, cacheNull: true, copy: true, codec: undefined };
}

/** The settings of the level above, with `options` laid over them. */
export function parseSettings<V>(base: Settings, options: CacheOptions<V>, place: string): Settings {
  const { store = base.store, codec = base.codec } = options as CacheOptions;
  if (!hasMethods(store, 'open')) throw badOption(`store of ${place}`, store, 'a store, such as memoryStore()');
  if (codec !== undefined && !hasMethods(codec, 'encode', 'decode')) {
    throw badOption(`codec of ${place}`, codec, 'an object with the functions encode and decode');
  }
  const copy = optional(options.copy, 'boolean', `copy of ${place}`) ?? base.copy;
  if (!copy && store.serializes) {
    throw new KeepfreshError(
      'KEEPFRESH_BAD_OPTION',
      `${place} has copy: false, but its store cannot keep references. Use a codec, or memoryStore().`,
    );
  }
  const cacheNull = optional(options.cacheNull, 'boolean', `cacheNull of ${place}`) ?? base.cacheNull;
  return { life: { ...base.life, ...parseLifetime(options, place) }, store, cacheNull, copy, codec };
}

export function sameSettings(a: Settings, b: Settings): boolean {
  const flat = ({ life, ...rest }: Settings): Record<string, unknown> => ({ ...life, ...rest });
  const other = flat(b);
  return Object.entries(flat(a)).every(([name, value]) => value === other[name]);
}
