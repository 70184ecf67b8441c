import { expectHit, expectMiss } from 'keepfresh/testing';
import supertest from 'supertest';
import { importReleased } from '../../scripts/released.js';
import { forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { listen } from '../support/client.js';
import { shared, storeOn } from '../support/redis.js';
import { newPrefix } from './instances.js';

forEachSetUp(
  'routes beside version 0.2 on one Redis',
  (makeApp, { framework, family }) => {
    let released;
    before(async function () {
      this.timeout(120_000);
      released = await importReleased('0.2');
    });

    /** Gives supertest on 0.2 and on this version. */
    async function pair() {
      const [prefix, client] = [newPrefix(), shared.clients.ioredis];
      const t = makeApp({ store: storeOn(client, { prefix }) });
      const store = released.redisStore({ client, prefix, timeout: '10s' });
      const cache = released.createCache({ name: 'test', clock: t.clock, store });
      afterTest(() => cache.manager.close());
      const earlier = { ...framework.create(), ...released[`${family}Cache`](cache) };
      for (const { router, cacheable, put } of [earlier, t]) {
        const byId = cacheable({ key: '{params.id}' });
        for (const kind of ['books', 'films'])
          router.get(
            `/${kind}/:id`,
            byId,
            framework.handler(() => ({ kind })),
          );
        router.put(
          '/books/:id',
          put({ key: '{params.id}' }),
          framework.handler(() => ({ saved: true })),
        );
        router.get(
          '/shaped',
          cacheable(),
          framework.handler(({ req }) => [req.headers['x-shape']]),
        );
      }
      return [supertest(await listen(earlier.listener())), await t.start()];
    }

    it('hit what 0.2 stored, for its path alone', async () => {
      const [earlier, present] = await pair();
      await earlier.get('/books/1').expect(expectMiss);
      await present.get('/books/1').expect(expectHit).expect({ kind: 'books' });
      for (const check of [expectMiss, expectHit])
        await present.get('/films/1').expect(check).expect({ kind: 'films' });
      for (const api of [earlier, present]) await api.get('/books/1').expect(expectHit).expect({ kind: 'books' });
    });

    it("serve each other's entries and puts", async () => {
      const [earlier, present] = await pair();
      await present.get('/books/1');
      await earlier.get('/books/1').expect(expectHit);
      await earlier.put('/books/1');
      await present.get('/books/1').expect(expectHit).expect({ saved: true });
      await present.put('/books/2');
      await earlier.get('/books/2').expect(expectHit).expect({ saved: true });
    });

    it("never give 0.2 another client's variant", async () => {
      const [earlier, present] = await pair();
      await present.get('/shaped').set('X-Shape', 'a');
      await earlier.get('/shaped').set('X-Shape', 'b').expect(['b']);
      await present.get('/shaped').set('X-Shape', 'c').expect(['c']);
    });
  },
  ({ store }) => store === 'Redis with a memory tier',
);
