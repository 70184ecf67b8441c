import { Readable } from 'node:stream';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { detail, forEachSetUp } from '../support/apps.js';
import { source, times, until } from '../support/order.js';

forEachSetUp('route lifetimes', (makeApp, { framework }) => {
  async function serving(options, respond = (value) => ({ value })) {
    const t = makeApp();
    const db = source();
    t.router.get(
      '/a',
      t.cacheable({ key: 'a', tags: ['t'], ...options }),
      t.handler(async (io) => respond(await db.read(), io)),
    );
    const api = await t.start();
    return { t, db, api, get: (value) => api.get('/a').expect(200, { value }) };
  }

  it('counts the ttl from each refill, whose tags still work', async () => {
    const { t, get } = await serving({ ttl: '10s' });
    await get('v1');
    t.clock.advance('6s');
    await t.cache.evict('a');
    await get('v1').expect(expectMiss);
    t.clock.advance('6s');
    await get('v1').expect(expectHit);
    await t.cache.evictTags(['t']);
    await get('v1').expect(expectMiss);
    t.clock.advance('10s');
    await get('v1').expect(expectMiss);
  });

  it('takes the ttl from the result', async () => {
    const { t, get } = await serving({ ttl: ({ value }) => `${value.length}m` });
    await get('v1');
    t.clock.advance('119s');
    await get('v1').expect(expectHit);
    t.clock.advance('1s');
    await get('v1').expect(expectMiss);
  });

  it('expires an entry that nobody reads', async () => {
    const { t, get } = await serving({ tti: '1m' });
    await get('v1');
    for (const [pause, check] of [
      ['50s', expectHit],
      ['50s', expectHit],
      ['60s', expectMiss],
    ]) {
      t.clock.advance(pause);
      await get('v1').expect(check);
    }
  });

  const STREAMED = (value, io) =>
    io.set('Content-Type', 'application/json') ?? Readable.from(['{"value":', `"${value}"}`]);
  for (const [kind, respond] of [
    ['whole', undefined],
    ['streamed', STREAMED],
  ]) {
    for (const options of [{ refreshAfter: '1m' }, { ttl: '1m', staleWhileRevalidate: '1m' }]) {
      it(`serves at once and refreshes a ${kind} body once with ${Object.keys(options)}`, async () => {
        const { t, db, get } = await serving(options, respond);
        await get('v1');
        db.value = 'v2';
        t.clock.advance('1m');
        const hold = db.holdNextRead();
        await Promise.all(times(5, () => get('v1').expect(expectHit)));
        await hold.reached;
        hold.open();
        await t.loaded(2);
        await get('v2').expect('Cache-Status', 'keepfresh; hit').expect('Age', '0');
        expect(db.reads).to.equal(2);
      });
    }
  }

  it('refreshes a whole body for a HEAD or a conditional request', async () => {
    const { t, db, api, get } = await serving({ refreshAfter: '1m' });
    const { etag } = (await get('v1')).headers;
    t.clock.advance('1m');
    await api.get('/a').set('If-None-Match', etag).expect(304);
    await t.loaded(2);
    db.value = 'v2';
    t.clock.advance('1m');
    await api.head('/a').expect(expectHit);
    await t.loaded(3);
    await get('v2').expect(expectHit);
  });

  it('refreshes a private copy as its own user', async () => {
    const t = makeApp();
    t.app.use(t.before((io) => io.signIn({ id: io.req.headers.authorization })));
    t.router.get(
      '/me',
      t.cacheable({ scope: '{user.id}', refreshAfter: '1m' }),
      t.handler(({ user }) => [user.id, t.runs]),
    );
    const api = await t.start();
    const as = (id) => api.get('/me').set('Authorization', id);
    for (const id of ['A', 'B']) await as(id);
    t.clock.advance('1m');
    await as('A').expect(['A', 1]);
    await t.loaded(3);
    await as('A').expect(['A', 3]);
  });

  it('refreshes a route of a mounted router', async () => {
    const t = makeApp();
    const router = framework.router();
    router.get(
      '/:id',
      t.cacheable({ refreshAfter: '1m' }),
      t.handler(() => `run ${t.runs}`),
    );
    framework.mount(t.app, '/api', router);
    const api = await t.start();
    await api.get('/api/1');
    t.clock.advance('1m');
    await api.get('/api/1').expect('run 1');
    await t.loaded(2);
    await api.get('/api/1').expect('run 2');
  });

  it('does not store a storable 5xx from before a write, after looking for a stale entry', async () => {
    const options = { ttl: '1m', staleIfError: '1h', statuses: [200, 503] };
    const { t, db, api, get } = await serving(options, (value, io) =>
      value ? { value } : (io.status(503) ?? 'closed'),
    );
    await get('v1');
    t.clock.advance('1m');
    db.value = null;
    const hold = db.holdNextRead();
    const slow = api.get('/a').expect(503).then();
    await hold.reached;
    db.value = 'v2';
    await t.cache.evict('a');
    hold.open();
    await slow;
    await get('v2');
  });

  it('replaces a failure that is streamed', async () => {
    const failure = (io) => io.status(502) ?? Readable.from(times(50, () => 'x'.repeat(60_000)));
    const { t, db, get } = await serving({ ttl: '1m', staleIfError: '5m' }, (value, io) =>
      value ? { value } : failure(io),
    );
    await get('v1');
    t.clock.advance('1m');
    db.value = null;
    await get('v1');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_REFRESH_FAILED']);
  });

  it('keeps the two stale windows apart', async () => {
    const { t, db, api, get } = await serving({ ttl: '1m', staleWhileRevalidate: '1m', staleIfError: '5m' });
    await get('v1');
    db.value = new Error('down');
    t.clock.advance('2m');
    await get('v1')
      .expect('Cache-Status', 'keepfresh; fwd=stale; fwd-status=500; detail=stale-if-error')
      .expect('Age', '120');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_REFRESH_FAILED']);
    t.clock.advance('4m');
    await api.get('/a').expect(500);
  });

  it('replaces a 503 and its headers, but not a 403', async () => {
    const { t, db, api, get } = await serving({ ttl: '1m', staleIfError: '5m' }, (value, io) => {
      if (typeof value === 'string') return { value };
      io.status(value);
      io.set('Retry-After', '5');
      return 'no';
    });
    await get('v1');
    t.clock.advance('1m');
    db.value = 503;
    expect((await get('v1')).headers).not.to.have.property('retry-after');
    for (db.value of [403, 503]) await api.get('/a').expect(db.value);
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_REFRESH_FAILED']);
  });

  for (const during of [false, true]) {
    it(`gives the error, never a value evicted ${during ? 'during' : 'before'} the failing load`, async () => {
      const { t, db, api, get } = await serving({
        ttl: '1m',
        staleIfError: '1h',
        staleWhileRevalidate: during ? undefined : '1h',
      });
      await get('v1');
      t.clock.advance('2m');
      db.value = new Error('down');
      if (!during) await t.cache.evictTags(['t']);
      const hold = db.holdNextRead();
      const failing = api.get('/a').expect(500).then();
      await hold.reached;
      if (during) await t.cache.evictTags(['t']);
      hold.open();
      await failing;
    });
  }

  for (const [how, gone] of [
    ['responds with 404', (io) => io.status(404)],
    ['throws 410', () => Promise.reject(Object.assign(new Error('gone'), { status: 410 }))],
  ]) {
    it(`removes the entry when a refresh ${how}`, async () => {
      const { t, db, api, get } = await serving({ ttl: '1m', staleWhileRevalidate: '1h' }, (value, io) =>
        value ? { value } : gone(io),
      );
      await get('v1');
      db.value = null;
      t.clock.advance('1m');
      await get('v1').expect(...detail('stale'));
      await t.loaded(2);
      expect((await api.get('/a').expect(expectMiss)).status).to.be.oneOf([404, 410]);
    });
  }

  it('reports a failed refresh once, and keeps the entry', async () => {
    const { t, db, get } = await serving({ refreshAfter: '1m' });
    await get('v1');
    db.value = new Error('down');
    t.clock.advance('1m');
    await get('v1');
    await until(() => t.errors.length > 0);
    db.value = 'v2';
    await get('v1');
    await t.loaded(3);
    await get('v2');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_REFRESH_FAILED']);
  });

  it('stores a refresh that takes longer than waitTimeout', async () => {
    const { t, db, get } = await serving({ ttl: '1m', staleWhileRevalidate: '1h' });
    await get('v1');
    t.clock.advance('1m');
    db.value = 'v2';
    const hold = db.holdNextRead();
    await get('v1');
    await hold.reached;
    t.clock.advance('5m');
    hold.open();
    await t.loaded(2);
    await get('v2').expect(expectHit);
    expect([db.reads, t.takeErrors()]).to.deep.equal([2, ['KEEPFRESH_REFRESH_FAILED']]);
  });

  it('gives up on a refresh that never responds', async () => {
    const { t, db, get } = await serving({ refreshAfter: '1m' });
    await get('v1');
    t.clock.advance('1m');
    const hold = db.holdNextRead();
    await get('v1');
    await hold.reached;
    t.clock.advance('10s');
    db.value = 'v2';
    await get('v1');
    await until(async () => (await t.exchange('/a')).text.includes('v2'));
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_REFRESH_FAILED']);
  });

  for (const staleWhileRevalidate of [undefined, '1m']) {
    it(`reloads ${staleWhileRevalidate ? 'behind' : 'before'} the response when isStale says so`, async () => {
      const { t, db, get } = await serving({ staleWhileRevalidate, isStale: ({ value }) => value === 'v1' });
      await get('v1');
      db.value = 'v2';
      await get(staleWhileRevalidate ? 'v1' : 'v2');
      await t.loaded(2);
      await get('v2').expect(expectHit);
    });
  }
});

forEachSetUp("ttl: 'headers'", (makeApp) => {
  async function origin(respond) {
    const t = makeApp();
    t.app.use(t.cacheable({ ttl: 'headers' }));
    t.router.all(
      '/:name',
      t.raw((res, req) => {
        const [status, headers] = respond(req, t);
        res.writeHead(status, headers).end(status === 304 ? undefined : `run ${t.runs}`);
      }),
    );
    return [t, await t.start()];
  }

  for (const [headers, seconds] of [
    [{ 'Cache-Control': 'max-age=60' }, 60],
    [{ 'Cache-Control': 'max-age=600, S-MAXAGE="60"' }, 60],
    [{ 'Cache-Control': 'max-age=60', Age: '20' }, 40],
    [{ Expires: 'Tue, 01 Jan 2030 00:01:00 GMT' }, 60],
    [{ Expires: 'Tuesday, 01-Jan-30 00:01:00 GMT', Date: 'Mon Dec 31 23:59:00 2029' }, 60],
    [{ 'Last-Modified': 'Mon, 31 Dec 2029 23:50:00 GMT' }, 60],
    [{ Expires: '0' }, 0],
    [{ 'Cache-Control': 'max-age=60, no-cache' }, 0],
    [{ 'Cache-Control': 'x="max-age=60"' }, 0],
    [{ 'Cache-Control': 'max-age=60', 'Set-Cookie': 'a=1' }, 0],
    [{}, 0],
  ]) {
    it(`keeps ${JSON.stringify(headers)} fresh for ${seconds} s`, async () => {
      const [t, api] = await origin(() => [200, headers]);
      await api.get('/a');
      if (seconds > 0) {
        t.clock.advance(seconds * 1000 - 1);
        await api.get('/a').expect(expectHit);
        t.clock.advance(1);
      }
      await api.get('/a').expect(expectMiss).expect('run 2');
    });
  }

  it('revalidates with the handler, whose 304 updates the entry', async () => {
    const [t, api] = await origin(({ headers }) =>
      headers['if-none-match'] === '"1"'
        ? [304, { 'Cache-Control': 'max-age=600', 'X-Round': '2' }]
        : [200, { 'Cache-Control': 'max-age=60', ETag: '"1"', 'X-Round': '1' }],
    );
    await api.get('/a');
    t.clock.advance('1m');
    await api
      .get('/a')
      .expect(200, 'run 1')
      .expect('X-Round', '2')
      .expect('Cache-Status', 'keepfresh; fwd=stale; fwd-status=304; stored');
    t.clock.advance('9m');
    await api.get('/a').expect(200, 'run 1').expect('X-Round', '2').expect(expectHit);
  });

  for (const [extra, status] of [
    ['', 200],
    [', must-revalidate', 500],
  ]) {
    it(`responses ${status} for a failure after stale-if-error${extra}`, async () => {
      const [t, api] = await origin((req, t) => [
        t.runs > 1 ? 500 : 200,
        t.runs > 1 ? {} : { 'Cache-Control': `max-age=60, stale-if-error=60${extra}` },
      ]);
      await api.get('/a');
      t.clock.advance('90s');
      await api.get('/a').expect(status);
      expect(t.takeErrors()).to.have.length(status === 200 ? 1 : 0);
    });
  }

  it('evicts the Location and Content-Location of a write, on its own host only', async () => {
    const [, api] = await origin(({ method, url }) => {
      if (method === 'GET') return [200, { 'Cache-Control': 'max-age=60' }];
      return [
        201,
        url === '/own' ? { Location: 'a', 'Content-Location': '/b?x=1' } : { Location: 'http://elsewhere.test/c' },
      ];
    });
    for (const name of 'abc') await api.get(`/${name}`);
    await api.post('/own');
    await api.post('/foreign');
    await api.post('/foreign').set('Host', '[odd').expect(201);
    for (const name of 'abc') await api.get(`/${name}`).expect(name === 'c' ? expectHit : expectMiss);
  });
});
