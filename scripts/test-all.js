// Usage: npm run test:all -- [mocha's files and options]
import { spawnSync } from 'node:child_process';

const { status } = spawnSync(process.execPath, ['node_modules/mocha/bin/mocha.js', ...process.argv.slice(2)], {
  stdio: 'inherit',
  env: { ...process.env, KEEPFRESH_TESTS: 'all' },
});
process.exitCode = status ?? 1;
