import { toKeys } from '../../keys/key.js';
import { functionNamer, type NamingFailure } from '../../keys/namer.js';
import type { Entry } from '../../stores/contract.js';
import { causedBy, KeepfreshError } from '../../support/errors.js';
import { checkNames } from '../../support/options.js';
import { refuse, type Result } from '../../support/result.js';
import { canRestore, restoreWith, snapshotWith, UnknownClasses } from '../copying/class-copy.js';
import { estimateSize, restore, type Snapshot } from '../copying/copy.js';
import type { Core } from '../core/core.js';
import {
  extendLifetime,
  type Freshness,
  freshnessOf,
  graceOf,
  type Lifetime,
  LIFETIME_OPTIONS,
  makeEntry,
  parseLifetime,
} from '../options/lifetime.js';
import type { Settings } from '../options/settings.js';
import type { EntryOptions } from '../options/types.js';

/** The variant of a key that holds its plain value. */
export const VALUE = '';

export const noOtherVariants = (): string[] => [];

export interface StoredValue extends Snapshot {
  /** A put made it, so it may lack the tags that a load of this key would have given it. */
  readonly put: boolean;
  /** A put made it, and a read has given it those tags since. */
  readonly adopted?: boolean;
  /** It is no value: a transaction's `putIfAbsent` has reserved the key. */
  readonly isClaim?: true;
}

/** How one call stores values. */
export interface ValuePolicy {
  readonly life: Lifetime;
  /** The tags, if they are known before the value is. */
  readonly tags: readonly string[] | undefined;
  readonly tagsOf?: ((value: unknown) => readonly string[] | NamingFailure) | undefined;
  readonly unless?: ((value: unknown) => boolean) | undefined;
  /** Names the function in the findings of `verify`. */
  readonly functionName?: string | undefined;
  /** Set for a function that has neither a `key` nor `tags`, by which a write could evict it. */
  readonly isUndeclared?: boolean;
}

const NO_TAGS: readonly string[] = [];
const ENTRY_OPTIONS = [...LIFETIME_OPTIONS, 'tags'];

export function defaultPolicy(life: Lifetime): ValuePolicy {
  return { life, tags: NO_TAGS };
}

export function parsePolicy<V>(
  { life: base, classes }: Settings,
  options: EntryOptions<V>,
  place: string,
): ValuePolicy {
  checkNames(options, ENTRY_OPTIONS, place);
  const life = extendLifetime(base, parseLifetime(options, place));
  const { tags } = options as EntryOptions;
  if (typeof tags === 'function') {
    const namer = functionNamer(tags, `tags of ${place}`);
    return { life, tags: undefined, tagsOf: (value) => namer.names(value, classes) };
  }
  return { life, tags: tags === undefined ? NO_TAGS : toKeys(tags, classes, `tags of ${place}`) };
}

/** Copies a value in, or says why it stays out. */
export function pack(core: Core, value: unknown, put: boolean): Result<{ stored: StoredValue; size: number }> {
  const { codec, copy, classes } = core.settings;
  try {
    const encoded = codec && value !== null ? codec.encode(value) : value;
    if (!copy)
      return { ok: true, stored: { shape: 'reference', data: encoded, put }, size: estimateSize(encoded) + 48 };
    const { shape, data, instances, size } = snapshotWith(classes, encoded);
    return { ok: true, stored: instances ? { shape, data, put, instances } : { shape, data, put }, size: size + 48 };
  } catch (error) {
    reportUncopyable(core, error);
    return refuse('uncopyable');
  }
}

/** Once for each class, and once for each other cause. */
function reportUncopyable(core: Core, error: unknown): void {
  const what = `cache "${core.name}" did not store a value`;
  if (!(error instanceof UnknownClasses)) {
    const advice = 'Return plain data, or give the cache classes, a codec or copy: false';
    return core.reportOnce('uncopyable', () => causedBy('KEEPFRESH_UNCOPYABLE', `${what}. ${advice}`, error));
  }
  for (const name of error.names) {
    const message =
      `${what} that holds an instance of ${name}. Return plain data instead, such as [...rows] or the result of lean(). ` +
      `Or give the manager or cache classes: { ${name} }, or, if its own fields ` +
      `do not hold all its state, classes: { ${name}: { type: ${name}, encode, decode } }.`;
    core.reportOnce(
      `class ${name}`,
      () => new KeepfreshError('KEEPFRESH_UNCOPYABLE', message, { cause: error }),
      `class ${name}`,
    );
  }
}

/** Copies a value out. One that cannot be read, by the codec or with these classes, is absent. */
export function unpack(core: Core, stored: Snapshot): unknown {
  const { codec, classes } = core.settings;
  if ((codec === undefined && stored.instances === undefined) || stored.data === null) return restore(stored);
  if (!canRestore(classes, stored)) return undefined;
  const decode = (): unknown => (codec ? codec.decode(restoreWith(classes, stored)) : restoreWith(classes, stored));
  return core.attempt(codec ? 'codec.decode' : 'decode of classes', decode, undefined);
}

export function tagsFor(core: Core, policy: ValuePolicy, value: unknown): Result<{ tags: readonly string[] }> {
  return core.checkTags(policy.tags ?? policy.tagsOf!(value));
}

/** The entry for a value, or why it gets none. `since` is the load's position; a put has none yet. */
export function valueEntry(
  core: Core,
  value: unknown,
  policy: ValuePolicy,
  since: number | undefined,
): Result<{ entry: Entry }> {
  const { life, unless } = policy;
  if (value === undefined || (value === null && !core.settings.cacheNull)) return refuse('empty');
  if (unless && core.attempt('unless', () => unless(value), true)) return refuse('unless');
  const named = tagsFor(core, policy, value);
  if (!named.ok) return named;
  const ttl = core.ttlOf(life, () => value);
  if (ttl === undefined) return refuse('lifetime');
  const packed = pack(core, value, since === undefined);
  if (!packed.ok) return packed;
  const [{ stored, size }, { tags }, { tti }] = [packed, named, life];
  const [storedAt, grace] = [core.clock.now(), graceOf(life)];
  const entry = makeEntry({ value: stored, size, tags, since: since ?? 0, storedAt, ttl, grace, tti });
  return { ok: true, entry };
}

export function valueFreshness(core: Core, entry: Entry, value: unknown, life: Lifetime, now: number): Freshness {
  const { isStale } = life;
  const outdated = isStale !== undefined && core.attempt('isStale', () => isStale(value), true);
  return freshnessOf(entry, now, life.refreshAfter, life.staleWhileRevalidate, outdated);
}
