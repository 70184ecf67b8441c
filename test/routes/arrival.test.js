import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import serverless from 'serverless-http';
import { detail, forEachSetUp } from '../support/apps.js';
import { source } from '../support/order.js';
import { shared, storeOn } from '../support/redis.js';
import { newPrefix } from '../redis/instances.js';

forEachSetUp('a load begins when its request arrives', (makeApp, { store, early }) => {
  function preloading(db, options) {
    const t = makeApp(options);
    t.app.use(t.before(async ({ state }) => (state.record = await db.read())));
    t.get('/a', t.cacheable({ key: 'a', tags: ['all'] }), ({ state }) => state.record);
    t.router.put(
      '/a',
      t.put({ key: 'a' }),
      t.handler(({ state }) => state.record),
    );
    return t;
  }

  async function during(db, send, write) {
    const hold = db.holdNextRead();
    const slow = send().then((response) => response);
    await hold.reached;
    await write();
    hold.open();
    return slow;
  }

  const WRITES = {
    key: (cache) => cache.evict('a'),
    tag: (cache) => cache.evictTags(['all']),
    clear: (cache) => cache.clear(),
  };
  for (const [way, evict] of Object.entries(WRITES)) {
    for (const method of ['get', 'put']) {
      it(`keeps nothing that was read for a ${method} before a write by ${way}`, async () => {
        const db = source();
        const t = preloading(db);
        const api = await t.start();
        await during(
          db,
          () => api[method]('/a'),
          () => ((db.value = 'v2'), evict(t.cache)),
        );
        for (const check of [expectMiss, expectHit]) await api.get('/a').expect('v2').expect(check);
      });
    }
  }

  it('stores it if the write was to another key', async () => {
    const db = source();
    const t = preloading(db);
    const api = await t.start();
    await t.cache.evict('a');
    await during(
      db,
      () => api.get('/a'),
      () => t.cache.evictMany(['b', 'c']),
    );
    await api.get('/a').expect(expectHit);
  });

  if (early) return;

  it('holds under a serverless adapter, from its first request on', async () => {
    const db = source();
    const t = preloading(db);
    const lambda = serverless(t.listener());
    const get = () => lambda({ httpMethod: 'GET', path: '/a', headers: {}, requestContext: { identity: {} } }, {});
    for (const value of ['v2', 'v3']) {
      await during(db, get, () => ((db.value = value), t.cache.evict('a')));
      expect((await get()).body).to.equal(value);
      expectHit(await get());
      await t.cache.evict('a');
    }
  });

  if (!store.startsWith('Redis')) return;

  it("tells another instance's write during the request from one before it", async () => {
    const [db, prefix] = [source(), newPrefix()];
    const [reader, writer] = Object.values(shared.clients).map((client) =>
      preloading(db, { store: storeOn(client, { prefix }) }),
    );
    const api = await reader.start();
    const write = (value) => ((db.value = value), writer.cache.evict('a'));
    for (const value of ['v2', 'v3', 'v4']) {
      await during(
        db,
        () => api.get('/a').expect(...detail('overtaken')),
        () => write(value),
      );
      await api.get('/a').expect(value);
      await write(`${value}!`);
      for (const check of [expectMiss, expectHit]) await api.get('/a').expect(`${value}!`).expect(check);
      await write(value);
    }
  });
});
