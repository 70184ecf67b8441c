import type { Entry, Ticket } from '../../stores/contract.js';
import { causedBy, KeepfreshError } from '../../support/errors.js';
import { all, andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import { findChange } from '../../tracking/checker.js';
import { currentReads, withReads } from '../../tracking/context.js';
import { ANYTHING } from '../../tracking/names.js';
import type { TrackedLoad } from '../../tracking/prover.js';
import type { ValueRead } from '../../tracking/reads.js';
import { type Basis, basisOf } from '../../tracking/source.js';
import type { Core } from '../core/core.js';
import { detour, LoaderRun } from '../core/loader-run.js';
import type { PendingLoad } from '../core/pending-loads.js';
import { trackedEntry } from '../core/tracked.js';
import type { Reason } from '../monitoring/events.js';
import { DEFAULT_WAIT_MS, servesOnError } from '../options/lifetime.js';
import { type Found, lookUp, noteLook, onlyFresh } from './lookup.js';
import { checkValueHit, noteValueLoad } from './value-checks.js';
import {
  noOtherVariants,
  pack,
  type StoredValue,
  tagsFor,
  unpack,
  VALUE,
  valueEntry,
  type ValuePolicy,
} from './values.js';

/** What a load leaves for those who waited: a way to get a copy of their own and what that depends on, or its failure. */
export type Loaded = Outcome | { readonly error: unknown };

interface Outcome {
  readonly take: () => unknown;
  /** Absent if the load was tracked, and what it read has changed or may not be shared. */
  readonly read: ValueRead | undefined;
}

type Loader = () => unknown;

/** Stands for the route of loads that have none, in the inspector. */
const VALUES = 'values and functions';

export function getOrLoad(core: Core, key: string, load: Loader, policy: ValuePolicy): MaybePromise<unknown> {
  if (core.tooLong(key)) return bypass(core, key, 'key-too-long', load);
  core.prefetch(key, VALUE, noOtherVariants);
  const ticket = core.ticket();
  return isPromise(ticket)
    ? ticket.then((got) => read(core, got, key, load, policy))
    : read(core, ticket, key, load, policy);
}

/** Loads and stores, whatever the key holds and whoever else is loading it. */
export async function reload(core: Core, key: string, load: Loader, policy: ValuePolicy): Promise<unknown> {
  const ticket = core.shared.transactions.current() ? undefined : await core.ticket();
  return ticket ? run(core, startPendingLoad(core, ticket, key, policy), key, load, policy) : load();
}

function bypass(core: Core, key: string | undefined, reason: Reason, load: Loader): unknown {
  core.meter.bypass(key, reason);
  if (reason === 'transaction' || reason === 'store-error') currentReads()?.refuse(reason);
  return load();
}

function read(
  core: Core,
  ticket: Ticket | undefined,
  key: string,
  load: Loader,
  policy: ValuePolicy,
): MaybePromise<unknown> {
  if (!ticket) return bypass(core, key, 'store-error', load);
  const found = lookUp(core, ticket, key, policy);
  if (isPromise(found)) return found.then((got) => answer(core, ticket, key, got, load, policy));
  return answer(core, ticket, key, found, load, policy);
}

function answer(
  core: Core,
  ticket: Ticket,
  key: string,
  found: Found | undefined,
  load: Loader,
  policy: ValuePolicy,
): MaybePromise<unknown> {
  if (found?.freshness === 'fresh') {
    core.meter.hit(key, false);
    if (policy.life.verify !== 0) checkValueHit(core, key, found.entry, load, policy);
    return noteLook(core, ticket, key, found)!.value;
  }
  // What a transaction loads may be rolled back, and what others load lacks its own writes.
  const inTransaction = core.shared.transactions.current() !== undefined;
  const pendingLoad = core.pendingLoads.find<Loaded>(key, VALUE);
  if (found && found.freshness !== 'expired') {
    core.meter.hit(key, found.freshness === 'stale');
    if (!pendingLoad && !inTransaction) {
      const refresh = (): Promise<unknown> => run(core, startPendingLoad(core, ticket, key, policy), key, load, policy);
      withReads(undefined, refresh).catch((error) => refreshFailed(core, error));
    }
    return noteLook(core, ticket, key, found)!.value;
  }
  if (inTransaction) return bypass(core, key, 'transaction', load);
  const loading = pendingLoad ? follow(core, pendingLoad, key, load, policy) : lead(core, ticket, key, load, policy);
  return found ? loading.catch((error) => fallBack(core, key, policy, error)) : loading;
}

export function startPendingLoad(
  core: Core,
  ticket: Ticket,
  key: string,
  policy: ValuePolicy,
  work = new LoaderRun(),
): PendingLoad<Loaded> {
  const pendingLoad = core.pendingLoads.start<Loaded>(
    key,
    VALUE,
    ticket,
    policy.tags,
    policy.life.waitTimeout || DEFAULT_WAIT_MS,
  );
  pendingLoad.work = work;
  return pendingLoad;
}

export async function follow(
  core: Core,
  pendingLoad: PendingLoad<Loaded>,
  key: string,
  load: Loader,
  policy: ValuePolicy,
): Promise<unknown> {
  const { waitTimeout } = policy.life;
  if (pendingLoad.work!.needsCaller()) return loadAlone(core, key, load);
  const loaded = await pendingLoad.work!.awaited(pendingLoad.wait(core.clock, waitTimeout || DEFAULT_WAIT_MS));
  // With no limit of its own, the caller looks again. So one takes over, and the others wait for that one.
  if (!loaded && !waitTimeout) return getOrLoad(core, key, load, policy);
  if (!loaded) {
    core.meter.miss(key);
    return run(core, startPendingLoad(core, pendingLoad.ticket, key, policy), key, load, policy);
  }
  if ('take' in loaded && !(await stillHolds(core, loaded.read))) {
    // Those who waited load side by side, as the next load may be no more fit to share.
    core.meter.miss(key);
    const ticket = await core.ticket();
    return ticket
      ? run(core, startPendingLoad(core, ticket, key, policy), key, load, policy)
      : bypass(core, key, 'store-error', load);
  }
  core.meter.collapse(key);
  if ('error' in loaded) {
    currentReads()?.addName(ANYTHING);
    throw loaded.error;
  }
  currentReads()?.addValue(loaded.read!);
  return loaded.take();
}

/** What a tracked load depends on was unknown when the caller joined it, and may have changed before that. */
function stillHolds(core: Core, read: ValueRead | undefined): MaybePromise<boolean> {
  const basis = read && ('entry' in read ? basisOf(read.entry) : read.basis);
  return basis
    ? andThen(findChange(core.shared.tracker, core, basis), (change) => change === undefined)
    : read !== undefined;
}

/** For a caller whom the key's load is waiting for. */
function loadAlone(core: Core, key: string, load: Loader): Promise<unknown> {
  core.meter.miss(key);
  const loading = detour(load);
  if (loading) return loading;
  const message = `a loader of cache "${core.name}" reads the key that it is loading, without end. Does the data have a cycle?`;
  throw new KeepfreshError('KEEPFRESH_LIMIT', message);
}

async function lead(core: Core, ticket: Ticket, key: string, load: Loader, policy: ValuePolicy): Promise<unknown> {
  const pendingLoad = startPendingLoad(core, ticket, key, policy);
  const waited = core.lease(pendingLoad, key, VALUE, policy.life.waitTimeout || Infinity);
  if (waited !== false && (await waited)) {
    const later = await core.ticket();
    // Nothing has been read for this load yet, so it can take the later ticket.
    if (later) pendingLoad.ticket = later;
    const found = later && onlyFresh(await lookUp(core, later, key, policy));
    if (found) {
      pendingLoad.finish({
        take: () => unpack(core, found.entry.value as StoredValue),
        read: { source: core, key, entry: found.entry },
      });
      core.meter.collapse(key);
      return noteLook(core, later, key, found)!.value;
    }
  }
  core.meter.miss(key);
  return run(core, pendingLoad, key, load, policy);
}

async function run(
  core: Core,
  pendingLoad: PendingLoad<Loaded>,
  key: string,
  load: Loader,
  policy: ValuePolicy,
): Promise<unknown> {
  const started = performance.now();
  const tracked = policy.life.track ? await beginTracked(core) : undefined;
  let value: unknown;
  try {
    value = await (tracked ? withReads(tracked.reads, () => pendingLoad.work!.run(load)) : pendingLoad.work!.run(load));
  } catch (error) {
    fail(core, pendingLoad, key, error, started);
    throw error;
  }
  const storing = settle(core, pendingLoad, key, value, policy, { started, tracked, load });
  if (isPromise(storing)) await storing;
  return value;
}

export function fail(core: Core, pendingLoad: PendingLoad<Loaded>, key: string, error: unknown, started: number): void {
  core.meter.load(key, performance.now() - started, 'error');
  pendingLoad.finish({ error });
}

export function beginTracked(core: Core): MaybePromise<TrackedLoad> {
  core.tracks = true;
  return core.shared.tracker.begin(core);
}

/** Stores a loaded value if it may be, and hands it to those who waited either way. */
export function settle(
  core: Core,
  pendingLoad: PendingLoad<Loaded>,
  key: string,
  value: unknown,
  policy: ValuePolicy,
  { started, tracked, load }: { started: number; tracked: TrackedLoad | undefined; load: Loader },
): MaybePromise<void> {
  const { ticket } = pendingLoad;
  const took = performance.now() - started;
  const made = valueEntry(core, value, policy, ticket.position);
  const reads = currentReads();

  const finish = (refusal: Reason | undefined, take: Outcome['take'], read: ValueRead | undefined): void => {
    core.meter.load(key, took, refusal);
    pendingLoad.finish({ take, read });
    // What the loader read counts for a load around this one already.
    reads?.addValue(read ?? unstored(undefined));
  };
  const unstored = (basis: Basis | undefined): ValueRead => {
    const tags = tagsFor(core, policy, value);
    return { source: core, key, ticket, tags: typeof tags === 'string' ? [] : tags, basis };
  };
  const store = (entry: Entry | Reason): MaybePromise<void> => {
    if (typeof entry !== 'string') {
      const take = (): unknown => unpack(core, entry.value as StoredValue);
      return andThen(core.set(ticket, key, VALUE, entry), (refusal) => {
        if (!refusal) noteValueLoad(core, key, entry, load, policy);
        finish(refusal, take, refusal ? unstored(basisOf(entry)) : { source: core, key, entry });
      });
    }
    const proof =
      pendingLoad.awaited && tracked
        ? core.shared.tracker.prove(core, tracked, core.clock.now() + DEFAULT_WAIT_MS)
        : undefined;
    return andThen(all<unknown>([proof, core.retire(ticket, key, VALUE)]), ([basis]) => {
      const packed = pendingLoad.awaited && value !== undefined ? pack(core, value, false) : entry;
      const take = (): unknown => (typeof packed === 'string' ? value : unpack(core, packed.stored));
      const isShared = (pendingLoad.awaited || reads) && (!tracked || typeof basis === 'object');
      finish(entry, take, isShared ? unstored(basis as Basis | undefined) : undefined);
    });
  };
  return tracked && typeof made !== 'string' ? andThen(trackedEntry(core, made, tracked, VALUES), store) : store(made);
}

/** The expired value, if `staleIfError` allows it. It is read again, as a write may have evicted it meanwhile. */
export async function fallBack(core: Core, key: string, policy: ValuePolicy, error: unknown): Promise<unknown> {
  const { staleIfError } = policy.life;
  const ticket = staleIfError > 0 ? await core.ticket() : undefined;
  const found = ticket && (await lookUp(core, ticket, key, policy));
  if (!found || !servesOnError(found.entry, core.clock.now(), staleIfError)) throw error;
  core.meter.hit(key, true);
  refreshFailed(core, error);
  return noteLook(core, ticket, key, found)!.value;
}

export function refreshFailed(core: Core, error: unknown): void {
  core.report(
    causedBy('KEEPFRESH_REFRESH_FAILED', `cache "${core.name}" served an old value and could not reload it`, error),
  );
}
