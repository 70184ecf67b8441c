import { randomUUID } from 'node:crypto';
import { expect } from 'chai';
import flash from 'connect-flash';
import cookieParser from 'cookie-parser';
import csurf from 'csurf';
import helmet from 'helmet';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, detail, forEachSetUp } from '../support/apps.js';
import { browser, connect, sessionOf } from '../support/middleware.js';

forEachSetUp('responses that belong to one request', (makeApp, { family }) => {
  const FLASHES = {
    'the handler takes it': {
      set: ({ session }) => (session.notice = 'Saved'),
      take: ({ session }) => [session.notice, delete session.notice][0],
    },
    'outer middleware takes it': {
      set: ({ session }) => (session.flash = 'Saved'),
      outer: ({ session, state }) => ([state.flash] = [session.flash, delete session.flash]),
      take: ({ state }) => state.flash,
    },
    ...(family === 'express' && {
      'connect-flash has it': { set: ({ req }) => req.flash('info', 'Saved'), take: ({ req }) => req.flash('info')[0] },
    }),
  };
  for (const [how, { set, outer = String, take }] of Object.entries(FLASHES)) {
    for (const scope of ['public', '{session.name}']) {
      it(`shows a flash message once under scope ${scope} when ${how}`, async () => {
        const t = makeApp();
        t.app.use(sessionOf(t, false));
        if (family === 'express') t.app.use(flash());
        t.get('/save', (io) => [set(io), (io.session.name = 'A')]);
        t.get('/a', t.before(outer), t.cacheable({ scope }), (io) => take(io) ?? 'nothing');
        await t.start();
        const visit = browser(t);
        await visit('/save');
        for (const text of ['Saved', 'nothing', 'nothing']) expect((await visit('/a')).text).to.equal(text);
        expectHit(await visit('/a'));
      });
    }
  }

  if (family === 'express') {
    for (const cookie of [true, false]) {
      it(`stores no token of csurf with its secret in a ${cookie ? 'cookie' : 'session'}, and other pages still hit`, async () => {
        const t = makeApp();
        t.app.use(cookie ? cookieParser() : sessionOf(t, false), csurf({ cookie }), t.cacheable({ scope: 'public' }));
        t.get('/form', ({ req }) => req.csrfToken());
        t.get('/about', () => 'about');
        t.router.post(
          '/send',
          t.handler(() => 'taken'),
        );
        const api = await t.start();
        for (let visitor = 0; visitor < 3; visitor++) {
          const visit = browser(t);
          const { text } = await visit('/form');
          expect((await visit('/send', { method: 'POST', headers: { 'csrf-token': text } })).text).to.equal('taken');
          await api.get('/about');
        }
        await api.get('/about').expect(expectHit);
      });
    }
  }

  it('stores no token that outer middleware has left in the state', async () => {
    const t = makeApp();
    t.app.use(t.before(({ state }) => (state.csrfToken = 'the-token-of-one-browser')));
    t.get('/form', t.cacheable(), ({ state }) => `<input value="${state.csrfToken}">`);
    t.get('/about', t.cacheable(), () => 'about');
    const api = await t.start();
    for (const check of [expectMiss, expectHit]) {
      await api.get('/form').expect(...detail('csrf'));
      await api.get('/about').expect(check);
    }
  });

  for (const side of ['outside', 'inside']) {
    it(`stores no page with its CSP nonce from helmet ${side}`, async () => {
      const t = makeApp();
      const scriptSrc = [(req) => `'nonce-${(req.once = randomUUID())}'`];
      const stack = [connect(t, helmet({ contentSecurityPolicy: { directives: { scriptSrc } } })), t.cacheable()];
      for (const middleware of side === 'outside' ? stack : stack.reverse()) t.app.use(middleware);
      t.get('/page', ({ req }) => `<script nonce="${req.once}"></script>`);
      t.get('/data', () => []);
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) {
        const { text, headers } = await api.get('/page').expect(...detail('nonce'));
        expect(headers['content-security-policy']).to.include(text.split('"')[1]);
        await api.get('/data').expect(check);
      }
    });
  }

  it("never shares a response that depends on outer middleware's new cookie", async () => {
    const t = makeApp();
    let visitors = 0;
    t.app.use(t.before((io) => io.set('Set-Cookie', `visitor=${(io.req.visitor = ++visitors)}`)));
    t.get('/a', t.cacheable(), ({ req }) => [req.visitor]);
    const api = await t.start();
    for (const visitor of [1, 2, 3, 4])
      await api
        .get('/a')
        .expect(200, [visitor])
        .expect(...bypass('set-cookie'));
  });

  it('bypasses for a GET with a body or an Upgrade, though there is an entry', async () => {
    const t = makeApp();
    t.get('/a', t.cacheable(), () => [t.runs]);
    const api = await t.start();
    await api.get('/a');
    await api
      .get('/a')
      .send({ text: 'x' })
      .expect(200, [2])
      .expect(...bypass('body'));
    await api
      .get('/a')
      .set({ Connection: 'Upgrade', Upgrade: 'websocket' })
      .expect(200, [3])
      .expect(...bypass('upgrade'));
    await api.get('/a').set({ Upgrade: 'h2c', 'Content-Length': '0' }).expect(200, [1]).expect(expectHit);
  });

  for (const [status, headers] of [
    [416, { Range: 'bytes=99-' }],
    [400, { Range: 'bytes=x' }],
    [200, { Range: 'items=0-9' }],
    [412, { 'X-If': '1' }],
  ]) {
    it(`does not store the ${status} for ${Object.entries(headers)}`, async () => {
      const t = makeApp();
      t.get('/a', t.cacheable({ ttl: 'headers' }), (io) => {
        const isSpecial = io.req.headers.range ?? io.req.headers['x-if'];
        io.set('Cache-Control', 'max-age=60');
        io.status(isSpecial ? status : 200);
        return isSpecial ? 'special' : 'plain';
      });
      const api = await t.start();
      await api.get('/a').set(headers).expect(status, 'special');
      for (const check of [expectMiss, expectHit]) await api.get('/a').expect(200, 'plain').expect(check);
    });
  }

  it('evicts where a put would store a token', async () => {
    const t = makeApp();
    t.app.use(t.before(({ state }) => (state.csrf = randomUUID())));
    t.get('/a', t.cacheable(), () => 'page');
    t.router.put(
      '/a',
      t.put(),
      t.handler(({ state }) => state.csrf),
    );
    const api = await t.start();
    await api.put('/a').expect(...detail('csrf'));
    await api.get('/a').expect('page');
  });
});
