import { deepEqual, equal, ok } from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import pg from 'pg';
import { freePort, isInstalled, postgresFolder, start, startPostgres } from '../scripts/processes.js';
import { buildReleased } from '../scripts/released.js';
import { burst, onCore } from './load.js';
import { behindNginx } from './nginx.js';
import { BASELINE, BASELINE_TARGET, median, ratios, row } from './rows.js';
import { person, WORKLOADS } from './workloads.js';

/** Two processes that run the same code differ by several percent for as long as they live. */
const ROUNDS_PER_PROCESS = 5;

const toReleased = (measure, own) => [`${measure}, to version ${BASELINE}`, own, `${own} released`, BASELINE_TARGET];

/** The contenders of a group take turns, and each row is a ratio of two of them. */
const GROUPS = {
  express: [
    ['Express hit, small, to its floor', 'express keepfresh', 'express floor', { atLeast: 0.9 }],
    ['apicache, small, to that floor', 'express apicache', 'express floor', { peer: true }],
    ['route-cache, small, to that floor', 'express route-cache', 'express floor', { peer: true }],
    toReleased('Express hit, small', 'express keepfresh'),
    ['Express hit, tracked, to an untracked one', 'express tracked', 'express keepfresh', { atLeast: 0.85 }],
    [
      'Express hit, tracked with 40 row names, to an untracked one',
      'express rows',
      'express keepfresh',
      { atLeast: 0.85 },
    ],
    toReleased('Express hit, tracked', 'express tracked'),
    ['Express hit with verify: 0.01, to one without', 'express verified', 'express keepfresh', { atLeast: 0.95 }],
    toReleased('Express hit with verify: 0.01', 'express verified'),
    ['Express hit with Redis, to the memory store', 'express redis', 'express keepfresh', { atLeast: 0.6 }],
    toReleased('Express hit with Redis', 'express redis'),
  ],
  koa: [
    ['Koa hit, small, to koa-cash', 'koa keepfresh', 'koa koa-cash', { atLeast: 1 }],
    toReleased('Koa hit, small', 'koa keepfresh'),
  ],
  early: [
    ['Express early hit, to bare node:http', 'express early', 'node floor', { atLeast: 0.8 }],
    ['Koa early hit, to bare node:http', 'koa early', 'node floor', { atLeast: 0.8 }],
    ['Express early hit, to apicache', 'express early', 'express apicache', { atLeast: 3.5 }],
    toReleased('Express early hit', 'express early'),
    toReleased('Koa early hit', 'koa early'),
    ['Early hit, small, to nginx', 'express early', 'express nginx', {}],
  ],
  large: [
    ['Express hit, large, to apicache', 'express keepfresh', 'express apicache', { atLeast: 1.1 }],
    ['Koa hit, large, to koa-cash', 'koa keepfresh', 'koa koa-cash', { atLeast: 1.1 }],
    toReleased('Express hit, large', 'express keepfresh'),
    toReleased('Koa hit, large', 'koa keepfresh'),
    toReleased('Express early hit, large', 'express early'),
    ['Early hit, large, to nginx', 'express early', 'express nginx', {}],
  ],
  gzip: [
    ['Express hit, gzip, to apicache', 'express keepfresh', 'express apicache', { atLeast: 5 }],
    ['Koa hit, gzip, to koa-cash', 'koa keepfresh', 'koa koa-cash', { atLeast: 1.05 }],
    toReleased('Express hit, gzip', 'express keepfresh'),
    toReleased('Koa hit, gzip', 'koa keepfresh'),
  ],
  query: [
    ['Express miss with a query, to no cache', 'express keepfresh', 'express none', { atLeast: 0.8 }],
    ['Koa miss with a query, to no cache', 'koa keepfresh', 'koa none', { atLeast: 0.75 }],
    toReleased('Express miss with a query', 'express keepfresh'),
    toReleased('Koa miss with a query', 'koa keepfresh'),
  ],
  miss: [
    ['Express miss with no work, to no cache', 'express keepfresh', 'express none', {}],
    ['apicache miss with no work, to no cache', 'express apicache', 'express none', { peer: true }],
    ['Koa miss with no work, to no cache', 'koa keepfresh', 'koa none', {}],
    ['koa-cash miss with no work, to no cache', 'koa koa-cash', 'koa none', { peer: true }],
    toReleased('Express miss with no work', 'express keepfresh'),
    toReleased('Koa miss with no work', 'koa keepfresh'),
  ],
};

async function checkResponse({ name, origin }, { value, headers }) {
  const response = await fetch(`${origin}persons/1`, { headers: { 'Accept-Encoding': 'identity', ...headers } });
  deepEqual([response.status, await response.json()], [200, value], name);
  equal(response.headers.get('content-encoding') ?? undefined, headers['Accept-Encoding'], name);
}

async function handlerRuns({ child }) {
  child.stdin.write('\n');
  return Number(/runs (\d+)/.exec(await once(child.stdout, 'data'))[1]);
}

async function startContender(name, workload, services) {
  const [framework, contender, build] = name.split(' ');
  const settings = { framework, contender: contender === 'nginx' ? 'none' : contender, build, workload, ...services };
  // V8 would shrink the heap of a contender that waits eight seconds for its turn, as no busy server does.
  const args = ['--no-memory-reducer', join(import.meta.dirname, 'server.js'), JSON.stringify(settings)];
  const started = await start(...onCore(0, process.execPath, args), /http:\S+\//, { env: { NODE_ENV: 'production' } });
  const server = { ...started, name, origin: started.match[0], count: 0 };
  return contender === 'nginx' ? behindNginx(server) : server;
}

/** Starts the contenders, and adds to the `rates` of each a figure for every round. */
async function race(group, rates, services, { rounds, warmUp }) {
  const kind = group in WORKLOADS ? group : 'small';
  const workload = WORKLOADS[kind];
  const servers = [];
  for (const name of rates.keys()) servers.push(await startContender(name, kind, services));
  for (const server of servers) await checkResponse(server, workload);
  for (let round = -(warmUp ?? workload.warmUpRounds); round < rounds; round++) {
    for (const server of servers) {
      const { rate, count } = await burst(server.origin, workload, 1);
      if (round >= 0) rates.get(server.name).push(rate);
      server.count += count;
    }
  }
  for (const server of servers) {
    await checkResponse(server, workload);
    const runs = await handlerRuns(server);
    // verify picks hits at random, so a short run may be several standard deviations from its share.
    const checks = 0.01 * server.count;
    const margin = Math.max(0.2 * checks, 5 * Math.sqrt(checks));
    const [least, most] = server.name.includes('verified') ? [checks - margin, checks + margin] : [0, 1];
    ok(
      workload.distinct ? runs >= server.count : runs >= least && runs <= most,
      `${server.name} ran its handler ${runs} times`,
    );
    await server.stop();
  }
}

async function measureGroup(group, comparisons, services, { rounds, warmUp }) {
  const rates = new Map(comparisons.flatMap(([, own, other]) => [own, other]).map((name) => [name, []]));
  for (let done = 0; done < rounds; done += ROUNDS_PER_PROCESS) {
    await race(group, rates, services, { rounds: Math.min(ROUNDS_PER_PROCESS, rounds - done), warmUp });
  }
  for (const [name, own] of rates) console.error(`${group}: ${name}: ${Math.round(median(own))} requests a second`);
  return comparisons.map(([measure, own, other, target]) =>
    row(measure, ratios(rates.get(own), rates.get(other)), target),
  );
}

async function startDatabase() {
  const server = await startPostgres();
  const client = new pg.Client(server.urlOf('postgres'));
  await client.connect();
  await client.query(
    'CREATE TABLE persons (id int PRIMARY KEY, name text, email text, city text, age int, active bool)',
  );
  const rows = JSON.stringify(Array.from({ length: 10_000 }, (_, index) => person(index)));
  await client.query('INSERT INTO persons SELECT * FROM json_populate_recordset(null::persons, $1)', [rows]);
  await client.query('ANALYZE');
  await client.end();
  return server;
}

export async function measureHttp({ rounds, warmUp, match }) {
  const measures = Object.values(GROUPS).flatMap((comparisons) => comparisons.map(([measure]) => measure));
  const selected = measures.filter((measure) => match.test(measure));
  if (selected.length === 0) throw new Error(`--match selects none of the HTTP rows:\n${measures.join('\n')}`);
  const needs = (word) => selected.some((measure) => measure.includes(word));
  const redisPort = await freePort();
  const args = ['--port', String(redisPort), '--bind', '127.0.0.1', '--save', ''];
  // On two cores, Redis shares that of the load generator.
  const redis =
    needs('Redis') &&
    isInstalled('redis-server') &&
    (await start(...onCore(1, 'redis-server', args), /Ready to accept/));
  const postgres = needs('query') && postgresFolder ? await startDatabase() : undefined;
  const lacking = Object.entries({ Redis: redis, nginx: isInstalled('nginx'), query: postgres }).flatMap(
    ([word, found]) => (found || !needs(word) ? [] : word),
  );
  if (lacking.length > 0)
    console.error(`The rows with ${lacking.join(', ')} are skipped. Install redis-server, nginx and postgresql.`);
  buildReleased(BASELINE);
  const services = { redisPort, databaseUrl: postgres?.urlOf('postgres') };
  const rows = [];
  for (const [group, comparisons] of Object.entries(GROUPS)) {
    const wanted = comparisons.filter(
      ([measure]) => match.test(measure) && !lacking.some((word) => measure.includes(word)),
    );
    if (wanted.length > 0) rows.push(...(await measureGroup(group, wanted, services, { rounds, warmUp })));
  }
  for (const server of [redis, postgres]) if (server) await server.stop();
  return rows;
}
