import type { Store } from '../../stores/contract.js';
import { Classes } from '../../support/classes.js';
import { KeepfreshError } from '../../support/errors.js';
import { badOption, hasMethods, optional } from '../../support/options.js';
import type { Verify } from '../../verify/option.js';
import { DEFAULT_LIFETIME, extendLifetime, type Lifetime, LIFETIME_OPTIONS, parseLifetime } from './lifetime.js';
import type { CacheOptions, Codec } from './types.js';

export interface Settings {
  readonly life: Lifetime;
  readonly store: Store;
  readonly enabled: boolean;
  readonly cacheNull: boolean;
  readonly copy: boolean;
  readonly codec: Codec | undefined;
  readonly classes: Classes;
  readonly version: string | undefined;
}

export const CACHE_OPTIONS: readonly string[] = [
  ...LIFETIME_OPTIONS,
  'store',
  'enabled',
  'cacheNull',
  'copy',
  'codec',
  'classes',
  'version',
];

export function defaultSettings(store: Store, verify: Verify = 0): Settings {
  return {
    life: { ...DEFAULT_LIFETIME, verify },
    store,
    enabled: true,
    cacheNull: true,
    copy: true,
    codec: undefined,
    classes: new Classes(),
    version: undefined,
  };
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
  const enabled = (optional(options.enabled, 'boolean', `enabled of ${place}`) ?? base.enabled) && !isSwitchedOff();
  const classes = base.classes.with(options.classes, `classes of ${place}`);
  const version = parseVersion(options.version, `version of ${place}`) ?? base.version;
  return {
    life: { ...extendLifetime(base.life, parseLifetime(options, place)), hasOwnTtl: false },
    store,
    enabled,
    cacheNull,
    copy,
    codec,
    classes,
    version,
  };
}

function isSwitchedOff(): boolean {
  const text = process.env.KEEPFRESH_DISABLED?.trim().toLowerCase() ?? '';
  if (['1', 'true', '0', 'false', ''].includes(text)) return text === '1' || text === 'true';
  throw badOption('the environment variable KEEPFRESH_DISABLED', text, '1 or 0');
}

/** An empty one, as of an environment variable, is none. */
function parseVersion(version: unknown, place: string): string | undefined {
  if (version === undefined || version === '') return undefined;
  if (typeof version === 'string' || Number.isFinite(version)) return String(version);
  throw badOption(place, version, 'text or a number, such as the name of the release');
}

export function sameSettings(a: Settings, b: Settings): boolean {
  const flat = ({ life, ...rest }: Settings): Record<string, unknown> => ({
    ...life,
    ...rest,
    dependsOn: JSON.stringify(life.dependsOn),
  });
  const other = flat(b);
  return Object.entries(flat(a)).every(([name, value]) => value === other[name]);
}
