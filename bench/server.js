// One contender, in a process of its own. Usage: node server.js <framework> <contender> <workload> [redis port]
import { createServer } from 'node:http';
import { gzipSync } from 'node:zlib';
import Router from '@koa/router';
import apicache from 'apicache';
import compression from 'compression';
import express from 'express';
import { Redis } from 'ioredis';
import Koa from 'koa';
import koaCash from 'koa-cash';
import routeCache from 'route-cache';
import { createCache } from '../dist/esm/lib/index.js';
import { redisStore } from '../dist/esm/lib/stores/redis/index.js';
import { expressCache, withEarlyHits } from '../dist/esm/middleware/express/index.js';
import { koaCache } from '../dist/esm/middleware/koa/index.js';
import { minimalCache } from './minimal.js';
import { WORKLOADS } from './workloads.js';

const [framework, contender, workload, redisPort] = process.argv.slice(2);
const { value } = WORKLOADS[workload];
const zipped = workload === 'gzip';
const ready = (zipped ? gzipSync : Buffer.from)(JSON.stringify(value));
const TYPE = 'application/json; charset=utf-8';
const PATH = '/persons/:id';
let runs = 0;
let cache;

function load() {
  runs++;
  if (contender === 'tracked') cache.manager.dependsOn('table:persons', 'table:cities');
  return value;
}

function keepfresh(routesOn) {
  const store =
    contender === 'redis'
      ? redisStore({ client: new Redis(Number(redisPort), '127.0.0.1'), timeout: '5s' })
      : undefined;
  cache = createCache({ ttl: '1h', store, track: contender === 'tracked', verify: contender === 'verified' && 0.01 });
  return routesOn(cache).cacheable({ key: '{params.id}', early: contender === 'early' });
}

function sendReady(req, res) {
  res.setHeader('Content-Type', TYPE);
  if (zipped) res.setHeader('Content-Encoding', 'gzip');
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
  // Outside the cache, the one order in which apicache gives each client a coding that it accepts.
  if (zipped) app.use(compression());
  return app.get(PATH, caches[contender]?.() ?? keepfresh(expressCache), (req, res) => res.json(load()));
}

function onKoa() {
  const app = new Koa();
  const router = new Router();
  const handler = (ctx) => void (ctx.body = load());
  if (contender === 'floor') {
    router.get(PATH, (ctx) => {
      ctx.set('Content-Type', TYPE);
      if (zipped) ctx.set('Content-Encoding', 'gzip');
      ctx.body = ready;
    });
  } else if (contender === 'koa-cash') {
    const entries = new Map();
    app.use(
      koaCash({ compression: zipped, get: (key) => entries.get(key), set: (key, entry) => entries.set(key, entry) }),
    );
    router.get(PATH, async (ctx) => (await ctx.cashed()) || handler(ctx));
  } else if (contender === 'minimal') {
    // About as many entries as keepfresh's default store holds.
    router.get(PATH, minimalCache(Math.floor(2 ** 26 / (ready.length + 1000))), handler);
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
