import { type Key, toKey, tryKey } from '../../keys/key.js';
import { KeepfreshError, show } from '../../support/errors.js';
import { all, type MaybePromise } from '../../support/maybe.js';
import type { Core } from '../core/core.js';
import { LoaderRun } from '../core/loader-run.js';
import { findLeader, Load, reportFailedRefresh, serveOrLoad } from '../load.js';
import { countLookup, type Found, freshOnly, lookUp } from './lookup.js';
import { ValueReader } from './value-reader.js';
import { VALUE, type ValuePolicy } from './values.js';

type LoadMissing<K> = (keys: K[]) => MaybePromise<ReadonlyMap<K, unknown>>;

interface Wanted<K> {
  readonly asked: K;
  readonly reader: ValueReader;
  /** Absent if the store is unavailable. */
  found?: Found | undefined;
  value?: unknown;
}

/** The load algorithm for several keys, with one call of the loader for all that nobody else is loading. */
export async function getMany<K extends Key>(
  core: Core,
  asked: readonly K[],
  loadMissing: LoadMissing<K> | undefined,
  policyFor: (asked: K) => ValuePolicy,
): Promise<Map<K, unknown>> {
  const keys = asked.map((key) => toKey(key, core.classes));
  const wanted = new Map<string, Wanted<K>>();
  for (const [index, key] of keys.entries()) {
    if (wanted.has(key)) continue;
    const one = asked[index]!;
    const loadOne = async (): Promise<unknown> => (await callLoader(core, [one], loadMissing!)).get(key);
    wanted.set(key, { asked: one, reader: new ValueReader(core, key, loadOne, policyFor(one)) });
  }
  const items = [...wanted.values()];
  const ticket = items.length > 0 ? await core.ticket() : undefined;
  const found = ticket ? await all(items.map(({ reader }) => lookUp(core, ticket, reader.key, reader.policy))) : [];
  items.forEach((item, index) => (item.found = found[index]));

  if (loadMissing) await fill(core, items, loadMissing);
  else
    for (const item of items)
      item.value = countLookup(core, item.reader.key, freshOnly(core, item.reader.key, item.found));
  const pairs = asked.map((key, index) => [key, wanted.get(keys[index]!)!.value] as const);
  return new Map(pairs.filter(([, value]) => value !== undefined));
}

/** One call loads what is missing and refreshes what is due. With nothing missing, it runs in the background. */
async function fill<K>(core: Core, items: Wanted<K>[], loadMissing: LoadMissing<K>): Promise<void> {
  for (const item of items) {
    if (item.found && item.found.freshness !== 'expired') item.value = item.reader.serve(item.found, false);
  }
  const missing = items.filter(({ value }) => value === undefined);
  const obstacle = items[0]?.found ? items[0].reader.whyNotLoad() : core.whyUnavailable;
  if (obstacle) {
    for (const { reader } of missing) reader.noteBypass(obstacle);
    const values = missing.length > 0 ? await callLoader(core, askedOf(missing), loadMissing) : undefined;
    for (const item of missing) item.value = values?.get(item.reader.key);
    return;
  }

  const own = new Set(
    items.filter(({ reader, found }) => found!.freshness !== 'fresh' && !findLeader(core, reader.key, VALUE)),
  );
  const batch = own.size > 0 ? loadTogether(core, [...own], loadMissing) : undefined;
  const isRefreshOnly = !missing.some((item) => own.has(item));
  batch?.catch((error: unknown) => isRefreshOnly && reportFailedRefresh(core, error));

  const valueOf = async (item: Wanted<K>): Promise<unknown> => {
    const { reader } = item;
    if (!own.has(item)) return serveOrLoad(reader, item.found);
    core.meter.miss(reader.key);
    return batch!.then(
      (values) => values.get(reader.key),
      (error: unknown) => reader.fallBack(error),
    );
  };
  await Promise.all(missing.map((item) => valueOf(item).then((value) => (item.value = value))));
}

async function loadTogether<K>(
  core: Core,
  items: Wanted<K>[],
  loadMissing: LoadMissing<K>,
): Promise<Map<string | undefined, unknown>> {
  const work = new LoaderRun();
  const loads = items.map(({ reader, found }) => new Load(reader, found!));
  for (const { pending } of loads) pending!.work = work;
  const first = loads[0]!;
  if (items[0]!.reader.life.track) await first.track();
  for (const load of loads) load.tracked = first.tracked;
  const values = await first
    .run(() => work.run(() => callLoader(core, askedOf(items), loadMissing)))
    .catch((error: unknown) => {
      items.forEach(({ reader }, index) => reader.fail(loads[index]!, error));
      throw error;
    });
  await Promise.all(items.map(({ reader }, index) => reader.settle(loads[index]!, values.get(reader.key))));
  return values;
}

const askedOf = <K>(items: Wanted<K>[]): K[] => items.map(({ asked }) => asked);

/** The loader's values by stored key, so that it may give `7` for `'7'`, or a list of its own. */
async function callLoader<K>(
  core: Core,
  asked: K[],
  loadMissing: LoadMissing<K>,
): Promise<Map<string | undefined, unknown>> {
  const loaded = await loadMissing(asked);
  if (typeof loaded?.get !== 'function') {
    throw new KeepfreshError(
      'KEEPFRESH_BAD_OPTION',
      `loadMissing returned ${show(loaded)}. Return a Map from key to value.`,
    );
  }
  return new Map(Array.from(loaded, ([key, value]) => [tryKey(key, core.classes), value]));
}
