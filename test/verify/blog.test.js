import { expect } from 'chai';
import { expressCache } from 'keepfresh/express';
import { koaCache } from 'keepfresh/koa';
import { random } from '../chaos/random.js';
import { addAuthors, DATABASES, randomRead, randomWrite, startBlog } from '../examples/blog.js';
import { DECLARATIONS, withTags } from '../examples/tagged-blog.js';
import { newPrefix } from '../redis/instances.js';
import { times } from '../support/order.js';
import { itRedis, shared, storeOn } from '../support/redis.js';
import { describeInAll } from '../support/selection.js';
import { brief, listenForMismatches } from './findings.js';

const moreRoutes = (db) => ({
  'GET /welcome': {
    handle: ({ headers }) => ({ text: headers['accept-language'] === 'fr' ? 'Bienvenue' : 'Welcome' }),
  },
  'PUT /titles': { handle: ({ body }) => db.write(['UPDATE articles SET title = $1', body.title]) },
  'POST /imports': {
    async handle({ body }) {
      for (const tag of body.tags) await db.write(['INSERT INTO tags VALUES ($1, $2)', 'first', tag]);
    },
  },
});

const RIGHT = {
  ...DECLARATIONS,
  'GET /welcome': { cacheable: { vary: ['accept-language'] } },
  'PUT /titles': { evict: { all: true } },
  'POST /imports': { evict: { all: true, when: 'always' } },
};

const editEvicting = (article) => ({
  'PUT /articles/:slug': { evict: { key: [article, 'comments:{params.slug}', 'tags'], tags: ['lists'] } },
});

/** Each with the declarations that it changes, and what must be found first. */
const MISTAKES = {
  'a missing evict': [
    () => ({ 'PUT /follows/:name': {} }),
    'old | GET /authors/:name | $.followed | PUT /follows/:name',
  ],
  'a wrong key': [
    () => editEvicting('articles:{params.slug}'),
    'old | GET /articles/:slug | $.title | PUT /articles/:slug',
  ],
  'an old slug after a rename': [
    () => editEvicting('article:{body.slug}'),
    'old | GET /articles/:slug | status | PUT /articles/:slug',
  ],
  'a related record': [
    () => ({ 'PUT /me': { evict: { key: 'profile:{user.id}', tags: ['lists'] } } }),
    'old | GET /articles/:slug | $.bio | PUT /me',
  ],
  'a write that fails half-way': [
    () => ({ 'POST /imports': { evict: { all: true } } }),
    'old | GET /tags | $[1] | POST /imports',
  ],
  'a bulk update': [
    () => ({ 'PUT /titles': { evict: { tags: ['lists'] } } }),
    'old | GET /articles/:slug | $.title | PUT /titles',
  ],
  'a missing vary under autoVary: false': [
    () => ({ 'GET /welcome': { cacheable: { autoVary: false } } }),
    'request | GET /welcome | $.text | accept-language',
  ],
  "scope: 'public' on a personal page": [
    () => ({ 'GET /feed': { cacheable: { scope: 'public', tags: ['lists'] } } }),
    'request | GET /feed | $[0] | authorization',
  ],
  'an eviction in another cache': [
    (other) => ({ 'POST /articles/:slug/comments': { use: other.evict({ all: true }) } }),
    'old | GET /articles | $[0].comments | POST /articles/:slug/comments',
  ],
  'a delete that cascades': [
    () => ({ 'DELETE /me': { evict: { key: 'profile:{user.id}', tags: ['lists', 'author:{user.id}'] } } }),
    'old | GET /articles/:slug/comments | $[0] | DELETE /me',
  ],
};

/** What an ordinary suite does: each route once or twice. None is read again by the same caller to see a change. */
const article = (slug, title) => ({ slug, title, body: 'Text', tags: ['news'] });
const API_TESTS = [
  [201, 'POST /articles', 'a0', article('first', 'First')],
  [200, 'GET /tags'],
  [409, 'POST /imports', 'a0', { tags: ['sport', 'news'] }],
  [200, 'GET /authors/a0', 'a1'],
  [204, 'PUT /follows/a0', 'a1'],
  [200, 'GET /feed', 'a1'],
  [200, 'GET /feed', 'a2'],
  [200, 'GET /welcome', undefined, undefined, { 'accept-language': 'en' }],
  [200, 'GET /welcome', undefined, undefined, { 'accept-language': 'fr' }],
  [200, 'GET /articles/first'],
  [204, 'PUT /articles/first', 'a0', article('first', 'Edited')],
  [200, 'GET /articles/first', 'a0'],
  [204, 'PUT /articles/first', 'a0', article('second', 'Edited')],
  [200, 'GET /articles/second'],
  [204, 'PUT /me', 'a0', { bio: 'New' }],
  [200, 'GET /articles/second', 'a1'],
  [204, 'PUT /titles', 'a0', { title: 'All' }],
  [200, 'GET /articles'],
  [201, 'POST /articles/second/comments', 'a1', { body: 'Good' }],
  [200, 'GET /articles/second/comments'],
  [204, 'DELETE /me', 'a1'],
];

for (const koa of [false, true]) {
  describe(`verify on the blog with hand-written tags, on ${koa ? 'Koa' : 'Express'}`, () => {
    async function findingsWith(plant) {
      const declare = (routes, t, db) =>
        withTags(
          { ...routes, ...moreRoutes(db) },
          { ...RIGHT, ...plant((koa ? koaCache : expressCache)(t.manager.cache('other'))) },
        );
      const blog = await startBlog(await DATABASES.SQLite.create(), { koa, declare, verify: 'all' });
      const found = listenForMismatches(blog);
      await addAuthors(blog.db);
      for (const [status, ...request] of API_TESTS)
        expect((await blog.send(...request)).status, request[0]).to.equal(status);
      return (await found()).map(brief);
    }

    it('finds nothing in the right one', async () => expect(await findingsWith(() => ({}))).to.deep.equal([]));

    for (const [mistake, [plant, finding]] of Object.entries(MISTAKES)) {
      it(`finds ${mistake}`, async () => {
        const findings = await findingsWith(plant);
        expect(findings[0]).to.equal(finding);
        const write = finding.split(' | ')[3];
        expect(findings.filter((other) => !other.endsWith(write))).to.deep.equal([]);
      });
    }
  });
}

function twoInstances() {
  const prefix = newPrefix();
  return Object.values(shared.clients).map((client, index) => ({
    koa: index === 1,
    store: storeOn(client, { prefix }),
  }));
}

describeInAll('verify on the right blog, in 10,000 concurrent operations', function () {
  this.timeout(300_000);

  async function run(instances) {
    const [connect, blogs] = [await DATABASES.SQLite.create(), []];
    for (const options of instances)
      blogs.push(await startBlog(connect, { ...options, verify: 'all', declare: (routes) => withTags(routes) }));
    const found = listenForMismatches(...blogs);
    await addAuthors(blogs[0].db);
    const next = random(16);
    // Rounds with writes among the reads, and rounds without, in which checks can come to an end.
    for (let round = 0; round < 500; round++) {
      const requests = times(20, () => (round % 2 === 0 && next(8) === 0 ? randomWrite(next) : randomRead(next)));
      await Promise.all(requests.map((request) => blogs[next(blogs.length)].send(...request)));
    }
    expect(await found()).to.deep.equal([]);
    for (const { cache } of blogs) expect((await cache.stats()).checks).to.be.above(500);
  }

  it('raises nothing in memory', () => run([{}]));
  itRedis('raises nothing on two instances', () => run(twoInstances()));
});
