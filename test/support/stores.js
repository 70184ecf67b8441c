import { createCacheManager, memoryStore } from 'keepfresh';
import { nodeCacheStore } from 'keepfresh/node-cache';
import { manualClock } from 'keepfresh/testing';
import NodeCache from 'node-cache';
import { afterTest } from './clean-up.js';
import { until } from './order.js';
import { describeRedis, shared, storeOn } from './redis.js';
import { describeInAll } from './selection.js';

export const STORES = {
  memory: { describe: (...args) => describe(...args), make: () => memoryStore() },
  'node-cache': { describe: describeInAll, make: () => nodeCacheStore(new NodeCache({ checkperiod: 0 })) },
  'Redis with a memory tier': { describe: describeRedis, make: () => storeOn(shared.clients.ioredis) },
  'Redis alone': { describe: describeRedis, make: () => storeOn(shared.clients['node-redis'], { memory: false }) },
};

/** Declares the same tests for every store (in `npm test`, for memory). They get a function that makes a cache on it. */
export function forEachStore(title, declare) {
  for (const [name, store] of Object.entries(STORES)) {
    store.describe(`${title} (${name})`, () =>
      declare((options) => testCache({ store: store.make(), ...options }), store.make),
    );
  }
}

/** A cache on a manual clock. An error that the test does not take fails it. */
export function testCache(options = {}) {
  const manual = manualClock(Date.UTC(2030, 0, 1));
  const clock = { ...manual, timers: 0 };
  clock.after = (ms, task) => {
    clock.timers++;
    return manual.after(ms, task);
  };
  const errors = [];
  const counts = { loads: 0 };
  const manager = createCacheManager({ clock, ...options })
    .on('error', (error) => errors.push(error))
    .on('load', () => counts.loads++);
  const test = {
    manager,
    clock,
    errors,
    cache: manager.cache('test'),
    takeErrors: () => errors.splice(0).map(({ code }) => code),
    /** Waits until this many loads have ended, stored or not. */
    loaded: (count) => until(() => counts.loads >= count),
  };
  afterTest(() => manager.close());
  unexpected.push(errors);
  return test;
}

const unexpected = [];

export function takeUnexpectedErrors() {
  return unexpected.splice(0).flatMap((errors) => errors.map(({ message }) => message));
}
