// Which two requests share an entry, and which responds get none.
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, detail, forEachFramework, forEachSetUp } from '../support/apps.js';
import { connect, sessionOf } from '../support/middleware.js';

forEachFramework('who shares an entry', (makeApp) => {
  /** `X-Staff` is a header that the cache does not know for a credential. */
  const staffAuth = (t) =>
    t.before(({ req, signIn }) => req.headers['x-staff'] && signIn(JSON.parse(req.headers['x-staff'])));

  async function start(options, respond = () => ({}), outer = staffAuth) {
    const t = makeApp();
    t.get('/a', outer(t), t.cacheable(options), respond);
    return { t, api: await t.start() };
  }

  it('is not a user whom outer middleware signed in without a known header', async () => {
    const { api } = await start();
    await api.get('/a').expect(expectMiss);
    await api
      .get('/a')
      .set('X-Staff', '{}')
      .expect(...bypass('credentials'));
    await api.get('/a').expect(expectHit);
  });

  for (const scope of [undefined, '{user.id=guest}']) {
    it(`is nobody, where the handler signs someone in, with the scope ${scope}`, async () => {
      const { api } = await start({ scope }, ({ signIn }) => (signIn({ name: 'no id' }), {}));
      await api.get('/a').expect(...detail('credentials'));
    });
  }

  for (const [scope, user, query, outcome] of [
    ['{user.id=guest}:{query.lang=en}', { id: 1 }, '', 'own'],
    ['{user.id=guest}:{query.lang=en}', {}, '?lang=fr', 'bypass'],
    ['{user.id=guest}:{query.lang=en}', {}, '', 'bypass'],
    ['{user.team}:{user.id=guest}', { team: 1 }, '', 'bypass'],
    ['{user.team}:{user.id=guest}:{query.lang=en}', { team: 1 }, '', 'bypass'],
    ['{query.page=1}:{query.lang=en}', { id: 1 }, '?page=2', 'bypass'],
    ['{query.lang=en}:{user.id}', { id: 1 }, '', 'own'],
    ['{user.id=guest}:{query.lang=en}', { id: 'guest' }, '', 'own'],
  ]) {
    it(`is ${outcome === 'own' ? 'one person' : 'nobody'} for ${scope} with ${JSON.stringify(user)}${query}`, async () => {
      const { t, api } = await start({ scope }, (io) => ({ user: io.user }));
      const read = () => api.get(`/a${query}`).set('X-Staff', JSON.stringify(user));
      await api.get(`/a${query}`);
      await read();
      await (outcome === 'own' ? read().expect(expectHit) : read().expect(...bypass('scope'))).expect({ user });
      await api.get(`/a${query}`).expect({});
      expect(t.takeErrors().filter((code) => code !== 'KEEPFRESH_MISSING_VALUE')).to.deep.equal([]);
    });
  }

  for (const [reason, options, request, outer] of [
    ['condition', { condition: ({ query }) => !query.draft }, { path: '/a?draft=1' }],
    ['condition', { condition: ({ query }) => !query.draft || JSON.parse('{') }, { path: '/a?draft=1' }],
    ['precondition', {}, { headers: { 'if-match': '*' } }],
    ['url', {}, { path: 'http://other.test/a' }],
    ['key-too-long', { vary: ['x-a'] }, { headers: { 'x-a': 'a'.repeat(17_000) } }],
    ['vary', {}, { path: '/a?any=1' }, (t) => t.before(({ query, vary }) => query.any && vary('*'))],
  ]) {
    it(`is no request that bypasses for ${reason}`, async () => {
      const t = makeApp();
      t.get('/a', (outer ?? staffAuth)(t), t.cacheable({ query: false, ...options }), () => ({}));
      const api = await t.start({ maxHeaderSize: 40_000 });
      await api.get('/a').expect(expectMiss);
      expect((await t.exchange(request.path ?? '/a', request)).headers['cache-status']).to.equal(bypass(reason)[1]);
      await api.get('/a').expect(expectHit);
      expect(t.takeErrors().filter((code) => code !== 'KEEPFRESH_CALLBACK_FAILED')).to.deep.equal([]);
    });
  }

  it('is no request inside a transaction', async () => {
    const inTransaction = (t) =>
      t.pick({
        express: (req, res, next) => t.manager.transaction(next),
        koa: (ctx, next) => t.manager.transaction(next),
      });
    const { api } = await start({}, undefined, inTransaction);
    await api.get('/a').expect(...bypass('transaction'));
  });

  for (const [reason, respond] of [
    ['vary', ({ set }) => set('Vary', 'Accept, not a name')],
    ['stream', ({ set }) => set('Content-Type', 'text/event-stream')],
    ['csrf', ({ req }) => req.request.csrfToken()],
  ]) {
    it(`is nobody, for a response that is refused for ${reason}`, async () => {
      const withToken = (t) =>
        t.pick({
          express: (req, res, next) => (Object.assign(req, { request: req, csrfToken: () => 'token' }), next()),
          koa: (ctx, next) => ((ctx.req.request = Object.assign(ctx, { csrfToken: () => 'token' })), next()),
        });
      const { api } = await start({}, (io) => (respond(io), 'text'), withToken);
      await api.get('/a').expect(...detail(reason));
    });
  }

  it('is not a GET and a POST with one key, nor two forms with different files', async () => {
    const t = makeApp();
    const form = t.before(async ({ req }) => req.headers['content-type'] && req.toArray());
    t.router.all(
      '/a',
      form,
      t.cacheable({ key: 'a:{body=none}', methods: ['GET', 'POST'] }),
      t.handler(({ req }) => [req.method]),
    );
    const api = await t.start();
    for (const outcome of [expectMiss, expectHit])
      for (const method of ['GET', 'POST']) await api[method.toLowerCase()]('/a').expect(outcome).expect(200, [method]);
    await api
      .post('/a')
      .attach('file', Buffer.from('a'), 'a.txt')
      .expect(...bypass('body'));
  });

  it('is not two targets that one URL is rewritten to, and either path evicts', async () => {
    const t = makeApp();
    t.app.use(connect(t, (req, res, next) => ((req.url = `/${req.headers['x-to'] ?? req.url.slice(1)}`), next())));
    t.get('/:name', t.cacheable(), ({ params }) => [params.name]);
    t.router.delete(
      '/:name',
      t.evict(),
      t.handler(() => ({})),
    );
    const api = await t.start();
    const read = (to, outcome) => api.get('/a').set('X-To', to).expect(outcome).expect(200, [to]);
    for (const outcome of [expectMiss, expectHit]) for (const to of ['a', 'b', 'c']) await read(to, outcome);
    await api.delete('/b');
    await read('b', expectMiss);
    await read('c', expectHit);
  });

  it("is not a put's response and other visitors, where outer middleware has begun a session for it", async () => {
    const t = makeApp();
    t.get('/a', t.cacheable({ key: 'a' }), () => ['loaded']);
    const welcome = t.before(({ session }) => (session.visitor = 'first'));
    t.router.put(
      '/a',
      sessionOf(t, false),
      welcome,
      t.put({ key: 'a' }),
      t.handler(({ session }) => [session.visitor]),
    );
    const api = await t.start();
    await api.put('/a').expect(200, ['first']);
    await api.get('/a').expect(200, ['loaded']);
  });

  it("is not a put's response and a request that picks a variant by vary", async () => {
    const t = makeApp();
    t.get('/a', t.cacheable({ key: 'a', vary: ['x-a'] }), ({ req }) => [req.headers['x-a']]);
    t.router.put(
      '/a',
      t.put({ key: 'a' }),
      t.handler(() => ['put']),
    );
    const api = await t.start();
    await api.put('/a');
    for (const value of ['1', '2']) await api.get('/a').set('X-A', value).expect(200, [value]);
  });
});

forEachSetUp(
  'a route on which a user has come without a known header',
  (makeApp) => {
    it('gives no early hits, which only the application could keep from that user', async () => {
      const t = makeApp();
      t.get(
        '/a',
        t.before(({ req, signIn }) => req.headers['x-staff'] && signIn({})),
        t.cacheable(),
        () => ({}),
      );
      const api = await t.start();
      const asStaff = () =>
        api
          .get('/a')
          .set('X-Staff', '1')
          .expect(...bypass('credentials'));
      await asStaff();
      for (const outcome of [expectMiss, expectHit, expectHit]) await api.get('/a').expect(outcome);
      await asStaff();
    });
  },
  ({ store }) => store === 'memory',
);
