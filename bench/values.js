import { deepEqual, equal } from 'node:assert/strict';
import { BentoCache, bentostore } from 'bentocache';
import { memoryDriver } from 'bentocache/drivers/memory';
import { createCache as createCacheManager } from 'cache-manager';
import { LRUCache } from 'lru-cache';
import NodeCache from 'node-cache';
import { createCache } from '../dist/esm/lib/index.js';
import { importReleased } from '../scripts/released.js';
import { BASELINE, BASELINE_TARGET, ratios, row } from './rows.js';
import { person } from './workloads.js';

const HOUR = 3_600_000;
const released = await importReleased(BASELINE);
const KEYS = Array.from({ length: 1000 }, (_, index) => `person:${index}`);

/** The usual read-through, for caches that have none of their own. */
const aside = (cache) => async (key, load) => cache.get(key) ?? (cache.set(key, await load()), cache.get(key));

const CONTENDERS = {
  keepfresh:
    (cache = createCache({ ttl: HOUR })) =>
    (key, load) =>
      cache.getOrLoad(key, load),
  released:
    (cache = released.createCache({ ttl: HOUR })) =>
    (key, load) =>
      cache.getOrLoad(key, load),
  'cache-manager':
    (cache = createCacheManager({ ttl: HOUR })) =>
    (key, load) =>
      cache.wrap(key, load),
  bentocache() {
    const cache = new BentoCache({
      default: 'memory',
      ttl: HOUR,
      stores: { memory: bentostore().useL1Layer(memoryDriver({ serialize: false })) },
    });
    return (key, factory) => cache.getOrSet({ key, factory });
  },
  'node-cache': () => aside(new NodeCache({ stdTTL: 3600, checkperiod: 0 })),
  'lru-cache (no copy)': () => aside(new LRUCache({ max: 10_000, ttl: HOUR })),
};

async function rate(read, load) {
  const started = performance.now();
  let count = 0;
  for (; performance.now() - started < 250; count += KEYS.length) for (const key of KEYS) await read(key, load);
  return count / (performance.now() - started);
}

export async function measureValues({ rounds }) {
  const contenders = Object.entries(CONTENDERS).map(([name, make]) => ({ name, read: make(), rates: [], loads: 0 }));
  for (let round = -2; round < rounds; round++) {
    for (const contender of contenders) {
      const measured = await rate(contender.read, async () => (contender.loads++, person(1)));
      if (round >= 0) contender.rates.push(measured);
    }
  }
  for (const { name, read, loads } of contenders) {
    deepEqual(await read(KEYS[0], () => undefined), person(1), name);
    equal(loads, KEYS.length, name);
  }
  const [own, former, base, ...peers] = contenders;
  return [
    row("getOrLoad hit, to cache-manager's wrap", ratios(own.rates, base.rates), { atLeast: 3 }),
    row(`getOrLoad hit, to version ${BASELINE}`, ratios(own.rates, former.rates), BASELINE_TARGET),
    ...peers.map(({ name, rates }) => row(`${name}, to that wrap`, ratios(rates, base.rates), { peer: true })),
  ];
}
