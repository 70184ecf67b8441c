import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { CORE } from '../../lib/cache/core/core.js';
import { forEachSetUp } from '../support/apps.js';
import { gate, source, times, until } from '../support/order.js';
import { proxyTo } from '../support/proxy.js';
import { describeRedis, shared, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { newPrefix, storeAt } from './instances.js';

/** Stores on one prefix, with the two clients in turn. */
function storesOf(count, options) {
  const prefix = newPrefix();
  return times(count, (index) => storeOn(Object.values(shared.clients)[index % 2], { prefix, ...options }));
}

forEachSetUp(
  'instances on one Redis',
  (makeApp, { store }) => {
    const memory = store !== 'Redis alone';
    async function instance(store, db, options) {
      const t = makeApp({ store });
      t.router.get('/a', t.cacheable({ key: 'a', tags: ['t'], ...options }), t.handler(db.read));
      t.router.put(
        '/a',
        t.put({ key: 'a' }),
        t.handler(({ body }) => (db.value = body.value)),
      );
      t.router.post(
        '/a',
        t.evict({ tags: ['t'] }),
        t.handler(({ body }) => (db.value = body.value)),
      );
      return Object.assign(t, { api: await t.start() });
    }
    const instances = (count, db, options) =>
      Promise.all(storesOf(count, { memory }).map((each) => instance(each, db, options)));

    it('reads at once on one what another wrote, a new instance included', async () => {
      const db = source();
      const all = await instances(3, db);
      for (let round = 0; round < 30; round++) {
        for (const { api } of all.slice(0, 2)) await api.get('/a').expect(db.value);
        await all[round % 3].api[round % 2 ? 'put' : 'post']('/a').send({ value: `round ${round}` });
      }
      await all[0].api.get('/a').expect('round 29').expect(expectHit);
    });

    it("does not store a slow load over another instance's write", async () => {
      const db = source();
      const [a, b] = await instances(2, db);
      const hold = db.holdNextRead();
      const slow = a.api
        .get('/a')
        .expect('Cache-Status', /overtaken/)
        .then();
      await hold.reached;
      await b.api.post('/a').send({ value: 'v2' });
      await b.api.get('/a').expect('v2');
      hold.open();
      await slow;
      await a.api.get('/a').expect('v2').expect(expectHit);
    });

    it('runs the handler once for 200 cold requests over three instances', async () => {
      const db = source();
      const all = await instances(3, db);
      const hold = db.holdNextRead();
      const responses = Promise.all(times(200, (index) => all[index % 3].api.get('/a').expect(200, 'v1')));
      await Promise.all([hold.reached, ...all.map((t) => t.arrived(66))]);
      hold.open();
      await responses;
      expect(db.reads).to.equal(1);
    });

    it('lets a copy end with the entry, not later for being read later', async () => {
      const [a, b] = await instances(2, source(), { ttl: '20s' });
      await a.api.get('/a');
      for (const [by, check] of [
        ['15s', expectHit],
        ['10s', expectMiss],
      ]) {
        b.clock.advance(by);
        await b.api.get('/a').expect(check);
      }
    });

    if (!memory) return;

    for (const kind of ['ioredis', 'node-redis']) {
      it(`shares round trips among 32 hits in flight, and moves no body, with ${kind}`, async () => {
        const proxy = await proxyTo(shared.server.port);
        const t = await instance(await storeAt(kind, proxy.port), source('x'.repeat(50_000)), { compress: false });
        await t.api.get('/a');
        Object.assign(proxy, { calls: 0, bytes: 0 });
        proxy.stall();
        const responses = Promise.all(times(32, () => t.api.get('/a').expect(expectHit)));
        await t.arrived(33);
        proxy.heal();
        await responses;
        expect(proxy.calls).to.be.within(1, 3);
        expect(proxy.bytes).to.be.below(2000);
      });
    }
  },
  ({ store }) => store.startsWith('Redis'),
);

describeRedis('values on one Redis', () => {
  const caches = (count, options) => storesOf(count, options).map((store) => testCache({ store }));

  it('loads once for all instances', async () => {
    const db = source();
    const values = await Promise.all(caches(3).flatMap(({ cache }) => times(20, () => cache.getOrLoad('k', db.read))));
    expect([new Set(values), db.reads]).to.deep.equal([new Set(['v1']), 1]);
  });

  it('stops waiting for a lease after waitTimeout', async () => {
    const [a, b] = caches(2);
    const stuck = gate();
    a.cache.getOrLoad('k', stuck.pass);
    await stuck.reached;
    let value;
    b.cache.getOrLoad('k', () => 'own', { waitTimeout: '5s' }).then((loaded) => (value = loaded));
    await until(() => b.clock.advance('1s') ?? value);
    expect(value).to.equal('own');
  });

  it('loses no update, and lets one putIfAbsent win', async () => {
    const all = caches(3).map(({ cache }) => cache);
    await Promise.all(all.flatMap((cache) => times(15, () => cache.update('count', (count = 0) => count + 1))));
    const won = await Promise.all(all.map((cache, index) => cache.putIfAbsent('once', index)));
    expect([await all[0].get('count'), won.filter(Boolean)]).to.deep.equal([45, [true]]);
  });

  it('counts reads on any instance against tti', async () => {
    const [a, b] = caches(2);
    await a.cache.put('k', 1, { tti: '1m' });
    for (const reader of [b, a, b]) {
      for (const { clock } of [a, b]) clock.advance('50s');
      expect(await reader.cache.get('k')).to.equal(1);
    }
  });

  it('lags behind other instances by maxLag at most, and never behind its own writes', async () => {
    const [a, b] = caches(2, { maxLag: '5s' });
    await a.cache.put('k', 'v1');
    await b.cache.get('k');
    await a.cache.put('k', 'v2');
    b.clock.advance(4999);
    expect([await a.cache.get('k'), await b.cache.get('k')]).to.deep.equal(['v2', 'v1']);
    b.clock.advance(1);
    expect(await b.cache.get('k')).to.equal('v2');
  });

  it('does not let a put that arrives late undo a later write', async () => {
    const proxy = await proxyTo(shared.server.port);
    const prefix = newPrefix();
    const late = testCache({ store: await storeAt('ioredis', proxy.port, { prefix }) });
    const other = testCache({ store: storeOn(shared.clients.ioredis, { prefix }) });
    const putting = late.cache.put('k', 'old');
    await until(() => proxy.calls === 1);
    proxy.stall();
    await until(() => proxy.calls === 2);
    await other.cache.put('k', 'new');
    proxy.heal();
    await putting;
    expect(await other.cache.get('k')).to.equal(undefined);
  });

  it('fetches a value once for all who ask before the call leaves, at the time of the last', async () => {
    const proxy = await proxyTo(shared.server.port);
    const { cache, clock } = testCache({ ttl: 100, store: await storeAt('ioredis', proxy.port, { memory: false }) });
    await cache.put('k', 'x'.repeat(50_000));
    const getAfter = (ms) => cache[CORE].get('k', '', clock.now() + ms);
    proxy.bytes = 0;
    const entries = await Promise.all(times(20, getAfter));
    expect(entries).to.not.include(undefined);
    expect(proxy.bytes).to.be.within(50_000, 60_000);
    expect((await Promise.all([0, 100, 1].map(getAfter)))[1]).to.equal(undefined);
  });

  it('reads 1,000 keys in as many round trips as ten', async () => {
    const calls = [];
    for (const count of [10, 1000]) {
      const proxy = await proxyTo(shared.server.port);
      const prefix = newPrefix();
      const keys = times(count, String);
      await testCache({ store: storeOn(shared.clients.ioredis, { prefix }) }).cache.putMany(
        keys.slice(5).map((key) => [key, key]),
      );
      const { cache } = testCache({ store: await storeAt('ioredis', proxy.port, { prefix }) });
      const found = await cache.getMany(keys, (missing) => new Map(missing.map((key) => [key, key])));
      expect([...found.values()]).to.deep.equal(keys);
      calls.push(proxy.calls);
    }
    expect(calls).to.deep.equal([3, 3]);
  });
});
