import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import compression from 'compression';
import { expectHit, expectMiss, faultyStore } from 'keepfresh/testing';
import { detail, forEachSetUp } from '../support/apps.js';
import { connect } from '../support/middleware.js';
import { gate, until } from '../support/order.js';

forEachSetUp('recording a response as it leaves', (makeApp, { makeStore }) => {
  /** A stream whose headers are set just before its first byte. */
  const lateStream = (headers) => (io) => {
    const stream = new PassThrough();
    io.res.once('pipe', () =>
      setImmediate(() => {
        for (const name in headers) io.res.setHeader(name, headers[name]);
        stream.end('late');
      }),
    );
    return stream;
  };

  it('keeps headers that are set late on a stream, and obeys them', async () => {
    const t = makeApp();
    t.get('/a', t.cacheable(), lateStream({ 'Content-Type': 'text/csv' }));
    t.get('/private', t.cacheable(), lateStream({ 'Cache-Control': 'private' }));
    const api = await t.start();
    for (const check of [expectMiss, expectHit]) {
      await api.get('/a').expect('Content-Type', 'text/csv').expect('late').expect(check);
      await api.get('/private').expect(...detail('private'));
    }
  });

  for (const [way, write] of Object.entries({
    text: (res) => res.end('é'),
    'long text': (res) => res.end('x'.repeat(2000)),
    bytes: (res) => res.end(Buffer.from('x')),
    'text after writeHead': (res) => res.writeHead(200).end('x'),
    parts: (res) => res.write('x') && res.end('y'),
  })) {
    it(`sends the same bytes for a header that is not ASCII, with a body of ${way}`, async () => {
      const t = makeApp();
      const names = { 'x-name': 'José', 'content-disposition': 'attachment; filename="é.txt"' };
      const handler = t.raw((res) => void write(res.setHeaders(new Map(Object.entries(names)))));
      t.router.get('/plain', handler);
      t.router.get('/a', t.cacheable(), handler);
      await t.start();
      const plain = await t.exchange('/plain');
      for (const check of [expectMiss, expectHit, expectHit]) {
        const response = await t.exchange('/a');
        check(response);
        for (const name in names) expect(response.headers[name]).to.equal(plain.headers[name]);
      }
    });
  }

  it('passes trailers on, and stores no response that has them', async () => {
    const t = makeApp();
    t.router.get(
      '/a',
      t.cacheable(),
      t.raw((res) => void (res.write('a'), res.addTrailers({ 'X-Sum': '1' }), res.end())),
    );
    await t.start();
    for (let round = 0; round < 2; round++) {
      const response = await t.open('/a').response;
      await response.toArray();
      expect(response.trailers).to.deep.equal({ 'x-sum': '1' });
    }
  });

  it("keeps the handler's own encoding with its strong ETag", async () => {
    const t = makeApp();
    const zipped = gzipSync('x'.repeat(2000), { level: 1 });
    t.get('/a', t.cacheable(), (io) => {
      const takesGzip = io.req.headers['accept-encoding'] === 'gzip';
      io.vary('Accept-Encoding');
      io.set('ETag', takesGzip ? '"zipped"' : '"plain"');
      if (takesGzip) io.set('Content-Encoding', 'gzip');
      return takesGzip ? zipped : Buffer.from('x'.repeat(2000));
    });
    await t.start();
    for (const check of [expectMiss, expectHit]) {
      const response = await t.exchange('/a', { headers: { 'Accept-Encoding': 'gzip' } });
      check(response);
      expect([response.wire, response.headers.etag]).to.deep.equal([zipped, '"zipped"']);
      expect((await t.exchange('/a')).headers.etag).to.equal('"plain"');
    }
  });

  it('keeps a flush that comes while the response is held', async () => {
    const t = makeApp({ store: faultyStore(makeStore()) });
    t.app.use(connect(t, compression({ threshold: 0 })));
    t.router.post(
      '/a',
      t.evict(),
      t.raw((res) => void (res.setHeader('Content-Type', 'text/plain'), res.write('first'), res.flush())),
    );
    await t.start();
    const response = await t.open('/a', { method: 'POST', headers: { 'Accept-Encoding': 'gzip' } }).response;
    let bytes = 0;
    response.on('data', ({ length }) => (bytes += length));
    // The gzip header alone has ten.
    await until(() => bytes > 10);
    expect(response.headers['content-encoding']).to.equal('gzip');
  });

  it('looks ended to the handler while its response is held', async () => {
    const t = makeApp();
    let seen;
    const handler = t.raw((res) => {
      res.setHeader('Content-Type', 'text/plain').end('x'.repeat(5000));
      seen = [res.headersSent, res.writableEnded];
    });
    t.router.get('/a', t.cacheable(), handler);
    await (await t.start()).get('/a').expect('Content-Encoding', 'gzip');
    expect(seen).to.deep.equal([true, true]);
  });

  it('responses HEAD from an entry on a server that rejects a body for it', async () => {
    const t = makeApp();
    t.get('/a', t.cacheable(), () => 'text');
    const api = await t.start({ rejectNonStandardBodyWrites: true });
    await api.get('/a');
    for (let round = 0; round < 2; round++)
      await api.head('/a').expect(200).expect('Content-Length', '4').expect(expectHit);
  });

  it('lets those who wait go as soon as the head rules the response out', async () => {
    const t = makeApp();
    const [head, body] = [gate(), gate()];
    const handler = t.raw(async (res) => {
      if (t.runs > 1) return void res.end('own');
      await head.pass();
      res.writeHead(200, { 'Cache-Control': 'no-store' });
      await body.pass();
      res.end('slow');
    });
    t.router.get('/a', t.cacheable(), handler);
    await t.start();
    const slow = t.exchange('/a');
    await head.reached;
    const { responses } = await t.waiting(1, () => t.exchange('/a'));
    head.open();
    expect((await responses)[0].text).to.equal('own');
    body.open();
    expect((await slow).text).to.equal('slow');
  });

  for (const when of ['before', 'after']) {
    it(`lets the response through if keepfresh fails ${when} the handler`, async () => {
      const t = makeApp();
      // The cache reads the first of these before the handler, and the second after it.
      const trap = ({ req, state }) =>
        Object.defineProperty(...(when === 'before' ? [state, 'flash'] : [req, 'sessionID']), {
          enumerable: true,
          get: () => JSON.parse(''),
        });
      t.get('/a', t.before(trap), t.cacheable(), () => 'right');
      await t.start();
      const response = await t.open('/a').response;
      expect([response.statusCode, String((await once(response, 'data'))[0])]).to.deep.equal([200, 'right']);
      expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_INTERNAL_ERROR']);
    });
  }

  for (const [age, isFresh] of [
    ['10, 7200', true],
    ['7200, 10', false],
    ['abc', true],
    ['-7200', true],
    ['7200.0', true],
  ]) {
    it(`takes Age: ${age} for ${isFresh ? 'fresh' : 'stale'}`, async () => {
      const t = makeApp();
      t.get(
        '/a',
        t.cacheable({ ttl: 'headers' }),
        (io) => (io.set('Cache-Control', 'max-age=3600'), io.set('Age', age), 'a'),
      );
      const api = await t.start();
      await api.get('/a');
      await api.get('/a').expect(isFresh ? expectHit : expectMiss);
    });
  }
});
