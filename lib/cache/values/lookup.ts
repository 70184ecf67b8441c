import type { Entry, Ticket } from '../../stores/contract.js';
import { andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import { currentReads } from '../../tracking/context.js';
import { basisOf } from '../../tracking/source.js';
import type { Core } from '../core/core.js';
import type { Freshness } from '../options/lifetime.js';
import {
  noOtherVariants,
  type StoredValue,
  tagsFor,
  unpack,
  VALUE,
  valueFreshness,
  type ValuePolicy,
} from './values.js';

export interface Found {
  readonly entry: Entry;
  /** The caller's own copy. */
  readonly value: unknown;
  readonly freshness: Freshness;
}

/** The plain value of a key as this reader may see it. */
export function lookUp(
  core: Core,
  ticket: Ticket,
  key: string,
  policy: ValuePolicy,
  peek = false,
): MaybePromise<Found | undefined> {
  const now = core.clock.now();
  const entry = core.get(key, VALUE, now, peek);
  if (isPromise(entry)) return entry.then((got) => got && examine(core, ticket, key, got, policy, core.clock.now()));
  return entry && examine(core, ticket, key, entry, policy, now);
}

/** The value if it is fresh, for readers that have no way to reload it. */
export function lookUpFresh(
  core: Core,
  key: string,
  policy: ValuePolicy,
  peek = false,
): MaybePromise<Found | undefined> {
  if (!peek) core.prefetch(key, VALUE, noOtherVariants, false);
  return andThen(core.ticket(), (ticket) => {
    return andThen(ticket && lookUp(core, ticket, key, policy, peek), (found) =>
      noteLook(core, ticket, key, onlyFresh(found)),
    );
  });
}

/** Makes a tracked load around the caller depend on what it has found, or on there being nothing. */
export function noteLook(
  source: Core,
  ticket: Ticket | undefined,
  key: string,
  found: Found | undefined,
): Found | undefined {
  const reads = currentReads();
  if (!reads) return found;
  if (!ticket) reads.refuse('store-error');
  else reads.addValue(found ? { source, key, entry: found.entry } : { source, key, ticket, tags: [] });
  return found;
}

export function onlyFresh(found: Found | undefined): Found | undefined {
  return found?.freshness === 'fresh' || found?.freshness === 'due' ? found : undefined;
}

function examine(
  core: Core,
  ticket: Ticket,
  key: string,
  entry: Entry,
  policy: ValuePolicy,
  now: number,
): MaybePromise<Found | undefined> {
  const stored = entry.value as StoredValue;
  const value = stored.isClaim ? undefined : unpack(core, stored);
  // Nothing says what an untracked load of this key has read.
  if (value === undefined || (policy.life.track && !stored.put && !stored.adopted && !basisOf(entry))) return undefined;
  const found = { entry, value, freshness: valueFreshness(core, entry, value, policy.life, now) };
  const transaction = core.shared.transactions.current();
  if (transaction?.touches(core, key, entry.tags)) return undefined;
  if (!stored.put || policy.tags?.length === 0) return found;

  // A put cannot know the tags that a load would have set. They are added now, unless one was evicted since the put.
  const wanted = tagsFor(core, policy, value);
  if (typeof wanted === 'string' || transaction?.touches(core, key, wanted)) return undefined;
  const tags = [...new Set([...entry.tags, ...wanted])];
  if (tags.length === entry.tags.length) return found;
  const adopted = { ...entry, tags, value: { ...stored, put: false, adopted: true } };
  return andThen(core.set(ticket, key, VALUE, adopted), (refusal) => (refusal ? undefined : found));
}
