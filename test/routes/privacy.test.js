import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, detail, forEachSetUp } from '../support/apps.js';
import { source } from '../support/order.js';

const whoAmI = ({ user }) => ({ id: user?.id ?? null });
const authBy = (header) => (io) => io.req.headers[header] && io.signIn({ id: io.req.headers[header] });

forEachSetUp("other people's data", (makeApp, { early }) => {
  for (const header of ['authorization', 'cookie', 'x-api-key', 'x-own-token']) {
    for (const order of ['before', 'after']) {
      it(`gives nobody another's response with ${header} checked ${order} the cache`, async () => {
        const t = makeApp();
        const stack = [t.before(authBy(header)), t.cacheable()];
        t.router.get('/me', ...(order === 'before' ? stack : stack.reverse()), t.handler(whoAmI));
        const api = await t.start();
        for (const id of ['A', 'B', null, 'A', null, null, 'B'])
          await api
            .get('/me')
            .set(id ? { [header]: id } : {})
            .expect({ id });
      });
    }
  }

  it('bypasses for credentials even when there is an entry', async () => {
    const t = makeApp();
    t.router.get('/a', t.cacheable(), t.handler(whoAmI));
    const api = await t.start();
    await api.get('/a').expect(expectMiss);
    await api
      .get('/a')
      .set('Authorization', '')
      .expect(...bypass('credentials'));
    await api.get('/a').expect(expectHit);
  });

  it('takes its own list of credential headers', async () => {
    const t = makeApp();
    t.router.get('/a', t.routesOn(t.cache, { credentialHeaders: ['X-Token'] }).cacheable(), t.handler(whoAmI));
    const api = await t.start();
    await api.get('/a').set('Cookie', 'theme=dark').expect(expectMiss);
    await api
      .get('/a')
      .set('X-Token', 'a')
      .expect(...bypass('credentials'));
  });

  it('shares a public response, and still runs the auth before it', async () => {
    const t = makeApp();
    t.router.get(
      '/a',
      t.before(authBy('authorization')),
      t.cacheable({ scope: 'public' }),
      t.handler(() => ['same']),
    );
    const api = await t.start();
    await api.get('/a').set('Authorization', 'A').expect(expectMiss);
    await api.get('/a').set('Authorization', 'B').expect(expectHit);
    expect(t.entered).to.equal(2);
  });

  it('keeps one private copy each, and evicts them all with the key', async () => {
    const t = makeApp();
    t.app.use(t.before(authBy('authorization')));
    t.router.get(
      '/me',
      t.cacheable({ key: 'me', scope: '{user.id}' }),
      t.handler((io) => io.set('Cache-Control', 'public, max-age=5') ?? whoAmI(io)),
    );
    t.router.post('/me', t.evict({ key: 'me' }), t.handler(whoAmI));
    const api = await t.start();
    const as = (id) =>
      api.get('/me').set('Authorization', id).expect({ id }).expect('Cache-Control', 'private, max-age=5');
    for (const check of [expectMiss, expectHit]) for (const id of ['A', 'B']) await as(id).expect(check);
    await api.post('/me').set('Authorization', 'A');
    for (const id of ['A', 'B']) await as(id).expect(expectMiss);
    await api
      .get('/me')
      .expect(...bypass('scope'))
      .expect({ id: null });
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_MISSING_VALUE']);
  });

  for (const [name, value, reason] of [
    ['Set-Cookie', 'id=1', 'set-cookie'],
    ['Cache-Control', 'max-age=5, PRIVATE', 'private'],
    ['Cache-Control', 'private="x"', 'private'],
    ['Cache-Control', 'no-store', 'no-store'],
    ['Vary', 'Accept, *', 'vary'],
  ]) {
    it(`neither stores nor hands to a waiter a response with ${name}: ${value}`, async () => {
      const t = makeApp();
      const db = source();
      t.router.get(
        '/a',
        t.cacheable({ scope: 'public' }),
        t.handler(async (io) => {
          const run = t.runs;
          await db.read();
          io.set(name, value.replace('id=1', `id=${run}`));
          return { run };
        }),
      );
      const api = await t.start();
      const hold = db.holdNextRead();
      const first = api
        .get('/a')
        .expect({ run: 1 })
        .expect(...detail(reason))
        .then();
      await hold.reached;
      const { responses } = await t.waiting(1, () =>
        api.get('/a').expect({ run: 2 }).expect(name, value.replace('id=1', 'id=2')),
      );
      hold.open();
      await Promise.all([first, responses]);
      await api.get('/a').expect({ run: 3 });
    });
  }

  it('hears a no-store that outer middleware had set too', async () => {
    const t = makeApp();
    t.app.use(t.before((io) => io.set('Cache-Control', 'no-store')));
    t.router.get(
      '/own',
      t.cacheable(),
      t.handler((io) => io.set('Cache-Control', 'no-store') ?? []),
    );
    t.router.get(
      '/outer',
      t.cacheable(),
      t.handler(() => []),
    );
    const api = await t.start();
    await api.get('/own').expect(...detail('no-store'));
    await api.get('/outer');
    await api.get('/outer').expect(expectHit).expect('Cache-Control', 'no-store');
  });

  it('gives each request its own cookie from outer middleware', async () => {
    const t = makeApp();
    let visitors = 0;
    t.app.use(t.before((io) => io.set('Set-Cookie', `visitor=${++visitors}`)));
    t.router.get(
      '/a',
      t.cacheable({ credentialCookies: ['sid'] }),
      t.handler(() => []),
    );
    const api = await t.start();
    await api.get('/a').expect('Set-Cookie', 'visitor=1').expect(expectMiss);
    for (const visitor of [2, 3, 4]) await api.get('/a').expect(expectHit).expect('Set-Cookie', `visitor=${visitor}`);
  });

  it('never shows a field that toJSON hides', async () => {
    class User {
      name = 'a';
      password = 'secret';
      toJSON() {
        return { name: this.name };
      }
    }
    const t = makeApp();
    t.router.get(
      '/bytes',
      t.cacheable(),
      t.handler(() => new User()),
    );
    t.router.get(
      '/result',
      t.cacheable({ keep: 'result' }),
      t.handler(() => new User()),
    );
    t.router.get('/function', t.handler(t.cache.wrap(async () => new User(), { key: 'user' })));
    const api = await t.start();
    for (const url of ['/bytes', '/result', '/function'])
      for (let i = 0; i < 2; i++) await api.get(url).expect({ name: 'a' });
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_UNCOPYABLE', 'KEEPFRESH_UNCOPYABLE']);
  });

  it('stores a scoped put for its writer alone, and evicts for one that has no scope', async () => {
    const t = makeApp();
    t.app.use(t.before(authBy('authorization')));
    t.router.get('/own', t.cacheable({ key: 'own', scope: '{user.id}' }), t.handler(whoAmI));
    t.router.put('/own', t.put({ key: 'own', scope: '{user.id}' }), t.handler(whoAmI));
    t.router.get('/all', t.cacheable({ key: 'all' }), t.handler(whoAmI));
    t.router.put('/all', t.put({ key: 'all' }), t.handler(whoAmI));
    const api = await t.start();
    await api.put('/own').set('Authorization', 'A');
    await api.get('/own').set('Authorization', 'B').expect(expectMiss).expect({ id: 'B' });
    await api.get('/own').set('Authorization', 'A').expect(expectHit).expect({ id: 'A' });
    await api.get('/all');
    await api
      .put('/all')
      .set('Authorization', 'A')
      .expect(...detail('credentials'));
    await api.get('/all').expect(expectMiss).expect({ id: null });
  });

  if (!early) {
    it('makes the headers of outer middleware anew for each request', async () => {
      const t = makeApp();
      let id = 0;
      t.app.use(
        t.before((io) => {
          io.set('X-Request-Id', String(++id));
          io.set('Link', `</${id}>`);
          io.set('X-Frame-Options', 'DENY');
        }),
      );
      t.router.get(
        '/a',
        t.cacheable(),
        t.handler(({ res }) => {
          res.appendHeader('Link', '</inner>');
          res.removeHeader('X-Frame-Options');
          return [];
        }),
      );
      const api = await t.start();
      await api.get('/a');
      const hit = await api.get('/a').expect(expectHit).expect('X-Request-Id', '2').expect('Link', '</2>, </inner>');
      expect(hit.headers).not.to.have.property('x-frame-options');
    });
  }
});
