// One contender, in a process of its own. Usage: node server.js <settings as JSON>
import { createServer } from 'node:http';
import Router from '@koa/router';
import apicache from 'apicache';
import compression from 'compression';
import express from 'express';
import { Redis } from 'ioredis';
import Koa from 'koa';
import koaCash from 'koa-cash';
import Database from 'libsql';
import pg from 'pg';
import routeCache from 'route-cache';
import { shareHiddenClass } from '../dist/esm/middleware/express/shape.js';
import { importBuild, importReleased } from '../scripts/released.js';
import { BASELINE } from './rows.js';
import { WORKLOADS } from './workloads.js';

const { framework, contender, build, workload, redisPort, databaseUrl } = JSON.parse(process.argv[2]);
const { createCache, redisStore, expressCache, koaCache, watchSqlite, withEarlyHits } = await (build === 'released'
  ? importReleased(BASELINE)
  : importBuild());
const pool = workload === 'query' ? new pg.Pool({ connectionString: databaseUrl }) : undefined;
const { value } = WORKLOADS[workload];
const zipped = workload === 'gzip';
const ready = Buffer.from(JSON.stringify(value));
const TYPE = 'application/json; charset=utf-8';
const PATH = '/persons/:id';
/** With those of their table, a response that shows these rows has 40 names. */
const ROWS = 34;
const db = contender === 'rows' ? new Database(':memory:') : undefined;
let runs = 0;
let cache;

function load() {
  runs++;
  if (contender === 'rows') db.prepare(`SELECT name FROM persons WHERE id IN (${[...Array(ROWS).keys()]})`).all();
  if (contender === 'tracked') cache.manager.dependsOn('table:persons', 'table:cities');
  return pool ? pool.query('SELECT * FROM persons WHERE id = $1', [value.id]).then(({ rows }) => rows[0]) : value;
}

function keepfresh(routesOn) {
  const store =
    contender === 'redis'
      ? redisStore({ client: new Redis(Number(redisPort), '127.0.0.1'), timeout: '5s' })
      : undefined;
  cache = createCache({
    ttl: '1h',
    store,
    ...{ tracked: { track: true }, rows: { track: true }, verified: { verify: 0.01 } }[contender],
  });
  db?.exec('CREATE TABLE persons (id INTEGER PRIMARY KEY, name TEXT)');
  if (db) watchSqlite(cache.manager, db);
  return routesOn(cache).cacheable({ key: '{params.id}', early: contender === 'early' });
}

/** With the change of hidden class that keepfresh makes, which any middleware could. */
function sendReady(req, res) {
  shareHiddenClass(req, 'httpVersionMinor');
  shareHiddenClass(res, 'sendDate');
  res.setHeader('Content-Type', TYPE);
  res.end(ready);
}

function onExpress() {
  const app = express();
  if (contender === 'floor') return app.get(PATH, sendReady);
  const caches = {
    none: () => [],
    apicache: () => apicache.middleware('1 hour'),
    'route-cache': () => routeCache.cacheSeconds(3600),
  };
  // Outside the cache, the one order in which apicache gives each client an encoding that it accepts.
  if (zipped) app.use(compression());
  const handler = pool ? async (req, res) => res.json(await load()) : (req, res) => res.json(load());
  return app.get(PATH, caches[contender]?.() ?? keepfresh(expressCache), handler);
}

function onKoa() {
  const app = new Koa();
  const router = new Router();
  const handler = pool ? async (ctx) => void (ctx.body = await load()) : (ctx) => void (ctx.body = load());
  if (contender === 'koa-cash') {
    const entries = new Map();
    app.use(
      koaCash({ compression: zipped, get: (key) => entries.get(key), set: (key, entry) => entries.set(key, entry) }),
    );
    router.get(PATH, async (ctx) => (await ctx.cashed()) || handler(ctx));
  } else router.get(PATH, ...(contender === 'none' ? [] : [keepfresh(koaCache)]), handler);
  return app.use(router.routes()).callback();
}

function onNode() {
  const headers = ['Content-Type', TYPE, 'Content-Length', String(ready.length)];
  const text = ready.toString();
  return (req, res) => res.writeHead(200, headers).end(text);
}

const app = { express: onExpress, koa: onKoa, node: onNode }[framework]();
const server = createServer(contender === 'early' ? withEarlyHits(app) : app);
server.listen(0, '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}/`));
process.stdin.on('data', () => console.log(`runs ${runs}`)).on('end', () => process.exit());
