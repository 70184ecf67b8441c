import { once } from 'node:events';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { expectHit, expectMiss, faultyStore } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { compressionOf } from '../support/middleware.js';
import { gate, source, until } from '../support/order.js';

forEachSetUp('a write that fails', (makeApp) => {
  async function readAfter(rule, handler) {
    const [t, db] = [makeApp(), source()];
    t.get('/items/:id', t.cacheable({ key: '{params.id}' }), db.read);
    const write = (io) => ((db.value = 'v2'), handler(io));
    t.router.put('/items/:id', rule(t), t.handler(write));
    const api = await t.start();
    await api.get('/items/1');
    await api.put('/items/1');
    return (await api.get('/items/1')).text;
  }

  const RULES = {
    'an eviction': (t) => t.evict({ key: '{params.id}' }),
    'an eviction by the result': (t) => t.evict({ key: '{result.id}' }),
    'an eviction with a condition': (t) => t.evict({ all: true, condition: ({ result }) => result.changed }),
    'a put': (t) => t.put({ key: '{params.id}' }),
    'a put by the result': (t) => t.put({ key: '{result.id}' }),
  };
  for (const [what, rule] of Object.entries(RULES)) {
    it(`evicts for ${what} after a 5xx, and not after a 4xx`, async () => {
      expect(await readAfter(rule, () => JSON.parse(''))).to.equal('v2');
      expect(await readAfter(rule, (io) => (io.status(502), { id: 'error-7' }))).to.equal('v2');
      expect(await readAfter(rule, (io) => (io.status(422), { id: 1 }))).to.equal('v1');
    });
  }

  it("does not evict after a 5xx with when: 'success'", async () => {
    const rule = (t) => t.evict({ key: '{params.id}', when: 'success' });
    expect(await readAfter(rule, (io) => (io.status(500), 'failed'))).to.equal('v1');
  });
});

forEachSetUp('the gate', (makeApp, { makeStore, early }) => {
  for (const when of ['before', 'during']) {
    it(`gives up the load of a pipelined request whose client leaves ${when} it`, async () => {
      const [t, first, outer] = [makeApp(), gate(), gate()];
      let loads = 0;
      t.get('/first', () => first.pass());
      t.get('/a', t.before(outer.pass), t.cacheable(), ({ res }) => {
        if (++loads > 1) return 'whole';
        res.writeHead(200, { 'Content-Length': 10 }).write('part');
        return first.pass();
      });
      const api = await t.start();
      const { port } = t.server.address();
      const client = connect(port, '127.0.0.1');
      const [socket] = await once(t.server, 'connection');
      for (const path of ['/first', '/a']) client.write(`GET ${path} HTTP/1.1\r\nHost: 127.0.0.1:${port}\r\n\r\n`);
      const load = () => (outer.open(), until(() => loads === 1));
      await (when === 'during' ? load() : outer.reached);
      client.destroy();
      await until(() => socket.closed);
      await load();
      await api.get('/a').expect('whole');
    });
  }

  it('lets outer compression write while the end of a stream waits for the store', async () => {
    const store = faultyStore(makeStore());
    const t = makeApp({ store });
    const text = 'ten bytes\n'.repeat(500);
    let hold;
    t.get('/a', compressionOf(t), t.cacheable(), ({ set }) => {
      set('Content-Type', 'text/plain');
      hold = store.holdNext('set');
      return Readable.from([text, text]);
    });
    await t.start();
    const { port } = t.server.address();
    // The first compressed bytes arrive while the end is held.
    const response = await fetch(`http://127.0.0.1:${port}/a`, { headers: { 'Accept-Encoding': 'gzip' } });
    await hold.started;
    hold.release();
    expect(await response.text()).to.equal(text + text);
  });

  it('leaves no socket open, however many features hold a response', async () => {
    const t = makeApp({ verify: 'all' });
    t.app.use(t.evict({ all: true }));
    t.app.use(compressionOf(t));
    const respond = t.handler(() => ({ id: 1 }));
    t.router.put('/a', t.put({ key: 'a' }), t.cacheable(), respond);
    await t.start();
    for (let round = 0; round < 3; round++) await t.exchange('/a', { method: 'PUT' });
    await until(async () => (await promisify(t.server.getConnections).call(t.server)) === 0);
  });

  if (early) return;

  it('holds the last byte of a flushed response until the second eviction is done', async () => {
    const store = faultyStore(makeStore());
    const [t, db, slow] = [makeApp({ store }), source(), gate()];
    t.get('/a', t.cacheable({ key: 'a' }), db.read);
    const handler = async (res) => {
      res.setHeader('Content-Length', 2).flushHeaders();
      await slow.pass();
      db.value = 'v2';
      res.write('ok');
    };
    t.router.put('/a', t.evict({ key: 'a' }), t.raw(handler));
    const api = await t.start();
    const response = await t.open('/a', { method: 'PUT' }).response;
    await api.get('/a').expect('v1');
    const commit = store.holdNext('commit');
    slow.open();
    await commit.started;
    await api.get('/a').expect('v1');
    expect(response.readableLength).to.equal(0);
    commit.release();
    await once(response, 'data');
    await api.get('/a').expect('v2');
  });
});

forEachSetUp('a URL that was not storable', (makeApp) => {
  it('lets its requests run side by side, also after an eviction, until it is stored again', async () => {
    const [t, db] = [makeApp(), source()];
    let isStorable = false;
    t.get('/poll', t.cacheable(), (io) => (isStorable || io.set('Cache-Control', 'no-store'), db.read()));
    const api = await t.start();
    await api.get('/poll');
    await t.cache.clear();
    const holds = [db.holdNextRead(), db.holdNextRead()];
    const polls = holds.map(() => api.get('/poll').then());
    await Promise.all(holds.map(({ reached }) => reached));
    for (const hold of holds) hold.open();
    await Promise.all(polls);

    isStorable = true;
    await api.get('/poll');
    await t.cache.clear();
    const hold = db.holdNextRead();
    const first = api.get('/poll').then();
    await hold.reached;
    const { responses } = await t.waiting(2, () => api.get('/poll').expect('Cache-Status', /collapsed/));
    hold.open();
    await Promise.all([first, responses]);
  });
});

forEachSetUp("the handler's own freshness", (makeApp) => {
  for (const [headers, age] of [
    [{}, '90'],
    [{ Age: '7' }, '97'],
    [{ 'Cache-Control': 'max-age=60' }, '0'],
    [{ 'Cache-Control': 'public, s-maxage=60', Age: '7' }, '7'],
    [{ Expires: 'Tue, 01 Jan 2030 01:00:00 GMT' }, '0'],
  ]) {
    it(`sends Age: ${age} after 90 seconds, for ${JSON.stringify(headers)}`, async () => {
      const t = makeApp();
      t.get('/a', t.cacheable(), (io) => (Object.entries(headers).forEach((field) => io.set(...field)), 'page'));
      const api = await t.start();
      await api.get('/a');
      t.clock.advance('90s');
      for (let round = 0; round < 2; round++) await api.get('/a').expect(expectHit).expect('Age', age);
    });
  }

  it('does not take an unchanged Last-Modified for an unchanged page', async () => {
    const [t, db, modified] = [makeApp(), source(), new Date(0).toUTCString()];
    t.get('/a', t.cacheable(), (io) => (io.set('Last-Modified', modified), Readable.from([db.value])));
    const api = await t.start();
    await api.get('/a');
    db.value = 'v2';
    await t.cache.clear();
    const read = () => api.get('/a').buffer().set('If-Modified-Since', modified).expect(200);
    for (const check of [expectMiss, expectHit, expectHit]) await read().expect(check);
    const { etag } = (await read()).headers;
    await api.get('/a').set('If-None-Match', etag).expect(304);
  });
});
