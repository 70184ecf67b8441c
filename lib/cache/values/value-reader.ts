import type { Entry } from '../../stores/contract.js';
import { KeepfreshError } from '../../support/errors.js';
import { isPromise, type MaybePromise } from '../../support/maybe.js';
import { notStored, type Reason, reasonOf } from '../../support/result.js';
import { currentReads, withReads } from '../../tracking/context.js';
import { findingsOf } from '../../tracking/findings.js';
import { noteResult } from '../../tracking/listeners.js';
import { ANYTHING } from '../../tracking/names.js';
import type { ValueRead } from '../../tracking/reads.js';
import { type Dependencies, dependenciesOf } from '../../tracking/source.js';
import type { Core } from '../core/core.js';
import { detour, LoaderRun } from '../core/loader-run.js';
import type { LoadOutcome, PendingLoad } from '../core/pending-loads.js';
import type { TrackedDeclaration } from '../core/tracked-entry.js';
import { findFallback, Load, type Lookup, read, type Reader, reportFailedRefresh, type Waited } from '../load.js';
import { DEFAULT_WAIT_MS, type Lifetime } from '../options/lifetime.js';
import { absent, type Found, lookUp, noteLookup } from './lookup.js';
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

export type Loader = () => unknown;

/** Those who wait for the load of a value get its result or its error, even if nothing was stored. */
interface ValueOutcome extends LoadOutcome {
  readonly failure?: { readonly error: unknown };
  /** Absent if the load was tracked, and what it read has changed or may not be shared. */
  readonly read?: ValueRead | undefined;
  /** Gives the waiter a copy of its own. */
  readonly copy?: () => unknown;
}

export function getOrLoad(core: Core, key: string, loader: Loader, policy: ValuePolicy): MaybePromise<unknown> {
  const reader = new ValueReader(core, key, loader, policy);
  return core.tooLong(key) ? reader.bypass('key-too-long') : read(reader);
}

/** Loads and stores, whatever the key holds and whoever else is loading it. */
export async function reload(core: Core, key: string, loader: Loader, policy: ValuePolicy): Promise<unknown> {
  const ticket = core.isInTransaction ? undefined : await core.ticket();
  return ticket ? new ValueReader(core, key, loader, policy).reload(absent(core, ticket)) : loader();
}

/** The parts of the load algorithm that are special to values and functions. */
export class ValueReader implements Reader<Found, unknown> {
  readonly life: Lifetime;

  constructor(
    readonly core: Core,
    readonly key: string,
    private readonly loader: Loader,
    readonly policy: ValuePolicy,
  ) {
    this.life = policy.life;
  }

  knownTags(): readonly string[] | undefined {
    return this.policy.tags;
  }

  declaration(): TrackedDeclaration {
    const { life, functionName, isUndeclared } = this.policy;
    const name = functionName && `function "${functionName}"`;
    return {
      life,
      name,
      isRoute: false,
      invalidation: isUndeclared && life.dependsOn.length === 0 ? 'undeclared' : 'declared',
    };
  }

  lookUp(): MaybePromise<Found | undefined> {
    const { core, key, policy } = this;
    core.prefetch(key, VALUE, noOtherVariants);
    const ticket = core.ticket();
    if (isPromise(ticket)) return ticket.then((got) => got && lookUp(core, got, key, policy));
    return ticket && lookUp(core, ticket, key, policy);
  }

  serve(found: Found, hasWaited: boolean): unknown {
    const { core, key } = this;
    if (hasWaited) core.meter.collapse(key);
    else core.meter.hit(key, found.freshness === 'stale');
    const isChecked = this.life.verify !== 0 && found.freshness === 'fresh';
    const checked = isChecked ? checkValueHit(core, key, found.entry!, this.loader, this.policy) : undefined;
    noteLookup(core, key, found);
    return checked ? checked.then(() => found.value) : found.value;
  }

  refresh(found: Found): boolean {
    if (this.whyNotLoad()) return true;
    withReads(undefined, () => this.reload(found)).catch((error: unknown) => reportFailedRefresh(this.core, error));
    return true;
  }

  /** What a transaction loads may be rolled back, and what others load lacks its own writes. */
  whyNotLoad(): Reason | undefined {
    return this.core.isInTransaction ? 'transaction' : undefined;
  }

  bypass(reason: Reason): unknown {
    this.noteBypass(reason);
    return this.loader();
  }

  noteBypass(reason: Reason): void {
    this.core.meter.bypass(this.key, reason);
    if (reason === 'transaction' || reason === this.core.whyUnavailable) currentReads()?.refuse(reason);
  }

  async waitFor(leader: PendingLoad, ms: number): Promise<Waited<unknown>> {
    const { core, key } = this;
    if (leader.work?.needsCaller()) return { shared: true, output: await this.loadAlone() };
    const waiting = leader.wait(core.clock, ms);
    const outcome: ValueOutcome | undefined = await (leader.work?.awaited(waiting) ?? waiting);
    if (outcome?.failure) {
      core.meter.collapse(key);
      currentReads()?.addName(ANYTHING);
      return { shared: true, output: await this.fallBack(outcome.failure.error) };
    }
    if (!outcome?.read || !(await this.isUnchanged(outcome.read))) return { shared: false, outcome };
    core.meter.collapse(key);
    currentReads()?.addValue(outcome.read);
    return { shared: true, output: outcome.copy!() };
  }

  run(load: Load): Promise<unknown> {
    this.core.meter.miss(this.key);
    const loading = this.runLoader(load);
    return this.life.staleIfError > 0 ? loading.catch((error: unknown) => this.fallBack(error)) : loading;
  }

  async reload(lookup: Lookup): Promise<unknown> {
    const load = new Load(this, lookup);
    if (this.life.track) await load.track();
    return this.runLoader(load);
  }

  /** Stores a loaded value if it may be, and hands it to those who waited either way. */
  async settle(load: Load, value: unknown): Promise<void> {
    const { core, key, policy } = this;
    const made = valueEntry(core, value, policy, load.ticket.position);
    const result = await (made.ok ? load.store(made.entry) : load.refuse(made.reason, true));
    const { entry } = result;
    if (result.stored) noteValueLoad(core, key, entry!, this.loader, policy);
    const reads = currentReads();
    if (!reads && !load.pending?.awaited) return load.release();

    const read = result.stored ? { source: core, key, entry: entry! } : await this.readOfUnstored(load, value, entry);
    const outcome: ValueOutcome = { reason: reasonOf(result), read, copy: this.copierFor(load, value, entry) };
    load.release(outcome);
    // What the loader read counts for a load around this one already.
    reads?.addValue(read ?? this.unstoredRead(load, value, undefined));
  }

  fail(load: Load, error: unknown): void {
    const outcome: ValueOutcome = { reason: 'error', failure: { error } };
    load.end(notStored('error'));
    load.release(outcome);
  }

  /** The stale value, if `staleIfError` allows it. */
  async fallBack(error: unknown): Promise<unknown> {
    const { staleIfError } = this.life;
    const found = staleIfError > 0 ? await findFallback<Found>(this, error, () => staleIfError) : undefined;
    if (!found) throw error;
    noteLookup(this.core, this.key, found);
    return found.value;
  }

  private async runLoader(load: Load): Promise<unknown> {
    const work = new LoaderRun();
    if (load.pending) load.pending.work = work;
    let value: unknown;
    try {
      value = await load.run(() => work.run(() => noteResult(load.tracked?.reads, this.loader())));
    } catch (error) {
      this.fail(load, error);
      throw error;
    }
    await this.settle(load, value);
    return value;
  }

  /** For a caller that the key's own load is waiting for. */
  private loadAlone(): Promise<unknown> {
    const { core } = this;
    core.meter.miss(this.key);
    const loading = detour(this.loader);
    if (loading) return loading;
    const message = `a loader of cache "${core.name}" keeps reading the key that it is loading. Does the data have a cycle?`;
    throw new KeepfreshError('KEEPFRESH_LIMIT', message);
  }

  /** What a tracked load depends on was unknown when the caller joined it, and may have changed before that. */
  private async isUnchanged(read: ValueRead): Promise<boolean> {
    const dependencies = 'entry' in read ? dependenciesOf(read.entry) : read.dependencies;
    return !dependencies || (await this.core.shared.tracker.findChange(this.core, dependencies, true)) === undefined;
  }

  private async readOfUnstored(load: Load, value: unknown, entry: Entry | undefined): Promise<ValueRead | undefined> {
    const { core } = this;
    if (entry || !load.tracked) return this.unstoredRead(load, value, entry && dependenciesOf(entry));
    if (!load.pending?.awaited) return undefined;
    const found = await findingsOf(load.tracked, this.life.dependsOn);
    if (!found.ok) return undefined;
    const proof = await core.shared.tracker.prove(core, load.tracked, found.read, core.clock.now() + DEFAULT_WAIT_MS);
    return proof.ok ? this.unstoredRead(load, value, proof.dependencies) : undefined;
  }

  private unstoredRead({ ticket }: Load, value: unknown, dependencies: Dependencies | undefined): ValueRead {
    const named = tagsFor(this.core, this.policy, value);
    return { source: this.core, key: this.key, ticket, tags: named.ok ? named.tags : [], dependencies };
  }

  private copierFor(load: Load, value: unknown, entry: Entry | undefined): () => unknown {
    const { core } = this;
    if (entry) return () => unpack(core, entry.value as StoredValue);
    const packed = load.pending?.awaited && value !== undefined ? pack(core, value, false) : undefined;
    return () => (packed?.ok ? unpack(core, packed.stored) : value);
  }
}
