import { Agent } from 'node:http';
import { Readable } from 'node:stream';
import { expect } from 'chai';
import { expectHit, expectMiss, faultyStore } from 'keepfresh/testing';
import { detail, forEachSetUp } from '../support/apps.js';
import { gate, source, until } from '../support/order.js';

forEachSetUp('writes', (makeApp, { framework, makeStore }) => {
  /** GET and PUT of one value. `write` gives the middleware of the PUT, and `response` may change its response. */
  async function resource(read, write, respond = (io, body) => body, options) {
    const t = makeApp(options);
    const db = source();
    const handle = t.handler(async (io) => respond(io, { id: 1, value: (db.value = io.body.value) }));
    t.router.get(
      '/items/:id',
      t.cacheable(read),
      t.handler(async () => ({ id: 1, value: await db.read() })),
    );
    t.router.put('/items/:id', ...[write(t)].flat(), handle);
    const api = await t.start();
    return {
      t,
      db,
      api,
      put: (value) => api.put('/items/1').send({ value }),
      get: (value) => api.get('/items/1').expect({ id: 1, value }),
    };
  }

  const BY_ID = { key: '{params.id}', tags: ['items'] };
  const WAYS = {
    key: [BY_ID, (t) => t.evict({ key: '{params.id}' })],
    tag: [BY_ID, (t) => t.evict({ tags: ['items'] })],
    'a tag from the result': [{ tags: ['item:{result.id}'] }, (t) => t.evict({ tags: ['item:{result.id}'] })],
    path: [BY_ID, (t) => t.evict({ path: '/items/{params.id}' })],
    'its own path': [{}, (t) => t.evict()],
    clear: [BY_ID, (t) => t.evict({ all: true })],
    put: [BY_ID, (t) => t.put({ key: '{result.id}' })],
    'a put without a key': [{}, (t) => t.put()],
  };

  for (const [way, [read, write]] of Object.entries(WAYS)) {
    it(`does not store a read that began before a write by ${way}`, async () => {
      const { db, get, put } = await resource(read, write);
      const hold = db.holdNextRead();
      const slow = get('v1')
        .expect(...detail('overtaken'))
        .then();
      await hold.reached;
      await put('v2');
      await get('v2');
      hold.open();
      await slow;
      await get('v2').expect(expectHit);
    });

    it(`does not store a refresh that began before a write by ${way}`, async () => {
      const { t, db, get, put } = await resource({ ...read, ttl: '1m', staleWhileRevalidate: '1h' }, write);
      await get('v1');
      t.clock.advance('1m');
      const hold = db.holdNextRead();
      await get('v1').expect(...detail('stale'));
      await hold.reached;
      await put('v2');
      hold.open();
      await t.loaded(2);
      await get('v2');
    });
  }

  it('keeps the last commit of two puts that respond in the other order', async () => {
    const slow = gate();
    const { get, put } = await resource(
      ...WAYS.put,
      async (io, body) => (body.value === 'A' && (await slow.pass()), body),
    );
    const first = put('A')
      .expect(...detail('overtaken'))
      .then();
    await slow.reached;
    await put('B');
    slow.open();
    await first;
    await get('B');
  });

  for (const way of ['key', 'put', 'a tag from the result']) {
    it(`evicts by ${way} for a write whose client has gone`, async () => {
      const slow = gate();
      const t = makeApp();
      const db = source();
      let evictions = 0;
      t.router.get(
        '/items/:id',
        t.cacheable(WAYS[way][0]),
        t.handler(async () => ({ id: 1, value: await db.read() })),
      );
      t.router.put(
        '/items/:id',
        WAYS[way][1](t),
        t.handler(() => slow.pass().then(() => ({ id: 1, value: (db.value = 'v2') }))),
      );
      const api = await t.start();
      const request = t.open('/items/1', { method: 'PUT' });
      await slow.reached;
      request.destroy();
      await t.closed(1);
      await api.get('/items/1').expect({ id: 1, value: 'v1' });
      t.manager.on('evict', () => evictions++);
      slow.open();
      await until(() => evictions > 0);
      await api.get('/items/1').expect({ id: 1, value: 'v2' });
    });
  }

  for (const [kind, respond] of [
    ['whole', undefined],
    ['streamed', () => Readable.from(['o', 'k'])],
  ]) {
    it(`holds a ${kind} response until its eviction is done`, async () => {
      const store = faultyStore(makeStore());
      const { t, get } = await resource(...WAYS.key, respond, { store });
      await get('v1');
      const hold = store.holdNext('commit');
      let responded = false;
      const response = t
        .open('/items/1', { method: 'PUT', body: { value: 'v2' } })
        .response.then(() => (responded = true));
      await hold.started;
      await get('v1');
      expect(responded).to.equal(false);
      hold.release();
      await response;
      await get('v2');
    });
  }

  it('stores a put as the 200 of the GET, without Location', async () => {
    const { db, get, put } = await resource(...WAYS.put, (io, body) => {
      io.status(201);
      io.set('Location', '/items/1');
      return body;
    });
    await put('v2').expect(201).expect('Location', '/items/1').expect('Cache-Status', 'keepfresh; fwd=method; stored');
    const hit = await get('v2').expect(200).expect(expectHit).expect('ETag', /"/).expect('Content-Type', /json/);
    expect(hit.headers).not.to.have.property('location');
    expect(db.reads).to.equal(0);
  });

  for (const [reason, respond, options] of [
    ['empty', (io) => io.status(204)],
    ['set-cookie', (io, body) => io.set('Set-Cookie', 'a=1') ?? body],
    ['status', (io) => io.redirect('/items/1')],
    ['vary', (io, body) => io.vary('Accept-Language') ?? body],
    ['unless', undefined, { unless: ({ result }) => result.value === 'v2' }],
    ['condition', undefined, { condition: () => false }],
  ]) {
    it(`evicts where a put cannot store: ${reason}`, async () => {
      const { get, put } = await resource(BY_ID, (t) => t.put({ key: '{params.id}', ...options }), respond);
      await get('v1');
      await put('v2').expect(...detail(reason));
      await get('v2').expect(expectMiss);
    });
  }

  for (const read of [false, true]) {
    it(`lets the GET's tags end a put's entry ${read ? 'after' : 'before'} its first read`, async () => {
      const { t, db, get, put } = await resource(...WAYS.put);
      await put('v2');
      if (read) await get('v2').expect(expectHit);
      db.value = 'v3';
      await t.cache.evictTags(['items']);
      await get('v3');
    });
  }

  it('gives a put its own ttl, or that of the route', async () => {
    for (const ttl of ['20s', undefined]) {
      const { t, get, put } = await resource({ ...BY_ID, ttl: '40s' }, (t) => t.put({ key: '{params.id}', ttl }));
      await put('v2');
      t.clock.advance(ttl ? '19s' : '39s');
      await get('v2').expect(expectHit);
      t.clock.advance('1s');
      await get('v2').expect(expectMiss);
    }
  });

  for (const order of ['put first', 'evict first']) {
    for (const when of ['success', 'before']) {
      it(`runs evictions before puts: ${order}, when ${when}`, async () => {
        const { t, get, put } = await resource(BY_ID, (t) => {
          const stack = [
            t.put({ key: '{params.id}' }),
            t.evict({ all: true, when }),
            t.routesOn(t.manager.cache('other')).evict({ key: 'k' }),
          ];
          return order === 'put first' ? stack : stack.reverse();
        });
        await t.manager.cache('other').put('k', 1);
        await put('v2');
        await get('v2').expect(expectHit);
        expect(await t.manager.cache('other').has('k')).to.equal(false);
      });
    }
  }

  for (const [failure, respond] of [
    ['a 400', (io) => io.status(400)],
    ['a throw', () => JSON.parse('')],
  ]) {
    for (const [when, check] of [
      ['success', expectHit],
      ['always', expectMiss],
      ['before', expectMiss],
    ]) {
      it(`${check === expectHit ? 'keeps' : 'evicts'} the entry after ${failure} with when: '${when}'`, async () => {
        const { api, put } = await resource(BY_ID, (t) => t.evict({ key: '{params.id}', when }), respond);
        await api.get('/items/1');
        expect((await put('v2')).status).to.be.at.least(400);
        await api.get('/items/1').expect(check);
      });
    }
  }

  it("evicts again after a write with when: 'before', as a read may have come between", async () => {
    const t = makeApp();
    const [db, slow] = [source(), gate()];
    t.router.get('/a', t.cacheable(), t.handler(db.read));
    t.router.post(
      '/a',
      t.evict({ when: 'before' }),
      t.handler(() => slow.pass().then(() => (db.value = 'v2'))),
    );
    const api = await t.start();
    await api.get('/a');
    const write = api.post('/a').then();
    await slow.reached;
    await api.get('/a').expect(expectMiss);
    slow.open();
    await write;
    await api.get('/a').expect('v2');
  });

  it('evicts only if its condition holds', async () => {
    const { get, put } = await resource(BY_ID, (t) =>
      t.evict({ all: true, condition: ({ result }) => result.value !== 'v1' }),
    );
    await get('v1');
    await put('v1');
    await get('v1').expect(expectHit);
    await put('v2');
    await get('v2');
  });

  for (const method of ['put', 'evict']) {
    it(`clears the cache when ${method} cannot name its key`, async () => {
      const { t, get, put } = await resource(BY_ID, (t) => t[method]({ key: '{result.idd}' }));
      await get('v1');
      await put('v2').expect(200);
      await get('v2').expect(expectMiss);
      expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_MISSING_VALUE']);
    });
  }

  for (const declared of [false, true]) {
    it(`evicts again for a write that commits while it streams ${declared ? 'with' : 'without'} a length`, async () => {
      const t = makeApp();
      const [db, midway] = [source(), gate()];
      async function* progress() {
        yield 'a';
        await midway.pass();
        db.value = 'v2';
        yield 'b';
        // With a length, the client has its whole response before the stream ends.
        if (declared) await gate().pass();
      }
      t.router.get('/a', t.cacheable(), t.handler(db.read));
      t.router.post(
        '/a',
        t.evict(),
        t.handler((io) => (declared && io.set('Content-Length', '2'), Readable.from(progress()))),
      );
      const api = await t.start();
      const { response } = t.open('/a', { method: 'POST', agent: new Agent({ keepAlive: true }) });
      await midway.reached;
      await api.get('/a').expect('v1');
      midway.open();
      await (await response).toArray();
      await api.get('/a').expect('v2');
    });
  }

  it('delivers a response whose handler throws after sending it', async () => {
    const t = makeApp();
    const handler = t.raw((res) => res.end('sent') && JSON.parse(''));
    t.router.get('/a', t.cacheable(), handler);
    t.router.post('/a', t.evict(), handler);
    await t.start();
    for (const method of ['GET', 'POST']) expect((await t.exchange('/a', { method })).text).to.equal('sent');
  });

  it('evicts the full path from a mounted router', async () => {
    const t = makeApp();
    const router = framework.router();
    for (const path of ['/p', '/p/:id'])
      router.get(
        path,
        t.cacheable(),
        t.handler(() => []),
      );
    router.put(
      '/p/:id',
      t.evict(),
      t.handler(() => []),
    );
    framework.mount(t.app, '/api', router);
    const api = await t.start();
    for (let round = 0; round < 2; round++) {
      for (const check of [expectMiss, expectHit])
        for (const url of ['/api/p', '/api/p/1']) await api.get(url).expect(check);
      await api.put('/api/p/1').expect(200);
    }
  });

  it('evicts one key for each element', async () => {
    const t = makeApp();
    t.router.get(
      '/i/:id',
      t.cacheable({ key: '{params.id}' }),
      t.handler(() => []),
    );
    t.router.post(
      '/drop',
      t.evict({ key: '{body.ids.*}' }),
      t.evict({ key: '{result.*.id}' }),
      t.handler(() => [{ id: 3 }]),
    );
    const api = await t.start();
    for (const id of [1, 2, 3, 4]) await api.get(`/i/${id}`);
    await api.post('/drop').send({ ids: [1, '2'] });
    for (const id of [1, 2, 3, 4]) await api.get(`/i/${id}`).expect(id < 4 ? expectMiss : expectHit);
  });

  it('evicts every query and spelling of a path, and its collection, through app.use', async () => {
    const t = makeApp();
    t.app.use(t.cacheable());
    for (const path of ['/items', '/items/:id'])
      t.router.all(
        path,
        t.handler(() => []),
      );
    const api = await t.start();
    const spellings = ['/items/a', '/items/a?x=1', '/items/a/', '/ITEMS/a', '/items/%61'];
    const expectAll = async (urls, check) => {
      for (const url of urls) await api.get(url).expect(200).expect(check);
    };
    await expectAll([...spellings, '/items', '/items?page=2', '/items/b'], expectMiss);
    await api.post('/items/a').expect('Cache-Status', 'keepfresh; fwd=method');
    await api.options('/items/b');
    await expectAll(spellings, expectMiss);
    await expectAll(['/items'], expectHit);
    for (const method of ['put', 'patch', 'delete']) {
      await api[method]('/Items/%61/?y=1');
      await expectAll([...spellings, '/items', '/items?page=2'], expectMiss);
    }
    await expectAll(['/items/b'], expectHit);
  });

  it('lets reads pass an evict under app.use, but not one on a GET route of its own', async () => {
    const t = makeApp();
    t.app.use(t.evict({ all: true }));
    t.router.get(
      '/a',
      t.cacheable(),
      t.handler(() => []),
    );
    t.router.get(
      '/reset',
      t.evict({ all: true }),
      t.handler(() => []),
    );
    t.router.post(
      '/b',
      t.handler(() => []),
    );
    const api = await t.start();
    for (const evict of [() => api.post('/b'), () => api.get('/reset')]) {
      await api.get('/a');
      await api.get('/a').expect(expectHit);
      await evict();
      await api.get('/a').expect(expectMiss);
    }
  });

  it('reaches an entry by any path that has read it', async () => {
    const t = makeApp();
    const aliased = t.cacheable({ key: 'a', sharedKey: true });
    for (const path of ['/a', '/alias'])
      t.router.get(
        path,
        aliased,
        t.handler(() => []),
      );
    t.router.post(
      '/alias',
      t.evict(),
      t.handler(() => []),
    );
    const api = await t.start();
    await api.get('/a');
    await api.get('/alias').expect(expectHit);
    await api.post('/alias');
    await api.get('/alias').expect(expectMiss);
  });

  it('responds while the store fails, and serves nothing until a lost eviction is replayed', async () => {
    const store = faultyStore(makeStore());
    const { t, get, put } = await resource(...WAYS.key, undefined, { store });
    await get('v1');
    store.fail('commit');
    await put('v2').expect(200);
    await get('v2').expect(...detail('store-error'));
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_EVICTION_DELAYED']);
    store.heal();
    await get('v2').expect(expectMiss);
    for (const operation of ['ticket', 'get', 'set']) {
      await t.cache.clear();
      store.fail(operation);
      await get('v2').expect(200);
      expect(t.takeErrors()).to.include('KEEPFRESH_STORE_FAILED');
      store.heal();
    }
  });
});
