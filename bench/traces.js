import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { createCache, memoryStore } from '../dist/esm/lib/index.js';
import { row } from './rows.js';

const TRACES = { web07: { atMost: 0.95 }, 'orm-busy': { atMost: 1 } };
const SIZES = [300, 1200, 3000];

/** A trace is a list of keys, each four bytes, big-endian. */
function readKeys(file) {
  const bytes = execFileSync('xz', ['--decompress', '--stdout', file], { maxBuffer: 2 ** 30 });
  return Uint32Array.from({ length: bytes.length / 4 }, (_, index) => bytes.readUInt32BE(index * 4));
}

export async function measureTraces({ traces }) {
  const rows = [];
  for (const [name, target] of Object.entries(TRACES)) {
    const file = join(traces, `${name}.trace.xz`);
    if (!existsSync(file)) {
      console.error(`The rows of ${name} are skipped: ${file} is not there. Name its folder with --traces.`);
      continue;
    }
    const keys = readKeys(file);
    for (const size of SIZES) {
      const cache = createCache({ ttl: Infinity, store: memoryStore({ maxEntries: size }) });
      const peer = new LRUCache({ max: size });
      const misses = { own: 0, peer: 0 };
      for (const key of keys) {
        await cache.getOrLoad(key, () => ++misses.own);
        if (!peer.get(key)) peer.set(key, ++misses.peer);
      }
      rows.push(
        row(
          `Misses on ${name} at ${size.toLocaleString('en')} entries, to lru-cache`,
          [misses.own / misses.peer],
          target,
        ),
      );
    }
  }
  return rows;
}
