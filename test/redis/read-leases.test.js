import { expect } from 'chai';
import { redisStore } from 'keepfresh/redis';
import { source, times, until } from '../support/order.js';
import { proxyTo } from '../support/proxy.js';
import { CLIENTS, describeRedis, shared, storeOn } from '../support/redis.js';
import { runScript } from '../support/script.js';
import { testCache } from '../support/stores.js';
import { clientOf, newPrefix, ownRedis } from './instances.js';

for (const kind of Object.keys(CLIENTS)) {
  describeRedis(`read leases with ${kind}`, () => {
    /** Holders that have the first value, and a writer, each behind a proxy of its own. */
    async function fleet({
      readLease,
      writerLease,
      redis = { ...shared.server, admin: shared.clients.ioredis },
      clientOptions,
      count = 3,
    }) {
      const [db, prefix] = [source(), newPrefix()];
      async function instance(options) {
        const proxy = await proxyTo(redis.port);
        const client = clientOf(kind, proxy.port, clientOptions);
        await CLIENTS[kind].ready(client);
        const t = testCache({ store: storeOn(client, { prefix, ...options }) });
        return Object.assign(t, { client, proxy, read: () => t.cache.getOrLoad('k', db.read) });
      }
      const holders = await Promise.all(times(count, () => instance({ readLease, timeout: 500 })));
      const writer = await instance({ readLease: writerLease });
      await writer.cache.has('k');
      // An old epoch, whose first writes have long waited for their lease.
      await redis.admin.hset(`${prefix}{test}:meta`, 'born', 0);
      for (const holder of holders) await holder.read();
      return { db, prefix, holders, writer };
    }

    for (const writerLease of [undefined, '1m']) {
      for (const method of ['evict', 'put']) {
        it(`completes ${method} in four calls at most, ${writerLease ? 'with' : 'without'} a lease of its own`, async () => {
          // The lease is longer than the test may take, so only acknowledgements can end the wait.
          const { db, holders, writer } = await fleet({ readLease: '1m', writerLease });
          for (const value of ['v2', 'v3', 'v4']) {
            await writer.read();
            writer.proxy.calls = 0;
            await writer.cache[method]('k', (db.value = value));
            expect(writer.proxy.calls).to.be.within(1, 4);
            for (const holder of holders) expect(await holder.read()).to.equal(value);
          }
        });
      }
    }

    it('keeps the lease through a write to another key', async () => {
      const { holders, writer } = await fleet({ readLease: '1m', count: 1 });
      await writer.cache.evict('other');
      await holders[0].read();
      holders[0].proxy.calls = 0;
      expect([await holders[0].read(), holders[0].proxy.calls]).to.deep.equal(['v1', 0]);
    });

    it('lets holders write at the same time', async () => {
      const { holders } = await fleet({ readLease: '1m' });
      await Promise.all(
        holders.map(({ cache }) => Promise.all(times(10, () => cache.update('count', (count = 0) => count + 1)))),
      );
      for (const { cache } of holders) expect(await cache.get('count')).to.equal(30);
    });

    it('completes a write only when a holder that is cut off has lost its lease', async () => {
      const { db, holders, writer } = await fleet({ readLease: 600, count: 1 });
      holders[0].proxy.cut();
      db.value = 'v2';
      await writer.cache.evict('k');
      expect([await holders[0].read(), writer.takeErrors()]).to.deep.equal(['v2', []]);
      expect(holders[0].takeErrors()).to.include('KEEPFRESH_STORE_UNAVAILABLE');
    });

    it('holds without pub/sub', async () => {
      const redis = await ownRedis({ args: ['--user', 'app', 'on', 'nopass', '~*', '+@all', '-@pubsub'] });
      const { db, holders, writer } = await fleet({
        readLease: 300,
        redis,
        clientOptions: { username: 'app', password: 'x' },
      });
      for (const value of ['v2', 'v3']) {
        db.value = value;
        await writer.cache.evict('k');
        for (const holder of holders) expect(await holder.read()).to.equal(value);
      }
    });

    it('waits a lease in a new epoch, whose holders nobody knows', async () => {
      const redis = await ownRedis();
      const { db, holders, writer } = await fleet({ readLease: 600, redis, count: 1 });
      await writer.cache.has('k');
      await redis.admin.flushall();
      db.value = 'v2';
      await writer.cache.evict('k');
      expect(await holders[0].read()).to.equal('v2');
    });

    it('does not wait for a holder that has closed, and leaves no connection', async () => {
      const redis = await ownRedis();
      const { holders, writer } = await fleet({ readLease: '1m', redis, count: 1 });
      await holders[0].manager.close();
      writer.proxy.calls = 0;
      await writer.cache.evict('k');
      expect(writer.proxy.calls).to.equal(1);
      await until(async () => (await redis.admin.pubsub('CHANNELS')).length === 0);
    });

    it('lets the process end once the client is closed', async () => {
      const script = `
        import { createCache } from 'keepfresh';
        import { CLIENTS, storeOn } from './test/support/redis.js';
        const client = CLIENTS['${kind}'].open(${shared.server.port});
        console.log(await createCache({ store: storeOn(client, { readLease: '1m' }) }).getOrLoad('k', () => 7));
        CLIENTS['${kind}'].close(client);`;
      expect((await runScript(script)).stdout).to.include('7');
    });

    it('lets the process end if the client is closed during an outage, and emits no event for that', async () => {
      const proxy = await proxyTo(shared.server.port);
      const flag = newPrefix();
      const script = `
        import { createCache } from 'keepfresh';
        import { CLIENTS, storeOn } from './test/support/redis.js';
        const client = CLIENTS['${kind}'].open(${proxy.port});
        await CLIENTS['${kind}'].ready(client);
        const cache = createCache({ store: storeOn(client, { readLease: '1m' }) });
        await cache.has('k');
        client.removeAllListeners('end');
        client.once('reconnecting', () => setImmediate(() => CLIENTS['${kind}'].close(client)));
        // The connection may be cut before the reply comes.
        client.set('${flag}', 'ready').catch(() => undefined);`;
      const running = runScript(script);
      await until(() => shared.clients.ioredis.get(flag));
      proxy.cut();
      await running;
    });

    it('closes its connection while the client is down, and acknowledges what it missed afterwards', async () => {
      const redis = await ownRedis();
      const { db, holders, writer } = await fleet({ readLease: '1m', redis, count: 1 });
      const client = holders[0].client;
      const subscribers = async () => (await redis.admin.pubsub('CHANNELS')).length;
      const [property, down] = kind === 'ioredis' ? ['status', 'reconnecting'] : ['isReady', false];
      const own = Object.getOwnPropertyDescriptor(client, property);
      Object.defineProperty(client, property, { value: down, configurable: true });
      await until(async () => (await subscribers()) === 0);
      db.value = 'v2';
      const evicted = writer.cache.evict('k');
      await until(subscribers);
      if (own) Object.defineProperty(client, property, own);
      else delete client[property];
      // The lease is longer than the test may take, so only an acknowledgement can end this wait.
      await evicted;
      expect(await holders[0].read()).to.equal('v2');
    });
  });
}

describeRedis('the options for leases and writes', () => {
  it('refuses what a write could not wait for', () => {
    for (const options of [{ readLease: Infinity }, { readLease: '1h' }, { readLease: true }, { writeTimeout: 0 }]) {
      expect(() => redisStore({ client: shared.clients.ioredis, ...options })).to.throw(Object.keys(options)[0]);
    }
  });
});
