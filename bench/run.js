// Usage: npm run bench -- [--only http,values] [--match <pattern for HTTP rows>] [--rounds 15]
//   [--warm-up <HTTP rounds>] [--traces <folder>] [--write]
// Each run saves its rows in bench/results.json. `--rewrite` updates the pages from that file, and measures nothing.
import { fork } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { generator, pinning } from './load.js';
import { writePages } from './page.js';
import { table } from './rows.js';

const SECTIONS = {
  http: 'measureHttp',
  values: 'measureValues',
  latency: 'measureLatency',
  sql: 'measureSql',
  drivers: 'measureDrivers',
  traces: 'measureTraces',
  scale: 'measureScale',
  memory: 'measureMemory',
  tracking: 'measureTracking',
};
const RESULTS = join(import.meta.dirname, 'results.json');

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string' },
    match: { type: 'string', default: '' },
    rounds: { type: 'string', default: '15' },
    'warm-up': { type: 'string' },
    traces: { type: 'string', default: join(import.meta.dirname, 'traces') },
    write: { type: 'boolean' },
    rewrite: { type: 'boolean' },
  },
});
const sections = flags.only?.split(',') ?? (flags.match ? ['http'] : Object.keys(SECTIONS));
const rounds = Number(flags.rounds);
const warmUp = flags['warm-up'] === undefined ? undefined : Number(flags['warm-up']);
if (!sections.every((name) => name in SECTIONS)) throw new Error(`--only takes some of ${Object.keys(SECTIONS)}.`);
if (!(rounds >= 1)) throw new Error('--rounds takes a number above zero.');
if (!((warmUp ?? 0) >= 0)) throw new Error('--warm-up takes a number of rounds.');

/** Each section gets a process, so that none inherits another's heap or compiled code. */
function measure(section) {
  const child = fork(import.meta.filename, [...process.argv.slice(2), '--only', section], {
    execArgv: ['--expose-gc', '--max-old-space-size=6000'],
  });
  return new Promise((resolve, reject) =>
    child.on('message', resolve).on('close', () => reject(new Error(`Section ${section} failed.`))),
  );
}

if (process.send) {
  const [section] = sections;
  const rows = await (
    await import(`./${section}.js`)
  )[SECTIONS[section]]({ rounds, warmUp, traces: flags.traces, match: new RegExp(flags.match) });
  process.send(rows, () => process.exit());
} else if (flags.rewrite) {
  writePages(JSON.parse(readFileSync(RESULTS, 'utf8')));
} else {
  const rows = [];
  for (const section of sections) rows.push(...(await measure(section)));
  const hardware = `${cpus().length} cores of ${cpus()[0].model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GB`;
  const machine = `Measured on ${hardware}, with Node ${process.versions.node} and ${generator}, ${pinning}, in ${rounds} rounds.`;
  console.log(`${table(rows)}\n\n${machine}`);
  writeFileSync(RESULTS, JSON.stringify({ rows, machine }));
  if (flags.write) writePages({ rows, machine });
}
