// Usage: npm run test:all -- [--shard 1/4] [mocha's files and options]
import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

function testFiles(folder) {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return entry.name === 'node_modules' ? [] : testFiles(path);
    return path.endsWith('.test.js') ? [path] : [];
  });
}

/** For "2/4", every fourth file from the second on. */
function filesOfShard(shard = '') {
  const [, index, count] = /^(\d+)\/(\d+)$/.exec(shard)?.map(Number) ?? [];
  if (!(index >= 1 && index <= count)) throw new Error(`--shard is "${shard}". Give a part of a whole, such as 1/4.`);
  return testFiles('test')
    .sort()
    .filter((_, position) => position % count === index - 1);
}

const args = process.argv.slice(2);
const at = args.indexOf('--shard');
if (at >= 0) args.splice(at, 2, ...filesOfShard(args[at + 1]));

const { status } = spawnSync(process.execPath, ['node_modules/mocha/bin/mocha.js', ...args], {
  stdio: 'inherit',
  env: { ...process.env, KEEPFRESH_TESTS: 'all' },
});
process.exitCode = status ?? 1;
