import { expect } from 'chai';
import { createCache } from 'keepfresh';
import { redisStore } from 'keepfresh/redis';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { times, until } from '../support/order.js';
import { CLIENTS, describeRedis, shared, startCluster, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { newPrefix, ownRedis, storeAt } from './instances.js';

forEachSetUp(
  'keys in Redis',
  (makeApp) => {
    async function serving(store) {
      const t = makeApp({ store });
      t.app.use(t.cacheable({ tags: ['t'] }));
      t.app.use(t.handler(({ req }) => [req.url]));
      return Object.assign(t, { api: await t.start() });
    }

    for (const kind of Object.keys(CLIENTS)) {
      it(`stays inside both prefixes and leaves other keys alone, with ${kind}`, async () => {
        const { admin, port } = await ownRedis();
        const unrelated = ['other', 'app:other', 'app:cache:other'];
        for (const key of unrelated) await admin.set(key, 1);
        const t = await serving(await storeAt(kind, port, { prefix: 'cache:' }, { keyPrefix: 'app:' }));
        const urls = ['/*', '/[a]', '/{a', '/{}', '/a'];
        for (const check of [expectMiss, expectHit]) for (const url of urls) check(await t.exchange(url));
        await t.exchange('/*', { method: 'POST' });
        for (const url of urls) (url === '/*' ? expectMiss : expectHit)(await t.exchange(url));
        await t.cache.clear();
        await until(async () => (await admin.keys('*:[el]:*')).length === 0);
        expect(await admin.keys('*')).to.have.members([
          ...unrelated,
          ...['meta', 'log', 'tags'].map((name) => `app:cache:{test}:${name}`),
        ]);
        expect((await admin.info('commandstats')).match(/cmdstat_(scan|flush\w+)/)).to.equal(null);
      });
    }

    for (const [garbage, spoil] of Object.entries({
      'another type': (admin, key) => admin.set(key, 'garbage'),
      'unreadable facts': (admin, key, meta) => admin.hset(key, meta, '{"format":1'),
      'facts of the wrong shape': (admin, key, meta) => admin.hset(key, meta, '7'),
      'unreadable data': (admin, key, meta) => admin.hset(key, `d${meta.slice(1)}`, 'garbage'),
      'missing data': (admin, key, meta) => admin.hdel(key, `d${meta.slice(1)}`),
      'an unknown format': async (admin, key, meta) =>
        admin.hset(key, meta, (await admin.hget(key, meta)).replace('"format":1', '"format":99')),
    })) {
      it(`takes ${garbage} under a live key for a miss, and replaces it`, async () => {
        const admin = shared.clients.ioredis;
        const prefix = newPrefix();
        const { api } = await serving(storeOn(admin, { prefix, memory: false }));
        await api.get('/a');
        const [key] = await admin.keys(`${prefix}*:e:*`);
        await spoil(
          admin,
          key,
          (await admin.hkeys(key)).find((field) => field[0] === 'm'),
        );
        for (const check of [expectMiss, expectHit]) await api.get('/a').expect(200, ['/a']).expect(check);
      });
    }
  },
  ({ store, early }) => store === 'Redis alone' && !early,
);

describeRedis('the Redis store', () => {
  it('refuses an unknown client and wrong options at set-up', () => {
    const client = shared.clients.ioredis;
    for (const unknown of [undefined, {}, 'redis://localhost', Promise.resolve(client), { sendCommand() {} }]) {
      expect(() => redisStore({ client: unknown })).to.throw(/KEEPFRESH_UNKNOWN_CLIENT/);
    }
    for (const options of [{ maxLag: -1 }, { timeout: 0 }, { memory: { size: 1 } }, { prefix: 'a{}' }]) {
      expect(() => redisStore({ client, ...options })).to.throw(Object.keys(options)[0]);
    }
  });

  it('leaves the client open', async () => {
    for (const client of Object.values(shared.clients)) {
      const { cache, manager } = testCache({ store: storeOn(client) });
      await cache.put('k', 1);
      await manager.close();
      expect(await client.ping()).to.equal('PONG');
    }
  });

  it('keeps a copy no longer than Redis keeps the entry, though its own clock is behind', async () => {
    const prefix = newPrefix();
    const [ahead, behind] = times(2, () => testCache({ store: storeOn(shared.clients.ioredis, { prefix }) }));
    ahead.clock.advance('1h');
    await ahead.cache.put('k', 1, { ttl: '1m' });
    expect(await behind.cache.get('k')).to.equal(1);
    await shared.clients.ioredis.del(`${prefix}{test}:e:k`);
    behind.clock.advance('1m');
    expect(await behind.cache.get('k')).to.equal(undefined);
  });

  it('evicts a tag with the same commands for 100,000 entries as for one', async () => {
    const { admin, port } = await ownRedis();
    const commands = [];
    for (const count of [1, 100_000]) {
      const { cache, manager } = testCache({ store: await storeAt('ioredis', port, { memory: false }) });
      // With a full log, both evictions trim it by one name.
      await cache.evictMany(times(10_000, String));
      await cache.putMany(
        times(count, (index) => [index, index]),
        { tags: ['t'] },
      );
      // Ends the sweep behind the puts, whose commands would be counted too.
      await manager.close();
      await admin.config('RESETSTAT');
      await cache.evictTags(['t']);
      commands.push((await admin.info('commandstats')).match(/\w+:calls=\d+/g).sort());
      expect([await cache.has(0), await cache.has(count - 1)]).to.deep.equal([false, false]);
    }
    expect(commands[1]).to.deep.equal(commands[0]);
  }).timeout(120_000);

  it('goes back to three small keys once entries expire, and gives those an end too', async () => {
    const { admin, port } = await ownRedis({ args: ['--hz', '500'] });
    const cache = createCache({ store: await storeAt('ioredis', port), ttl: 300 });
    afterTest(() => cache.manager.close());
    await Promise.all(times(2000, (index) => cache.getOrLoad(index, () => 'x'.repeat(500), { tags: ['all', index] })));
    await cache.evictTags(['all']);
    await until(async () => (await admin.dbsize()) === 3);
    for (const key of await admin.keys('*')) {
      expect(await admin.memory('USAGE', key)).to.be.below(1000);
      expect(await admin.ttl(key)).to.be.within(1, 601);
    }
  });

  it('frees dead entries that would never expire', async () => {
    const { admin, port } = await ownRedis();
    const { cache } = testCache({ store: await storeAt('ioredis', port), ttl: Infinity });
    for (let round = 0; round < 20; round++) {
      await cache.putMany(
        times(500, (index) => [[round, index], 1]),
        { tags: ['t'] },
      );
      await cache.evictTags(['t']);
    }
    await until(async () => (await admin.dbsize()) < 2500);
    expect(await admin.zcard((await admin.keys('*:index'))[0] ?? 'none')).to.be.below(2500);
  });
});

describeRedis('a Redis Cluster', () => {
  let cluster;
  before(async () => (cluster = await startCluster()));
  after(() => cluster.stop());

  async function connected(kind) {
    const client = CLIENTS[kind].cluster(cluster.port);
    afterTest(() => CLIENTS[kind].close(client));
    await CLIENTS[kind].ready(client);
    return client;
  }

  for (const kind of Object.keys(CLIENTS)) {
    it(`spreads caches over its nodes, and evicts tags and clears them, with ${kind}`, async () => {
      const client = await connected(kind);
      const prefix = newPrefix();
      const [a, b] = times(2, () => testCache({ store: storeOn(client, { prefix }) }).manager);
      const names = ['a', 'b', 'c', '{}', 'e}'];
      const keys = times(50, (index) => `{${index}}`);
      const sizes = () => Promise.all(names.map(async (name) => (await b.cache(name).getMany(keys)).size));
      for (const name of names)
        await a.cache(name).putMany(
          keys.map((key, index) => [key, index]),
          { tags: (index) => [index % 2] },
        );
      for (const { admin } of cluster.nodes) expect(await admin.keys(`${prefix}*`)).not.to.have.length(0);
      expect(await sizes()).to.deep.equal(names.map(() => 50));
      for (const name of names) await a.cache(name).evictTags([1]);
      expect(await sizes()).to.deep.equal(names.map(() => 25));
      await a.clear();
      expect(await sizes()).to.deep.equal(names.map(() => 0));
    });

    it(`follows a slot to another node, with ${kind}`, async () => {
      const { manager } = testCache({ store: storeOn(await connected(kind)) });
      const cache = manager.cache(kind);
      await cache.put('k', 'v1');
      const slot = await cluster.nodes[0].admin.cluster('KEYSLOT', kind);
      const [from, to] = [0, 1].map((step) => cluster.nodes[(Math.floor(slot / 5462) + step) % 3]);
      const [fromId, toId] = await Promise.all([from, to].map(({ admin }) => admin.cluster('MYID')));
      await to.admin.cluster('SETSLOT', slot, 'IMPORTING', fromId);
      await from.admin.cluster('SETSLOT', slot, 'MIGRATING', toId);
      await from.admin.migrate(
        '127.0.0.1',
        to.port,
        '',
        0,
        5000,
        'KEYS',
        ...(await from.admin.cluster('GETKEYSINSLOT', slot, 100)),
      );
      for (const { admin } of new Set([to, from, ...cluster.nodes])) await admin.cluster('SETSLOT', slot, 'NODE', toId);
      await cache.put('k', 'v2');
      expect(await cache.get('k')).to.equal('v2');
    });
  }
});
