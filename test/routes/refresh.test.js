import { expect } from 'chai';
import { expectHit } from 'keepfresh/testing';
import { Agent } from 'node:http';
import { gunzipSync } from 'node:zlib';
import serverless from 'serverless-http';
import stoppable from 'stoppable';
import { detail, forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { until } from '../support/order.js';

const STALE = { ttl: '1m', staleWhileRevalidate: '1h' };

forEachSetUp('a background refresh', (makeApp, { early }) => {
  async function refreshOnce(t, api, headers = {}) {
    await api.get('/a?x=1').set(headers);
    t.clock.advance('1m');
    await api
      .get('/a?x=1')
      .set(headers)
      .expect(...detail('stale'));
    await t.loaded(2);
  }

  it('sees what is noted on the connection for its own request, not for an earlier one on it', async () => {
    const t = makeApp();
    const seen = [];
    t.get('/:id', t.cacheable(STALE), ({ req }) => [seen.push(req.socket.caller)]);
    await t.start();
    let caller;
    t.server.prependListener('request', ({ socket }) => socket.bytesRead > 0 && (socket.caller = caller));
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    afterTest(() => agent.destroy());
    for (caller of ['first', 'second']) {
      await t.exchange(`/${caller}`, { agent });
      t.clock.advance('1m');
      const loads = seen.length + 1;
      await t.exchange(`/${caller}`, { agent });
      await t.loaded(loads);
    }
    expect(seen).to.deep.equal(['first', 'first', 'second', 'second']);
  });

  it('survives a handler that responds and then throws', async () => {
    const t = makeApp();
    t.router.get(
      '/a',
      t.cacheable(STALE),
      t.raw(async (res) => res.end(String(t.runs)) && JSON.parse('')),
    );
    await t.start();
    await t.exchange('/a');
    t.clock.advance('1m');
    await t.exchange('/a');
    await t.loaded(2);
    expect((await t.exchange('/a')).text).to.equal('2');
  });

  it('leaves no socket with a library for graceful shutdown', async () => {
    const t = makeApp();
    t.get('/a', t.cacheable(STALE), () => [t.runs]);
    const api = await t.start();
    const { _pendingSockets: sockets } = stoppable(t.server);
    await refreshOnce(t, api);
    await until(() => sockets.size === 0);
    await api.get('/a?x=1').expect(200, [2]);
  });

  it("tells the handler all that the client's request did, though middleware has changed that", async () => {
    const t = makeApp();
    const seen = [];
    t.app.use(t.before(({ req }) => (req.headers['x-hops'] += '!')));
    t.get('/a', t.cacheable(STALE), ({ req: { url, headers, rawHeaders, httpVersion, socket } }) => [
      seen.push([url, headers, rawHeaders, httpVersion, socket.remoteAddress, socket.localPort, socket.address()]),
    ]);
    await refreshOnce(t, await t.start(), { 'X-Hops': '1' });
    expect(seen[1]).to.deep.equal(seen[0]);
  });

  if (early) return;

  it('runs in the foreground under a serverless adapter', async () => {
    const t = makeApp();
    t.get('/a', t.cacheable(STALE), ({ req }) => [req.requestContext.stage, t.runs]);
    const lambda = serverless(t.listener());
    const get = () =>
      lambda({ httpMethod: 'GET', path: '/a', headers: {}, requestContext: { stage: 'live', identity: {} } }, {});
    await get();
    t.clock.advance('1m');
    expect((await get()).body).to.equal('["live",2]');
    expectHit(await get());
  });
});

forEachSetUp(
  'a response that is held under a serverless adapter',
  (makeApp) => {
    it('is whole, and leaves after its eviction', async () => {
      const t = makeApp();
      let text = 'a'.repeat(2000);
      t.router.get(
        '/a',
        t.cacheable(),
        t.raw((res) => (res.setHeader('Content-Type', 'text/plain'), res.end(text))),
      );
      t.router.delete(
        '/a',
        t.evict(),
        t.raw((res) => res.end((text = 'gone'))),
      );
      const lambda = serverless(t.listener());
      const call = (httpMethod) =>
        lambda(
          { httpMethod, path: '/a', headers: { 'accept-encoding': 'gzip' }, requestContext: { identity: {} } },
          {},
        );
      expect(String(gunzipSync(Buffer.from((await call('GET')).body, 'base64')))).to.equal(text);
      expect([(await call('DELETE')).body, (await call('GET')).body]).to.deep.equal(['gone', 'gone']);
    });
  },
  ({ early }) => !early,
);
