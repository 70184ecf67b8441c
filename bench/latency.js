// Lone reads with Redis a simulated millisecond away, as multiples of a plain GET over the same path.
import { equal } from 'node:assert/strict';
import { join } from 'node:path';
import { BentoCache, bentostore } from 'bentocache';
import { memoryDriver } from 'bentocache/drivers/memory';
import { redisBusDriver, redisDriver } from 'bentocache/drivers/redis';
import { Redis } from 'ioredis';
import { start, startRedis } from '../scripts/processes.js';
import { importBuild, importReleased } from '../scripts/released.js';
import { BASELINE, BASELINE_TARGET, median, ratios, row } from './rows.js';
import { person } from './workloads.js';

const READS = 100;

async function medianTime(read) {
  const times = [];
  for (let count = 0; count < READS; count++) {
    const started = performance.now();
    await read();
    times.push(performance.now() - started);
    // A lone read: whatever the last one left to do behind its response has ended.
    await new Promise((resolve) => setTimeout(resolve, 2));
  }
  return median(times);
}

export async function measureLatency({ rounds }) {
  const redis = await startRedis();
  const relay = await start(process.execPath, [join(import.meta.dirname, 'delay.js'), redis.port, '1'], /port (\d+)\n/);
  const connection = { host: '127.0.0.1', port: Number(relay.match[1]) };
  const client = new Redis(connection);
  await client.set('plain', JSON.stringify(person(1)));

  const [present, released] = [await importBuild(), await importReleased(BASELINE)];
  const own = ({ createCache, redisStore }, name, options) => {
    const cache = createCache({ name, ttl: '1h', store: redisStore({ client, ...options }) });
    return (key, load) => cache.getOrLoad(key, load);
  };
  const store = bentostore()
    .useL1Layer(memoryDriver())
    .useL2Layer(redisDriver({ connection }))
    .useBus(redisBusDriver({ connection }));
  const bento = new BentoCache({ default: 'both', ttl: '1h', stores: { both: store } });
  const contenders = Object.entries({
    keepfresh: own(present, 'plain'),
    "keepfresh with readLease: '1s'": own(present, 'leased', { readLease: '1s' }),
    released: own(released, 'released-plain'),
    'released with a lease': own(released, 'released-leased', { readLease: '1s' }),
    'bentocache with its bus': (key, factory) => bento.getOrSet({ key, factory }),
  }).map(([name, read]) => ({ name, read, hits: [], misses: [], loads: 0 }));

  const plain = [];
  for (let round = -1; round < rounds; round++) {
    const base = await medianTime(() => client.get('plain'));
    if (round >= 0) plain.push(base);
    for (const contender of contenders) {
      const load = () => (contender.loads++, person(1));
      const hit = await medianTime(() => contender.read('hot', load));
      const miss = await medianTime(() => contender.read(`cold ${contender.loads}`, load));
      if (round < 0) continue;
      contender.hits.push(hit);
      contender.misses.push(miss);
    }
  }
  for (const { name, loads } of contenders) equal(loads, 1 + READS * (rounds + 1), name);
  const [unleased, leased, releasedUnleased, releasedLeased, bus] = contenders;
  const toReleased = (suffix, now, then) => [
    row(`Speed of a lone hit${suffix}, to version ${BASELINE}`, ratios(then.hits, now.hits), BASELINE_TARGET),
    row(`Speed of a lone miss${suffix}, to version ${BASELINE}`, ratios(then.misses, now.misses), BASELINE_TARGET),
  ];
  const toPlain = [unleased, leased, bus].flatMap(({ name, hits, misses }) => {
    const peer = !name.startsWith('keepfresh');
    return [
      row(`Time of a lone hit at 1 ms to Redis, to a plain GET: ${name}`, ratios(hits, plain), { peer }),
      row(`Time of a lone miss at 1 ms to Redis, to a plain GET: ${name}`, ratios(misses, plain), { peer }),
    ];
  });
  return [
    ...toPlain,
    ...toReleased('', unleased, releasedUnleased),
    ...toReleased(' with a read lease', leased, releasedLeased),
  ];
}
