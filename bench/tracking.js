import { AsyncLocalStorage } from 'node:async_hooks';
import { createCache } from '../dist/esm/lib/index.js';
import { median, row } from './rows.js';

async function awaitRates(rounds) {
  const rates = [];
  for (let round = -3; round < rounds; round++) {
    const started = performance.now();
    for (let index = 0; index < 1e6; index++) await null;
    if (round >= 0) rates.push(1 / (performance.now() - started));
  }
  return rates;
}

/** Tracking async context slows every promise of a process, so plain awaits show whether it is on. */
export async function measureTracking({ rounds }) {
  const before = median(await awaitRates(rounds));
  const cache = createCache();
  await cache.wrap(async () => 1)();
  await cache.evict('key');
  const untracked = await awaitRates(rounds);
  const tracked = await new AsyncLocalStorage().run(1, () => awaitRates(rounds));
  return [
    row(
      'Plain awaits with a cache in use, to before it',
      untracked.map((rate) => rate / before),
    ),
    row(
      'Plain awaits with async context on, to before it',
      tracked.map((rate) => rate / before),
      { peer: true },
    ),
  ];
}
