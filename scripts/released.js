// The build of the released version, made from git history once, for runs beside the present one.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const COMMIT = '5d4e39f';
const ROOT = join(import.meta.dirname, '..');
const ENTRIES = ['lib/index.js', 'lib/stores/redis/index.js', 'middleware/express/index.js', 'middleware/koa/index.js'];

export async function importReleased() {
  // Below node_modules, so that it finds its dependencies. Suites on two versions of Node may run at once.
  const cwd = join(ROOT, 'node_modules', '.cache', `keepfresh-${COMMIT}-${process.version}`);
  if (!existsSync(join(cwd, 'built'))) {
    mkdirSync(cwd, { recursive: true });
    const files = ['lib', 'middleware', 'package.json', 'tsconfig.json'];
    execFileSync('tar', ['-x'], {
      cwd,
      input: execFileSync('git', ['archive', COMMIT, ...files], { cwd: ROOT, maxBuffer: 2 ** 26 }),
    });
    execFileSync(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), '--noCheck'], { cwd });
    writeFileSync(join(cwd, 'built'), '');
  }
  return importBuild(cwd);
}

/** All that the entry points of a build export, for the core, Redis, Express and Koa. */
export async function importBuild(folder = ROOT) {
  const modules = await Promise.all(ENTRIES.map((entry) => import(pathToFileURL(join(folder, 'dist/esm', entry)))));
  return Object.assign({}, ...modules);
}
