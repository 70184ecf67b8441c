import { expect } from 'chai';
import { expectHit, expectMiss, faultyStore } from 'keepfresh/testing';
import { detail, forEachSetUp } from '../support/apps.js';
import { beforeResponse, compressionOf, timeoutOf } from '../support/middleware.js';
import { gate, source, until } from '../support/order.js';

forEachSetUp('the end of a write', (makeApp, { family, makeStore }) => {
  /** `stack` gives the middleware and handler of the PUT. */
  async function resource(stack, options) {
    const [t, db] = [makeApp(options), source()];
    t.get('/items/:id', t.cacheable({ key: '{params.id}' }), async () => ({ id: 1, value: await db.read() }));
    t.router.put('/items/:id', ...stack(t, db));
    const api = await t.start();
    const get = (value) => api.get('/items/1').expect({ id: 1, value });
    await get('v1');
    const isNew = async () => (await api.get('/items/1')).body.value === 'v2';
    return { t, db, api, get, isNew, put: () => api.put('/items/1') };
  }

  const RULES = {
    'an eviction': (t) => t.evict({ key: '{params.id}' }),
    'an eviction by the result': (t) => t.evict({ key: '{result.id}' }),
    "an eviction 'before'": (t) => t.evict({ key: '{params.id}', when: 'before' }),
    'a put': (t) => t.put({ key: '{params.id}' }),
  };
  const V2 = () => ({ id: 1, value: 'v2' });

  for (const [what, rule] of Object.entries(RULES)) {
    for (const leaves of [false, true]) {
      it(`runs ${what} after a commit in outer middleware${leaves ? ', for a client who has gone' : ''}`, async () => {
        const commit = gate();
        const { t, get, isNew, api } = await resource((t, db) => [
          beforeResponse(t, () => commit.pass().then(() => (db.value = 'v2'))),
          rule(t),
          t.handler(V2),
        ]);
        const request = t.open('/items/1', { method: 'PUT' });
        await commit.reached;
        if (leaves) request.destroy();
        if (leaves) await t.closed(2);
        await api.get('/items/1').expect({ id: 1, value: 'v1' });
        commit.open();
        await (leaves ? until(isNew) : request.response);
        await get('v2');
        await get('v2').expect(expectHit);
      });
    }

    it(`runs ${what} when the handler ends after a timeout`, async () => {
      const [expiry, slow] = [gate(), gate()];
      const { get, put, isNew } = await resource((t, db) => [
        timeoutOf(t, expiry.pass),
        rule(t),
        t.handler(() => slow.pass().then(() => ((db.value = 'v2'), V2()))),
      ]);
      const write = put().expect(503).then();
      await slow.reached;
      expiry.open();
      await write;
      await get('v1');
      slow.open();
      await until(isNew);
      await get('v2');
      await get('v2').expect(expectHit);
    });
  }

  it('evicts again when the handler commits after it has responded', async () => {
    const slow = gate();
    const respondFirst = (db) => async (res) => (res.end('ok'), await slow.pass(), (db.value = 'v2'));
    const { get, put, isNew } = await resource((t, db) => [t.evict({ key: '1' }), t.raw(respondFirst(db))]);
    await put();
    await get('v1').expect(expectMiss);
    slow.open();
    await until(isNew);
  });

  if (family === 'express') {
    it('sees the end of a handler with callbacks by its late response', async () => {
      const [expiry, slow] = [gate(), gate()];
      const handler = (db) => (req, res) => void slow.pass().then(() => ((db.value = 'v2'), res.end()));
      const { get, put, isNew } = await resource((t, db) => [
        timeoutOf(t, expiry.pass),
        t.evict({ key: '1' }),
        handler(db),
      ]);
      expiry.open();
      await put().expect(503);
      await get('v1');
      slow.open();
      await until(isNew);
    });
  } else {
    it('goes by the status and body that outer middleware sets', async () => {
      const respond = (ctx, next) => next().then(() => (ctx.body = ctx.state.result));
      const { get, put } = await resource((t, db) => [
        respond,
        t.evict({ key: '{result.id}' }),
        t.handler(({ state }) => void ((db.value = 'v2'), (state.result = V2()))),
      ]);
      await put().expect(200);
      await get('v2');
    });
  }

  it('keeps no put whose commit has failed', async () => {
    const { get, put } = await resource((t) => [
      beforeResponse(t, () => Promise.reject(new Error('no commit'))),
      RULES['a put'](t),
      t.handler(V2),
    ]);
    await put().expect(500);
    await get('v1');
  });

  it('keeps no put whose handler fails after its response', async () => {
    const slow = gate();
    const handler = (res) => (
      res.setHeader('Content-Type', 'application/json').end(JSON.stringify(V2())),
      slow.pass().then(() => JSON.parse(''))
    );
    const { t, put } = await resource((t) => [RULES['a put'](t), t.raw(handler)]);
    await put().expect(200);
    slow.open();
    await until(async () => (await t.exchange('/items/1')).text.includes('v1'));
  });

  it('stores a put that outer middleware compresses', async () => {
    const value = 'x'.repeat(50_000);
    const { get, put } = await resource((t) => [
      compressionOf(t),
      RULES['a put'](t),
      t.handler(() => ({ id: 1, value })),
    ]);
    await put().expect('Content-Encoding', 'gzip').expect('Cache-Status', 'keepfresh; fwd=method; stored');
    await get(value).expect(expectHit);
  });

  it('evicts for a 202', async () => {
    const { get, put } = await resource((t) => [RULES['a put'](t), t.handler((io) => (io.status(202), { job: 7 }))]);
    await put()
      .expect(202)
      .expect(...detail('status'));
    await get('v1').expect(expectMiss);
  });

  for (const [what, rule] of Object.entries(RULES)) {
    it(`runs ${what} again when a transaction that has responded commits`, async () => {
      const commit = gate();
      let ended;
      // The handler has returned long before, so nothing but the transaction shows the commit.
      const inTransaction =
        (t, db) =>
        (...args) => {
          const passed = gate();
          ended = t.manager.transaction(async () => {
            await args.at(-1)();
            passed.open();
            await commit.pass();
            db.value = 'v2';
          });
          return passed.pass();
        };
      const { get, put } = await resource((t, db) => [inTransaction(t, db), rule(t), t.handler(V2)]);
      await put().expect(200);
      await get('v1').expect(expectMiss);
      commit.open();
      await ended;
      await get('v2');
    });
  }

  it('keeps no put of a transaction that was rolled back, whatever the client is told', async () => {
    const rolledBack =
      (t) =>
      (...args) =>
        t.manager.transaction(async () => JSON.parse((await args.at(-1)()) && '')).catch(String);
    const { get, put } = await resource((t) => [rolledBack(t), RULES['a put'](t), t.handler(V2)]);
    await put().expect(200);
    await get('v1');
  });

  it('empties caches in the order of their declarations', async () => {
    const store = faultyStore(makeStore());
    const [t, db] = [makeApp(), source()];
    const records = t.manager.cache('records', { store });
    t.get('/a', t.cacheable(), () => records.getOrLoad(1, db.read));
    t.router.put(
      '/a',
      t.routesOn(records).evict({ key: '1' }),
      t.evict(),
      t.handler(() => (db.value = 'v2')),
    );
    const api = await t.start();
    await api.get('/a');
    const hold = store.holdNext('commit');
    const write = api.put('/a').then();
    await hold.started;
    await api.get('/a');
    hold.release();
    await write;
    await api.get('/a').expect('v2');
  });

  it("keeps a whole application right with the manual's one line", async () => {
    const [t, db] = [makeApp(), source()];
    for (const middleware of [t.evict({ all: true }), t.cacheable()]) t.app.use(middleware);
    t.get('/posts/1/comments', db.read);
    t.router.post(
      '/comments',
      t.handler(() => (db.value = 'v2')),
    );
    const api = await t.start();
    for (const check of [expectMiss, expectHit]) await api.get('/posts/1/comments').expect('v1').expect(check);
    await api.post('/comments');
    for (const check of [expectMiss, expectHit]) await api.get('/posts/1/comments').expect('v2').expect(check);
    expect(db.reads).to.equal(2);
  });
});
