import type { Ticket } from '../stores/contract.js';
import { causedBy, KeepfreshError } from '../support/errors.js';
import { andThen, isPromise, type MaybePromise } from '../support/maybe.js';
import type { Core } from './core.js';
import type { Reason } from './events.js';
import type { Flight } from './flights.js';
import { DEFAULT_WAIT_MS, servesOnError } from './lifetime.js';
import { type Found, lookUp, onlyFresh } from './lookup.js';
import { noOtherVariants, pack, type StoredValue, unpack, VALUE, valueEntry, type ValuePolicy } from './values.js';
import { detour, Work } from './work.js';

/** What a load leaves for those who waited: a way to get a copy of their own, or its failure. */
export type Loaded = { readonly take: () => unknown } | { readonly error: unknown };

type Loader = () => unknown;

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
  return ticket ? run(core, depart(core, ticket, key, policy), key, load, policy) : load();
}

function bypass(core: Core, key: string | undefined, reason: Reason, load: Loader): unknown {
  core.meter.bypass(key, reason);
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
    return found.value;
  }
  // What a transaction loads may be rolled back, and what others load lacks its own writes.
  const inTransaction = core.shared.transactions.current() !== undefined;
  const flight = core.flights.find<Loaded>(key, VALUE);
  if (found && found.freshness !== 'expired') {
    core.meter.hit(key, found.freshness === 'stale');
    if (!flight && !inTransaction) {
      run(core, depart(core, ticket, key, policy), key, load, policy).catch((error) => refreshFailed(core, error));
    }
    return found.value;
  }
  if (inTransaction) return bypass(core, key, 'transaction', load);
  const loading = flight ? follow(core, flight, key, load, policy) : lead(core, ticket, key, load, policy);
  return found ? loading.catch((error) => fallBack(core, key, policy, error)) : loading;
}

export function depart(
  core: Core,
  ticket: Ticket,
  key: string,
  policy: ValuePolicy,
  work = new Work(),
): Flight<Loaded> {
  const flight = core.flights.start<Loaded>(
    key,
    VALUE,
    ticket,
    policy.tags,
    policy.life.waitTimeout || DEFAULT_WAIT_MS,
  );
  flight.work = work;
  return flight;
}

export async function follow(
  core: Core,
  flight: Flight<Loaded>,
  key: string,
  load: Loader,
  policy: ValuePolicy,
): Promise<unknown> {
  const { waitTimeout } = policy.life;
  if (flight.work!.needsCaller()) return loadAlone(core, key, load);
  const loaded = await flight.work!.awaited(flight.wait(core.clock, waitTimeout || DEFAULT_WAIT_MS));
  // With no limit of its own, the caller looks again. So one takes over, and the others wait for that one.
  if (!loaded && !waitTimeout) return getOrLoad(core, key, load, policy);
  if (!loaded) {
    core.meter.miss(key);
    return run(core, depart(core, flight.ticket, key, policy), key, load, policy);
  }
  core.meter.collapse(key);
  if ('error' in loaded) throw loaded.error;
  return loaded.take();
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
  const flight = depart(core, ticket, key, policy);
  const waited = core.lease(flight, key, VALUE, policy.life.waitTimeout || Infinity);
  if (waited !== false && (await waited)) {
    const later = await core.ticket();
    // Nothing has been read for this flight yet, so it can take the later ticket.
    if (later) flight.ticket = later;
    const found = later && onlyFresh(await lookUp(core, later, key, policy));
    if (found) {
      flight.land({ take: () => unpack(core, found.entry.value as StoredValue) });
      core.meter.collapse(key);
      return found.value;
    }
  }
  core.meter.miss(key);
  return run(core, flight, key, load, policy);
}

async function run(
  core: Core,
  flight: Flight<Loaded>,
  key: string,
  load: Loader,
  policy: ValuePolicy,
): Promise<unknown> {
  const started = performance.now();
  let value: unknown;
  try {
    value = await flight.work!.run(load);
  } catch (error) {
    fail(core, flight, key, error, started);
    throw error;
  }
  const storing = settle(core, flight, key, value, policy, started);
  if (isPromise(storing)) await storing;
  return value;
}

export function fail(core: Core, flight: Flight<Loaded>, key: string, error: unknown, started: number): void {
  core.meter.load(key, performance.now() - started, 'error');
  flight.land({ error });
}

/** Stores a loaded value if it may be, and hands it to those who waited either way. */
export function settle(
  core: Core,
  flight: Flight<Loaded>,
  key: string,
  value: unknown,
  policy: ValuePolicy,
  started: number,
): MaybePromise<void> {
  const took = performance.now() - started;
  const entry = valueEntry(core, value, policy, flight.ticket.position);
  if (typeof entry !== 'string') {
    return andThen(core.set(flight.ticket, key, VALUE, entry), (refusal) => {
      core.meter.load(key, took, refusal);
      flight.land({ take: () => unpack(core, entry.value as StoredValue) });
    });
  }
  core.meter.load(key, took, entry);
  return andThen(core.retire(flight.ticket, key, VALUE), () => {
    const packed = flight.awaited && value !== undefined ? pack(core, value, false) : entry;
    flight.land({ take: () => (typeof packed === 'string' ? value : unpack(core, packed.stored)) });
  });
}

/** The expired value, if `staleIfError` allows it. It is read again, as a write may have evicted it meanwhile. */
export async function fallBack(core: Core, key: string, policy: ValuePolicy, error: unknown): Promise<unknown> {
  const { staleIfError } = policy.life;
  const ticket = staleIfError > 0 ? await core.ticket() : undefined;
  const found = ticket && (await lookUp(core, ticket, key, policy));
  if (!found || !servesOnError(found.entry, core.clock.now(), staleIfError)) throw error;
  core.meter.hit(key, true);
  refreshFailed(core, error);
  return found.value;
}

export function refreshFailed(core: Core, error: unknown): void {
  core.report(
    causedBy('KEEPFRESH_REFRESH_FAILED', `cache "${core.name}" served an old value and could not reload it`, error),
  );
}
