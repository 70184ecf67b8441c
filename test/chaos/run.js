// Three processes on one database and one Redis, under faults. Usage: npm run chaos -- [--short] [--seed 1]
import { parseArgs } from 'node:util';
import { INSTALL_REDIS, isInstalled } from '../../scripts/processes.js';
import { CLUSTER_FAULTS, FAULTS, LEASE_FAULTS, SENTINEL_FAULTS } from './faults.js';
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
    withoutResponse: failures.length,
    passed,
  };
  if (passed) return;
  process.exitCode = 1;
  console.error(phase, JSON.stringify([...old.slice(0, 3), ...failures.slice(0, 3)]));
}
const isClean = ({ old, failures, hits }) => old.length === 0 && failures.length === 0 && hits > 0;

/** The faults in which Redis replies to every write in time, so that no eviction may be delayed. */
const HARMLESS = ['no faults', 'stalled process', 'paused lease holder', 'frozen Redis', 'dropped connections'];

for (const [prefix, topology, options, faults] of [
  ['', 'open', {}, { 'no faults': undefined, ...FAULTS }],
  ['leases: ', 'open', { readLease: 300 }, { 'no faults': undefined, ...LEASE_FAULTS }],
  ['', 'sentinel', {}, SENTINEL_FAULTS],
  ['', 'cluster', {}, CLUSTER_FAULTS],
  ['leases: ', 'cluster', { readLease: 300 }, CLUSTER_FAULTS],
]) {
  const fleet = await Fleet.start(seed, topology, options);
  for (const [name, fault] of Object.entries(faults)) {
    await fleet.work(fault ? perFault : calm, fault);
    const [{ hits }, patience] = [fleet, performance.now() + 30_000];
    do await fleet.work(1000);
    while (fleet.hits === hits && performance.now() < patience);
    const hitsResumed = fleet.hits > hits;
    const report = fleet.report();
    record(prefix + name, report, isClean(report) && hitsResumed && !(HARMLESS.includes(name) && report.excused > 0));
  }
  await fleet.stop();
}

// The checker itself is checked: processes that are allowed to lag must be caught.
const lagging = await Fleet.start(seed, 'open', { maxLag: '1h' });
await lagging.work(3000);
const caught = lagging.report();
record('maxLag of 1h (must be old)', caught, caught.old.length > 0);
await lagging.stop();

console.table(rows);
