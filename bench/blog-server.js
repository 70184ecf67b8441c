// The blog on PostgreSQL. Usage: node --import tsx blog-server.js <contender> <share of writes> <database URL> <Redis port>
// The load generator repeats one request, and each is turned into the next of a seeded mix.
import { createServer } from 'node:http';
import { Redis } from 'ioredis';
import { createCache } from '../dist/esm/lib/index.js';
import { redisStore } from '../dist/esm/lib/stores/redis/index.js';
import { expressCache, withEarlyHits } from '../dist/esm/middleware/express/index.js';
import { EVERY_PAGE, expressBlog } from '../examples/blog/apps.js';
import { openPostgres } from '../examples/blog/database.js';
import { blogRoutes } from '../examples/blog/routes.js';
import { random } from '../test/chaos/random.js';
import { withTags } from '../test/examples/tagged-blog.js';

const [contender, share, url, redisPort] = process.argv.slice(2);
const track = ['tracking', 'early', 'redis'].includes(contender);
const store =
  contender === 'redis' ? redisStore({ client: new Redis(Number(redisPort), '127.0.0.1'), timeout: '5s' }) : undefined;
const cache = createCache({ track, store, ttl: '1h' });
const db = await openPostgres(url, track ? cache.manager : undefined);
const routes = contender === 'tags' ? withTags(blogRoutes(db)) : blogRoutes(db);
const early = contender === 'early';
const app = expressBlog({
  db,
  cache,
  routes,
  cacheable: track || contender === 'clear-all' ? { ...EVERY_PAGE, early } : undefined,
});
const blog = early ? withEarlyHits(app) : app;
const clear = expressCache(cache).evict({ all: true });

const next = random(1);
/** A few articles get most of the reads. */
const article = () => `/articles/s${Math.floor(200 * (next(1000) / 1000) ** 3)}`;
const READS = [
  article,
  article,
  () => `${article()}/comments`,
  () => '/articles',
  () => `/articles?tag=t${next(10)}`,
  () => '/tags',
  () => `/authors/a${next(20)}`,
];
const WRITES = [
  ...Array(3).fill(() => ['POST', `${article()}/comments`]),
  () => ['PUT', `/follows/a${next(20)}`],
  () => ['PUT', '/me'],
];
let [requests, reads, hits] = [0, 0, 0];

const server = createServer((req, res) => {
  if (++requests % Math.round(1 / share) > 0) {
    req.url = READS[next(READS.length)]();
    // An early hit has its headers only in the text that is sent.
    res.on('finish', () => ((reads += 1), (hits += /^cache-status: .*(hit|collapsed)/im.test(res._header))));
    return blog(req, res);
  }
  [req.method, req.url] = WRITES[next(WRITES.length)]();
  req.headers.authorization = `Bearer a${next(20)}`;
  req.body = { body: 'A comment', bio: `Bio ${requests}` };
  if (contender === 'clear-all')
    clear(Object.assign(req, { app: blog, originalUrl: req.url }), res, () => blog(req, res));
  else blog(req, res);
}).listen(0, '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}/`));
process.stdin.on('data', () => console.log(`ratio ${hits / reads}`)).on('end', () => process.exit());
