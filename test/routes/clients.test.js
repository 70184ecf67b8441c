import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, detail, forEachSetUp } from '../support/apps.js';
import { browser, i18nOf, jwtOf, sessionOf, tokenFor } from '../support/middleware.js';

const signInBy = (t, header) => t.before((io) => io.req.headers[header] && io.signIn({ id: io.req.headers[header] }));
const whoAmI = ({ user }) => ({ id: user?.id ?? null });

/** Each set of headers gets a response of its own, and then hits. */
async function expectApart(api, cases, path = '/a') {
  for (const check of [expectMiss, expectHit]) {
    for (const [headers, body] of cases) await api.get(path).set(headers).expect(200, body).expect(check);
  }
}

forEachSetUp('who is asking', (makeApp, { family }) => {
  async function echoing(header, options) {
    const t = makeApp();
    t.get('/a', t.cacheable(options), ({ req }) => [req.headers[header] ?? null]);
    return t.start();
  }

  it('hits for a browser with only analytics cookies, and bypasses with one more', async () => {
    const api = await echoing('none');
    await api.get('/a').set('Cookie', '_ga=1; _ga_AB12=2').expect(expectMiss);
    await api.get('/a').set('Cookie', '__cf_bm=3; AWSALB=4').expect(expectHit);
    await api.get('/a').expect(expectHit);
    for (const cookie of ['_ga=1; sid=2', '_gaming=1', 'x_ga=1'])
      await api
        .get('/a')
        .set('Cookie', cookie)
        .expect(...bypass('credentials'));
  });

  it('takes only the credentialCookies for credentials', async () => {
    const api = await echoing('none', { credentialCookies: ['sid'] });
    await api.get('/a').set('Cookie', 'theme=dark').expect(expectMiss);
    await api.get('/a').set('Cookie', 'theme=light').expect(expectHit);
    await api
      .get('/a')
      .set('Cookie', 'theme=light; sid=1')
      .expect(...bypass('credentials'));
  });

  it('refuses credentialCookies that are not names', () => {
    for (const credentialCookies of ['sid', ['a=b'], ['sid*'], [1]]) {
      expect(() => makeApp().cacheable({ credentialCookies })).to.throw(/BAD_OPTION.*credentialCookies/);
    }
  });

  for (const header of ['authorization', 'cookie', 'x-api-key']) {
    it(`keeps callers apart by ${header} when credentialHeaders leaves it out`, async () => {
      const api = await echoing(header, { credentialHeaders: ['x-staff'] });
      await expectApart(api, [
        [{ [header]: 'a=1' }, ['a=1']],
        [{ [header]: 'a=2' }, ['a=2']],
        [{}, [null]],
      ]);
      await api
        .get('/a')
        .set('X-Staff', '1')
        .expect(...bypass('credentials'));
    });
  }

  for (const header of ['x-tenant-id', 'x-user', 'x-org-id', 'account']) {
    it(`picks a variant by ${header}`, async () => {
      await expectApart(await echoing(header), [
        [{ [header]: 'a' }, ['a']],
        [{ [header]: 'b' }, ['b']],
        [{}, [null]],
      ]);
    });
  }

  for (const header of ['x-auth', 'x-access-token', 'x-session']) {
    it(`bypasses for ${header}`, async () => {
      const api = await echoing(header);
      await api.get('/a');
      await api
        .get('/a')
        .set(header, 'a')
        .expect(['a'])
        .expect(...bypass('credentials'));
    });
  }

  it('picks none by headers that differ for each request or device', async () => {
    const api = await echoing('none');
    await api.get('/a');
    for (const name of ['User-Agent', 'Idempotency-Key', 'traceparent', 'X-Request-Id', 'Sec-Fetch-User', 'X-Origin']) {
      await api.get('/a').set(name, 'x').expect(expectHit);
    }
  });

  it('keeps the tenants of one person apart', async () => {
    const t = makeApp();
    t.get('/a', signInBy(t, 'x-who'), t.cacheable({ scope: '{user.id}' }), ({ req }) => [req.headers['x-tenant']]);
    await expectApart(
      await t.start(),
      ['a', 'b'].map((tenant) => [{ 'x-who': '1', 'x-tenant': tenant }, [tenant]]),
    );
  });

  it('sees the user of JWT middleware, wherever the token came in', async () => {
    const t = makeApp();
    const subject = ({ req, user }) => [(req.auth ?? user)?.sub ?? null];
    t.app.use(jwtOf(t, (request) => request.headers['x-pass']));
    t.get('/a', t.cacheable(), subject);
    t.get('/own', t.cacheable({ scope: t.pick({ express: '{auth.sub}', koa: '{user.sub}' }) }), subject);
    const api = await t.start();
    const people = ['A', 'B'].map((sub) => [{ 'x-pass': tokenFor(sub) }, [sub]]);
    for (const [headers, body] of people)
      await api
        .get('/a')
        .set(headers)
        .expect(body)
        .expect(...bypass('credentials'));
    await expectApart(api, people, '/own');
  });

  it('serves guests from one entry and people from their own, even one who is called guest', async () => {
    const t = makeApp();
    t.get('/a', signInBy(t, 'authorization'), t.cacheable({ scope: '{user.id=guest}' }), whoAmI);
    await expectApart(await t.start(), [
      [{}, { id: null }],
      ...['A', 'B', 'guest'].map((id) => [{ authorization: id }, { id }]),
    ]);
  });

  it("does not give a scope's default to a request with credentials, and says so", async () => {
    const t = makeApp();
    t.get('/a', signInBy(t, 'authorization'), t.cacheable({ scope: '{user.sub=guest}' }), whoAmI);
    const api = await t.start();
    await expectApart(api, [[{}, { id: null }]]);
    for (const id of ['A', 'B'])
      await api
        .get('/a')
        .set('Authorization', id)
        .expect({ id })
        .expect(...bypass('scope'));
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_MISSING_VALUE']);
  });

  for (const [scope, outer] of [['{user.id=guest}'], ['{user.id}', (io) => io.signIn({ id: 'admin' })]]) {
    it(`stores nothing if ${scope} has another value after the handler`, async () => {
      const t = makeApp();
      t.get('/a', t.before(outer ?? String), t.cacheable({ scope }), signInBy(t, 'x-who'), whoAmI);
      const api = await t.start();
      for (const id of ['A', 'B'])
        await api
          .get('/a')
          .set('X-Who', id)
          .expect({ id })
          .expect(...detail('(credentials|scope)'));
    });
  }

  it('names entries by session, cookies and request', async () => {
    const t = makeApp();
    t.app.use(sessionOf(t, false));
    t.get('/in', ({ session, query }) => [(session.name = query.name)]);
    const key = '{cookies.theme=none}:{request.method}';
    t.get('/a', t.cacheable({ scope: '{session.name}', key }), ({ session }) => [session.name]);
    await t.start();
    for (const name of ['A', 'B']) {
      const visit = browser(t);
      await visit(`/in?name=${name}`);
      expectMiss(await visit('/a'));
      const again = await visit('/a');
      expectHit(again);
      expect(again.text).to.equal(`["${name}"]`);
    }
    expect(await t.cache.evict('none:GET')).to.equal(true);
  });

  it('picks a variant by the scheme and port that a trusted proxy names', async () => {
    const t = makeApp();
    t.trustProxy();
    t.get('/a', t.cacheable(), ({ req: { headers } }) => [headers['x-forwarded-proto'], headers['x-forwarded-host']]);
    const origins = [
      ['http', 'a.test'],
      ['https', 'a.test'],
      ['https', 'a.test:8443'],
    ];
    await expectApart(
      await t.start(),
      origins.map((origin) => [{ 'x-forwarded-proto': origin[0], 'x-forwarded-host': origin[1] }, origin]),
    );
  });

  it('picks a variant by the language that outer middleware chose', async () => {
    const t = makeApp();
    t.get('/a', i18nOf(t), t.cacheable(), ({ req }) => [req.language]);
    const api = await t.start();
    await expectApart(
      api,
      ['en', 'fr'].map((language) => [{ 'accept-language': language }, [language]]),
    );
    await api.get('/a').set('Accept-Language', 'fr, en;q=0.5').expect(['fr']).expect(expectHit);
  });

  it("picks a variant by outer middleware's Vary", async () => {
    const t = makeApp();
    t.get(
      '/a',
      t.before((io) => io.vary('X-Shop')),
      t.cacheable(),
      ({ req }) => [req.headers['x-shop']],
    );
    await expectApart(
      await t.start(),
      ['a', 'b'].map((shop) => [{ 'x-shop': shop }, [shop]]),
    );
  });

  it('picks a variant by a Vary that outer middleware adds on the way out', async () => {
    const t = makeApp();
    function express(req, res, next) {
      const { writeHead } = res;
      res.writeHead = (...args) => writeHead.apply(res.vary('X-Shop'), args);
      next();
    }
    const koa = (ctx, next) => next().then(() => ctx.vary('X-Shop'));
    t.get('/a', { express, koa }[family], t.cacheable(), ({ req }) => [req.headers['x-shop']]);
    const api = await t.start();
    for (const shop of ['a', 'b', 'a', 'b']) await api.get('/a').set('X-Shop', shop).expect([shop]);
    await api.get('/a').set('X-Shop', 'a').expect(['a']).expect(expectHit);
  });
});
