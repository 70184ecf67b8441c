import type { Core } from '../cache/core/core.js';
import type { Eviction } from '../cache/core/eviction.js';
import { beginTrackedWrite, vouchForPuts } from '../cache/core/tracked.js';
import type { CallContext } from '../cache/options/types.js';
import { getOrLoad, reload } from '../cache/values/load.js';
import { type Found, lookUpFresh } from '../cache/values/lookup.js';
import { checkValueHit } from '../cache/values/value-checks.js';
import { VALUE, valueEntry, type ValuePolicy } from '../cache/values/values.js';
import { commitInOrder } from '../cache/writes/commit-order.js';
import { Draft } from '../cache/writes/draft.js';
import { andThen, type MaybePromise } from '../support/maybe.js';
import { currentReads, withReads } from '../tracking/context.js';
import { asWrite } from '../verify/activity.js';
import type { Putting, Reading } from './operations.js';

/** A declared operation, on one of its caches. */
export interface On<Operation> {
  readonly core: Core;
  readonly operation: Operation;
}

export interface Call {
  /** Names the function in its default keys and in events. */
  readonly name: string;
  readonly args: readonly unknown[];
  readonly run: () => unknown;
}

export interface Stack {
  readonly reads: readonly On<Reading>[];
  readonly puts: readonly On<Putting>[];
  readonly evictions: readonly On<Eviction<CallContext>>[];
}

interface Place {
  readonly core: Core;
  readonly key: string;
  readonly policy: ValuePolicy;
}

/** Runs a call under its operations, in one order: early evictions, lookup, call, late evictions, store. */
export function invoke(stack: Stack, call: Call): MaybePromise<unknown> {
  if (stack.puts.length > 0 || stack.evictions.length > 0) return write(stack, call, stack.puts.length === 0);
  return readThrough(placesOf(stack.reads, call), call);
}

function placesOf(reads: readonly On<Reading>[], { name, args }: Call): Place[] {
  const places: Place[] = [];
  for (const { core, operation } of reads) {
    const named = operation.holds(core, args) ? operation.keyOf(core, args, name) : 'condition';
    if (typeof named === 'string') core.meter.bypass(undefined, named);
    else places.push({ core, key: named.key, policy: operation.policy(core, args, name) });
  }
  return places;
}

/**
 * The first hit answers and a load goes to all. No cache is ever filled from another, or from a load that began
 * before its own ticket: a write may have left the one already and still be on its way to the other.
 */
function readThrough(places: readonly Place[], call: Call): MaybePromise<unknown> {
  const [first, ...rest] = places;
  if (!first) return call.run();
  if (rest.length === 0) return getOrLoad(first.core, first.key, call.run, first.policy);
  const load = rest.reduceRight(
    (inner, { core, key, policy }) =>
      () =>
        reload(core, key, inner, policy),
    call.run,
  );
  return firstHit(places, call).then((found) =>
    found ? found.value : getOrLoad(first.core, first.key, load, first.policy),
  );
}

/** Given the call, a hit may be checked by running it. */
async function firstHit(places: readonly Place[], call?: Call): Promise<Found | undefined> {
  for (const { core, key, policy } of places) {
    const found = await lookUpFresh(core, key, policy);
    if (found?.freshness !== 'fresh') continue;
    core.meter.hit(key, false);
    if (call) checkValueHit(core, key, found.entry, call.run, policy);
    return found;
  }
  return undefined;
}

/** A call that changes the cache. With `mayHit` false it always runs, and its result replaces what reads would find. */
export function write(stack: Stack, call: Call, mayHit: boolean): Promise<unknown> {
  return asWrite(() => runWrite(stack, call, mayHit));
}

async function runWrite({ reads, puts, evictions }: Stack, call: Call, mayHit: boolean): Promise<unknown> {
  const drafts = new Map<Core, Draft>();
  const draftOf = (core: Core): Draft => drafts.get(core) ?? drafts.set(core, new Draft()).get(core)!;
  for (const { core, operation } of reads) core.tracks ||= operation.policy(core, call.args).life.track;
  const own = beginTrackedWrite([...reads, ...puts].map(({ core }) => core));
  const commit = async (): Promise<void> => {
    await commitInOrder([...drafts], (core, draft) =>
      andThen(vouchForPuts(core, draft, own), () => core.write(draft, `${call.name}()`)),
    );
    drafts.clear();
  };

  const before: CallContext = { args: call.args, result: undefined };
  const steps = evictions
    .filter(({ core, operation }) => operation.when !== 'before' || operation.holds(core, before))
    .map((step) => ({ ...step, targets: step.operation.begin(step.core, before) }));
  const putKeys = puts.map(({ core, operation }) => operation.keysBefore(core, before));
  const early = steps.filter(({ operation }) => operation.when === 'before');
  for (const { core, targets } of early) targets.addTo(draftOf(core), before);
  if (early.length > 0) await commit();
  const evictLate = (context: CallContext, succeeded: boolean): void => {
    for (const { core, operation, targets } of steps) {
      if (operation.when === 'before' || operation.dueAfter(core, context, succeeded))
        targets.addTo(draftOf(core), context);
    }
  };

  // Caches are committed in the order of their drafts, which is to be that of the declarations.
  for (const { core } of steps) draftOf(core);
  const places = placesOf(reads, call);
  const storing = puts.map(({ core, operation }) => operation.holds(core, call.args));
  for (const { core } of [...places, ...puts]) draftOf(core).ticket ??= await core.beginWrite();
  const hit = mayHit && places.length > 0 ? await firstHit(places) : undefined;
  if (mayHit && !hit) for (const { core, key } of places) core.meter.miss(key);

  let result: unknown;
  try {
    result = hit ? hit.value : await withReads(own ?? currentReads(), async () => await call.run());
  } catch (error) {
    evictLate(before, false);
    await commit();
    throw error;
  }
  const context = { args: call.args, result };
  evictLate(context, true);
  for (const { core, key, policy } of hit ? [] : places) {
    const draft = draftOf(core);
    draft.put(key, VALUE, draft.ticket ? valueEntry(core, result, policy, undefined) : 'store-error');
  }
  for (const [index, { core, operation }] of puts.entries()) {
    operation.addTo(
      draftOf(core),
      core,
      context,
      putKeys[index]!,
      storing[index]! && draftOf(core).ticket !== undefined,
    );
  }
  await commit();
  return result;
}
