import { ok } from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { setImmediate } from 'node:timers/promises';
import express from 'express';
import { createCache, memoryStore } from '../dist/esm/lib/index.js';
import { expressCache } from '../dist/esm/middleware/express/index.js';
import { burst } from './load.js';
import { row } from './rows.js';
import { WORKLOADS } from './workloads.js';

const MAX_SIZE = 32 * 1024 * 1024;

const BODIES = {
  'tiny bodies': (req, res) => res.json({ id: req.params.id }),
  // Each comes from Node's shared pool, between other Buffers that are soon garbage.
  'tiny binary bodies': (req, res) =>
    res.send((Buffer.allocUnsafe(3000), Buffer.from(`\xff${req.params.id}`, 'latin1'))),
  'large bodies': (req, res) => res.json([req.params.id, WORKLOADS.large.value]),
};

async function retained() {
  for (let turn = 0; turn < 3; turn++) await setImmediate(globalThis.gc());
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

async function overflow(handler) {
  const cache = createCache({ ttl: '1h', store: memoryStore({ maxSize: MAX_SIZE }) });
  const app = express().get(
    '/persons/:id',
    expressCache(cache).cacheable({ tags: ['person:{params.id}', 'all'] }),
    handler,
  );
  const server = createServer(app).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const before = await retained();
  let stats;
  do {
    await burst(`http://127.0.0.1:${server.address().port}/`, WORKLOADS.miss, 2);
    stats = await cache.stats();
  } while (stats.evictions.size < 10 * stats.entries);
  ok(stats.bytes > 0.95 * MAX_SIZE);
  const after = await retained();
  await cache.clear();
  server.close();
  return (after - before) / MAX_SIZE;
}

export async function measureMemory() {
  const rows = [];
  for (const [name, handler] of Object.entries(BODIES))
    rows.push(row(`Retained memory with ${name}, to maxSize`, [await overflow(handler)], { atMost: 1.3 }));
  return rows;
}
