import { equal } from 'node:assert/strict';
import { createCache, memoryStore } from '../dist/esm/lib/index.js';
import { ratios, row } from './rows.js';
import { person } from './workloads.js';

const BATCH = 20_000;
const TAGGED = 1000;
const VALUE = person(1);
/** Shows how much of a difference is the machine's memory. */
const MAP = 'get from a plain Map';

async function filled(size) {
  const cache = createCache({ ttl: Infinity, store: memoryStore({ maxSize: '4gb' }) });
  for (let key = 0; key < size; key++) await cache.put(key, VALUE);
  const map = new Map(Array.from({ length: size }, (_, key) => [`${key}`, { ...VALUE }]));
  return { cache, map, size, cursor: 0, costs: {} };
}

/** Keys from all over the cache, so that the processor's own caches help the small one no more than they must. */
const nextKeys = (subject, count) =>
  Array.from({ length: count }, () => `${(subject.cursor = (subject.cursor + 104_729) % subject.size)}`);

async function time(subject, name, items, operation) {
  const started = performance.now();
  for (const item of items) await operation(item);
  (subject.costs[name] ??= []).push(performance.now() - started);
}

async function round(subject) {
  const { cache, map, size } = subject;
  // The other cache's puts must not be collected on this one's time.
  globalThis.gc();
  await time(subject, MAP, nextKeys(subject, BATCH), (key) => ({ ...map.get(key) }));
  await time(subject, 'get', nextKeys(subject, BATCH), (key) => cache.get(key));
  await time(subject, 'put', nextKeys(subject, BATCH), (key) => cache.put(key, VALUE));
  const evicted = nextKeys(subject, BATCH);
  await time(subject, 'key eviction', evicted, (key) => cache.evict(key));
  const tags = Array.from({ length: BATCH / TAGGED }, (_, index) => index);
  for (const [index, key] of evicted.entries()) await cache.put(key, VALUE, { tags: [index % tags.length] });
  await time(subject, 'tag eviction', tags, (tag) => cache.evictTags([tag]));
  equal((await cache.stats()).entries, size - BATCH);
  for (const key of evicted) await cache.put(key, VALUE);
}

export async function measureScale({ rounds }) {
  const [small, large] = [await filled(100_000), await filled(1_000_000)];
  for (let index = 0; index <= rounds; index++) for (const subject of [small, large]) await round(subject);
  const measured = ({ costs }, name) => costs[name].slice(1);
  return [
    ...Object.keys(small.costs).map((name) =>
      row(`Cost of a ${name}, 1,000,000 to 100,000 entries`, ratios(measured(large, name), measured(small, name))),
    ),
    row(
      'Cost of a tag eviction, to evicting its entries by key',
      ratios(measured(large, 'tag eviction'), measured(large, 'key eviction')),
      { atMost: 1 },
    ),
  ];
}
