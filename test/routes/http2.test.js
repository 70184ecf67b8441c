import { once } from 'node:events';
import http2 from 'node:http2';
import { expect } from 'chai';
import { withEarlyHits } from 'keepfresh/koa';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachFramework } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';

async function connect(t, early) {
  const server = http2.createServer(early ? withEarlyHits(t.app.callback()) : t.app.callback()).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const session = http2.connect(`http://127.0.0.1:${server.address().port}`);
  afterTest(() => session.close(() => server.close()));
  return async (own) => {
    const stream = session.request({ ':path': '/a', ...own }, { endStream: true });
    const [headers] = await once(stream, 'response');
    return { headers, text: Buffer.concat(await stream.toArray()).toString() };
  };
}

forEachFramework(
  'HTTP/2',
  (makeApp) => {
    for (const early of [false, true]) {
      it(`has misses, hits, 304s, refreshes and evictions${early ? ' with early hits' : ''}`, async () => {
        const t = makeApp();
        t.app.use(t.cacheable({ refreshAfter: '1m', early })).use(t.handler(() => `run ${t.runs}`));
        const send = await connect(t, early);

        const miss = await send({ 'if-none-match': '"other"' });
        expectMiss(miss);
        expectHit(await send());
        expect((await send({ 'if-none-match': miss.headers.etag })).headers[':status']).to.equal(304);
        t.clock.advance('1m');
        expect((await send()).text).to.equal('run 1');
        await t.loaded(2);
        expect((await send()).text).to.equal('run 2');
        await send({ ':method': 'POST' });
        expect((await send()).text).to.equal('run 4');
        expectMiss(await send({ ':authority': 'other.test' }));
      });

      it(`varies by what the handler has read${early ? ' with early hits' : ''}`, async () => {
        const t = makeApp();
        t.app.use(t.cacheable({ early })).use((ctx) => {
          ctx.body = ctx.path === '/raw' ? ctx.req.rawHeaders.join() : `${ctx.get('X-Shape')} ${ctx.ip}`;
        });
        const send = await connect(t, early);
        for (const check of [expectMiss, expectHit]) {
          for (const shape of ['a', 'b']) {
            const response = await send({ 'x-shape': shape });
            expect(response.text).to.equal(`${shape} 127.0.0.1`);
            check(response);
          }
        }
        expect((await send({ ':path': '/raw' })).headers['cache-status']).to.match(/reads-all-headers$/);
      });
    }
  },
  ({ family }) => family === 'koa',
);
