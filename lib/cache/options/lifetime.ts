import { type Key, tryKey } from '../../keys/key.js';
import type { Entry } from '../../stores/contract.js';
import { ownText } from '../../support/bytes.js';
import { Classes } from '../../support/classes.js';
import { type Duration, parseDuration } from '../../support/duration.js';
import { listOf, optional } from '../../support/options.js';
import { toName } from '../../tracking/names.js';
import { parseVerify, type Verify } from '../../verify/option.js';
import type { LifetimeOptions } from './types.js';

/** Lifetime options in milliseconds, where 0 is off. */
export interface Lifetime {
  readonly ttl: number | ((result: unknown) => Duration);
  readonly tti: number;
  readonly refreshAfter: number;
  readonly staleWhileRevalidate: number;
  readonly staleIfError: number;
  readonly waitTimeout: number;
  readonly isStale: ((value: unknown) => boolean) | undefined;
  readonly track: boolean;
  readonly dependsOn: readonly string[];
  /** Whether the route, function or call has a `ttl`, and does not just take its cache's. */
  readonly hasOwnTtl: boolean;
  readonly verify: Verify;
}

const DURATIONS = ['tti', 'refreshAfter', 'staleWhileRevalidate', 'staleIfError', 'waitTimeout'] as const;

export const LIFETIME_OPTIONS: readonly string[] = ['ttl', ...DURATIONS, 'isStale', 'track', 'dependsOn', 'verify'];

/** How long a caller waits for another's load, without `waitTimeout`. */
export const DEFAULT_WAIT_MS = 10_000;

export const DEFAULT_LIFETIME: Lifetime = {
  ttl: 300_000,
  tti: 0,
  refreshAfter: 0,
  staleWhileRevalidate: 0,
  staleIfError: 0,
  waitTimeout: 0,
  isStale: undefined,
  track: false,
  dependsOn: [],
  hasOwnTtl: false,
  verify: 0,
};

const NO_CLASSES = new Classes();

/** The options of the level above with those of this level. The most specific wins, but the lists of `dependsOn` add up. */
export function extendLifetime(base: Lifetime, own: Partial<Lifetime>): Lifetime {
  return {
    ...base,
    ...own,
    dependsOn: own.dependsOn ? [...new Set([...base.dependsOn, ...own.dependsOn])] : base.dependsOn,
  };
}

/** The lifetime options that are set, checked. */
export function parseLifetime<V>(options: LifetimeOptions<V>, place: string): Partial<Lifetime> {
  const { ttl, isStale, track, dependsOn, verify } = options as LifetimeOptions;
  const parsed: { -readonly [Name in keyof Lifetime]?: Lifetime[Name] } = {};
  if (ttl !== undefined) parsed.ttl = typeof ttl === 'function' ? ttl : parseDuration(ttl, `ttl of ${place}`);
  if (ttl !== undefined) parsed.hasOwnTtl = true;
  if (dependsOn !== undefined) {
    const isName = (name: Key): boolean => tryKey(name, NO_CLASSES) !== undefined;
    const names = listOf(dependsOn, isName, `dependsOn of ${place}`, 'names such as "table:permissions"');
    parsed.dependsOn = names.map((name) => toName(name, NO_CLASSES));
    if (names.length > 0) parsed.track = true;
  }
  if (isStale !== undefined) parsed.isStale = optional(isStale, 'function', `isStale of ${place}`);
  if (track !== undefined) parsed.track = optional(track, 'boolean', `track of ${place}`);
  if (verify !== undefined) parsed.verify = parseVerify(verify, `verify of ${place}`);
  for (const name of DURATIONS) {
    if (options[name] !== undefined) parsed[name] = parseDuration(options[name], `${name} of ${place}`);
  }
  return parsed;
}

/** How long after its `ttl` an entry can still be of use. */
export function graceOf(life: Pick<Lifetime, 'staleWhileRevalidate' | 'staleIfError'>): number {
  return Math.max(life.staleWhileRevalidate, life.staleIfError);
}

/** `due` is fresh but past `refreshAfter`; `stale` may be served while it is refreshed; `expired` must be reloaded. */
export type Freshness = 'fresh' | 'due' | 'stale' | 'expired';

export function freshnessOf(
  entry: Entry,
  now: number,
  refreshAfter: number,
  window: number,
  outdated: boolean,
): Freshness {
  if (now >= entry.freshUntil) return now < entry.freshUntil + window ? 'stale' : 'expired';
  if (outdated) return window > 0 ? 'stale' : 'expired';
  return refreshAfter > 0 && now - entry.storedAt >= refreshAfter ? 'due' : 'fresh';
}

export interface EntryParts {
  readonly value: unknown;
  readonly size: number;
  readonly tags: readonly string[];
  readonly since: number;
  readonly storedAt: number;
  readonly ttl: number;
  readonly grace: number;
  readonly tti: number;
}

export function makeEntry({ value, size, tags, since, storedAt, ttl, grace, tti }: EntryParts): Entry {
  const id = Math.floor(Math.random() * 2 ** 46);
  const freshUntil = storedAt + ttl;
  return {
    id,
    value,
    size,
    tags: tags.length === 0 ? tags : tags.map(ownText),
    since,
    storedAt,
    freshUntil,
    expiresAt: freshUntil + grace,
    tti: tti < Infinity ? tti : 0,
  };
}
