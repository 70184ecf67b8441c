import { type Key, toKey, tryKey } from '../../keys/key.js';
import type { Ticket } from '../../stores/contract.js';
import { KeepfreshError, show } from '../../support/errors.js';
import { all, type MaybePromise } from '../../support/maybe.js';
import { currentReads, withReads } from '../../tracking/context.js';
import type { Core } from '../core/core.js';
import { LoaderRun } from '../core/loader-run.js';
import { beginTracked, fail, fallBack, follow, type Loaded, refreshFailed, settle, startPendingLoad } from './load.js';
import { type Found, lookUp, noteLook, onlyFresh } from './lookup.js';
import { checkValueHit } from './value-checks.js';
import { VALUE, type ValuePolicy } from './values.js';

type LoadMissing<K> = (keys: K[]) => MaybePromise<ReadonlyMap<K, unknown>>;

interface Wanted<K> {
  readonly asked: K;
  readonly key: string;
  readonly policy: ValuePolicy;
  found?: Found | undefined;
  value?: unknown;
}

export async function getMany<K extends Key>(
  core: Core,
  asked: readonly K[],
  loadMissing: LoadMissing<K> | undefined,
  policyFor: (asked: K) => ValuePolicy,
): Promise<Map<K, unknown>> {
  const keys = asked.map((key) => toKey(key, core.classes));
  const wanted = new Map<string, Wanted<K>>();
  for (const [index, key] of keys.entries()) {
    if (!wanted.has(key)) wanted.set(key, { asked: asked[index]!, key, policy: policyFor(asked[index]!) });
  }
  const items = [...wanted.values()];
  const ticket = items.length > 0 ? await core.ticket() : undefined;
  const found = ticket ? await all(items.map(({ key, policy }) => lookUp(core, ticket, key, policy))) : [];

  for (const [index, item] of items.entries()) {
    item.found = loadMissing ? found[index] : onlyFresh(found[index]);
    if (item.found && item.found.freshness !== 'expired') {
      item.value = noteLook(core, ticket, item.key, item.found)!.value;
      core.meter.hit(item.key, item.found.freshness === 'stale');
      if (loadMissing && item.found.freshness === 'fresh') {
        checkValueHit(core, item.key, item.found.entry, loaderOf(core, item, loadMissing), item.policy);
      }
    } else if (!loadMissing) {
      noteLook(core, ticket, item.key, undefined);
      core.meter.miss(item.key);
    }
  }
  if (loadMissing) {
    const needy = items.filter((item) => item.found?.freshness !== 'fresh');
    if (ticket && !core.shared.transactions.current()) await fill(core, ticket, needy, loadMissing);
    else await fillUncached(core, ticket ? 'transaction' : 'store-error', needy, loadMissing);
  }
  const pairs = asked.map((key, index) => [key, wanted.get(keys[index]!)!.value] as const);
  return new Map(pairs.filter(([, value]) => value !== undefined));
}

async function fillUncached<K>(
  core: Core,
  reason: 'transaction' | 'store-error',
  items: Wanted<K>[],
  loadMissing: LoadMissing<K>,
): Promise<void> {
  const missing = items.filter((item) => item.value === undefined);
  for (const { key } of missing) core.meter.bypass(key, reason);
  if (missing.length > 0) currentReads()?.refuse(reason);
  const values = missing.length > 0 ? await load(core, missing, loadMissing) : undefined;
  for (const item of missing) item.value = values?.get(item.key);
}

/** One call loads what is missing and refreshes what is due; with nothing missing, it runs behind the answer. */
async function fill<K>(core: Core, ticket: Ticket, items: Wanted<K>[], loadMissing: LoadMissing<K>): Promise<void> {
  const pendingLoads = items.map(({ key }) => core.pendingLoads.find<Loaded>(key, VALUE));
  const own = items.filter((_, index) => !pendingLoads[index]);
  const batch = own.length > 0 ? loadAndStore(core, ticket, own, loadMissing) : undefined;
  const refreshOnly = own.every((item) => item.value !== undefined);
  batch?.catch((error) => refreshOnly && refreshFailed(core, error));

  const waits = items.map(async (item, index) => {
    if (item.value !== undefined) return;
    const { key, policy } = item;
    const pendingLoad = pendingLoads[index];
    if (!pendingLoad) core.meter.miss(key);
    try {
      item.value = pendingLoad
        ? await follow(core, pendingLoad, key, loaderOf(core, item, loadMissing), policy)
        : (await batch)!.get(key);
    } catch (error) {
      item.value = await fallBack(core, key, policy, error);
    }
  });
  await Promise.all(waits);
}

async function loadAndStore<K>(
  core: Core,
  ticket: Ticket,
  items: Wanted<K>[],
  loadMissing: LoadMissing<K>,
): Promise<Map<string | undefined, unknown>> {
  const work = new LoaderRun();
  const pendingLoads = items.map(({ key, policy }) => startPendingLoad(core, ticket, key, policy, work));
  const started = performance.now();
  const tracked = items[0]!.policy.life.track ? await beginTracked(core) : undefined;
  const loading = withReads(tracked?.reads ?? currentReads(), () => work.run(() => load(core, items, loadMissing)));
  const values = await loading.catch((error: unknown) => {
    items.forEach(({ key }, index) => fail(core, pendingLoads[index]!, key, error, started));
    throw error;
  });
  await all(
    items.map((item, index) =>
      settle(core, pendingLoads[index]!, item.key, values.get(item.key), item.policy, {
        started,
        tracked,
        load: loaderOf(core, item, loadMissing),
      }),
    ),
  );
  return values;
}

/** Loads one key by itself. */
function loaderOf<K>(core: Core, { asked, key }: Wanted<K>, loadMissing: LoadMissing<K>): () => Promise<unknown> {
  return async () => (await load(core, [{ asked }], loadMissing)).get(key);
}

/** The loader's values by stored key, so that it may answer `7` for `'7'` or with a list of its own. */
async function load<K>(
  core: Core,
  items: Pick<Wanted<K>, 'asked'>[],
  loadMissing: LoadMissing<K>,
): Promise<Map<string | undefined, unknown>> {
  const loaded = await loadMissing(items.map((item) => item.asked));
  if (typeof loaded?.get !== 'function') {
    throw new KeepfreshError(
      'KEEPFRESH_BAD_OPTION',
      `loadMissing returned ${show(loaded)}. Return a Map from key to value.`,
    );
  }
  return new Map(Array.from(loaded, ([key, value]) => [tryKey(key, core.classes), value]));
}
