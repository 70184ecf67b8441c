// Three processes on one database and one Redis, under faults. Usage: npm run chaos -- [--short] [--seed 1]
import { parseArgs } from 'node:util';
import { INSTALL_REDIS, isInstalled } from '../../scripts/processes.js';
import { FAULTS } from './faults.js';
import { Fleet } from './fleet.js';

const { values } = parseArgs({ options: { short: { type: 'boolean' }, seed: { type: 'string', default: '1' } } });
const seed = Number(values.seed);
if (!Number.isInteger(seed)) throw new Error(`--seed is "${values.seed}". Give a whole number.`);
if (!isInstalled('redis-server')) throw new Error(`redis-server is not on the PATH. ${INSTALL_REDIS}`);
const [calm, perFault] = values.short ? [5000, 1000] : [100_000, 10_000];

const rows = {};
function record(phase, { operations, hits, old, excused, failures }, passed) {
  rows[phase] = {
    operations,
    hits,
    'old reads': old.length,
    'old until replay': excused,
    unanswered: failures.length,
    passed,
  };
  if (passed) return;
  process.exitCode = 1;
  console.error(phase, JSON.stringify([...old.slice(0, 3), ...failures.slice(0, 3)]));
}
const isClean = ({ old, failures, hits }) => old.length === 0 && failures.length === 0 && hits > 0;

const fleet = await Fleet.start(seed, 0);
await fleet.work(calm);
const report = fleet.report();
record('no faults', report, isClean(report) && report.excused === 0);
for (const [name, fault] of Object.entries(FAULTS)) {
  await fleet.work(perFault, fault);
  const hits = fleet.hits;
  await fleet.work(1000);
  const hitsResumed = fleet.hits > hits;
  const report = fleet.report();
  record(name, report, isClean(report) && hitsResumed);
}
await fleet.stop();

// The checker itself is checked: processes that are allowed to lag must be caught.
const lagging = await Fleet.start(seed, '1h');
await lagging.work(3000);
const caught = lagging.report();
record('maxLag of 1h (must be old)', caught, caught.old.length > 0);
await lagging.stop();

console.table(rows);
