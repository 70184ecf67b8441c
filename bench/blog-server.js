// The blog on PostgreSQL. Usage: node --import tsx blog-server.js <contender> <share of writes> <database URL>
// The load generator repeats one request, and each is turned into the next of a seeded mix.
import { createServer } from 'node:http';
import { createCache } from '../dist/esm/lib/index.js';
import { expressCache } from '../dist/esm/middleware/express/index.js';
import { EVERY_PAGE, expressBlog } from '../examples/blog/apps.js';
import { openPostgres } from '../examples/blog/database.js';
import { blogRoutes } from '../examples/blog/routes.js';
import { random } from '../test/chaos/random.js';
import { withTags } from '../test/examples/tagged-blog.js';

const [contender, share, url] = process.argv.slice(2);
const track = contender === 'tracking';
const cache = createCache({ track, ttl: '1h' });
const db = await openPostgres(url, track ? cache.manager : undefined);
const routes = contender === 'tags' ? withTags(blogRoutes(db)) : blogRoutes(db);
const blog = expressBlog({ db, cache, routes, cacheable: track || contender === 'clear-all' ? EVERY_PAGE : undefined });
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
    res.on('finish', () => ((reads += 1), (hits += /hit|collapsed/.test(res.getHeader('cache-status')))));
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
