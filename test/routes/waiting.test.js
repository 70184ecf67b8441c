import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { CORE } from '../../lib/cache/core/core.js';
import { forEachFramework, forEachSetUp } from '../support/apps.js';
import { gate, source, until } from '../support/order.js';

const recording = (t) => t.cache[CORE].shared.recording;

forEachSetUp('waiting', (makeApp) => {
  it('runs the handler once for concurrent misses', async () => {
    const t = makeApp();
    const db = source();
    t.router.get('/a', t.cacheable(), t.handler(db.read));
    const api = await t.start();
    const hold = db.holdNextRead();
    const first = api.get('/a').then();
    await hold.reached;
    const { responses } = await t.waiting(20, () =>
      api.get('/a').expect('v1').expect('Cache-Status', 'keepfresh; fwd=uri-miss; collapsed'),
    );
    hold.open();
    await Promise.all([first, responses]);
    expect(await t.cache.stats()).to.include({ misses: 1, collapsed: 20, hits: 0 });
    expect(db.reads).to.equal(1);
  });

  it('gives a waiter its own variant', async () => {
    const t = makeApp();
    const db = source();
    t.router.get(
      '/a',
      t.cacheable(),
      t.handler((io) => db.read().then(() => io.vary('X-Lang') ?? [io.req.headers['x-lang']])),
    );
    const api = await t.start();
    const inLanguage = (language) => api.get('/a').set('X-Lang', language).expect([language]);
    const hold = db.holdNextRead();
    const first = inLanguage('en').then();
    await hold.reached;
    const { responses } = await t.waiting(4, (index) => inLanguage(index % 2 ? 'en' : 'fr'));
    hold.open();
    await Promise.all([first, responses]);
    expect(db.reads).to.equal(2);
  });

  const EXITS = {
    throws: { first: (t) => t.handler(() => JSON.parse('')) },
    redirects: { first: (t) => t.handler((io) => io.redirect('/b')) },
    'calls next()': {
      first:
        () =>
        (...args) =>
          args.at(-1)(),
    },
    'never responds': { end: (t) => t.clock.advance('10s') },
    'loses its client': { end: (t, request) => request.destroy() },
  };

  for (const [exit, { first, end }] of Object.entries(EXITS)) {
    it(`responds to all the others, side by side, when the first ${exit}`, async () => {
      const t = makeApp();
      const [leader, others] = [gate(), gate()];
      const ordinary = t.handler(() => others.pass().then(() => 'ok'));
      let calls = 0;
      t.router.get('/a', t.cacheable(), (...args) =>
        calls++ > 0 ? ordinary(...args) : leader.pass().then(() => first?.(t)(...args)),
      );
      const api = await t.start();
      const request = t.open('/a');
      await leader.reached;
      const { responses } = await t.waiting(5, () => api.get('/a').expect(200, 'ok'));
      if (first) leader.open();
      else end(t, request);
      await until(() => calls === 6);
      others.open();
      await responses;
      await api.get('/a').expect(expectHit);
    });
  }

  it('streams as the handler writes, lets waiters go, and stores the whole', async () => {
    const t = makeApp();
    const stream = new PassThrough();
    t.router.get(
      '/a',
      t.cacheable(),
      t.handler(() => (t.runs === 1 ? stream : 'ab')),
    );
    const api = await t.start();
    stream.write('a');
    const response = await t.open('/a').response;
    expect(String(await once(response, 'data'))).to.equal('a');
    const { responses } = await t.waiting(1, () => api.get('/a').expect('ab'));
    t.clock.advance(500);
    await responses;
    stream.end('b');
    await once(response, 'end');
    const hit = await t.exchange('/a');
    expectHit(hit);
    expect([hit.text, recording(t)]).to.deep.equal(['ab', 0]);
  });

  it('passes an event stream straight through to two clients', async () => {
    const t = makeApp();
    const streams = [];
    t.router.get(
      '/events',
      t.cacheable(),
      t.handler((io) => {
        io.set('Content-Type', 'text/event-stream');
        streams.push(new PassThrough());
        streams.at(-1).write('data: 0\n\n');
        return streams.at(-1);
      }),
    );
    await t.start();
    const clients = await Promise.all([t.open('/events').response, t.open('/events').response]);
    for (let event = 0; event < 3; event++) {
      const received = Promise.all(clients.map((client) => once(client, 'data')));
      if (event > 0) for (const stream of streams) stream.write(`data: ${event}\n\n`);
      expect((await received).map(String)).to.deep.equal(clients.map(() => `data: ${event}\n\n`));
    }
    expect([clients[0].headers['cache-status'], recording(t)]).to.deep.equal([
      'keepfresh; fwd=uri-miss; detail=stream',
      0,
    ]);
  });
});

forEachFramework('large bodies', (makeApp, { family }) => {
  const CHUNK = Buffer.alloc(65536, 'x');

  for (const declared of [true, false]) {
    it(`sends 50 MB ${declared ? 'with' : 'without'} a length to two clients, with back-pressure and flat memory`, async () => {
      const t = makeApp();
      let [made, peak] = [0, 0];
      function* chunks() {
        for (let i = 0; i < 800; i++, made++) {
          peak = Math.max(peak, recording(t));
          yield CHUNK;
        }
      }
      t.router.get(
        '/big',
        t.cacheable({ maxBodySize: '1mb' }),
        t.handler((io) => {
          if (declared) io.set('Content-Length', String(800 * CHUNK.length));
          return Readable.from(chunks(), { objectMode: false });
        }),
      );
      await t.start();
      const clients = await Promise.all([t.open('/big').response, t.open('/big').response]);
      for (let turn = 0; turn < 2000; turn++) await setImmediate();
      expect(made, 'chunks made while nobody reads').to.be.below(800);
      for (const client of clients)
        expect(await client.reduce((sum, chunk) => sum + chunk.length, 0)).to.equal(800 * CHUNK.length);
      expect(peak).to.be.at.most(2 * 1024 * 1024);
      expect(await t.cache.stats()).to.deep.include({ entries: 0, notStored: { 'too-large': 2 } });
      expect(recording(t)).to.equal(0);
    });
  }

  if (family === 'koa') {
    it('ends the recording of a stream that outer middleware throws away', async () => {
      const t = makeApp();
      t.app.use((ctx, next) => next().then(() => (ctx.body = 'other')));
      t.router.get(
        '/a',
        t.cacheable(),
        t.handler((io) => io.set('Content-Length', '2') ?? Readable.from(['a', 'b'])),
      );
      await t.start();
      expect((await t.exchange('/a')).text).to.equal('other');
      await t.loaded(1);
      expect([recording(t), (await t.cache.stats()).notStored]).to.deep.equal([0, { incomplete: 1 }]);
    });
  }

  it('bounds all recordings together', async () => {
    const t = makeApp();
    t.router.get(
      '/:id',
      t.cacheable({ maxBodySize: '100mb' }),
      t.raw((res) => res.setHeader('Content-Length', 100 * 2 ** 20).write('a')),
    );
    await t.start();
    const first = await t.open('/1').response;
    expect((await t.open('/2').response).headers['cache-status']).to.include('detail=recording-limit');
    first.destroy();
    await until(() => recording(t) === 0);
    const third = await t.open('/3').response;
    expectMiss(third);
    expect(third.headers['cache-status']).to.include('stored');
  });
});
