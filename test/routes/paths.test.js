// A key says what is evicted together. It does not merge the responses of different paths.
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { gate, source } from '../support/order.js';

const byId = { key: '{params.id}' };
const pathOf = ({ req }) => ({ path: req.originalUrl ?? req.url });

forEachSetUp('paths under one key', (makeApp, { framework }) => {
  /** Books and films have the same ids, and one middleware. */
  function library(t, options = byId) {
    const cacheable = t.cacheable(options);
    for (const kind of ['books', 'films']) {
      t.get(`/${kind}/:id`, cacheable, () => ({ kind }));
      t.router.put(
        `/${kind}/:id`,
        t.put(byId),
        t.handler(() => ({ kind, saved: true })),
      );
    }
  }

  it('have a response each, and are evicted together', async () => {
    const t = makeApp();
    library(t);
    const api = await t.start();
    for (const check of [expectMiss, expectHit, expectMiss]) {
      for (const kind of ['books', 'films']) await api.get(`/${kind}/1`).expect({ kind }).expect(check);
      if (check === expectHit) await t.cache.evict(1);
    }
  });

  it('have a response each where a key function or a parameter that the key leaves out joins them', async () => {
    const t = makeApp();
    t.get('/shops/:shop/items/:id', t.cacheable({ key: 'item:{params.id}' }), pathOf);
    for (const kind of ['a', 'b']) t.get(`/${kind}`, t.cacheable({ key: () => 'same' }), pathOf);
    const api = await t.start();
    for (const check of [expectMiss, expectHit])
      for (const path of ['/shops/1/items/7', '/shops/2/items/7', '/a', '/b'])
        await api.get(path).expect({ path }).expect(check);
  });

  it('have a response each under two mounts of one router, and are named by the mount', async () => {
    const t = makeApp();
    const router = framework.router().get(
      '/:id',
      t.cacheable(byId),
      t.handler(() => ({ run: t.runs })),
    );
    for (const mount of ['/v1', '/v2']) framework.mount(t.app, mount, router);
    const api = await t.start();
    for (const check of [expectMiss, expectHit])
      for (const run of [1, 2]) await api.get(`/v${run}/7`).expect({ run }).expect(check);
    expect((await t.cache.stats()).routes).to.have.keys('GET /v1/:id', 'GET /v2/:id');
  });

  it('share one response with sharedKey', async () => {
    const t = makeApp();
    library(t, { ...byId, sharedKey: true });
    const api = await t.start();
    await api.get('/books/1');
    await api.get('/films/1').expect(expectHit).expect({ kind: 'books' });
  });

  it('do not get the response of a load that they waited for', async () => {
    const t = makeApp();
    const slow = gate();
    const cacheable = t.cacheable(byId);
    t.get('/books/:id', cacheable, () => slow.pass().then(() => 'book'));
    t.get('/films/:id', cacheable, () => 'film');
    await t.start();
    const book = t.exchange('/books/1');
    await slow.reached;
    const film = t.exchange('/films/1');
    await t.arrived(2);
    slow.open();
    expect([(await book).text, (await film).text]).to.deep.equal(['book', 'film']);
  });

  for (const order of [
    ['books', 'films'],
    ['films', 'books'],
  ]) {
    it(`serve a put to its own path alone, when ${order[0]} are read first`, async () => {
      const t = makeApp();
      library(t);
      const api = await t.start();
      await api.put('/books/1');
      for (const kind of [...order, ...order]) {
        const { body } = await api.get(`/${kind}/1`);
        expect(body.kind).to.equal(kind);
        if (order[0] === 'books' && kind === 'books') expect(body.saved).to.equal(true);
      }
    });
  }

  for (const [write, read] of [
    ['/books', '/books/:id'],
    ['/save', '/books/:id'],
    ['/books/new', '/books/:id'],
    ['/admin/books', '/books/:id'],
  ]) {
    it(`serve the put of POST ${write} to the next GET ${read}`, async () => {
      const t = makeApp();
      t.get(read, t.cacheable(byId), () => ({ loaded: true }));
      t.router.post(
        write,
        t.put({ key: '{result.id}' }),
        t.handler(() => ({ id: 4 })),
      );
      const api = await t.start();
      await api.post(write);
      for (let i = 0; i < 2; i++) await api.get('/books/4').expect(expectHit).expect({ id: 4 });
    });
  }

  it('do not serve the put of a POST to another collection', async () => {
    const t = makeApp();
    library(t);
    t.router.post(
      '/books',
      t.put({ key: '{result.id}' }),
      t.handler(() => ({ id: 4, kind: 'books' })),
    );
    const api = await t.start();
    await api.post('/books');
    await api.get('/films/4').expect({ kind: 'films' });
  });

  it('do not serve the put of POST /save where two routes have its key', async () => {
    const t = makeApp();
    for (const kind of ['books', 'films']) t.get(`/${kind}/:id`, t.routesOn(t.cache).cacheable(byId), () => ({ kind }));
    t.router.post(
      '/save',
      t.put({ key: '{result.id}' }),
      t.handler(() => ({ id: 4, kind: 'books' })),
    );
    const api = await t.start();
    await api.post('/save');
    await api.get('/films/4').expect({ kind: 'films' });
  });

  it('let a failing load fall back on a put that came meanwhile', async () => {
    const t = makeApp();
    const data = source('v1');
    t.get('/books/:id', t.cacheable({ ...byId, ttl: '1m', staleIfError: '1h' }), async () => [await data.read()]);
    t.router.post(
      '/save',
      t.put({ key: '{result.id}' }),
      t.handler(() => ({ id: 1 })),
    );
    const api = await t.start();
    await api.get('/books/1');
    t.clock.advance('1m');
    data.value = new Error('down');
    const read = data.holdNextRead();
    const failing = api.get('/books/1').then();
    await read.reached;
    await api.post('/save');
    read.open();
    expect((await failing).body).to.deep.equal({ id: 1 });
    expect(t.takeErrors()).not.to.include('KEEPFRESH_INTERNAL_ERROR');
  });

  it('do not serve a put across a parameter that the key leaves out', async () => {
    const t = makeApp();
    t.get('/shops/:shop/items/:id', t.cacheable(byId), ({ params }) => ({ shop: params.shop }));
    t.router.put(
      '/shops/:shop/items/:id',
      t.put(byId),
      t.handler(({ params }) => ({ shop: params.shop })),
    );
    const api = await t.start();
    await api.put('/shops/a/items/1');
    await api.get('/shops/b/items/1').expect({ shop: 'b' });
  });

  it('do not serve a put to a client for which the route is known to respond otherwise', async () => {
    const t = makeApp();
    const shaped = ({ req }) => ({ shape: req.headers['x-shape'] ?? 'plain' });
    t.get('/books/:id', t.cacheable(byId), shaped);
    t.router.put('/books/:id', t.put(byId), t.handler(shaped));
    t.router.patch(
      '/books/:id',
      t.put(byId),
      t.handler(() => ({ shape: 'plain' })),
    );
    const api = await t.start();
    await api.put('/books/1').set('X-Shape', 'flat');
    await api.get('/books/1').expect({ shape: 'plain' });
    await api.patch('/books/1');
    await api.get('/books/1').set('X-Shape', 'flat').expect({ shape: 'flat' });
  });

  it('are loaded anew, and take puts, after a hot reload has declared the routes again', async () => {
    const t = makeApp();
    let current;
    function reload() {
      const routes = t.routesOn(t.manager.cache('test'));
      const router = framework.router();
      router.get(
        '/books/:id',
        routes.cacheable(byId),
        t.handler(() => ({ run: t.runs })),
      );
      router.post(
        '/save',
        routes.put({ key: '{result.id}' }),
        t.handler(() => ({ id: 2 })),
      );
      current = t.pick({ express: () => router, koa: () => router.routes() })();
    }
    t.app.use(t.pick({ express: (req, res, next) => current(req, res, next), koa: (ctx, next) => current(ctx, next) }));
    reload();
    const api = await t.start();
    await api.get('/books/1');
    reload();
    await api.get('/books/1').expect({ run: 2 });
    const { body } = await api.get('/books/1');
    await api.get('/books/1').expect(expectHit).expect(body);
    await api.post('/save');
    await api.get('/books/2').expect(expectHit).expect({ id: 2 });
  });
});

forEachSetUp('a key that is a path', (makeApp) => {
  const byPath = { key: '/p/{params.id}' };

  for (const [name, write] of Object.entries({
    'evict()': (t, api) => api.delete('/p/1'),
    'put()': (t, api) => api.put('/p/1'),
    'cache.evict()': async (t) => expect(await t.cache.evict('/p/1')).to.equal(true),
    'cache.evictMany()': (t) => t.cache.evictMany(['/p/1']),
    'cache.put()': (t) => t.cache.put('/p/1', 'a value'),
  })) {
    it(`evicts that path from a route without a key, through ${name}`, async () => {
      const t = makeApp();
      let version = 1;
      t.get('/p/:id', t.cacheable(), () => ({ version }));
      t.router.delete(
        '/p/:id',
        t.evict(byPath),
        t.handler(() => ({})),
      );
      t.router.put(
        '/p/:id',
        t.put(byPath),
        t.handler(() => ({ from: 'the write' })),
      );
      const api = await t.start();
      for (const path of ['/p/1', '/p/1?page=2', '/p/2']) await api.get(path).expect(expectMiss);
      version = 2;
      await write(t, api);
      for (const path of ['/p/1', '/p/1?page=2']) await api.get(path).expect({ version: 2 }).expect(expectMiss);
      await api.get('/p/2').expect(expectHit);
    });
  }

  it('counts as one eviction', async () => {
    const t = makeApp();
    await t.cache.evict('/p/1');
    expect((await t.cache.stats()).evictions).to.include({ key: 1, path: 0 });
  });
});
