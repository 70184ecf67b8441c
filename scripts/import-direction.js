import { dirname, join, relative, resolve, sep } from 'node:path';

const ROOT = join(import.meta.dirname, '..');
const BASE = ['lib/support/', 'lib/keys/'];
const CACHE = [...BASE, 'lib/stores/contract.', 'lib/cache/'];

/** What the files under each path may import beside their own folder. The first path that matches counts. */
const ALLOWED = {
  'lib/support/': [],
  'lib/keys/': BASE,
  'lib/stores/': ['lib/support/'],
  'lib/cache/': CACHE,
  'lib/functions/': CACHE,
  'lib/http/': CACHE,
  'lib/controller/': [...CACHE, 'lib/http/', 'lib/functions/repository.'],
  'lib/inspector/': [...CACHE, 'lib/http/'],
  'lib/prometheus.': [...CACHE, 'prom-client'],
  'lib/': ['lib/'],
  'middleware/express/': ['lib/', 'middleware/route-cache.', 'express'],
  'middleware/koa/': ['lib/', 'middleware/route-cache.', 'koa'],
  'middleware/route-cache.': ['lib/'],
};
const PEERS = /^(express|koa|@koa\/router|ioredis|redis|node-cache|prom-client|keepfresh)($|\/)/;

const fromRoot = (path) => relative(ROOT, path).replaceAll(sep, '/');

/** An ESLint rule: imports point from the middleware down to the store contract, and peers stay in their entry. */
export const importDirection = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const layer = Object.keys(ALLOWED).find((path) => fromRoot(context.filename).startsWith(path));
    const check = ({ source }) => {
      const name = source?.value;
      if (typeof name !== 'string' || (!name.startsWith('.') && !PEERS.test(name))) return;
      const target = name.startsWith('.') ? fromRoot(resolve(dirname(context.filename), name)) : name;
      if ([layer, ...(ALLOWED[layer] ?? [])].some((path) => target.startsWith(path))) return;
      context.report({ node: source, message: `${layer} may not import ${target}.` });
    };
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      ExportNamedDeclaration: check,
      ExportAllDeclaration: check,
    };
  },
};
