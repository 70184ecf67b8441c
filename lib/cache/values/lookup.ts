import type { Entry, Ticket } from '../../stores/contract.js';
import { andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import { currentReads } from '../../tracking/context.js';
import { dependenciesOf } from '../../tracking/source.js';
import type { Core } from '../core/core.js';
import type { Lookup } from '../load.js';
import {
  noOtherVariants,
  type StoredValue,
  tagsFor,
  unpack,
  VALUE,
  valueFreshness,
  type ValuePolicy,
} from './values.js';

export interface Found extends Lookup {
  /** The caller's own copy. */
  readonly value: unknown;
}

export function absent({ clock }: Core, ticket: Ticket, now = clock.now()): Found {
  return { ticket, now, variant: VALUE, entry: undefined, freshness: 'expired', value: undefined };
}

export const isFresh = (found: Found | undefined): found is Found =>
  found?.freshness === 'fresh' || found?.freshness === 'due';

/** The plain value of a key as this reader may see it. */
export function lookUp(
  core: Core,
  ticket: Ticket,
  key: string,
  policy: ValuePolicy,
  peek = false,
): MaybePromise<Found> {
  const now = core.clock.now();
  const entry = core.get(key, VALUE, now, peek);
  if (isPromise(entry)) return entry.then((got) => examine(core, ticket, key, got, policy, core.clock.now()));
  return examine(core, ticket, key, entry, policy, now);
}

/** The value if it is fresh, for readers that have no way to reload it. */
export function lookUpFresh(
  core: Core,
  key: string,
  policy: ValuePolicy,
  peek = false,
): MaybePromise<Found | undefined> {
  if (!peek) core.prefetch(key, VALUE, noOtherVariants, false);
  return andThen(core.ticket(), (ticket) =>
    andThen(ticket && lookUp(core, ticket, key, policy, peek), (found) => freshOnly(core, key, found)),
  );
}

export function freshOnly(core: Core, key: string, found: Found | undefined): Found | undefined {
  noteLookup(core, key, !found || isFresh(found) ? found : absent(core, (found as Found).ticket));
  return isFresh(found) ? found : undefined;
}

/** Counts a read without a loader, and gives its value. */
export function countLookup(core: Core, key: string, found: Found | undefined): unknown {
  if (found) core.meter.hit(key, false);
  else core.meter.miss(key);
  return found?.value;
}

/** Makes a tracked load around the caller depend on what it has found, or on there being nothing. */
export function noteLookup(source: Core, key: string, found: Found | undefined): void {
  const reads = currentReads();
  if (!reads) return;
  if (!found) reads.refuse(source.whyUnavailable);
  else if (found.entry) reads.addValue({ source, key, entry: found.entry });
  else reads.addValue({ source, key, ticket: found.ticket, tags: [] });
}

function examine(
  core: Core,
  ticket: Ticket,
  key: string,
  entry: Entry | undefined,
  policy: ValuePolicy,
  now: number,
): MaybePromise<Found> {
  const stored = entry?.value as StoredValue | undefined;
  const value = !stored || stored.isClaim ? undefined : unpack(core, stored);
  if (!entry || !stored || value === undefined) return absent(core, ticket, now);
  // Nothing says what an untracked load of this key has read.
  if (policy.life.track && !stored.put && !stored.adopted && !dependenciesOf(entry)) return absent(core, ticket, now);
  const freshness = valueFreshness(core, entry, value, policy.life, now);
  const found = { ticket, now, variant: VALUE, entry, freshness, value };
  if (core.isTouched(key, entry.tags)) return absent(core, ticket, now);
  return stored.put && policy.tags?.length !== 0 ? adoptPut(core, key, found, policy) : found;
}

/** A put cannot know the tags that a load would have set. They are added now, unless one was evicted since the put. */
function adoptPut(core: Core, key: string, found: Found, policy: ValuePolicy): MaybePromise<Found> {
  const [entry, none] = [found.entry!, absent(core, found.ticket)];
  const wanted = tagsFor(core, policy, found.value);
  if (!wanted.ok || core.isTouched(key, wanted.tags)) return none;
  const tags = [...new Set([...entry.tags, ...wanted.tags])];
  if (tags.length === entry.tags.length) return found;
  const adopted = { ...entry, tags, value: { ...(entry.value as StoredValue), put: false, adopted: true } };
  return andThen(core.storeIfUnchanged(found.ticket, key, VALUE, adopted), ({ stored }) => (stored ? found : none));
}
