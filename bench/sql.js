import { once } from 'node:events';
import { join } from 'node:path';
import pg from 'pg';
import { createCacheManager } from '../dist/esm/lib/index.js';
import { watchPostgres } from '../dist/esm/lib/tracking/postgres/index.js';
import { INSTALL_POSTGRES, postgresFolder, start, startPostgres, startRedis } from '../scripts/processes.js';
import { burst, onCore } from './load.js';
import { median, ratios, row } from './rows.js';

const ROWS = `
  TRUNCATE authors CASCADE;
  INSERT INTO authors SELECT 'a' || n, 'A bio', ':' FROM generate_series(0, 19) n;
  INSERT INTO sessions SELECT encode(sha256(convert_to(name, 'UTF8')), 'hex'), name FROM authors;
  INSERT INTO articles SELECT 's' || n, 'Title ' || n, repeat('text ', 100), 'a' || n % 20 FROM generate_series(0, 199) n;
  INSERT INTO tags SELECT 's' || n / 2, 't' || n % 10 FROM generate_series(0, 399) n;
  INSERT INTO comments SELECT 's' || n % 200, 'a' || n % 20, 'A comment' FROM generate_series(0, 1999) n;
  ANALYZE`;
const CONTENDERS = {
  none: 'no cache',
  'clear-all': 'clearing on each write',
  tracking: 'tracking',
  tags: 'hand-written tags',
};
/** Only at 1% writes. */
const MORE_CONTENDERS = { early: 'tracking with early hits', redis: 'tracking on Redis' };

async function queryRate(url) {
  const client = new pg.Client(url);
  await client.connect();
  const query = () => client.query('SELECT * FROM persons WHERE id = $1', [1]);
  await query();
  const started = performance.now();
  let count = 0;
  for (; performance.now() - started < 400; count++) await query();
  return client.end().then(() => count);
}

async function measureWatcher(url, admin, rounds) {
  await admin.query(
    "CREATE TABLE persons AS SELECT n AS id, 'Person ' || n AS name FROM generate_series(1, 100) n; CREATE INDEX ON persons (id)",
  );
  const [bare, watched] = [[], []];
  for (let round = -2; round < 2 * rounds; round++) {
    const own = await queryRate(url);
    const watcher = watchPostgres(createCacheManager(), pg);
    const other = await queryRate(url).finally(watcher.close);
    if (round < 0) continue;
    bare.push(own);
    watched.push(other);
  }
  return row('A query through the watcher, to a bare one', ratios(watched, bare), { atLeast: 0.9 });
}

async function measureBlog(url, admin, redis, share, rounds) {
  const [servers, contenders] = [[], { ...CONTENDERS, ...(share === 0.01 && MORE_CONTENDERS) }];
  for (const contender in contenders) {
    const args = [
      '--import',
      'tsx',
      join(import.meta.dirname, 'blog-server.js'),
      contender,
      String(share),
      url,
      redis.port,
    ];
    // Without the project's own paths, the blog's imports of keepfresh lead to the build.
    const env = { NODE_ENV: 'production', TSX_TSCONFIG_PATH: join(import.meta.dirname, 'tsconfig.json') };
    const options = { cwd: join(import.meta.dirname, '..'), env };
    servers.push({
      contender,
      rates: [],
      ...(await start(...onCore(0, process.execPath, args), /http:\S+\//, options)),
    });
  }
  await admin.query(ROWS);
  for (let round = -8; round < rounds; round++) {
    for (const { match, rates } of servers) {
      const { rate } = await burst(match[0], { headers: {} }, 1);
      if (round >= 0) rates.push(rate);
    }
  }
  const rows = [];
  for (const { contender, child, stop, rates } of servers) {
    child.stdin.write('\n');
    const hitRatio = Number(/ratio (\S+)/.exec(await once(child.stdout, 'data'))[1]);
    const what = `Blog with ${share * 100}% writes, ${contenders[contender]} (${Math.round(median(rates) / 100) * 100} a second, ${Math.round(hitRatio * 100)}% hits), to no cache`;
    const atLeast = { 'tracking 0.0001': 3, 'early 0.01': 4 }[`${contender} ${share}`];
    rows.push(row(what, ratios(rates, servers[0].rates), { atLeast }));
    if (share === 0.01 && ['tracking', 'redis'].includes(contender))
      rows.push(row(`Hit ratio of the blog with 1% writes, ${contenders[contender]}`, [hitRatio], { atLeast: 0.93 }));
    await stop();
  }
  const ratesOf = (name) => servers.find(({ contender }) => contender === name).rates;
  if (share === 0.01)
    rows.push(
      row('Blog with 1% writes, tracking to hand-written tags', ratios(ratesOf('tracking'), ratesOf('tags')), {
        atLeast: 1,
      }),
    );
  return rows;
}

export async function measureSql({ rounds }) {
  if (!postgresFolder) {
    console.error(`The SQL rows are skipped: initdb was not found. ${INSTALL_POSTGRES}`);
    return [];
  }
  const [server, redis] = [await startPostgres(), await startRedis()];
  const url = server.urlOf('postgres');
  const admin = new pg.Client(url);
  await admin.connect();
  const rows = [await measureWatcher(url, admin, rounds)];
  for (const share of [0.0001, 0.001, 0.01]) rows.push(...(await measureBlog(url, admin, redis, share, rounds)));
  await admin.end();
  await Promise.all([server.stop(), redis.stop()]);
  return rows;
}
