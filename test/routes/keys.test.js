import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, forEachFramework, forEachSetUp } from '../support/apps.js';
import { source } from '../support/order.js';

const echo = ({ params, req }) => ({ params: { ...params }, query: req.url.split('?')[1] });

forEachSetUp('route keys', (makeApp, { framework }) => {
  async function serving(path, options) {
    const t = makeApp();
    t.router.get(path, t.cacheable(options), t.handler(echo));
    return [t, await t.start()];
  }

  async function expectApart(api, ...urls) {
    const bodies = [];
    for (const url of urls) bodies.push((await api.get(url).expect(expectMiss)).body);
    for (const [index, url] of urls.entries()) await api.get(url).expect(expectHit).expect(200, bodies[index]);
  }

  it('keeps routers at different mount points apart', async () => {
    const t = makeApp();
    for (const name of ['a', 'b']) {
      const router = framework.router();
      router.get(
        '/list',
        t.cacheable(),
        t.handler(() => [name]),
      );
      framework.mount(t.app, `/${name}`, router);
    }
    await expectApart(await t.start(), '/a/list', '/b/list');
  });

  it('escapes the separators of a template in its values', async () => {
    const [, api] = await serving('/:a/:b', { key: '{params.a}-{params.b}' });
    await expectApart(api, '/1-2/3', '/1/2-3', '/1%252D2/3');
  });

  for (const key of [undefined, '{params.name}']) {
    it(`tells upper from lower case with key ${key}`, async () => {
      const [, api] = await serving('/u/:name', { key });
      await expectApart(api, '/u/k', '/u/K');
    });
  }

  it('responds to malformed escapes as the app does without a cache', async () => {
    const statuses = [];
    for (const cached of [false, true]) {
      const t = makeApp();
      if (cached) t.app.use(t.cacheable());
      t.router.get('/x/:id', t.handler(echo));
      t.router.get('/x', t.handler(echo));
      await t.start();
      const urls = ['/x/%zz', '/x?q=%', '/x/%zz', '/x?q=%', '/x?%=%', '//x', '/x#a', '/x/%00'];
      statuses.push([]);
      for (const url of urls) statuses.at(-1).push((await t.exchange(url)).status);
    }
    expect(statuses[1]).to.deep.equal(statuses[0]);
  });

  it('sorts parameter names but keeps the order of repeated values', async () => {
    const [, api] = await serving('/s');
    await expectApart(
      api,
      '/s?s=x&s=y',
      '/s?s=y&s=x',
      '/s?a=1&b=2',
      '/s?a=1%26b=2',
      '/s?a[]=1&a=2',
      '/s?a=2&a[]=1',
      '/s',
    );
    await api.get('/s?b=2&a=1').expect(expectHit);
  });

  for (const [query, same, other] of [
    [false, '?a=2&b=2', undefined],
    [['a'], '?a=1&b=2', '?%61=2&b=1'],
    [{ except: ['b'] }, '?a=1&b=2', '?a=1&c=1'],
  ]) {
    it(`picks variants by query: ${JSON.stringify(query)}`, async () => {
      const [, api] = await serving('/q', { query });
      await api.get('/q?a=1&b=1').expect(expectMiss);
      await api.get(`/q${same}`).expect(expectHit);
      if (other) await api.get(`/q${other}`).expect(expectMiss);
    });
  }

  it('takes a default, and keeps other parameters apart when the key names one', async () => {
    const [, api] = await serving('/q', { key: 'page:{query.page=1}' });
    await expectApart(api, '/q', '/q?page=2');
    await api.get('/q?page=1').expect(expectHit);
    for (const check of [expectMiss, expectHit]) await api.get('/q?page=1&sort=x').expect(check);
  });

  it('neither stores nor joins reads whose key has a typo, and says so once', async () => {
    const t = makeApp();
    const db = source();
    t.router.get(
      '/u/:id',
      t.cacheable({ key: '{params.idd}' }),
      t.handler(async ({ params }) => [params.id, await db.read()]),
    );
    const api = await t.start();
    const hold = db.holdNextRead();
    const first = api.get('/u/1').then();
    await hold.reached;
    await api
      .get('/u/2')
      .expect(...bypass('key'))
      .expect(['2', 'v1']);
    hold.open();
    expect((await first).body).to.deep.equal(['1', 'v1']);
    expect((await t.cache.stats()).entries).to.equal(0);
    expect(t.errors[0].message).to.include('{params.idd}');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_MISSING_VALUE']);
  });

  it('makes no key of a query value that is not text', async () => {
    const t = makeApp();
    t.app.set?.('query parser', 'extended');
    t.router.get('/q', t.cacheable({ key: '{query.q}' }), t.handler(echo));
    const api = await t.start();
    for (const query of ['q[a]=1', 'q[b]=2', 'q=1&q=2', '__proto__=x', '__proto__[q]=x']) {
      await api
        .get(`/q?${query}`)
        .expect(...bypass('key'))
        .expect(200, { params: {}, query });
    }
    await expectApart(api, '/q?q=1,2', '/q?q=undefined', '/q?q=[object%20Object]');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_MISSING_VALUE']);
  });

  it('gives each client the type that it accepts', async () => {
    const t = makeApp();
    const negotiate = t.pick({
      express: (req, res) => res.format({ json: () => res.json({ a: 1 }), xml: () => res.send('<a/>') }),
      koa: (ctx) => {
        ctx.vary('Accept');
        ctx.type = ctx.accepts('json', 'xml');
        ctx.body = ctx.response.is('json') ? { a: 1 } : '<a/>';
      },
    });
    t.router.get('/a', t.cacheable(), negotiate);
    const api = await t.start();
    await api.get('/a').accept('json').expect(expectMiss);
    await api
      .get('/a')
      .accept('xml')
      .expect('Cache-Status', /fwd=vary-miss; stored/);
    for (const type of ['json', 'xml', 'json']) {
      await api
        .get('/a')
        .accept(type)
        .expect(expectHit)
        .expect('Content-Type', new RegExp(type))
        .expect('Vary', 'Accept');
    }
  });

  it('picks variants by the vary option, and evicts them all with the key', async () => {
    const [t, api] = await serving('/v', { key: 'v', vary: ['X-Tenant'] });
    for (const check of [expectMiss, expectHit]) {
      for (const tenant of ['a', 'b', '']) await api.get('/v').set('X-Tenant', tenant).expect(check);
      await api.get('/v').expect(check);
    }
    await t.cache.evict('v');
    for (const tenant of ['a', 'b']) await api.get('/v').set('X-Tenant', tenant).expect(expectMiss);
  });

  it('keeps hosts and their ports apart, whatever their case', async () => {
    const [, api] = await serving('/h');
    await api.get('/h').set('Host', 'a.test:1').expect(expectMiss);
    await api.get('/h').set('Host', 'b.test:1').expect(expectMiss);
    await api.get('/h').set('Host', 'a.test:2').expect(expectMiss);
    await api.get('/h').set('Host', 'A.test:1').expect(expectHit);
  });

  for (const trusted of [true, false]) {
    it(`${trusted ? 'follows' : 'ignores'} X-Forwarded-Host as the framework does`, async () => {
      const t = makeApp();
      if (trusted) t.trustProxy();
      t.router.get('/h', t.cacheable(), t.handler(echo));
      const api = await t.start();
      await api.get('/h').set('X-Forwarded-Host', 'a.test').expect(expectMiss);
      await api
        .get('/h')
        .set('X-Forwarded-Host', 'b.test')
        .expect(trusted ? expectMiss : expectHit);
      await api.get('/h').expect(trusted ? expectMiss : expectHit);
    });
  }

  it('gives a list of parts the key of the template, from a function too', async () => {
    const t = makeApp();
    t.router.get('/p/:id', t.cacheable({ key: 'person:{params.id}' }), t.handler(echo));
    t.router.get('/f/:id', t.cacheable({ key: ({ params, method }) => ['f', method, params.id] }), t.handler(echo));
    const api = await t.start();
    await expectApart(api, '/p/7', '/p/a:b', '/f/7');
    for (const key of [['person', 7], ['person', 'a:b'], 'f:GET:7']) expect(await t.cache.evict(key)).to.equal(true);
    await expectApart(api, '/p/7', '/p/a:b', '/f/7');
  });

  it('lets no template reach a URL key', async () => {
    const t = makeApp();
    t.router.get(
      '/secret',
      t.cacheable(),
      t.handler(() => ['secret']),
    );
    t.router.get('/k', t.cacheable({ key: '{query.k}' }), t.handler(echo));
    await expectApart(await t.start(), '/secret', '/k?k=/secret', '/k?k=%00u/secret');
  });

  it('responds uncached past the limits, and says why', async () => {
    const t = makeApp();
    const tags = () => Array.from({ length: 10_001 }, (_, index) => index);
    t.router.get('/tags', t.cacheable({ tags }), t.handler(echo));
    t.router.get(
      '/big',
      t.cacheable({ maxBodySize: '1kb' }),
      t.handler(() => 'x'.repeat(1025)),
    );
    t.router.get('/l/:id', t.cacheable(), t.handler(echo));
    const api = await t.start();
    await api
      .get(`/l/${'x'.repeat(5000)}`)
      .expect(200)
      .expect(...bypass('key-too-long'));
    await api
      .get(`/l/1?${'a&'.repeat(1000)}`)
      .expect(200)
      .expect(...bypass('url'));
    await api
      .get('/tags')
      .expect(200)
      .expect('Cache-Status', /detail=too-many-tags/);
    await api
      .get('/big')
      .expect(200, 'x'.repeat(1025))
      .expect('Cache-Status', /detail=too-large/);
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_LIMIT']);
  });
});

forEachFramework('route declarations', (makeApp, { framework }) => {
  it('refuses two keys that could be the same, unless they say so', () => {
    const t = makeApp();
    t.cacheable({ key: 'zone:{params.id}' });
    t.cacheable({ key: 'area:{params.id}' });
    t.cacheable({ key: 'zone:{params.id}:{params.part}' });
    expect(() => t.cacheable({ key: '{params.kind}:1' })).to.throw(/KEEPFRESH_KEY_COLLISION.*zone:/);
    t.cacheable({ key: 'zone:{params.other}', sharedKey: true });
  });

  for (const [method, options, message] of [
    ['cacheable', { tll: 5 }, /KEEPFRESH_UNKNOWN_OPTION.*Did you mean "ttl"/],
    ['cacheable', { ttl: 0 }, /KEEPFRESH_BAD_DURATION/],
    ['cacheable', { key: '{param.id}' }, /KEEPFRESH_BAD_TEMPLATE.*Did you mean "params"/],
    ['cacheable', { key: '{result.id}' }, /does not exist before/],
    ['cacheable', { key: '{body.ids.*}' }, /several keys/],
    ['cacheable', { key: '{params.__proto__}' }, /may not read/],
    ['cacheable', { key: '{params.a}{params.b}' }, /Separate its placeholders/],
    ['cacheable', { tags: 'list' }, /a list/],
    ['cacheable', { scope: 'private' }, /"public", or a template/],
    ['cacheable', { methods: ['POST'] }, /key of cacheable/],
    ['cacheable', { methods: ['PUT'] }, /GET, HEAD or POST/],
    ['cacheable', { statuses: [304] }, /statuses/],
    ['cacheable', { keep: 'value' }, /"response" or "result"/],
    ['cacheable', { maxBodySize: 'big' }, /maxBodySize/],
    ['cacheable', { early: true, scope: '{user.id}' }, /cannot have early/],
    ['cacheable', '5 minutes', /Give an object/],
    ['put', { vary: [] }, /KEEPFRESH_UNKNOWN_OPTION/],
    ['evict', { when: 'after' }, /"success" or "always" or "before"/],
    ['evict', { path: 'persons' }, /starting with "\/"/],
    ['evict', { when: 'before', key: '{result.id}' }, /does not exist before/],
  ]) {
    it(`refuses ${method}(${JSON.stringify(options)})`, () => {
      expect(() => makeApp()[method](options)).to.throw(message);
    });
  }

  it('makes a cache of its own, and refuses what is not one', () => {
    expect(framework.routeCache().cache.name).to.equal('default');
    expect(() => framework.routeCache({ ttl: '1m' })).to.throw(/a cache from createCache/);
  });
});
