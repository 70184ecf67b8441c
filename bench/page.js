// Writes the measured figures into the README and docs/benchmarks.md, between comments such as <!-- hits --> and <!-- end -->.
// Rows against earlier versions and internal targets are left out; the benchmark's own output has them.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chart } from './chart.js';

const ROOT = join(import.meta.dirname, '..');

const number = (value) => value.toFixed(value < 2 ? 2 : 1);
const times = (value) => `${number(value)}×`;
const percent = (value) => `${Math.round(value * 100)}%`;
const table = (titles, lines) =>
  [titles, titles.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');

/** Each is [what the page calls it, the row that measures it]. The chart shows these too. */
const HITS = [
  ['Express, 50 KB, against apicache', 'Express hit, large, to apicache'],
  ['Express, 50 KB with gzip, against apicache', 'Express hit, gzip, to apicache'],
  ['Express with early hits, small, against apicache', 'Express early hit, to apicache'],
  ['Koa, small, against koa-cash', 'Koa hit, small, to koa-cash'],
  ['Koa, 50 KB, against koa-cash', 'Koa hit, large, to koa-cash'],
  ['Koa, 50 KB with gzip, against koa-cash', 'Koa hit, gzip, to koa-cash'],
  ['Early hits, small, against nginx', 'Early hit, small, to nginx'],
  ['Early hits, 50 KB, against nginx', 'Early hit, large, to nginx'],
];
const FLOORS = [
  ['keepfresh on Express, against a route that sends ready-made bytes', 'Express hit, small, to its floor'],
  ['apicache, against that route', 'apicache, small, to that floor'],
  ['route-cache, against that route', 'route-cache, small, to that floor'],
  ['Early hits on Express, against a bare `node:http` server', 'Express early hit, to bare node:http'],
  ['Early hits on Koa, against a bare `node:http` server', 'Koa early hit, to bare node:http'],
];
const MISSES = [
  ['keepfresh on Express, with one query', 'Express miss with a query, to no cache'],
  ['keepfresh on Koa, with one query', 'Koa miss with a query, to no cache'],
  ['keepfresh on Express, with a handler that does nothing', 'Express miss with no work, to no cache'],
  ['apicache, with that handler', 'apicache miss with no work, to no cache'],
  ['keepfresh on Koa, with a handler that does nothing', 'Koa miss with no work, to no cache'],
  ['koa-cash, with that handler', 'koa-cash miss with no work, to no cache'],
];
const FEATURES = [
  ['Hits with tracking', 'Express hit, tracked, to an untracked one'],
  [
    'Hits with tracking, for a response that depends on 34 rows',
    'Express hit, tracked with 40 row names, to an untracked one',
  ],
  ['Queries through `watchPostgres`', 'A query through the watcher, to a bare one'],
  ['Bare `await`s while async context is on, as with tracking', 'Plain awaits with async context on, to before it'],
  ['Hits with `verify: 0.01`', 'Express hit with verify: 0.01, to one without'],
  ['Hits with Redis, under 32 concurrent requests', 'Express hit with Redis, to the memory store'],
];
const VALUES = [
  ['keepfresh `getOrLoad`, which returns a copy', "getOrLoad hit, to cache-manager's wrap"],
  ['lru-cache, which returns the stored object itself', 'lru-cache (no copy), to that wrap'],
  ['node-cache', 'node-cache, to that wrap'],
  ['bentocache', 'bentocache, to that wrap'],
];
const BLOG = /^Blog with (\S+) writes, (.+) \((\d+) a second, (\d+%) hits\), to no cache$/;

function sections(rows, machine) {
  function matching(pattern) {
    const found = rows.flatMap((row) => {
      const match = typeof pattern === 'string' ? row.measure === pattern && [] : pattern.exec(row.measure);
      return match ? { ...row, groups: match.slice(1) } : [];
    });
    if (found.length === 0) throw new Error(`no row matches ${pattern}`);
    return found;
  }
  const valueOf = (measure) => matching(measure)[0].value;
  const range = (pattern) => {
    const values = matching(pattern).map(({ value }) => value);
    return `${percent(Math.min(...values))} to ${percent(Math.max(...values))}`;
  };
  const ratios = (titles, lines, format) =>
    table(
      [...titles, 'Spread'],
      lines.map(([label, measure]) => {
        const [{ value, spread = [] }] = matching(measure);
        return [label, format(value), spread.map(format).join(' to ')];
      }),
    );
  const blog = (writes, contender) => {
    const row = matching(BLOG).find(({ groups }) => groups[0] === writes && groups[1] === contender);
    if (!row) throw new Error(`no row has the blog with ${writes} writes and ${contender}`);
    return row;
  };

  return {
    headlines: () =>
      [
        `- On Express, hits on a 50 KB response reach ${number(valueOf('Express hit, large, to apicache'))} times the requests per second of apicache, and ${number(valueOf('Express hit, gzip, to apicache'))} times with gzip. On Koa, they reach ${number(valueOf('Koa hit, large, to koa-cash'))} times those of koa-cash.`,
        `- With [early hits](docs/middleware-order.md#early-hits), Express serves ${percent(valueOf('Express early hit, to bare node:http'))} of the requests per second of a bare \`node:http\` server.`,
        `- With tracking and 1% writes, a blog on PostgreSQL gets ${blog('1%', 'tracking').groups[3]} hits, and serves ${number(blog('1%', 'tracking').value)} times the requests per second that it does without a cache. That is in memory; with Redis and PostgreSQL on the same two cores, it is ${number(blog('1%', 'tracking on Redis').value)} times.`,
        `- If every request is a miss, a route with one query keeps ${percent(valueOf('Express miss with a query, to no cache'))} of its requests per second on Express, and ${percent(valueOf('Koa miss with a query, to no cache'))} on Koa.`,
      ].join('\n'),
    machine: () => machine,
    blog: () =>
      table(
        ['Writes', 'Caching', 'Hit ratio', 'Requests per second', 'Against no cache'],
        matching(BLOG).map(({ groups: [writes, contender, rate, hits], value }) => [
          writes,
          contender,
          hits,
          Number(rate).toLocaleString('en'),
          times(value),
        ]),
      ),
    hits: () => ratios(['keepfresh', 'Requests per second, as a multiple'], HITS, times),
    floors: () => ratios(['Small hits', 'Share of its requests per second'], FLOORS, percent),
    misses: () =>
      ratios(['Every request is a miss', 'Share of the requests per second without a cache'], MISSES, percent),
    features: () => ratios(['Operation', 'Share of the operations per second without the feature'], FEATURES, percent),
    drivers: () =>
      table(
        ['Watcher', 'Share of the queries per second without it', 'Hit ratio by rows', 'Hit ratio by tables'],
        matching(/^A query through the watcher of (.*), to a bare one$/).map(({ groups: [name], value }) => [
          name,
          percent(value),
          ...['rows', 'tables'].map((precision) =>
            percent(valueOf(`Hit ratio of a blog on ${name} with 1% writes, precision '${precision}'`)),
          ),
        ]),
      ),
    latency: () =>
      table(
        ['Cache', 'Time of a hit', 'Time of a miss'],
        matching(/^Time of a lone hit at 1 ms to Redis, to a plain GET: (.*)/).map(
          ({ groups: [name], measure, value }) => [
            name,
            times(value),
            times(valueOf(measure.replace('lone hit', 'lone miss'))),
          ],
        ),
      ),
    values: () => ratios(['Cache', "Hits per second, as a multiple of cache-manager's `wrap`"], VALUES, times),
    memory: () =>
      [
        `- On two real request traces, the memory store misses ${range(/^Misses on .* to lru-cache$/)} as often as lru-cache with the same number of entries.`,
        `- A full store uses ${range(/^Retained memory with/)} of its \`maxSize\` in real memory, depending on the size of the bodies.`,
        `- A \`get\` takes ${number(valueOf('Cost of a get, 1,000,000 to 100,000 entries'))} times as long with 1,000,000 entries as with 100,000. For a plain \`Map\`, the factor is ${number(valueOf('Cost of a get from a plain Map, 1,000,000 to 100,000 entries'))}.`,
      ].join('\n'),
    chart: () => chart(HITS.map(([label, measure]) => ({ label, value: valueOf(measure) }))),
  };
}

/** A section whose rows were not all measured stays as it is, with a message. */
export function writePages({ rows, machine }) {
  const makers = sections(rows, machine);
  function make(name) {
    try {
      return makers[name]();
    } catch (error) {
      console.error(`The section "${name}" was not updated: ${error.message}.`);
      return undefined;
    }
  }
  for (const page of ['README.md', 'docs/benchmarks.md'].map((path) => join(ROOT, path))) {
    const text = readFileSync(page, 'utf8').replace(/<!-- (\w+) -->[^]*?<!-- end -->/g, (section, name) => {
      const content = make(name);
      return content === undefined ? section : `<!-- ${name} -->\n\n${content}\n\n<!-- end -->`;
    });
    writeFileSync(page, text);
  }
  const svg = make('chart');
  if (svg) writeFileSync(join(ROOT, 'docs/benchmarks.svg'), svg);
}
