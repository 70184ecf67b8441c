// Usage: node scripts/install.js [folder…]
// Installs the packages that are too large for the root's `npm ci`, unless their folder is unchanged since last time.
import { execSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const FOLDERS = ['test/integration', 'examples/nest', 'examples/mongoose'];
const INPUTS = ['package.json', 'package-lock.json', 'set-up.js', 'schema.prisma'];

const read = (path) => (existsSync(path) ? readFileSync(path, 'utf8') : '');

for (const folder of process.argv.length > 2 ? process.argv.slice(2) : FOLDERS) {
  const cwd = join(import.meta.dirname, '..', folder);
  const stamp = join(cwd, 'node_modules/.installed');
  const digest = hash('sha256', INPUTS.map((name) => read(join(cwd, name))).join());
  if (read(stamp) === digest) continue;
  console.log(`Installing the packages of ${folder}`);
  const env = { ...process.env, CHECKPOINT_DISABLE: '1' };
  execSync('npm ci --prefix . --no-audit --no-fund --loglevel error', { cwd, env, stdio: 'inherit' });
  writeFileSync(stamp, digest);
}
