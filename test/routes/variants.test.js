// A response is shared only among requests that agree on what its handler read.
import { Agent } from 'node:http';
import { afterTest } from '../support/clean-up.js';
import { Readable } from 'node:stream';
import accepts from 'accepts';
import { expect } from 'chai';
import cookieParser from 'cookie-parser';
import { rateLimit } from 'express-rate-limit';
import helmet from 'helmet';
import { expectFresh, expectHit, expectMiss } from 'keepfresh/testing';
import morgan from 'morgan';
import { detail, forEachSetUp } from '../support/apps.js';
import { browser, compressionOf, connect, corsOf, sessionOf } from '../support/middleware.js';
import { gate } from '../support/order.js';

const from = (address) => ({ 'x-forwarded-for': address });

forEachSetUp('automatic variants', (makeApp, { family, framework }) => {
  /** A GET route whose handler gets Express's `req` or Koa's `ctx`. */
  function reading(t, path, stack, read) {
    const body = async (request) => (t.runs++, { read: (await read(request)) ?? null });
    t.router.get(
      path,
      ...stack,
      t.pick({
        express: (req, res, next) => body(req).then((value) => res.json(value), next),
        koa: async (ctx) => void (ctx.body = await body(ctx)),
      }),
    );
  }

  /** Each client gets what an uncached route gives it, and after its first request gets that from the cache. */
  async function expectOneEach(read, clients, { options, outer = [], inner = [] } = {}) {
    const t = makeApp();
    t.trustProxy();
    reading(
      t,
      '/cached',
      [...outer.map((make) => make(t)), t.cacheable(options), ...inner.map((make) => make(t))],
      read,
    );
    reading(
      t,
      '/plain',
      [...outer, ...inner].map((make) => make(t)),
      read,
    );
    await t.start();
    const bodies = new Set();
    for (const check of [expectMiss, () => undefined, expectHit]) {
      for (const headers of clients) {
        const response = await t.exchange('/cached', { headers });
        expect(response.text).to.equal((await t.exchange('/plain', { headers })).text);
        check(response);
        bodies.add(response.text);
      }
    }
    expect(bodies.size).to.equal(clients.length);
    return t;
  }

  const node = (request) => request.req ?? request;
  const SHAPES = [{}, { 'x-shape': 'flat' }, { 'x-shape': 'deep' }];
  const TYPES = [{ accept: 'text/html' }, { accept: 'application/json' }];
  const ADDRESSES = [from('10.0.0.1'), from('10.0.0.2')];
  const CONSENT = [{}, { cookie: 'OptanonConsent=yes' }, { cookie: 'OptanonConsent=no' }];

  for (const [how, read, clients, around] of [
    ['headers', (request) => request.headers['x-shape'], SHAPES],
    ['headers, by destructuring', ({ headers: { 'x-shape': shape } }) => shape, SHAPES],
    ['headers, with `in`', (request) => 'x-shape' in request.headers, [{}, { 'x-shape': '' }]],
    ['headers, with hasOwn', (request) => Object.hasOwn(request.headers, 'x-shape'), [{ 'x-shape': '' }, {}]],
    ['headersDistinct', (request) => node(request).headersDistinct['x-shape'], SHAPES],
    ['get()', (request) => request.get('X-Shape'), SHAPES],
    ['get(), after an await', (request) => new Promise(setImmediate).then(() => request.get('X-Shape')), SHAPES],
    ["get('Referrer')", (request) => request.get('Referrer'), [{}, { referer: 'a' }, { referrer: 'b' }]],
    ['accepts()', (request) => request.accepts('html', 'json'), TYPES],
    ['the accepts package', (request) => accepts(node(request)).type('html', 'json'), TYPES],
    [
      'accepts(), which outer middleware has called too',
      (request) => request.accepts('html', 'json'),
      TYPES,
      {
        outer: [
          (t) =>
            t.pick({
              express: (req, res, next) => (req.accepts('html'), next()),
              koa: (ctx, next) => (ctx.accepts('html'), next()),
            }),
        ],
      },
    ],
    [
      'acceptsLanguages()',
      (request) => request.acceptsLanguages('en', 'de'),
      [{ 'accept-language': 'de' }, { 'accept-language': 'en' }],
    ],
    ['ip', (request) => request.ip, ADDRESSES],
    ['ips', (request) => request.ips, [from('10.0.0.1, 10.0.0.8'), from('10.0.0.1, 10.0.0.9')]],
    [
      'ip, which outer middleware has read too',
      (request) => request.ip,
      ADDRESSES,
      {
        outer: [(t) => t.pick({ express: (req, res, next) => req.ip && next(), koa: (ctx, next) => ctx.ip && next() })],
      },
    ],
    ['the Cookie header', (request) => request.get('Cookie'), CONSENT],
    ...['outer', 'inner'].map((side) => [
      `an ${side} cookie-parser`,
      (request) => node(request).cookies.OptanonConsent,
      CONSENT,
      { [side]: [(t) => connect(t, cookieParser())] },
    ]),
    [
      'a cookie that credentialCookies leaves out',
      (request) => (family === 'koa' ? request.cookies.get('theme') : request.cookies.theme),
      [{ cookie: 'theme=dark' }, {}, { cookie: 'theme=light' }],
      { options: { credentialCookies: ['sid'] }, outer: [(t) => connect(t, cookieParser())] },
    ],
    [
      'a header that inner middleware then overwrites',
      (request) => request.headers['x-shape'],
      SHAPES,
      { inner: [(t) => t.before(({ req }) => (req.headers['x-shape'] = `${req.headers['x-shape']}!`))] },
    ],
    [
      'a copy of a header under another name',
      (request) => request.headers['x-format'],
      SHAPES,
      { inner: [(t) => t.before(({ req }) => (req.headers['x-format'] = req.headers['x-shape']))] },
    ],
    ["a header, under scope: 'public'", (request) => request.get('X-Shape'), SHAPES, { options: { scope: 'public' } }],
    ["a header, with keep: 'result'", (request) => request.get('X-Shape'), SHAPES, { options: { keep: 'result' } }],
  ]) {
    it(`follow a read of ${how}`, () => expectOneEach(read, clients, around));
  }

  it('follow headers that only some requests have read', () =>
    expectOneEach(
      (request) => (request.get('X-Shape') ? [request.get('X-Shape'), request.get('X-Depth')] : 'none'),
      [{}, { 'x-shape': 'a', 'x-depth': '1' }, { 'x-shape': 'a', 'x-depth': '2' }, { 'x-shape': 'a' }],
    ));

  it('follow a header that outer middleware has rewritten', () =>
    expectOneEach((request) => request.get('X-Shape'), [{}, { 'x-old': 'flat' }, { 'x-old': 'deep' }], {
      options: { early: false },
      outer: [(t) => t.before(({ req }) => (req.headers['x-shape'] = req.headers['x-old'] ?? 'plain'))],
    }));

  it('ignore what nobody read, and leave Vary alone', async () => {
    const t = await expectOneEach((request) => request.get('X-Shape'), SHAPES, {
      inner: [(t) => connect(t, helmet()), compressionOf],
    });
    const headers = { 'x-shape': 'flat', 'user-agent': 'other', cookie: 'OptanonConsent=1', ...from('10.1.1.1') };
    const response = await t.exchange('/cached', { headers });
    expectHit(response);
    expect(response.headers.vary ?? '').not.to.match(/shape/i);
  });

  it('ignore request ids, tracing headers, analytics cookies and what the cache handles itself', async () => {
    const t = makeApp();
    const sent = (n) => ({
      'x-request-id': `r${n}`,
      traceparent: `t${n}`,
      'cache-control': `max-age=${n}00`,
      'accept-encoding': ['identity', 'gzip'][n],
      'if-none-match': `"${n}"`,
      cookie: `_ga=${n}; AWSALB=${n}`,
    });
    reading(t, '/a', [t.cacheable()], (request) => Object.keys(sent(0)).forEach((name) => request.get(name)));
    const api = await t.start();
    await api.get('/a').set(sent(0)).expect(expectMiss);
    await api.get('/a').set(sent(1)).expect(expectHit);
  });

  it('ignore what outer middleware reads before and after the handler', async () => {
    const t = makeApp();
    t.app.use(connect(t, morgan('combined', { stream: { write: () => undefined } })));
    t.app.use(corsOf(t)).use(compressionOf(t));
    if (family === 'koa') t.app.use((ctx, next) => next().then(() => ({ ...ctx.headers, ip: ctx.ip })));
    t.get('/a', t.cacheable(), () => ({ text: 'x'.repeat(2000) }));
    t.trustProxy();
    const api = await t.start();
    const sent = (n) => ({
      'user-agent': `u${n}`,
      referer: `r${n}`,
      origin: `https://${n}.test`,
      ...from(`10.0.0.${n}`),
    });
    await api.get('/a').set(sent(1)).expect(expectMiss);
    await api.get('/a').set(sent(2)).expect(expectHit).expect('Access-Control-Allow-Origin', 'https://2.test');
  });

  it("ignore credentials, cookies and the address under scope: 'public'", async () => {
    const t = makeApp();
    t.trustProxy();
    reading(t, '/a', [t.cacheable({ scope: 'public' })], (r) => void [r.ip, r.get('Cookie'), r.get('Authorization')]);
    const api = await t.start();
    await api.get('/a').expect(expectMiss);
    await api
      .get('/a')
      .set({ cookie: 'sid=1', authorization: 'Bearer other', ...from('10.0.0.3') })
      .expect(expectHit);
  });

  for (const [how, read] of [
    ['a spread', ({ headers }) => ({ ...headers })],
    ['JSON.stringify', ({ headers }) => JSON.stringify(headers)],
    ['new Headers()', ({ headers }) => new Headers(headers)],
    ['rawHeaders', (request) => node(request).rawHeaders.join()],
    ['the entries of headersDistinct', (request) => Object.entries(node(request).headersDistinct)],
  ]) {
    it(`store nothing after ${how}`, async () => {
      const t = makeApp();
      reading(t, '/a', [t.cacheable()], (request) => void read(request));
      const api = await t.start();
      for (let i = 0; i < 2; i++)
        await api
          .get('/a')
          .expect(200)
          .expect(...detail('reads-all-headers'));
    });
  }

  it('are off with autoVary: false, on the route or for all routes', async () => {
    const t = makeApp();
    const off = t.routesOn(t.manager.cache('off'), { autoVary: false });
    const read = (request) => structuredClone(request.headers)['x-shape'];
    reading(t, '/route', [t.cacheable({ autoVary: false })], read);
    reading(t, '/all', [off.cacheable()], read);
    reading(t, '/on', [off.cacheable({ autoVary: true })], (request) => request.get('X-Shape'));
    const api = await t.start();
    for (const path of ['/route', '/all', '/on']) {
      await api.get(path).set('X-Shape', 'a').expect({ read: 'a' });
      await api
        .get(path)
        .set('X-Shape', 'b')
        .expect({ read: path === '/on' ? 'b' : 'a' });
    }
  });

  it("are off with ttl: 'headers'", async () => {
    const t = makeApp();
    t.get(
      '/a',
      t.cacheable({ ttl: 'headers' }),
      ({ req, set }) => (set('Cache-Control', 'max-age=60'), { ...req.headers }),
    );
    const api = await t.start();
    await api.get('/a').expect(expectMiss);
    await api.get('/a').set('X-Shape', 'b').expect(expectHit);
  });

  it('follow a read in a stream that has already begun', async () => {
    const t = makeApp();
    async function* page(req) {
      yield 'shape: ';
      await new Promise(setImmediate);
      yield req.headers['x-shape'];
    }
    t.get('/a', t.cacheable(), ({ req }) => Readable.from(page(req)));
    await t.start();
    for (const shape of ['a', 'b', 'a', 'b'])
      expect((await t.exchange('/a', { headers: { 'x-shape': shape } })).text).to.equal(`shape: ${shape}`);
    expect(t.runs).to.equal(2);
  });

  it('give a waiting request only a response that was made for its values', async () => {
    const t = makeApp();
    const first = gate();
    reading(t, '/a', [t.cacheable()], (request) => first.pass().then(() => request.get('X-Shape')));
    await t.start();
    const get = (shape) => t.exchange('/a', { headers: { 'x-shape': shape } });
    const leader = get('a');
    await first.reached;
    const shapes = ['b', 'a', 'c', 'b'];
    const { responses } = await t.waiting(4, (index) => get(shapes[index]));
    first.open();
    await leader;
    expect((await responses).map(({ text }) => JSON.parse(text).read)).to.deep.equal(shapes);
    expect(t.runs).to.equal(3);
  });

  it('are refreshed one by one, and follow what only the refresh has read', async () => {
    const t = makeApp();
    t.trustProxy();
    let readsAddress = false;
    reading(t, '/a', [t.cacheable({ ttl: '1m', staleWhileRevalidate: '1h' })], (request) =>
      [request.get('X-Shape'), readsAddress && request.ip].join(),
    );
    const api = await t.start();
    const get = (shape, n) =>
      api
        .get('/a')
        .set('X-Shape', shape)
        .set(from(`10.0.0.${n}`));
    await get('a', 1);
    await get('b', 1);
    readsAddress = true;
    t.clock.advance('1m');
    await get('a', 2).expect({ read: 'a,false' });
    await t.loaded(3);
    await get('a', 2).expect(expectHit).expect({ read: 'a,10.0.0.2' });
    await get('a', 3)
      .expect({ read: 'a,false' })
      .expect(...detail('stale'));
    await t.loaded(4);
    await get('a', 3).expect(expectHit).expect({ read: 'a,10.0.0.3' });
    expect((await get('b', 2)).body.read).to.match(/^b,/);
  });

  it('are all evicted with their key', async () => {
    const t = await expectOneEach((request) => request.get('X-Shape'), SHAPES, { options: { key: 'page' } });
    await t.cache.evict('page');
    for (const headers of SHAPES) expectMiss(await t.exchange('/cached', { headers }));
  });

  it('number at most 1,000 for one URL', async () => {
    const t = makeApp();
    reading(t, '/:id', [t.cacheable()], (request) => request.get('X-Shape'));
    await t.start();
    const agent = new Agent({ keepAlive: true });
    afterTest(() => agent.destroy());
    const get = (path, shape) => t.exchange(path, { agent, headers: { 'x-shape': shape } });
    for (let shape = 0; shape < 1000; shape++) await get('/a', shape);
    const { text, headers } = await get('/a', 'more');
    expect([text, headers['cache-status']].join()).to.match(/"more".*detail=too-many-variants/);
    expectHit(await get('/a', 999));
    await get('/b', 'more');
    expectHit(await get('/b', 'more'));
  }).timeout(60_000);

  it('give verify nothing to report', async () => {
    const options = { verify: 'all' };
    await expectOneEach((request) => [request.get('X-Shape'), request.ip], [...SHAPES, ...ADDRESSES], { options });
    await expectFresh();
  });

  it("keep an inner CORS middleware's responses apart", async () => {
    const t = makeApp();
    t.get('/a', t.cacheable(), corsOf(t), () => 'page');
    const api = await t.start();
    for (const origin of ['https://a.test', 'https://b.test', 'https://a.test'])
      await api.get('/a').set('Origin', origin).expect('Access-Control-Allow-Origin', origin);
    expect(t.runs).to.equal(2);
  });

  it('keep clients with a session apart once the handler reads it', async () => {
    const t = makeApp();
    t.app.use(sessionOf(t, false));
    t.get('/set/:theme', ({ session, params }) => (session.theme = params.theme));
    reading(t, '/a', [t.cacheable({ credentialCookies: ['login'] })], (request) => request.session.theme);
    await t.start();
    const clients = { dark: browser(t), light: browser(t) };
    expect((await t.exchange('/a')).text).to.equal('{"read":null}');
    for (const [theme, get] of Object.entries(clients)) {
      await get(`/set/${theme}`);
      expect(JSON.parse((await get('/a')).text).read).to.equal(theme);
    }
    expectHit(await t.exchange('/a'));
  });

  if (family === 'express') {
    it('follow the address that an inner rate limiter reads, and not that of an outer one', async () => {
      const t = makeApp();
      t.trustProxy();
      const limiter = () => rateLimit({ limit: 100, validate: false });
      t.get('/inner', t.cacheable(), limiter(), () => 'page');
      t.get('/outer', limiter(), t.cacheable(), () => 'page');
      const api = await t.start();
      for (const path of ['/inner', '/outer']) await api.get(path).set(from('10.0.0.1'));
      await api.get('/inner').set(from('10.0.0.2')).expect(expectMiss);
      await api.get('/outer').set(from('10.0.0.2')).expect(expectHit);
    });

    it('follow a read in a mounted application', async () => {
      const t = makeApp();
      t.trustProxy();
      const mounted = framework.bare().get('/a', (req, res) => res.send(req.ip));
      t.app.use(t.cacheable()).use('/sub', mounted);
      const api = await t.start();
      for (const address of ['10.0.0.1', '10.0.0.2']) await api.get('/sub/a').set(from(address)).expect(address);
      await api.get('/sub/a').set(from('10.0.0.2')).expect(expectHit);
    });
  }
});
