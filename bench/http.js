import { deepEqual, equal, ok } from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import { freePort, INSTALL_REDIS, isInstalled, start } from '../scripts/processes.js';
import { burst, onCore } from './load.js';
import { median, ratios, row } from './rows.js';
import { WORKLOADS } from './workloads.js';

/** Two processes that run the same code differ by several percent for as long as they live. */
const ROUNDS_PER_PROCESS = 5;

/** The contenders of a group take turns, and each row is a ratio of two of them. */
const GROUPS = {
  small: [
    ['Express hit, small, to its floor', 'express keepfresh', 'express floor', { atLeast: 0.92 }],
    ['apicache, small, to that floor', 'express apicache', 'express floor', { peer: true }],
    ['route-cache, small, to that floor', 'express route-cache', 'express floor', { peer: true }],
    ['Koa hit, small, to its floor', 'koa keepfresh', 'koa floor', { atLeast: 0.9 }],
    ['koa-cash, small, to that floor', 'koa koa-cash', 'koa floor', { peer: true }],
    ['Express early hit, to bare node:http', 'express early', 'node floor', { atLeast: 0.8 }],
    ['Koa early hit, to bare node:http', 'koa early', 'node floor', { atLeast: 0.8 }],
    ['Express early hit, to apicache', 'express early', 'express apicache', { atLeast: 3.5 }],
    ['Express hit, tracked, to an untracked one', 'express tracked', 'express keepfresh', { atLeast: 0.85 }],
    ['Express hit with verify: 0.01, to one without', 'express verified', 'express keepfresh', { atLeast: 0.95 }],
    ['Express hit with Redis, to the memory store', 'express redis', 'express keepfresh', { atLeast: 0.6 }],
  ],
  large: [
    ['Express hit, large, to apicache', 'express keepfresh', 'express apicache', { atLeast: 1.1 }],
    ['Koa hit, large, to koa-cash', 'koa keepfresh', 'koa koa-cash', { atLeast: 1.1 }],
  ],
  gzip: [
    ['Express hit, gzip, to apicache', 'express keepfresh', 'express apicache', { atLeast: 5 }],
    ['Koa hit, gzip, to koa-cash', 'koa keepfresh', 'koa koa-cash', { atLeast: 1.05 }],
  ],
  miss: [
    ['Express miss, small, to no cache', 'express keepfresh', 'express none', { atLeast: 0.85 }],
    ['apicache miss, small, to no cache', 'express apicache', 'express none', { peer: true }],
    ['Koa miss, small, to no cache', 'koa keepfresh', 'koa none', { atLeast: 0.85 }],
    ['koa-cash miss, small, to no cache', 'koa koa-cash', 'koa none', { peer: true }],
    ['Minimal Koa cache miss, small, to no cache', 'koa minimal', 'koa none', { peer: true }],
  ],
  'large-miss': [
    ['Express miss, large, to no cache', 'express keepfresh', 'express none', { atLeast: 0.85 }],
    ['Koa miss, large, to no cache', 'koa keepfresh', 'koa none', { atLeast: 0.85 }],
    ['Minimal Koa cache miss, large, to no cache', 'koa minimal', 'koa none', { peer: true }],
  ],
};

async function checkAnswer({ name, origin }, { value, headers }) {
  const response = await fetch(`${origin}persons/1`, { headers: { 'Accept-Encoding': 'identity', ...headers } });
  deepEqual([response.status, await response.json()], [200, value], name);
  equal(response.headers.get('content-encoding') ?? undefined, headers['Accept-Encoding'], name);
}

async function handlerRuns({ child }) {
  child.stdin.write('\n');
  return Number(/runs (\d+)/.exec(await once(child.stdout, 'data'))[1]);
}

async function startContender(name, group, redisPort) {
  const args = [join(import.meta.dirname, 'server.js'), ...name.split(' '), group, String(redisPort)];
  const server = await start(...onCore(0, process.execPath, args), /http:\S+\//, { env: { NODE_ENV: 'production' } });
  return { ...server, name, origin: server.match[0], count: 0 };
}

/** Starts the contenders, and adds to the `rates` of each a figure for every round. */
async function race(group, rates, redisPort, rounds) {
  const workload = WORKLOADS[group];
  const servers = [];
  for (const name of rates.keys()) servers.push(await startContender(name, group, redisPort));
  for (const server of servers) await checkAnswer(server, workload);
  // They warm up in turns too: V8 shrinks the heap of one that is left idle while all the others do.
  for (let round = -workload.warmUpRounds; round < rounds; round++) {
    for (const server of servers) {
      const { rate, count } = await burst(server.origin, workload, 1);
      if (round >= 0) rates.get(server.name).push(rate);
      server.count += count;
    }
  }
  for (const server of servers) {
    await checkAnswer(server, workload);
    const runs = await handlerRuns(server);
    const [least, most] = server.name.endsWith('verified') ? [0.008 * server.count, 0.012 * server.count] : [0, 1];
    ok(
      workload.distinct ? runs >= server.count : runs >= least && runs <= most,
      `${server.name} ran its handler ${runs} times`,
    );
    await server.stop();
  }
}

async function measureGroup(group, comparisons, redisPort, rounds) {
  const rates = new Map(comparisons.flatMap(([, own, other]) => [own, other]).map((name) => [name, []]));
  for (let done = 0; done < rounds; done += ROUNDS_PER_PROCESS) {
    await race(group, rates, redisPort, Math.min(ROUNDS_PER_PROCESS, rounds - done));
  }
  for (const [name, own] of rates) console.error(`${group}: ${name}: ${Math.round(median(own))} requests a second`);
  return comparisons.map(([measure, own, other, target]) =>
    row(measure, ratios(rates.get(own), rates.get(other)), target),
  );
}

export async function measureHttp({ rounds, match }) {
  const port = await freePort();
  const args = ['--port', String(port), '--bind', '127.0.0.1', '--save', ''];
  // On two cores, Redis shares that of the load generator.
  const redis = isInstalled('redis-server') && (await start(...onCore(1, 'redis-server', args), /Ready to accept/));
  if (!redis) console.error(`The Redis row is skipped: redis-server is not on the PATH. ${INSTALL_REDIS}`);
  const rows = [];
  for (const [group, comparisons] of Object.entries(GROUPS)) {
    const wanted = comparisons.filter(([measure, own]) => match.test(measure) && (redis || !own.includes('redis')));
    if (wanted.length > 0) rows.push(...(await measureGroup(group, wanted, port, rounds)));
  }
  if (redis) await redis.stop();
  return rows;
}
