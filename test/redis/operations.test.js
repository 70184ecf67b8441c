// What happens to a healthy or merely busy Redis in production.
import { mkdirSync } from 'node:fs';
import { expect } from 'chai';
import { cachedRepository } from 'keepfresh';
import { freePort } from '../../scripts/processes.js';
import { source, times, until } from '../support/order.js';
import { proxyTo } from '../support/proxy.js';
import { CLIENTS, describeRedis, shared, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { clientOf, instanceAt, newPrefix, ownRedis } from './instances.js';

const codesOf = (t) => [...new Set(t.takeErrors())].sort();

for (const kind of Object.keys(CLIENTS)) {
  describeRedis(`a write with ${kind}`, () => {
    /** A writer behind a proxy, and a reader who has the old value. */
    async function pair(options) {
      const [db, prefix, proxy] = [source(), newPrefix(), await proxyTo(shared.server.port)];
      const writer = await instanceAt(kind, proxy.port, { prefix, timeout: 50, writeTimeout: '20s', ...options });
      const reader = testCache({ store: storeOn(shared.clients[kind], { prefix }) });
      const read = () => reader.cache.getOrLoad('k', db.read);
      await read();
      db.value = 'v2';
      return { writer, proxy, read };
    }

    async function openBreaker({ cache, errors }, proxy) {
      proxy.stall();
      await cache.get('other');
      expect(errors).not.to.have.length(0);
    }

    for (const [method, write] of Object.entries({
      evict: (cache) => cache.evict('k'),
      put: (cache) => cache.put('k', 'v2'),
    })) {
      it(`gets its ${method} through while reads are failing`, async () => {
        const { writer, proxy, read } = await pair();
        await openBreaker(writer, proxy);
        const [calls, writing] = [proxy.calls, write(writer.cache)];
        await until(() => proxy.calls > calls);
        proxy.heal();
        await writing;
        expect([await read(), codesOf(writer)]).to.deep.equal(['v2', ['KEEPFRESH_STORE_UNAVAILABLE']]);
      });
    }

    it('gets through on a new connection when the first is cut', async () => {
      const { writer, proxy, read } = await pair();
      proxy.stall();
      const writing = writer.cache.evict('k');
      await until(() => proxy.calls > 0);
      proxy.cut();
      proxy.heal();
      await writing;
      expect(await read()).to.equal('v2');
      expect(codesOf(writer)).not.to.include('KEEPFRESH_EVICTION_DELAYED');
    });

    it('does not spend its deadline on a stall of its own process', async () => {
      const { writer, read } = await pair({ writeTimeout: 400 });
      const writing = writer.cache.evict('k');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);
      await writing;
      expect([await read(), codesOf(writer)]).to.deep.equal(['v2', []]);
    });

    it('waits for a first connection that is slow', async () => {
      const port = await freePort();
      const t = testCache({ store: storeOn(clientOf(kind, port), { timeout: 20, writeTimeout: '20s' }) });
      const writing = t.cache.evict('k');
      const { admin } = await ownRedis({ port });
      await writing;
      expect([await admin.hget((await admin.keys('*:meta'))[0], 'position'), codesOf(t)]).to.deep.equal(['1', []]);
    });

    it('sends nothing more in a long outage, and is replayed at close', async () => {
      const { writer, proxy, read } = await pair({ writeTimeout: 800 });
      proxy.stall();
      await writer.cache.evict('first');
      const { calls } = proxy;
      for (const key of ['a', 'b', 'c', 'k']) await writer.cache.evict(key);
      // Probes only, which are a second apart.
      expect(proxy.calls - calls).to.be.below(4);
      const closing = writer.manager.close();
      proxy.heal();
      await closing;
      expect([await read(), codesOf(writer)]).to.deep.equal(['v2', ['KEEPFRESH_EVICTION_DELAYED']]);
    });
  });

  describeRedis(`a Redis that refuses writes, with ${kind}`, () => {
    const REFUSALS = {
      'after a failed save': [
        async ({ admin, dir }) => {
          mkdirSync(`${dir}/dump.rdb`);
          await admin.config('SET', 'save', '3600 1');
          await admin.bgsave();
          await until(async () => (await admin.info('persistence')).includes('rdb_last_bgsave_status:err'));
        },
        ({ admin }) => admin.config('SET', 'stop-writes-on-bgsave-error', 'no'),
      ],
      'for want of replicas': [1, 0].map(
        (count) =>
          ({ admin }) =>
            admin.config('SET', 'min-replicas-to-write', count),
      ),
      'as a demoted master': [
        async ({ admin }) => admin.replicaof('127.0.0.1', await freePort()),
        ({ admin }) => admin.replicaof('NO', 'ONE'),
      ],
    };
    for (const [why, [refuse, recover]] of Object.entries(REFUSALS)) {
      it(`gives no hit ${why}, and no old one afterwards though the writer has gone`, async () => {
        const [db, redis] = [source(), await ownRedis()];
        const [writer, reader] = [
          await instanceAt(kind, redis.port, { writeTimeout: 100 }),
          await instanceAt(kind, redis.port),
        ];
        const read = () => reader.cache.getOrLoad('k', db.read);
        await read();
        await refuse(redis);
        db.value = 'v2';
        await writer.cache.evict('k');
        await writer.manager.close();
        expect(await read()).to.equal('v2');
        await recover(redis);
        await until(async () => expect(await read()).to.equal('v2') && (await reader.cache.stats()).hits > 0);
        expect([codesOf(writer), codesOf(reader)]).to.deep.equal([
          ['KEEPFRESH_EVICTION_DELAYED'],
          ['KEEPFRESH_STORE_UNAVAILABLE'],
        ]);
      });
    }
  });
}

describeRedis('the size of a call', () => {
  const NAMES = times(10_000, String);
  const save = (cache) =>
    cachedRepository({ findById: () => null, save: (record) => record }, cache).saveAll(NAMES.map((id) => ({ id })));
  for (const [what, write] of Object.entries({
    evictTags: ({ cache }) => cache.evictTags(NAMES),
    'a transaction': ({ cache, manager }) =>
      manager.transaction(() => Promise.all([cache.evictMany(NAMES), cache.evictTags(NAMES)])),
    saveAll: ({ cache }) => save(cache),
    'puts with many tags': ({ cache }) =>
      cache.putMany(
        times(20, (key) => [key, 1]),
        { tags: NAMES.slice(0, 500) },
      ),
  })) {
    it(`is bounded for ${what}`, async () => {
      const { ioredis } = shared.clients;
      const names = [];
      const count = (words) => names.push(words[2 + words[1]].match(/"\d+"/g)?.length ?? 0);
      const client = {
        sendCommand() {},
        evalBuffer: (words) => ioredis.evalBuffer(words),
        evalshaBuffer: (words) => (count(words), ioredis.evalshaBuffer(words)),
      };
      await write(testCache({ store: storeOn(client) }));
      expect(Math.max(...names)).to.be.within(500, 4200);
      expect(names.reduce((sum, each) => sum + each)).to.be.at.least(10_000);
    });
  }

  it('is bounded for the reply to many large reads', async () => {
    const [prefix, proxy, keys] = [newPrefix(), await proxyTo(shared.server.port), times(20, String)];
    await testCache({ store: storeOn(shared.clients.ioredis, { prefix }) }).cache.putMany(
      keys.map((key) => [key, Buffer.alloc(500_000)]),
    );
    const { cache } = await instanceAt('ioredis', proxy.port, { prefix });
    expect((await cache.getMany(keys)).size).to.equal(20);
    expect(proxy.longestReply).to.be.within(500_000, 1_600_000);
  });
});

describeRedis('other servers', () => {
  /** A client whose scripts run with these lines before them. */
  function withPrelude(prelude) {
    const evalBuffer = ([script, ...rest]) => shared.clients.ioredis.evalBuffer([prelude + script, ...rest]);
    return testCache({
      store: storeOn({ sendCommand() {}, evalBuffer, evalshaBuffer: () => Promise.reject(new Error('NOSCRIPT')) }),
    });
  }
  const withScores = (convert) =>
    withPrelude(`local real = redis
      local function pcall_(name, ...)
        local result = real.pcall(name, ...)
        if name == 'ZSCORE' and type(result) == 'string' then return ${convert} end
        return result
      end
      local redis = { call = real.call, pcall = pcall_ }\n`);

  async function loadsOf({ cache }) {
    const db = source();
    for (let read = 0; read < 10; read++) await cache.getOrLoad('k', db.read);
    return db.reads;
  }

  it('hits on one that gives a score as a number', async () => {
    expect(await loadsOf(withScores('tonumber(result)'))).to.equal(1);
  });

  it('reports one without the libraries of a real Redis, as mocks are', async () => {
    const t = withPrelude('local cjson\n');
    expect([await loadsOf(t), codesOf(t)]).to.deep.equal([10, ['KEEPFRESH_NEVER_HITS', 'KEEPFRESH_STORE_UNAVAILABLE']]);
  });

  it('reports one on which nothing can hit, once', async () => {
    const t = withScores('false');
    expect([await loadsOf(t), t.takeErrors()]).to.deep.equal([10, ['KEEPFRESH_NEVER_HITS']]);
  });
});
