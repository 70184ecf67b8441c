import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import type { Entry } from '../../stores/contract.js';
import { after } from '../../support/clock.js';
import { deferred } from '../../support/maybe.js';
import { withReads } from '../../tracking/context.js';
import { senders } from '../../verify/senders.js';
import type { Caller, LoadResult } from '../../verify/subject.js';
import type { Snapshot } from '../copying/copy.js';
import { CheckedEntry } from '../core/checked-entry.js';
import type { Core } from '../core/core.js';
import { DEFAULT_WAIT_MS } from '../options/lifetime.js';
import { pack, type StoredValue, unpack, VALUE, valueFreshness, type ValuePolicy } from './values.js';

type Loader = () => unknown;

/** Set while a loader runs for a check. The hits that it meets are not checked, or a cycle would never end. */
const inCheck = new AsyncLocalStorage<true>();
/** The context is off between checks, because tracking it slows every promise of the process. */
const usage = { running: 0 };

/** For a fresh hit on a value: has it checked, if `verify` picks it. The hit must wait for a promise. */
export function checkValueHit(
  core: Core,
  key: string,
  entry: Entry,
  load: Loader,
  policy: ValuePolicy,
): Promise<unknown> | undefined {
  const { verify } = policy.life;
  if (verify === 0) return undefined;
  const { verifier } = core.shared;
  verifier.prepare(verify, core.store);
  if (inCheck.getStore() || !verifier.wants(verify)) return undefined;
  return verifier.checkHit(new CheckedValue(core, key, entry, policy), new RepeatedCall(core, load, policy), verify);
}

export function noteValueLoad(core: Core, key: string, entry: Entry, load: Loader, policy: ValuePolicy): void {
  const { verify } = policy.life;
  if (verify === 0) return;
  const { verifier } = core.shared;
  verifier.prepare(verify, core.store);
  verifier.noteLoad(new CheckedValue(core, key, entry, policy), new RepeatedCall(core, load, policy), verify);
}

class CheckedValue extends CheckedEntry {
  constructor(
    core: Core,
    key: string,
    entry: Entry,
    private readonly policy: ValuePolicy,
  ) {
    const name = policy.functionName === undefined ? `a value of cache "${core.name}"` : `${policy.functionName}()`;
    super(core, key, VALUE, entry, name, undefined, { track: policy.life.track });
  }

  protected resultOf(entry: Entry): LoadResult | undefined {
    const { core } = this;
    const stored = entry.value as StoredValue;
    const value = unpack(core, stored);
    const freshness =
      value === undefined ? 'expired' : valueFreshness(core, entry, value, this.policy.life, core.clock.now());
    return freshness === 'fresh' || freshness === 'due' ? { value: () => dataOf(stored) } : undefined;
  }
}

class RepeatedCall implements Caller {
  readonly isRepeatable = true;
  /** A loader may find its tenant or user in the async context of its call. */
  private readonly context = new AsyncResource('keepfresh.check');

  constructor(
    private readonly core: Core,
    private readonly loader: Loader,
    private readonly policy: ValuePolicy,
  ) {}

  async load(): Promise<LoadResult | undefined> {
    const { core, policy } = this;
    const outcome = deferred<{ value: unknown } | undefined>();
    const giveUp = (): void => outcome.resolve(undefined);
    const cancelTimer = after(core.clock, policy.life.waitTimeout || DEFAULT_WAIT_MS, giveUp);
    usage.running++;
    const sender = senders.open();
    this.context
      .runInAsyncScope(() => senders.run(sender, () => this.runApart()))
      .then((value) => outcome.resolve({ value }), giveUp);
    const loaded = await outcome.promise;
    cancelTimer();
    senders.close(sender);
    if (--usage.running === 0) inCheck.disable();
    if (!loaded) return undefined;
    // In the form in which it would be stored, so that a codec's work is the same on both sides.
    const packed = loaded.value === undefined ? undefined : pack(core, loaded.value, false);
    if (packed && !packed.ok) return undefined;
    const isUnstorable = !packed || core.attempt('unless', () => policy.unless?.(loaded.value) ?? false, true);
    return { value: () => packed && dataOf(packed.stored), isUnstorable };
  }

  /** Outside the transaction and the tracked load that the call was a part of. */
  private runApart(): Promise<unknown> {
    // Awaited inside, as a query builder starts its work only when its `then` is called.
    const load = (): Promise<unknown> => inCheck.run(true, async () => await this.loader());
    return withReads(undefined, () => this.core.shared.transactions.outside(load));
  }
}

function dataOf({ data, instances }: Snapshot): unknown {
  return instances ? instances.root : data;
}
