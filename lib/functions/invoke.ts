import type { Core } from '../cache/core/core.js';
import type { Eviction } from '../cache/core/eviction.js';
import type { CallContext } from '../cache/options/types.js';
import { type Found, lookUpFresh } from '../cache/values/lookup.js';
import { checkValueHit } from '../cache/values/value-checks.js';
import { getOrLoad, reload } from '../cache/values/value-reader.js';
import { VALUE, valueEntry, type ValuePolicy } from '../cache/values/values.js';
import { type CallOutcome, runWrite, type WriteStep } from '../cache/write.js';
import type { MaybePromise } from '../support/maybe.js';
import { refuse } from '../support/result.js';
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
    const named = operation.holds(core, args) ? operation.keyOf(core, args, name) : refuse('condition');
    if (!named.ok) core.meter.bypass(undefined, named.reason);
    else places.push({ core, key: named.key, policy: operation.policy(core, args, name) });
  }
  return places;
}

/**
 * The first hit responses and a load goes to all. No cache is ever filled from another, or from a load that began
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
    const checked = call && checkValueHit(core, key, found.entry!, call.run, policy);
    if (checked) await checked;
    return found;
  }
  return undefined;
}

/** A call that changes the cache. With `mayHit` false it always runs, and its result replaces what reads would find. */
export function write({ reads, puts, evictions }: Stack, call: Call, mayHit: boolean): Promise<unknown> {
  const before: CallContext = { args: call.args, result: undefined };
  const places = placesOf(reads, call);
  let hit: Found | undefined;

  const evictSteps = evictions
    .filter(({ core, operation }) => operation.when !== 'before' || operation.holds(core, before))
    .map((eviction) => evictStep(eviction, before));
  const readSteps = places.map(({ core, key, policy }): Step => {
    core.tracks ||= policy.life.track;
    return {
      core,
      puts: true,
      addTo(changes, { succeeded, result }) {
        if (succeeded && !hit) changes.put(key, VALUE, valueEntry(core, result, policy, undefined));
      },
    };
  });
  const putSteps = puts.map((put) => putStep(put, before));

  return runWrite(`${call.name}()`, [...evictSteps, ...readSteps, ...putSteps], async () => {
    hit = mayHit && places.length > 0 ? await firstHit(places) : undefined;
    if (mayHit && !hit) for (const { core, key } of places) core.meter.miss(key);
    return hit ? hit.value : await call.run();
  });
}

type Step = WriteStep<CallOutcome<unknown>>;

function evictStep({ core, operation }: On<Eviction<CallContext>>, before: CallContext): Step {
  const targets = operation.begin(core, before);
  const isEarly = operation.when === 'before';
  return {
    core,
    evictEarly: (changes) => void (isEarly && targets.addTo(changes, before)),
    addTo(changes, { succeeded, result }) {
      const context = { args: before.args, result };
      if (isEarly || operation.dueAfter(core, context, succeeded)) targets.addTo(changes, context);
    },
  };
}

function putStep({ core, operation }: On<Putting>, before: CallContext): Step {
  const keys = operation.keysBefore(core, before);
  const mayStore = operation.holds(core, before.args);
  return {
    core,
    puts: true,
    addTo(changes, { succeeded, result }) {
      if (succeeded) operation.addTo(changes, core, { args: before.args, result }, keys, mayStore);
    },
  };
}
