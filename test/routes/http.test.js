import { createHook } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, detail, forEachSetUp } from '../support/apps.js';
import { times } from '../support/order.js';

const LARGE = times(300, (id) => ({ id, name: `Person ${id}` }));
const MODIFIED = 'Tue, 01 Jan 2030 00:00:00 GMT';

async function countingCompressions(work) {
  let count = 0;
  const hook = createHook({ init: (id, type) => void (type === 'ZLIB' && count++) }).enable();
  const result = await work().finally(() => hook.disable());
  return { count, result };
}

forEachSetUp('HTTP', (makeApp) => {
  async function serving(fn, options) {
    const t = makeApp();
    t.router.get('/a', t.cacheable(options), t.handler(fn));
    return [t, await t.start()];
  }
  const withHeaders = (headers, body) => (io) => {
    for (const [name, value] of Object.entries(headers)) io.set(name, value);
    return typeof body === 'function' ? body() : body;
  };

  it('says what happened, gives hits an Age, and sends no lifetime to the client', async () => {
    const [t, api] = await serving(() => ['a']);
    await api.get('/a').expect('Cache-Status', 'keepfresh; fwd=uri-miss; stored');
    t.clock.advance('61s');
    const hit = await api
      .get('/a')
      .set('Cache-Control', 'no-cache')
      .expect('Cache-Status', 'keepfresh; hit')
      .expect('Age', '61');
    expect(hit.headers).not.to.have.any.keys('cache-control', 'expires');
  });

  it('adds its member after those of caches behind it', async () => {
    const [, api] = await serving(withHeaders({ 'Cache-Status': 'origin; hit' }, []));
    await api.get('/a').expect('Cache-Status', 'origin; hit, keepfresh; fwd=uri-miss; stored');
    for (let i = 0; i < 2; i++) await api.get('/a').expect('Cache-Status', 'origin; hit, keepfresh; hit');
  });

  it('gives an ETag, and 304 until the value changes', async () => {
    const [t, api] = await serving(() => ({ run: t.runs }), { key: 'a' });
    const { etag } = (await api.get('/a')).headers;
    const again = await api
      .get('/a')
      .set('If-None-Match', `"other", ${etag}`)
      .expect(304, '')
      .expect(expectHit)
      .expect('ETag', etag);
    expect(again.headers).not.to.have.any.keys('content-type', 'content-length');
    await t.cache.evict('a');
    await api.get('/a').set('If-None-Match', etag).expect(200, { run: 2 });
  });

  for (const [kind, body] of [
    ['whole', 'text'],
    ['streamed', () => Readable.from(['te', 'xt'])],
  ]) {
    for (const condition of [{ 'If-None-Match': '"1"' }, { 'If-Modified-Since': MODIFIED }]) {
      it(`fills the cache from a cold ${Object.keys(condition)} with a ${kind} body`, async () => {
        const [t, api] = await serving(
          withHeaders({ ETag: '"1"', 'Last-Modified': MODIFIED, 'Content-Type': 'text/plain' }, body),
        );
        await api.get('/a').set(condition).expect(304).expect(expectMiss);
        await api.get('/a').expect(200, 'text').expect(expectHit);
        await api.get('/a').set(condition).expect(304).expect(expectHit);
        expect(t.runs).to.equal(1);
      });
    }
  }

  it('still gives 304 for a response that it does not store', async () => {
    const [, api] = await serving(withHeaders({ ETag: '"1"', 'Cache-Control': 'private' }, 'text'));
    await api
      .get('/a')
      .set('If-None-Match', '"1"')
      .expect(304)
      .expect(...detail('private'));
  });

  it('leaves If-Match to the handler', async () => {
    const [, api] = await serving(() => []);
    await api.get('/a');
    await api
      .get('/a')
      .set('If-Match', '"1"')
      .expect(...bypass('precondition'));
  });

  it("responses HEAD from GET's entry, and never stores its empty body", async () => {
    const [, api] = await serving(() => 'text');
    await api.head('/a').expect(...detail('head'));
    await api.get('/a').expect(expectMiss).expect('text');
    await api.head('/a').expect(expectHit).expect('Content-Length', '4');
    await api.get('/a').expect(expectHit).expect('text');
  });

  it('serves byte ranges where the handler offers them', async () => {
    const [t, api] = await serving(withHeaders({ 'Accept-Ranges': 'bytes', ETag: '"1"' }, '0123456789'));
    await api.get('/a');
    for (const [range, text, span] of [
      ['2-4', '234', '2-4'],
      ['7-', '789', '7-9'],
      ['-2', '89', '8-9'],
      ['8-99', '89', '8-9'],
    ]) {
      await api
        .get('/a')
        .set('Range', `bytes=${range}`)
        .expect(206, text)
        .expect('Content-Range', `bytes ${span}/10`)
        .expect(expectHit);
    }
    await api.get('/a').set({ Range: 'bytes=0-1', 'If-Range': '"1"' }).expect(206, '01');
    await api.get('/a').set({ Range: 'bytes=0-1', 'If-Range': '"0"' }).expect(200, '0123456789');
    expect(t.runs).to.equal(1);
    for (const range of ['bytes=20-', 'bytes=0-1,4-5', 'lines=1'])
      await api
        .get('/a')
        .set('Range', range)
        .expect(...bypass('range'));
  });

  it("does not store a handler's 206, and ignores a range where the handler would", async () => {
    const [, api] = await serving((io) => (io.req.headers.range ? (io.status(206) ?? 'part') : 'whole'));
    await api.get('/a').set('Range', 'bytes=0-3').expect(206, 'part');
    await api.get('/a').expect(expectMiss).expect('whole');
    await api.get('/a').set('Range', 'bytes=0-3').expect(200, 'whole');
  });

  it('gives each client an encoding that it accepts', async () => {
    const [t] = await serving(() => LARGE);
    const encodings = [
      ['br', 'br'],
      ['gzip', 'gzip'],
      ['gzip;q=0', undefined],
      [undefined, undefined],
      ['gzip, br', 'br'],
      ['br;q=0.1, gzip', 'gzip'],
      ['deflate', undefined],
    ];
    for (const [accepted, encoding] of [...encodings, ...encodings]) {
      const { headers, text, wire } = await t.exchange('/a', { headers: accepted && { 'Accept-Encoding': accepted } });
      expect([headers['content-encoding'], headers.vary, text], accepted).to.deep.equal([
        encoding,
        'Accept-Encoding',
        JSON.stringify(LARGE),
      ]);
      expect(Number(headers['content-length'])).to.equal(wire.length);
    }
    expect(t.runs).to.equal(1);
  });

  it('compresses once for each encoding, and counts the copy', async () => {
    const [t] = await serving(() => LARGE);
    await t.exchange('/a');
    const before = (await t.cache.stats()).bytes;
    const wire = async () =>
      Buffer.concat(await (await t.open('/a', { headers: { 'Accept-Encoding': 'gzip' } }).response).toArray());
    const zipped = await countingCompressions(() => Promise.all(times(10, wire)).then(wire));
    expect(zipped.count).to.equal(1);
    if (before > 0) expect((await t.cache.stats()).bytes - before).to.be.at.least(zipped.result.length);
  });

  for (const [name, fn, options] of [
    ['a small body', () => ['small']],
    ['an image', withHeaders({ 'Content-Type': 'image/png' }, Buffer.alloc(5000))],
    ['no-transform', withHeaders({ 'Cache-Control': 'no-transform' }, LARGE)],
    ['a route with compress: false', () => LARGE, { compress: false }],
  ]) {
    it(`does not compress ${name}`, async () => {
      const [t] = await serving(fn, options);
      for (let i = 0; i < 2; i++) {
        expect((await t.exchange('/a', { headers: { 'Accept-Encoding': 'gzip' } })).headers).not.to.have.property(
          'content-encoding',
        );
      }
    });
  }

  it('weakens a strong ETag on bytes that it compressed', async () => {
    const [t, api] = await serving(withHeaders({ ETag: '"1"' }, LARGE));
    await api.get('/a').expect('ETag', 'W/"1"');
    await api.get('/a').set('If-None-Match', 'W/"1"').expect(304);
    expect((await t.exchange('/a')).headers.etag).to.equal('"1"');
  });

  it("does not hand a handler's own gzip to a client that never asked for it", async () => {
    const [t] = await serving((io) =>
      io.req.headers['accept-encoding'] ? (io.set('Content-Encoding', 'gzip') ?? gzipSync('text')) : 'text',
    );
    for (const headers of [{ 'Accept-Encoding': 'gzip' }, {}, { 'Accept-Encoding': 'gzip' }, {}]) {
      const response = await t.exchange('/a', { headers });
      expect(response.headers['content-encoding']).to.be.oneOf([headers['Accept-Encoding'], undefined]);
      expect(response.text).to.equal('text');
    }
  });

  it('lets the innermost of two declarations decide', async () => {
    const t = makeApp();
    t.app.use(t.routesOn(t.manager.cache('outer')).cacheable());
    t.router.get(
      '/a',
      t.cacheable({ key: 'a' }),
      t.handler(() => ({ run: t.runs })),
    );
    const api = await t.start();
    await api.get('/a');
    await api.get('/a').expect(expectHit);
    await t.cache.evict('a');
    await api.get('/a').expect({ run: 2 });
  });
});
