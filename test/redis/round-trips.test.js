import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { source } from '../support/order.js';
import { proxyTo } from '../support/proxy.js';
import { shared, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { newPrefix, storeAt } from './instances.js';

forEachSetUp(
  'round trips',
  (makeApp, { store, early }) => {
    const memory = store !== 'Redis alone';

    async function counted(options) {
      const [prefix, proxy] = [newPrefix(), await proxyTo(shared.server.port)];
      const t = makeApp({
        store: await storeAt(memory ? 'ioredis' : 'node-redis', proxy.port, { prefix, memory, ...options }),
      });
      t.get('/:id', t.cacheable({ key: '{params.id}' }), () => 'page');
      await t.cache.has('the script is loaded');
      async function trips(work) {
        const before = proxy.calls;
        await work();
        return proxy.calls - before;
      }
      return {
        t,
        trips,
        api: await t.start(),
        other: testCache({ store: storeOn(shared.clients.ioredis, { prefix }) }).cache,
      };
    }

    it("are two for a miss on a value, also after another instance's eviction, and one for a hit", async () => {
      const [{ t, trips, other }, db] = [await counted(), source()];
      const read = () => t.cache.getOrLoad('k', db.read);
      const counts = [await trips(read), await trips(read), await other.evict('k').then(() => trips(read))];
      expect([counts, db.reads]).to.deep.equal([[2, 1, 2], 2]);
    });

    it("are two for a miss on a route, also after another instance's eviction, and one for a hit", async () => {
      const { api, trips, other } = await counted();
      const read = (check) => trips(() => api.get('/1').expect(check));
      expect([
        await read(expectMiss),
        await read(expectHit),
        await other.evict(1).then(() => read(expectMiss)),
      ]).to.deep.equal([2, 1, 2]);
    });

    if (!memory) return;

    it(`are none for twenty ${early ? 'early ' : ''}hits in a row under a lease`, async () => {
      const { t, api, trips } = await counted({ readLease: '1m' });
      await api.get('/1');
      await t.cache.getOrLoad('k', () => 1);
      const hits = async () => {
        for (let hit = 0; hit < 20; hit++) {
          await api.get('/1').expect(expectHit);
          expect(await t.cache.getOrLoad('k', () => 2)).to.equal(1);
        }
      };
      expect(await trips(hits)).to.equal(0);
    });
  },
  ({ store }) => store.startsWith('Redis'),
);
