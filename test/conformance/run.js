// Runs the public http-cache-tests suite on loopback, with its origin as the handler behind ttl: 'headers'.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';

const TARGET = 135;
const documented = readFileSync(new URL('../../docs/conformance.md', import.meta.url), 'utf8');

// The suite keeps its state in modules, so each framework gets a process.
const runs = ['Express 5', 'Koa 3'].map(async (framework) => {
  const [outcomes] = await once(fork(new URL('suite.js', import.meta.url), [framework]), 'message');
  return { framework, outcomes };
});

for (const { framework, outcomes } of await Promise.all(runs)) {
  const score = (kind) => {
    const all = outcomes.filter((outcome) => outcome.kind === kind);
    return { passed: all.filter(({ passed }) => passed).length, count: all.length };
  };
  const [required, optimal] = [score('required'), score('optimal')];
  console.log(
    `${framework}: ${required.passed} of ${required.count} required tests, ${optimal.passed} of ${optimal.count} optimal`,
  );
  for (const { id, problem } of outcomes.filter(({ kind, passed }) => kind === 'required' && !passed)) {
    const known = documented.includes(`\`${id}\``);
    console.log(`  ${id}: ${problem}${known ? '' : ' (not explained in docs/conformance.md)'}`);
    if (!known) process.exitCode = 1;
  }
  if (required.passed < TARGET) process.exitCode = 1;
}
