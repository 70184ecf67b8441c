import { Readable } from 'node:stream';
import { expect } from 'chai';
import { rateLimit } from 'express-rate-limit';
import helmet from 'helmet';
import { expectHit, expectMiss, faultyStore } from 'keepfresh/testing';
import morgan from 'morgan';
import { detail, forEachSetUp } from '../support/apps.js';
import { compressionOf, connect, corsOf, sessionOf } from '../support/middleware.js';
import { times, until } from '../support/order.js';

const TEXT = times(20_000, (index) => `line ${index}\n`).join('');
const inParts = () => Readable.from(TEXT.match(/[^]{1,30000}/g));

forEachSetUp('real middleware', (makeApp, { family, early, makeStore }) => {
  const use = (t, side, middleware, options) => {
    for (const each of side === 'outside' ? [middleware, t.cacheable(options)] : [t.cacheable(options), middleware])
      t.app.use(each);
  };

  for (const side of ['outside', 'inside']) {
    it(`gives each origin its own CORS headers, with cors and helmet ${side}`, async () => {
      const t = makeApp();
      if (side === 'outside') t.app.use(connect(t, helmet()));
      use(t, side, corsOf(t));
      if (side === 'inside') t.app.use(connect(t, helmet()));
      t.router.get(
        '/a',
        t.handler((io) => io.vary('X-Lang') ?? []),
      );
      const api = await t.start();
      for (const origin of times(3, () => [undefined, 'https://a.test', 'https://b.test']).flat()) {
        const { headers } = await api
          .get('/a')
          .set(origin ? { Origin: origin } : {})
          .expect('Vary', 'Origin, X-Lang')
          .expect('X-Frame-Options', 'SAMEORIGIN');
        expect(headers['access-control-allow-origin']).to.equal(origin);
        expect(headers).not.to.have.property('x-powered-by');
      }
      expect(t.runs).to.equal(side === 'outside' ? 1 : 3);
      await api
        .options('/a')
        .set({ Origin: 'https://c.test', 'Access-Control-Request-Method': 'PUT' })
        .expect(204)
        .expect('Access-Control-Allow-Origin', 'https://c.test');
    });

    for (const [kind, body] of [
      ['whole', () => TEXT],
      ['streamed', inParts],
    ]) {
      for (const first of ['br', 'gzip', 'deflate', undefined]) {
        it(`serves every encoding of a ${kind} body with compression ${side}, filled with ${first}`, async () => {
          const t = makeApp({ store: faultyStore(makeStore()) });
          use(t, side, compressionOf(t));
          t.router.get(
            '/a',
            t.handler((io) => io.set('Content-Type', 'text/plain') ?? body()),
          );
          await t.start();
          for (const accepted of [first, 'gzip', 'gzip;q=0', undefined, 'br', 'deflate', 'gzip']) {
            const { headers, text } = await t.exchange('/a', { headers: accepted && { 'Accept-Encoding': accepted } });
            expect(text === TEXT, `the body for ${accepted}`).to.equal(true);
            expect(headers['content-encoding']).to.be.oneOf([accepted, undefined]);
            expect(headers.vary).to.equal('Accept-Encoding');
          }
          expect(t.runs).to.equal(1);
        });
      }

      it(`responds to a cold conditional request for a ${kind} body with compression ${side}`, async () => {
        const t = makeApp();
        use(t, side, compressionOf(t));
        t.router.get(
          '/a',
          t.handler((io) => io.set('Content-Type', 'text/plain') ?? io.set('ETag', 'W/"1"') ?? body()),
        );
        const api = await t.start();
        await api.get('/a').set('If-None-Match', 'W/"1"').expect(304);
        expect((await api.get('/a').expect(expectHit)).text === TEXT).to.equal(true);
      });
    }

    for (const part of ['ten bytes\n'.repeat(20), TEXT])
      it(`keeps parts of ${part.length} bytes flowing that waited for the store, with compression ${side}`, async () => {
        const store = faultyStore(makeStore());
        const t = makeApp({ store });
        const stack = [compressionOf(t), t.evict({ all: true })];
        const small = () => Readable.from(times(10, () => part));
        t.router.post(
          '/a',
          ...(side === 'outside' ? stack : stack.reverse()),
          t.handler((io) => io.set('Content-Type', 'text/plain') ?? small()),
        );
        const api = await t.start();
        const hold = store.holdNext('commit');
        const response = api.post('/a').expect('Content-Encoding', 'gzip').expect(part.repeat(10)).then();
        await hold.started;
        hold.release();
        await response;
      });

    it(`reads the result of a put and refreshes with compression ${side}`, async () => {
      const t = makeApp();
      const around = (own) => (side === 'outside' ? [compressionOf(t), own] : [own, compressionOf(t)]);
      const handler = t.handler(() => ({ id: 1, run: t.runs, text: TEXT }));
      t.router.get('/a', ...around(t.cacheable({ key: '1', refreshAfter: '1m' })), handler);
      t.router.put('/a', ...around(t.put({ key: '{result.id}' })), handler);
      const api = await t.start();
      await api.put('/a').expect('Content-Encoding', 'gzip');
      expect(JSON.parse((await t.exchange('/a')).text).run).to.equal(1);
      t.clock.advance('1m');
      await api.get('/a').expect(expectHit);
      await t.loaded(1);
      expect((await api.get('/a').expect(expectHit)).body.run).to.equal(2);
    });

    it(`does not store a response whose handler started a session, with the session ${side}`, async () => {
      const t = makeApp();
      use(t, side, sessionOf(t, false));
      t.router.get(
        '/a',
        t.handler((io) => ({ token: (io.session.token = t.runs) })),
      );
      const api = await t.start();
      const cookies = [];
      for (const token of [1, 2])
        cookies.push(
          (
            await api
              .get('/a')
              .expect({ token })
              .expect(...detail('(session|set-cookie)'))
          ).headers['set-cookie'][0],
        );
      expect(cookies[0]).not.to.equal(cookies[1]);
    });
  }

  it('hits on a public route while a session outside gives each client its own cookie', async () => {
    const t = makeApp();
    let visitors = 0;
    t.app.use(sessionOf(t, true));
    t.app.use(t.before((io) => (io.session.visitor = ++visitors)));
    t.router.get(
      '/a',
      t.cacheable({ scope: 'public' }),
      t.handler(() => []),
    );
    const api = await t.start();
    const cookies = new Set();
    for (const check of [expectMiss, expectHit, expectHit, expectHit]) {
      const { headers } = await api.get('/a').expect(check);
      expect(headers['set-cookie']).to.have.length(1);
      cookies.add(headers['set-cookie'][0]);
    }
    expect(cookies.size).to.equal(4);
  });

  if (early) return;

  it('lets morgan log hits with their status and length', async () => {
    const t = makeApp();
    const lines = [];
    t.app.use(
      connect(
        t,
        morgan(':status :res[content-length] :res[cache-status]', {
          stream: { write: (line) => lines.push(line.trim()) },
        }),
      ),
    );
    t.router.get(
      '/a',
      t.cacheable(),
      t.handler(() => 'text'),
    );
    const api = await t.start();
    await api.get('/a');
    await api.get('/a');
    await until(() => lines.length === 2);
    expect(lines).to.deep.equal(['200 4 keepfresh; fwd=uri-miss; stored', '200 4 keepfresh; hit']);
  });

  it('lets a rate limiter outside count hits', async () => {
    const t = makeApp();
    let left = 2;
    const koaLimit = (ctx, next) =>
      left > 0 ? (ctx.set('X-RateLimit-Remaining', --left), next()) : (ctx.status = 429);
    use(t, 'outside', family === 'express' ? rateLimit({ limit: 2 }) : koaLimit);
    t.router.get(
      '/a',
      t.handler(() => []),
    );
    const api = await t.start();
    await api.get('/a').expect('X-RateLimit-Remaining', '1');
    await api.get('/a').expect('X-RateLimit-Remaining', '0').expect(expectHit);
    await api.get('/a').expect(429);
  });

  if (family === 'express') {
    it('lets a rate limiter inside count only misses', async () => {
      const t = makeApp();
      use(t, 'inside', rateLimit({ limit: 1, legacyHeaders: false }));
      t.router.get(
        '/:id',
        t.handler(() => []),
      );
      const api = await t.start();
      for (const check of [expectMiss, expectHit, expectHit]) await api.get('/1').expect(200).expect(check);
      await api
        .get('/2')
        .expect(429)
        .expect(...detail('status'));
    });
  }
});
