// One application process of the chaos run.
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { createCache } from 'keepfresh';
import { withEarlyHits } from 'keepfresh/express';
import { redisStore } from 'keepfresh/redis';
import Database from 'libsql';
import { CORE } from '../../lib/cache/core/core.js';
import { FRAMEWORKS } from '../support/frameworks.js';
import { CLIENTS } from '../support/redis.js';
import { random } from './random.js';

const {
  framework: name,
  client: kind,
  early,
  redisPort,
  file,
  topology,
  options,
  seed,
} = JSON.parse(process.env.INSTANCE);
const framework = FRAMEWORKS[name];
const next = random(seed);

const database = new Database(file);
database.exec('PRAGMA busy_timeout = 20000; PRAGMA synchronous = OFF');
const select = database.prepare('SELECT id, version FROM items WHERE id = ?');
const selectAll = database.prepare('SELECT id, version FROM items');
const update = database.prepare('UPDATE items SET version = version + 1 WHERE id = ? RETURNING id, version');

const client = CLIENTS[kind][topology](redisPort, topology === 'sentinel' ? { failoverDetector: true } : {});
await CLIENTS[kind].ready(client);
const cache = createCache({ store: redisStore({ client, ...options }), ttl: '2s', staleWhileRevalidate: '1m' });
cache.manager.on(
  'error',
  ({ code, message }) => /UNAVAILABLE|DELAYED/.test(code) || console.log(`unexpected ${message}`),
);
const { backlog } = cache[CORE];

/** Some responses linger after the database has been read or written, so that others get between. */
const lingering = (query) =>
  framework.handler(async ({ params }) => {
    const rows = query(params.id);
    if (next(4) === 0) await sleep(next(8));
    return { rows, padding: 'x'.repeat(900) };
  });

const routes = framework.routeCache(cache);
const { router, listener } = framework.create();
router.get(
  '/items',
  routes.cacheable({ tags: ['list'], early }),
  lingering(() => selectAll.all()),
);
router.get(
  '/items/:id',
  routes.cacheable({ key: '{params.id}', tags: ['item:{params.id}'], early }),
  lingering((id) => select.all(id)),
);
const WRITES = {
  put: routes.put({ key: '{params.id}' }),
  key: routes.evict({ key: '{params.id}' }),
  tag: routes.evict({ tags: ['item:{params.id}'] }),
  path: routes.evict({ path: '/items/{params.id}' }),
  clear: routes.evict({ all: true }),
};
for (const way in WRITES)
  router.put(
    `/${way}/:id`,
    WRITES[way],
    routes.evict({ tags: ['list'] }),
    lingering((id) => update.all(id)),
  );
router.get(
  '/leased',
  routes.cacheable(),
  framework.handler(({ req }) => (req.headers['x-hang'] ? new Promise(() => console.log('holding')) : {})),
);

const app = withEarlyHits(listener());
const server = createServer((req, res) => {
  if (req.url === '/backlog') return res.end(JSON.stringify(backlog.pending));
  if (req.url === '/stall')
    return res.end(JSON.stringify(Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 400)));
  if (req.method === 'PUT') {
    const { writeHead } = res;
    res.writeHead = (...args) => writeHead.apply(res.setHeader('X-Delayed', String(backlog.pending)), args);
  }
  app(req, res);
});
server.keepAliveTimeout = 0;
server.listen(0, '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}`));
