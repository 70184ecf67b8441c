import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';
import ts from 'typescript';

const ROOT = join(import.meta.dirname, '..');
const BASE = ['lib/support/', 'lib/keys/'];
const TRACKING = [...BASE, 'lib/stores/contract.', 'lib/tracking/'];
const CACHE = [...TRACKING, 'lib/verify/', 'lib/cache/'];
/** The parts of lib/cache, from the bottom up. Each may import those before it. */
const CACHE_FOLDERS = ['copying/', 'monitoring/', 'options/', 'writes/', 'core/', 'load.', 'write.', 'values/'].map(
  (name) => `lib/cache/${name}`,
);
const HTTP = [
  ...CACHE,
  'lib/http/protocol/',
  ...['recording', 'exchange', 'request-state', 'gate', 'held-output', 'node-response'].map(
    (name) => `lib/http/${name}.`,
  ),
];
const DECLARED = [...HTTP, 'lib/http/request/', 'lib/http/response/', 'lib/http/declarations/'];

/** What the files under each path may import beside their own folder. The first path that matches counts. */
const ALLOWED = {
  'lib/support/': [],
  'lib/keys/': BASE,
  'lib/stores/': ['lib/support/'],
  'lib/tracking/postgres/': CACHE,
  'lib/tracking/postgres-js/': CACHE,
  'lib/tracking/mongodb/': CACHE,
  'lib/tracking/mysql/': CACHE,
  'lib/tracking/sqlite/': [...CACHE, 'lib/http/'],
  'lib/tracking/': TRACKING,
  'lib/verify/': [...BASE, 'lib/stores/contract.'],
  ...Object.fromEntries(
    CACHE_FOLDERS.map((folder, index) => [folder, [...TRACKING, 'lib/verify/', ...CACHE_FOLDERS.slice(0, index)]]),
  ),
  'lib/cache/': CACHE,
  'lib/functions/': CACHE,
  'lib/http/protocol/': ['lib/support/'],
  'lib/http/request/': HTTP,
  'lib/http/response/': [...HTTP, 'lib/http/request/'],
  'lib/http/declarations/': DECLARED,
  'lib/http/read/': DECLARED,
  'lib/http/write/': DECLARED,
  'lib/http/': CACHE,
  'lib/controller/': [
    ...CACHE,
    'lib/http/',
    ...['repository', 'id-field', 'read-back'].map((name) => `lib/functions/${name}.`),
  ],
  'lib/inspector/': [...CACHE, 'lib/http/'],
  'lib/prometheus.': [...CACHE, 'prom-client'],
  'lib/': ['lib/'],
  'middleware/express/': ['lib/', 'middleware/route-cache.', 'express'],
  'middleware/koa/': ['lib/', 'middleware/route-cache.', 'koa'],
  'middleware/route-cache.': ['lib/'],
};
const PEERS =
  /^(express|koa|@koa\/router|ioredis|redis|node-cache|prom-client|pg|postgres|mongodb|mongoose|mysql2|keepfresh)($|\/)/;

const fromRoot = (path) => relative(ROOT, path).replaceAll(sep, '/');

const sourceOf = (importer, name) => resolve(dirname(importer), name).replace(/\.js$/, '.ts');

/** The files that lead from `file` back to `goal`, if any do. `cleared` holds those that are known not to. */
function wayBack(file, goal, cleared) {
  if (file === goal) return [file];
  if (cleared.has(file) || !existsSync(file)) return undefined;
  cleared.add(file);
  for (const { fileName } of ts.preProcessFile(readFileSync(file, 'utf8')).importedFiles) {
    const rest = fileName.startsWith('.') && wayBack(sourceOf(file, fileName), goal, cleared);
    if (rest) return [file, ...rest];
  }
  return undefined;
}

/**
 * An ESLint rule: imports point from the middleware down to the store contract, peers stay in their entry, and no
 * import closes a cycle, not even of types.
 */
export const importDirection = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const layer = Object.keys(ALLOWED).find((path) => fromRoot(context.filename).startsWith(path));
    const cleared = new Set();
    const check = ({ source }) => {
      const name = source?.value;
      if (typeof name !== 'string' || (!name.startsWith('.') && !PEERS.test(name))) return;
      const target = name.startsWith('.') ? fromRoot(resolve(dirname(context.filename), name)) : name;
      if (![layer, ...(ALLOWED[layer] ?? [])].some((path) => target.startsWith(path))) {
        return context.report({ node: source, message: `${layer} may not import ${target}.` });
      }
      const cycle = name.startsWith('.') && wayBack(sourceOf(context.filename, name), context.filename, cleared);
      if (cycle) context.report({ node: source, message: `This closes a cycle: ${cycle.map(fromRoot).join(' > ')}.` });
    };
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      ExportNamedDeclaration: check,
      ExportAllDeclaration: check,
    };
  },
};
