import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { freePort } from '../../scripts/processes.js';
import { bypass, forEachSetUp } from '../support/apps.js';
import { source, until } from '../support/order.js';
import { proxyTo } from '../support/proxy.js';
import { CLIENTS, storeOn } from '../support/redis.js';
import { clientOf, ownRedis, storeAt } from './instances.js';

const OUTAGE = ['KEEPFRESH_STORE_UNAVAILABLE', 'KEEPFRESH_EVICTION_DELAYED'];

for (const kind of Object.keys(CLIENTS)) {
  forEachSetUp(
    `Redis faults with ${kind}`,
    (makeApp) => {
      let db;
      beforeEach(() => void (db = source()));

      async function instance(store) {
        const t = makeApp({ store: await store });
        t.router.get('/a', t.cacheable({ key: 'a', tags: ['t'] }), t.handler(db.read));
        t.router.put(
          '/a',
          t.evict({ tags: ['t'] }),
          t.handler(({ body }) => (db.value = body.value)),
        );
        t.router.post(
          '/a',
          t.put({ key: 'a' }),
          t.handler(({ body }) => (db.value = body.value)),
        );
        const api = await t.start();
        const get = () => api.get('/a').expect(200, db.value);
        return {
          t,
          get,
          write: (value, method = 'put') => api[method]('/a').send({ value }).expect(200),
          hits: () => until(async () => (await get()).headers['cache-status'] === 'keepfresh; hit'),
          hadOutage() {
            const codes = t.takeErrors();
            expect(codes).not.to.have.length(0);
            expect(OUTAGE).to.include.members(codes);
          },
        };
      }
      const at = (port, options) => instance(storeAt(kind, port, { prefix: 'test:', ...options }));
      const impatient = (port) => at(port, { timeout: 150 });

      it('responds while Redis is absent at start, and hits once it is there', async () => {
        const port = await freePort();
        const a = await instance(storeOn(clientOf(kind, port), { timeout: 150 }));
        await a.get().expect(...bypass('store-error'));
        await a.write('v2');
        await ownRedis({ port });
        await a.hits();
        a.hadOutage();
      });

      it('responds while Redis is killed, and serves no old value when it is back with its data', async () => {
        const redis = await ownRedis();
        const a = await impatient(redis.port);
        await a.hits();
        await redis.admin.save();
        await redis.stop();
        await a.write('v2');
        await a.get().expect(...bypass('store-error'));
        await ownRedis(redis);
        await a.hits();
        a.hadOutage();
      });

      it('does not trust a snapshot from before an eviction, even as a new process', async () => {
        const redis = await ownRedis();
        const a = await at(redis.port);
        await a.hits();
        await redis.admin.save();
        await a.write('v2');
        await a.t.manager.close();
        await redis.stop();
        expect(await (await ownRedis(redis)).admin.exists('test:{test}:e:a')).to.equal(1);
        await (await at(redis.port)).get().expect(expectMiss);
      });

      it('responds while Redis is frozen, and hits again unaided', async () => {
        const redis = await ownRedis();
        const a = await impatient(redis.port);
        await a.hits();
        redis.child.kill('SIGSTOP');
        for (let i = 0; i < 5; i++) await a.get().expect(...bypass('store-error'));
        await a.write('v2');
        await a.get();
        redis.child.kill('SIGCONT');
        await a.hits();
        a.hadOutage();
      });

      it('does not serve its old copy after it was cut off during an eviction', async () => {
        const redis = await ownRedis();
        const proxy = await proxyTo(redis.port);
        const [a, b] = [await at(redis.port), await impatient(proxy.port)];
        await b.hits();
        proxy.cut();
        await a.write('v2');
        await b.get().expect(...bypass('store-error'));
        proxy.heal();
        await b.hits();
        b.hadOutage();
      });

      it('replays a lost eviction for the others, without a request to drive it', async () => {
        const redis = await ownRedis();
        const proxy = await proxyTo(redis.port);
        const [a, b] = [await impatient(proxy.port), await at(redis.port)];
        await b.hits();
        proxy.cut();
        await a.write('v2', 'post');
        proxy.heal();
        await until(async () => (await b.t.exchange('/a')).text === 'v2');
        a.hadOutage();
      });

      it('sees an eviction that the log has no room for any more', async () => {
        const redis = await ownRedis();
        const [a, b] = [await at(redis.port), await at(redis.port)];
        await b.hits();
        db.value = 'v2';
        await a.t.cache.evict('a');
        await a.t.cache.evictMany(Array.from({ length: 11_000 }, (_, index) => index));
        await b.get().expect(expectMiss);
        expect(await redis.admin.zcard('test:{test}:log')).to.equal(10_001);
      });

      for (const [fault, harm] of Object.entries({
        FLUSHALL: (admin) => admin.flushall(),
        'SCRIPT FLUSH': (admin) => admin.script('FLUSH'),
        ...Object.fromEntries(
          ['meta', 'log', 'tags', 'index'].flatMap((name) => [
            [`the loss of ${name}`, (admin) => admin.del(`test:{test}:${name}`)],
            [`garbage in ${name}`, (admin) => admin.set(`test:{test}:${name}`, 'garbage')],
          ]),
        ),
      })) {
        it(`serves no old value, and stores no load from before, after ${fault}`, async () => {
          const redis = await ownRedis();
          const [a, b, c] = [await at(redis.port), await at(redis.port), await at(redis.port)];
          await b.hits();
          await a.write('v2');
          const hold = db.holdNextRead();
          const slow = c.get().then();
          await hold.reached;
          await a.write('v3');
          await harm(redis.admin);
          hold.open();
          await slow;
          await b.get().expect(expectMiss);
          await a.get().expect(expectHit);
        });
      }

      it('still evicts when Redis is out of memory', async () => {
        const redis = await ownRedis();
        const [a, b] = [await at(redis.port), await at(redis.port)];
        for (const method of ['put', 'post']) {
          await redis.admin.config('SET', 'maxmemory', 0);
          await b.hits();
          await redis.admin.config('SET', 'maxmemory', 1);
          await b.get().expect(expectHit);
          await a.write(method, method);
          await b.get().expect('Cache-Status', /detail=store-full/);
        }
      });
    },
    ({ store, early }) => store === 'Redis with a memory tier' && !early,
  );
}
