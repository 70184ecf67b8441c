import { AsyncLocalStorage } from 'node:async_hooks';
import Database from 'libsql';
import { createCache, createCacheManager } from '../dist/esm/lib/index.js';
import { watchSqlite } from '../dist/esm/lib/tracking/sqlite/index.js';
import { median, ratios, row } from './rows.js';

async function awaitRates(rounds) {
  const rates = [];
  for (let round = -3; round < rounds; round++) {
    const started = performance.now();
    for (let index = 0; index < 1e6; index++) await null;
    if (round >= 0) rates.push(1 / (performance.now() - started));
  }
  return rates;
}

async function bulkInsertTime(isWatched) {
  const [manager, db] = [createCacheManager({ track: true }), new Database(':memory:')];
  db.exec('CREATE TABLE persons (id INTEGER PRIMARY KEY, name TEXT)');
  const watcher = isWatched ? watchSqlite(manager, db) : undefined;
  if (isWatched) await manager.cache('persons').getOrLoad('all', () => db.prepare('SELECT * FROM persons').all());
  const insert = db.prepare('INSERT INTO persons VALUES (?, ?)');
  const started = performance.now();
  db.transaction(() => {
    for (let id = 0; id < 20_000; id++) insert.run(id, 'A name');
  })();
  const time = performance.now() - started;
  await watcher?.close();
  await manager.close();
  db.close();
  return time;
}

async function measureBulkInsert(rounds) {
  const [bare, watched] = [[], []];
  for (let round = -2; round < rounds; round++) {
    const times = [await bulkInsertTime(false), await bulkInsertTime(true)];
    if (round < 0) continue;
    bare.push(times[0]);
    watched.push(times[1]);
  }
  return row('Time of a bulk insert on watched SQLite, to unwatched', ratios(watched, bare), { atMost: 2 });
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
    await measureBulkInsert(rounds),
  ];
}
