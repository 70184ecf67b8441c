import { expect } from 'chai';
import { CacheEvict } from 'keepfresh';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, forEachSetUp } from '../support/apps.js';

forEachSetUp('what a write names', (makeApp) => {
  const KEYS = ['1', '2', 'post:1', 'notes:1', 'list', 'post'];

  /** The keys that are gone after one write. */
  async function evictedBy(declare, handle = () => ({ id: 1 })) {
    const t = makeApp();
    t.router.post('/:id', declare(t), t.handler(handle));
    await t.cache.putMany(KEYS.map((key) => [key, true]));
    await (
      await t.start()
    )
      .post('/1')
      .send({ ids: [1, 2], id: 1 })
      .expect(200);
    const left = await t.cache.getMany(KEYS);
    return KEYS.filter((key) => !left.has(key));
  }

  for (const [what, declare, keys] of [
    ['a template', (t) => t.evict({ key: '{body.ids.*}' }), ['1', '2']],
    ['a function', (t) => t.evict({ key: ({ body }) => body.ids[1] }), ['2']],
    ['a template with the result', (t) => t.evict({ key: '{body.kind=post}:{result.id}' }), ['post:1']],
    ['params', (t) => t.evict({ key: '{params.id}' }), ['1']],
    ['a put', (t) => t.put({ key: '{body.id}' }), ['1']],
  ]) {
    it(`takes the names of ${what} before the handler changes the request`, async () => {
      const consume = ({ body, params }) => (
        body.ids.splice(0),
        delete body.id,
        (body.kind = 'x'),
        (params.id = 'x'),
        { id: 1 }
      );
      expect(await evictedBy(declare, consume)).to.deep.equal(keys);
    });
  }

  it("takes a function's names before it changes its arguments", async () => {
    const { cache } = makeApp();
    await cache.putMany(KEYS.map((key) => [key, true]));
    await CacheEvict(cache, { key: '{args.0.*}' })(async (ids) => ids.splice(0), { kind: 'method', name: 'drop' })([
      1, 2,
    ]);
    expect([...(await cache.getMany(KEYS)).keys()]).to.deep.equal(KEYS.slice(2));
  });

  for (const [key, keys] of [
    [
      ['post:{params.id}', 'notes:{params.id}'],
      ['post:1', 'notes:1'],
    ],
    [
      ['list', 'post:{params.id}'],
      ['post:1', 'list'],
    ],
    [
      ['post', '{params.id}'],
      ['1', 'post:1', 'post'],
    ],
  ]) {
    it(`evicts ${keys.join(' and ')} for key: ${JSON.stringify(key)}`, async () => {
      expect(await evictedBy((t) => t.evict({ key }))).to.deep.equal(keys);
    });
  }

  it('gives a template and a list of its parts one key, and different values different ones', async () => {
    const t = makeApp();
    t.get('/:user/:id', t.cacheable({ key: 'user:{params.user}:posts:{params.id}' }), ({ params }) => ({ ...params }));
    const api = await t.start();
    const values = [
      ['tom', 'posts'],
      ['a:posts:b', 'c'],
      ['a', 'b:posts:c'],
      ['%74om', 'posts'],
    ];
    const get = ([user, id]) => api.get(`/${encodeURIComponent(user)}/${encodeURIComponent(id)}`).expect({ user, id });
    for (const check of [expectMiss, expectHit]) for (const pair of values) await get(pair).expect(check);
    for (const [user, id] of values) {
      expect(await t.cache.evict(['user', user, 'posts', id])).to.equal(true);
      await get([user, id]).expect(expectMiss);
    }
  });

  it('still allows templates that only escaped letters kept apart, and gives neither the response of the other', async () => {
    const t = makeApp();
    t.get('/top/:user', t.cacheable({ key: 'user:{params.user}:posts:top' }), () => 'the best');
    t.get('/post/:user/:id', t.cacheable({ key: 'user:{params.user}:posts:{params.id}' }), () => 'one post');
    const api = await t.start();
    for (const check of [expectMiss, expectHit]) {
      await api.get('/top/tom').expect('the best').expect(check);
      await api.get('/post/tom/7').expect('one post').expect(check);
      await api
        .get('/post/tom/top')
        .expect('one post')
        .expect(...bypass('key'));
    }
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_KEY_COLLISION']);
  });

  it('works wrapped as it does bare, on a GET route and under app.use', async () => {
    const t = makeApp();
    const traced =
      (middleware) =>
      (...args) =>
        middleware(...args);
    t.app.use(traced(t.evict({ all: true })));
    t.get('/a', traced(t.cacheable({ key: 'a' })), () => 'a');
    t.get('/reset', traced(t.evict({ key: 'a' })), () => 'done');
    t.router.all(
      '/any',
      traced(t.evict({ key: 'a' })),
      t.handler(() => 'done'),
    );
    const api = await t.start();
    await api.get('/a');
    await api.get('/any');
    await api.get('/a').expect(expectHit);
    await api.get('/reset');
    await api.get('/a').expect(expectMiss);
  });
});
