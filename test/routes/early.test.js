import { expect } from 'chai';
import { withEarlyHits } from 'keepfresh/koa';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';

forEachSetUp(
  'early hits',
  (makeApp) => {
    async function serving(options, outer = () => undefined) {
      const t = makeApp();
      t.app.use(t.before(outer));
      t.router.get(
        '/a/:id',
        t.cacheable({ key: '{params.id}', ...options }),
        t.handler(({ res }) => ({ run: res.hasHeader('set-cookie') ? 'any' : t.runs })),
      );
      return [t, await t.start()];
    }

    it('responds before the framework, with the headers of outer middleware', async () => {
      const [t, api] = await serving({}, (io) => io.set('X-Outer', 'yes'));
      const { etag } = (await api.get('/a/1').expect(expectMiss)).headers;
      t.clock.advance('5s');
      await api.get('/a/1').expect(expectHit).expect('X-Outer', 'yes').expect('Age', '5').expect({ run: 1 });
      await api.head('/a/1').expect(expectHit).expect('Content-Length', '9');
      await api.get('/a/1').set('If-None-Match', etag).expect(304);
      expect(t.entered).to.equal(1);
      expect((await t.cache.stats()).routes['GET /a/:id'].hits).to.equal(3);
    });

    it('honours the Vary of outer middleware', async () => {
      const [t, api] = await serving({}, (io) => io.vary('Origin') ?? io.set('X-For', io.req.headers.origin));
      for (const origin of ['a', 'b', 'a', 'b']) await api.get('/a/1').set('Origin', origin).expect('X-For', origin);
      expect([t.entered, t.runs]).to.deep.equal([2, 1]);
    });

    for (const [what, options, outer, headers] of [
      ['a route that is not early', { early: false }],
      ['a response with a cookie', { credentialCookies: ['sid'] }, (io) => io.set('Set-Cookie', 'a=1')],
      ['a request with credentials', { scope: 'public' }, undefined, { Authorization: 'A' }],
      ['a response to a user', { scope: 'public' }, (io) => io.signIn({ id: 1 })],
    ]) {
      it(`leaves ${what} to the app`, async () => {
        const [t, api] = await serving(options, outer);
        await api.get('/a/1');
        for (let i = 0; i < 2; i++)
          await api
            .get('/a/1')
            .set(headers ?? {})
            .expect(expectHit);
        expect(t.entered).to.equal(3);
      });
    }

    it('ends with its entry, and starts again with the next', async () => {
      const [t, api] = await serving({ ttl: '1m' });
      for (const [index, end] of [() => t.cache.evict(1), () => t.clock.advance('1m'), () => undefined].entries()) {
        await api.get('/a/1').expect(expectMiss);
        await api
          .get('/a/1')
          .expect(expectHit)
          .expect({ run: index + 1 });
        await end();
      }
      expect(t.entered).to.equal(3);
    });

    it('refuses what is not a request listener', () => {
      expect(() => withEarlyHits({})).to.throw(/app\.callback\(\)/);
    });
  },
  ({ early }) => early,
);
