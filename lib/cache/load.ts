/*
 * The load: how every route, function and value is read. The other half of the protocol is in write.ts.
 *
 * The guarantee is that after a write has responded, no later read returns the outdated value. A write removes what is
 * stored before it responds, so the one danger left is a slow read:
 *
 *     read    takes ticket 7 ── queries (outdated) ─────────────────────────────── tries to store: refused
 *     write                         commits to the database ── evicts, as change 8 ── responds
 *
 * A change is an eviction, or a put (a write that stores its own result). Each cache numbers its changes, and remembers
 * which keys and tags each one named. To take a ticket is to note the latest number. It is a counter and never a clock,
 * so instances need not agree on the time.
 *
 *   1. A load takes its ticket before it reads any data. A route's ticket dates from the arrival of the request,
 *      because outer middleware may have queried the database already.
 *   2. The store accepts the result only if no change after the ticket named its key, one of its tags or the whole
 *      cache. It checks and stores in one atomic step. If its history no longer reaches back to the ticket, it refuses.
 *   3. A reader may wait for a load that is already running, but only if no change has named that load's key or tags
 *      since its ticket. Otherwise the reader starts a load of its own.
 *   4. When a load fails, a stale entry may be served instead. It is looked up again first, in case it has been evicted.
 *
 * Why this is enough: a write evicts after its database commit. If the eviction comes before the ticket, the load reads
 * the new data. If it comes between the ticket and the store, rule 2 refuses the result. If it comes later, it removes
 * the entry. A refused result still goes to its own caller and to those who were waiting for it, but all of them began
 * before the write responded (rule 3), so either value is right for them.
 *
 * A lease lets one instance load an entry while the others wait. Leases and waiting only save work: the guarantee does
 * not depend on them.
 */
import type { Entry, Put, Ticket } from '../stores/contract.js';
import { monotonicNow } from '../support/clock.js';
import { causedBy } from '../support/errors.js';
import { isPromise, type MaybePromise } from '../support/maybe.js';
import { notStored, type Reason, reasonOf, type StoreResult } from '../support/result.js';
import { withReads } from '../tracking/context.js';
import type { TrackedLoad } from '../tracking/prover.js';
import type { Reads } from '../tracking/reads.js';
import type { StartTime } from '../tracking/source.js';
import { warnIfNothingTracks } from '../tracking/warnings.js';
import type { Core } from './core/core.js';
import type { LoadOutcome, PendingLoad } from './core/pending-loads.js';
import { addDependencies, type TrackedDeclaration } from './core/tracked-entry.js';
import { DEFAULT_WAIT_MS, type Freshness, type Lifetime } from './options/lifetime.js';

/** One look in the cache. */
export interface Lookup {
  readonly ticket: Ticket;
  readonly now: number;
  readonly variant: string;
  readonly entry: Entry | undefined;
  /** `'expired'` also where there is no entry. */
  readonly freshness: Freshness;
}

/** What a load needs to know of its caller. */
export interface LoadTarget {
  readonly core: Core;
  readonly key: string;
  readonly life: Lifetime;
  /** Names a route in statistics. */
  readonly label?: string;
  /** When the caller may have begun to read data, if that was before it came to the cache. */
  readonly startTime?: StartTime;
  /** The tags of the entry, if they are known before the load has run. */
  knownTags(): readonly string[] | undefined;
  /** What has been read for the caller so far, if the load is tracked. */
  readsSoFar?(): Reads;
  /** Asked as a tracked load is stored. */
  declaration(): TrackedDeclaration;
}

/** What differs between reading a value and reading a route. `Output` is what the caller gets. */
export interface Reader<Found extends Lookup, Output> extends LoadTarget {
  /** A refresh never waits for another load. */
  readonly isRefresh?: boolean;
  /** Takes a new ticket and looks. Gives nothing if the store is unavailable. */
  lookUp(): MaybePromise<Found | undefined>;
  serve(found: Found, hasWaited: boolean): MaybePromise<Output>;
  /** Starts a load in the background. False if the caller has to reload the entry itself. */
  refresh(found: Found): boolean;
  whyNotLoad(found: Found): Reason | undefined;
  bypass(reason: Reason): MaybePromise<Output>;
  waitFor(leader: PendingLoad, ms: number): Promise<Waited<Output>>;
  /** Runs the loader or the handler, and ends the load with `store` or `refuse`, and then `release`. */
  run(load: Load, found: Found): MaybePromise<Output>;
}

/** The end of a wait: the leader's result, or the advice to look in the cache again. */
export type Waited<Output> =
  | { readonly shared: true; readonly output: Output }
  | { readonly shared: false; readonly outcome: LoadOutcome | undefined };

/** With the entry as it was offered to the store, if it got that far. */
export type EndedLoad = StoreResult & { readonly entry?: Entry };

const MAX_WAITS = 3;

/** This is the hit path, so it makes a promise only if the store does. */
export function read<Found extends Lookup, Output>(reader: Reader<Found, Output>): MaybePromise<Output> {
  const found = reader.lookUp();
  return isPromise(found) ? found.then((got) => serveOrLoad(reader, got)) : serveOrLoad(reader, found);
}

export function serveOrLoad<Found extends Lookup, Output>(
  reader: Reader<Found, Output>,
  found: Found | undefined,
): MaybePromise<Output> {
  if (!found) return reader.bypass(reader.core.whyUnavailable);
  return isServable(reader, found) ? reader.serve(found, false) : joinOrLead(reader, found);
}

/** An entry that is stale, or due for a refresh, is served only while a load is under way to replace it. */
function isServable<Found extends Lookup>(reader: Reader<Found, unknown>, found: Found): boolean {
  if (found.freshness === 'fresh') return true;
  if (found.freshness === 'expired') return false;
  return findLeader(reader.core, reader.key, found.variant) !== undefined || reader.refresh(found);
}

async function joinOrLead<Found extends Lookup, Output>(reader: Reader<Found, Output>, first: Found): Promise<Output> {
  const { core, key, life } = reader;
  // Without a `waitTimeout`, one waiter takes over from a load that hangs, and the others wait for that one.
  const deadline = first.now + (life.waitTimeout || Infinity);
  /** Set when a wait brought nothing to serve. The waiters then load side by side, and not one after another. */
  let gaveUpOn: string | undefined;

  for (let found: Found | undefined = first, waits = 0; ; waits++) {
    if (!found) return reader.bypass('store-error');
    if (waits > 0 && isServable(reader, found)) return reader.serve(found, true);
    const obstacle = reader.whyNotLoad(found);
    if (obstacle) return reader.bypass(obstacle);

    const { variant, now }: Lookup = found;
    const isWorthWaiting = variant !== gaveUpOn && !core.pendingLoads.isUnstorable(key, variant);
    const mayWait = isWorthWaiting && !reader.isRefresh && waits < MAX_WAITS && now < deadline;
    const leader = findLeader(core, key, variant);

    if (leader && mayWait) {
      const waited = await reader.waitFor(leader, life.waitTimeout ? deadline - now : DEFAULT_WAIT_MS);
      if (waited.shared) return waited.output;
      // Losing to a write says nothing against the next load.
      const isNextUseful = waited.outcome?.reason === 'overtaken';
      if (waited.outcome ? !isNextUseful : life.waitTimeout > 0) gaveUpOn = variant;
      found = await reader.lookUp();
      continue;
    }

    const load: Load = new Load(reader, found, !leader);
    if (mayWait && core.partition.lease && (await load.takeLease(deadline - now))) {
      // Another instance has been loading this entry.
      found = await reader.lookUp();
      if (found?.variant !== variant || found.freshness !== 'expired' || reader.whyNotLoad(found)) {
        load.release();
        continue;
      }
      load.restart(found);
    }
    if (life.track) await load.track();
    return reader.run(load, found);
  }
}

/** Rule 3: the load in flight that a reader may wait for, right after the reader has taken its own ticket. */
export function findLeader(core: Core, key: string, variant: string): PendingLoad | undefined {
  const leader = core.pendingLoads.find(key, variant);
  return leader && !core.hasChanged(leader.ticket, key, leader.tags) ? leader : undefined;
}

/** One run of a loader or handler, from its ticket to its result. */
export class Load {
  /** Set once, when the load has been stored or refused. */
  result: EndedLoad | undefined;
  ticket: Ticket;
  tracked: TrackedLoad | undefined;
  /** Absent if others wait for another load of this entry. */
  readonly pending: PendingLoad | undefined;
  private startedAt = monotonicNow();

  constructor(
    private readonly target: LoadTarget,
    public lookup: Lookup,
    leads = true,
  ) {
    const { core, key, life } = target;
    this.ticket = this.ticketFor(lookup);
    if (!leads) return;
    const lifetime = life.waitTimeout || DEFAULT_WAIT_MS;
    this.pending = core.pendingLoads.start(key, lookup.variant, this.ticket, target.knownTags(), lifetime);
  }

  /** Waits while another instance loads the entry. True if it is worth looking again. */
  async takeLease(ms: number): Promise<boolean> {
    const { core, key } = this.target;
    const pending = this.pending!;
    const lease = await core.guard(() =>
      core.partition.lease!(this.ticket, key, this.lookup.variant, pending.tags, ms),
    );
    pending.hold(lease);
    this.startedAt = monotonicNow();
    return lease?.reread ?? false;
  }

  /** The loader has not run yet, so the load can go by a later lookup. */
  restart(lookup: Lookup): void {
    this.lookup = lookup;
    this.ticket = this.ticketFor(lookup);
    this.pending!.ticket = this.ticket;
  }

  /** A tracked load also takes a ticket for its dependencies, which rule 2 applies to in the same way. */
  async track(): Promise<void> {
    const { core } = this.target;
    core.tracks = true;
    this.tracked = await core.shared.tracker.begin(core, this.target.readsSoFar?.());
    // What this load depends on, so does any load around it.
    for (const name of this.target.life.dependsOn) this.tracked.reads.outer?.addName(name);
  }

  /** Runs the application's code, so that what it reads counts for this load. */
  run<T>(work: () => T): T {
    return this.tracked ? withReads(this.tracked.reads, work) : work();
  }

  /** Rule 2. For a response with `Vary`, `index` is a second entry that tells readers which headers pick the variant. */
  async store(made: Entry, variant = this.lookup.variant, index?: Omit<Put, 'key'>): Promise<EndedLoad> {
    const { core, key } = this.target;
    if (!this.tracked && core.shared.tracker.watches.size > 0) warnIfNothingTracks(core.shared.tracker);
    const checked = this.tracked && (await addDependencies(core, made, this.tracked, this.target.declaration()));
    if (checked && !checked.ok) return this.refuse(checked.reason, this.lookup.entry !== undefined);
    const entry = checked?.entry ?? made;

    const storing = core.storeIfUnchanged(this.ticket, key, variant, entry);
    const indexing = index && core.storeIfUnchanged(this.ticket, key, index.variant, index.entry);
    let result = isPromise(storing) ? await storing : storing;
    if (indexing && result.stored) result = await indexing;
    if (result.stored) core.pendingLoads.setUnstorable(key, this.lookup.variant, false);
    return this.end(result.stored ? { stored: true, entry } : { ...result, entry });
  }

  /** Ends the load without storing. `outdates` also removes the stale entry, which the result has shown to be wrong. */
  async refuse(reason: Reason, outdates: boolean): Promise<EndedLoad> {
    const { core, key } = this.target;
    if (outdates) await core.expire(this.ticket, key, this.lookup.variant);
    return this.end(notStored(reason));
  }

  end(result: EndedLoad): EndedLoad {
    if (this.result) return result;
    const { core, key, label } = this.target;
    this.result = result;
    core.meter.load(key, monotonicNow() - this.startedAt, reasonOf(result), label);
    return result;
  }

  /** Lets those who wait go on, and gives up the lease. */
  release(outcome: LoadOutcome = { reason: reasonOf(this.result) }): void {
    this.pending?.finish(outcome);
  }

  /** Rule 1. */
  private ticketFor({ ticket }: Lookup): Ticket {
    const { core, startTime } = this.target;
    return startTime ? core.backdate(ticket, startTime) : ticket;
  }
}

/** Rule 4: the entry that may stand in for a failed load. `windowOf` gives how long after its TTL it may. */
export async function findFallback<Found extends Lookup>(
  reader: Pick<Reader<Found, unknown>, 'core' | 'key' | 'label' | 'lookUp'>,
  error: unknown,
  windowOf: (entry: Entry) => number,
): Promise<Found | undefined> {
  const { core, key, label } = reader;
  const found = await reader.lookUp();
  if (!found?.entry || core.clock.now() >= found.entry.freshUntil + windowOf(found.entry)) return undefined;
  core.meter.hit(key, true, label);
  reportFailedRefresh(core, error, label);
  return found;
}

export function reportFailedRefresh(core: Core, error: unknown, label?: string): void {
  const what = `cache "${core.name}" served a stale entry${label ? ` for ${label}` : ''} and could not reload it`;
  core.report(causedBy('KEEPFRESH_REFRESH_FAILED', what, error));
}
