import { expect } from 'chai';
import { CacheEvict, CachePut } from 'keepfresh';
import { expectHit } from 'keepfresh/testing';
import supertest from 'supertest';
import { importReleased } from '../../scripts/released.js';
import { forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { listen } from '../support/client.js';
import { source } from '../support/order.js';
import { shared, storeOn } from '../support/redis.js';
import { newPrefix } from './instances.js';

forEachSetUp(
  'beside the released version on one Redis',
  (makeApp, { framework, store }) => {
    let released;
    before(async function () {
      this.timeout(120_000);
      released = await importReleased('0.1');
    });

    function pair() {
      const [prefix, client] = [newPrefix(), shared.clients.ioredis];
      const memory = store !== 'Redis alone';
      const t = makeApp({ store: storeOn(client, { prefix, memory }) });
      const cache = released.createCache({
        name: 'test',
        clock: t.clock,
        store: released.redisStore({ client, prefix, memory, timeout: '10s' }),
      });
      afterTest(() => cache.manager.close());
      return [
        { ...released, cache },
        { t, cache: t.cache, CacheEvict, CachePut },
      ];
    }

    const WRITES = {
      key: (on) => on.CacheEvict(on.cache, { key: 'user:{args.0}:posts:{args.1}' }),
      put: (on) => on.CachePut(on.cache, { key: 'user:{args.0}:posts:{args.1}' }),
      tag: (on) => on.CacheEvict(on.cache, { tags: ['by:{args.0}:post:{args.1}'] }),
      clear: (on) => on.CacheEvict(on.cache, { all: true }),
    };
    for (const [way, declare] of Object.entries(WRITES)) {
      // The letters of "tom" were escaped in these templates, and the digits of "42" were not.
      for (const user of ['42', 'tom']) {
        it(`lets each see the other's write by ${way} for user ${user}, also during a load`, async () => {
          const [db, both] = [source(0), pair()];
          const options = { key: 'user:{args.0}:posts:{args.1}', tags: ['by:{args.0}:post:{args.1}'] };
          const reads = both
            .map(({ cache }) => cache.wrap(() => db.read(), options))
            .map((read) => () => read(user, 7));
          const writes = both.map((on) => declare(on)(async () => ++db.value, { kind: 'method', name: 'save' }));
          for (const write of writes) {
            for (const read of reads) await read();
            const loads = db.reads;
            for (const read of reads) await read();
            expect(db.reads).to.equal(loads);
            await write(user, 7);
            for (const read of reads) expect(await read()).to.equal(db.value);

            for (const read of reads) {
              await both[1].cache.clear();
              const hold = db.holdNextRead();
              const slow = read();
              await hold.reached;
              await write(user, 7);
              expect(await read()).to.equal(db.value);
              hold.open();
              await slow;
              expect(await read()).to.equal(db.value);
            }
          }
        });
      }
    }

    it("serves each other's responses, and ends them at once", async () => {
      const [db, [old, { t }]] = [source({ version: 0 }), pair()];
      const other = framework.create();
      const oldRoutes = old[`${framework.family}Cache`](old.cache);
      for (const [router, routes] of [
        [other.router, oldRoutes],
        [t.router, t],
      ]) {
        router.get('/a', routes.cacheable(), framework.handler(db.read));
        router.delete(
          '/a',
          routes.evict(),
          framework.handler(() => (db.value = { version: db.value.version + 1 })),
        );
        router.put(
          '/a',
          routes.put(),
          framework.handler(() => (db.value = { version: db.value.version + 1 })),
        );
      }
      const apis = [supertest(await listen(other.listener())), await t.start()];
      for (const [one, another] of [apis, apis.toReversed()]) {
        for (const method of ['delete', 'put']) {
          await one[method]('/a').set('Host', 'a.test');
          await another.get('/a').set('Host', 'a.test').expect(db.value);
          await one.get('/a').set('Host', 'a.test').expect(db.value).expect(expectHit);
        }
      }
    });
  },
  ({ store, early }) => store.startsWith('Redis') && !early,
);
