// The builds of released versions, made from git history once, for runs beside the present one.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';

const COMMITS = { 0.1: '5d4e39f', 0.2: '80df95e' };
const ROOT = join(import.meta.dirname, '..');
const ENTRY_POINTS = ['.', './redis', './express', './koa', './postgres', './sqlite'];

/** The folder of a release's build. It is below node_modules, so that it finds its dependencies. */
export function buildReleased(version) {
  const commit = COMMITS[version];
  if (!commit) throw new Error(`There is no release "${version}". Give one of ${Object.keys(COMMITS).join(', ')}.`);
  const folder = join(ROOT, 'node_modules', '.cache', `keepfresh-${commit}`);
  if (existsSync(folder)) return folder;

  const files = ['lib', 'middleware', 'package.json', 'tsconfig.json'];
  const input = execFileSync('git', ['archive', commit, ...files], { cwd: ROOT, maxBuffer: 2 ** 26 });
  // Built beside its place and then renamed, since another process may be building it too.
  mkdirSync(dirname(folder), { recursive: true });
  const cwd = mkdtempSync(`${folder}-`);
  try {
    execFileSync('tar', ['-x'], { cwd, input });
    execFileSync(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), '--noCheck'], { cwd });
    renameSync(cwd, folder);
  } catch (error) {
    rmSync(cwd, { recursive: true, force: true });
    if (!existsSync(folder)) throw error;
  }
  return folder;
}

/** @example const { createCache, watchPostgres } = await importReleased('0.2'); */
export const importReleased = (version) => importBuild(buildReleased(version));

/** All that a build exports for the core, Redis, Express, Koa and, from 0.2 on, PostgreSQL and SQLite. */
export async function importBuild(folder = ROOT) {
  const { exports } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const files = ENTRY_POINTS.flatMap((name) => exports[name]?.import ?? []);
  return Object.assign({}, ...(await Promise.all(files.map((file) => import(pathToFileURL(join(folder, file)))))));
}
