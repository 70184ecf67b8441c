import { expect } from 'chai';
import jwt from 'jsonwebtoken';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, forEachSetUp } from '../support/apps.js';
import { browser, jwtOf, sessionOf, tokenFor } from '../support/middleware.js';

const bearer = (token) => ({ authorization: `Bearer ${token}` });

forEachSetUp('credentials', (makeApp, { family, early }) => {
  for (const name of ['X-Access-Token', 'apikey', 'X-Auth-Token', 'Private-Token', 'X-Client-Secret']) {
    it(`include ${name}`, async () => {
      const t = makeApp();
      t.get('/a', t.cacheable(), () => 'page');
      const api = await t.start();
      await api.get('/a');
      await api
        .get('/a')
        .set(name, 'abc')
        .expect(...bypass('credentials'));
    });
  }

  it('pick a variant where credentialHeaders leaves their header out', async () => {
    const t = makeApp();
    t.get('/a', t.cacheable({ credentialHeaders: ['authorization'] }), () => 'page');
    const api = await t.start();
    for (const check of [expectMiss, expectHit])
      for (const key of ['one', 'two']) await api.get('/a').set('apikey', key).expect(check);
  });

  for (const [what, options] of [
    ['scope', { scope: '{headers.authorization}' }],
    ['variant', { credentialHeaders: ['cookie'] }],
  ]) {
    it(`end an entry whose ${what} is a JWT when that expires`, async () => {
      const t = makeApp();
      const lifetime = { ttl: '1h', staleWhileRevalidate: '1h', staleIfError: '1h' };
      const exp = t.clock.now() / 1000 + 60;
      t.get('/a', t.cacheable({ ...lifetime, ...options }), ({ status }) => {
        if (t.clock.now() >= exp * 1000) status(401);
        return 'page';
      });
      const api = await t.start();
      const get = () => api.get('/a').set(bearer(jwt.sign({ exp }, 'test', { noTimestamp: true })));
      await get().expect(expectMiss);
      t.clock.advance('59s');
      await get().expect(expectHit);
      t.clock.advance('1s');
      await get().expect(401);
    });
  }

  it("are not echoed to the same user's other token", async () => {
    const t = makeApp();
    const scope = t.pick({ express: '{auth.sub}', koa: '{user.sub}' });
    t.app.use(jwtOf(t)).use(t.before(({ req, state }) => (state.token = req.headers.authorization.slice(7))));
    t.get('/echo', t.cacheable({ scope }), ({ state }) => ({ token: state.token }));
    t.get('/quiet', t.cacheable({ scope }), () => 'page');
    const api = await t.start();
    const tokens = ['phone', 'laptop'].map((device) => jwt.sign({ sub: 'A', device }, 'test'));
    for (const token of tokens) await api.get('/echo').set(bearer(token)).expect({ token });
    await api.get('/quiet').set(bearer(tokens[0]));
    await api.get('/quiet').set(bearer(tokens[1])).expect(expectHit);
  });

  it("are not echoed to others under scope: 'public'", async () => {
    const t = makeApp();
    t.get('/a', t.cacheable({ scope: 'public' }), ({ req }) => ({ sent: req.headers.authorization ?? null }));
    const api = await t.start();
    await api.get('/a').set(bearer(tokenFor('A')));
    await api.get('/a').expect({ sent: null });
  });

  it('do not include an auth object with credentials: null', async () => {
    const t = makeApp();
    const authenticate = t.before(({ req, state }) => {
      (family === 'koa' ? state : req).auth = {
        strategy: 'any',
        credentials: req.url.includes('in') ? { id: 1 } : null,
      };
    });
    t.get('/:page', authenticate, t.cacheable(), () => 'page');
    const api = await t.start();
    for (const check of [expectMiss, expectHit]) await api.get('/out').expect(check);
    await api.get('/in').expect(...bypass('credentials'));
  });

  it('are judged by isGuest, on the route or for all routes', async () => {
    const t = makeApp();
    const isGuest = ({ user }) => user.role === 'anonymous';
    t.app.use(t.before(({ req, signIn }) => signIn({ role: req.headers['x-role'] ?? 'anonymous' })));
    t.get('/route', t.cacheable({ isGuest, early: false }), () => 'page');
    t.get('/all', t.routesOn(t.cache, { isGuest }).cacheable({ early: false }), () => 'page');
    const api = await t.start();
    for (const path of ['/route', '/all']) {
      for (const check of [expectMiss, expectHit]) await api.get(path).expect(check);
      await api
        .get(path)
        .set('X-Role', 'editor')
        .expect(...bypass('credentials'));
    }
  });

  it('may be a new cookie from outer middleware, unless the route rules that out', async () => {
    const t = makeApp();
    let visitors = 0;
    t.app.use(t.before(({ set }) => set('Set-Cookie', `visitor=${++visitors}`)));
    t.get('/plain', t.cacheable(), () => 'page');
    t.get('/public', t.cacheable({ scope: 'public' }), () => 'page');
    t.get('/listed', t.cacheable({ credentialCookies: ['sid'] }), () => 'page');
    const api = await t.start();
    for (let i = 0; i < 3; i++) await api.get('/plain').expect(...bypass('set-cookie'));
    for (const path of ['/public', '/listed'])
      for (const check of [expectMiss, expectHit])
        await api
          .get(path)
          .expect(check)
          .expect('Set-Cookie', `visitor=${visitors + 1}`);
  });

  it("do not include a new session's own cookie", async () => {
    const t = makeApp();
    t.app.use(sessionOf(t, true));
    t.get('/a', t.cacheable(), () => 'page');
    await t.start();
    expectMiss(await browser(t)('/a'));
    expectHit(await browser(t)('/a'));
  });

  if (early) {
    it('go through the application, while guests get early hits', async () => {
      const t = makeApp();
      const scope = t.pick({ express: '{auth.sub=guest}', koa: '{user.sub=guest}' });
      t.get(
        '/a',
        jwtOf(t),
        t.cacheable({ scope, early: true }),
        ({ req, user }) => (req.auth ?? user)?.sub ?? 'nobody',
      );
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) {
        for (const sub of ['A', 'B'])
          await api
            .get('/a')
            .set(bearer(tokenFor(sub)))
            .expect(sub)
            .expect(check);
        await api.get('/a').expect('nobody').expect(check);
      }
      expect(t.entered).to.equal(5);
    });
  }
});
