// The same requests go to one app with the cache and one without.
import { Readable } from 'node:stream';
import { expect } from 'chai';
import fc from 'fast-check';
import { forEachSetUp } from '../support/apps.js';
import { runCleanUps } from '../support/clean-up.js';

const some = (...values) => fc.constantFrom(...values);
const rarely = (...values) => fc.option(some(...values), { nil: undefined, freq: 2 });

const responses = fc.record({
  status: some(200, 200, 200, 200, 404, 301, 500, 204),
  kind: some('json', 'text', 'bytes', 'stream', 'raw', 'throw'),
  size: some(0, 5, 3000),
  headers: fc.subarray(
    [
      ['X-Own', 'a, b'],
      ['Link', ['</a>', '</b>']],
      ['Vary', 'X-Lang'],
      ['Cache-Control', 'max-age=5'],
      ['Cache-Control', 'private'],
      ['Set-Cookie', 'a=1'],
      ['Content-Language', 'fr'],
      ['Last-Modified', 'Tue, 01 Jan 2030 00:00:00 GMT'],
      ['ETag', 'W/"own"'],
    ],
    { maxLength: 3 },
  ),
});

const requests = fc.record({
  method: some('GET', 'GET', 'GET', 'GET', 'GET', 'GET', 'HEAD', 'PUT', 'OPTIONS'),
  url: fc
    .tuple(
      some('/r/0', '/r/0', '/r/1', '/R/0/', '/r/%30', '/r/%zz', '/none'),
      some('', '', '', '?a=1', '?a=1&a=2', '?a=%'),
    )
    .map((parts) => parts.join('')),
  headers: fc.record({
    'Accept-Encoding': rarely('gzip', 'br', 'gzip;q=0', '*'),
    'X-Lang': rarely('en', 'fr'),
    Origin: rarely('a', 'b'),
    Authorization: some(undefined, undefined, undefined, undefined, 'A', 'B'),
  }),
});

/** The documented differences: what the cache adds, and how a body is coded and framed. */
function endToEnd({ status, bytes, distinct }) {
  const {
    age,
    date,
    'cache-status': _,
    'content-encoding': encoding,
    'content-length': length,
    'transfer-encoding': framing,
    connection,
    etag,
    vary,
    ...rest
  } = distinct;
  const varies =
    vary
      ?.join()
      .split(/, ?/)
      .filter((name) => name !== 'Accept-Encoding') ?? [];
  // Express's error page holds a stack trace.
  return {
    status,
    body: bytes.toString('latin1').replace(/<br>.*/, ''),
    ...rest,
    varies,
    etag: etag?.[0] === 'W/"own"',
  };
}

forEachSetUp('with and without the cache', (makeApp) => {
  async function application(cached, specs) {
    const t = makeApp();
    let version = 0;
    t.app.use(t.before((io) => io.vary('Origin') ?? io.set('X-Origin', io.req.headers.origin ?? 'none')));
    if (cached) t.app.use(t.cacheable({ statuses: [200, 204, 301, 404] }));
    t.router.put(
      '/r/:index',
      ...(cached ? [t.evict({ all: true })] : []),
      t.handler(() => ({ version: ++version })),
    );
    const fill = (io, { status, kind, size, headers }) => {
      if (kind === 'throw') throw Object.assign(new Error('no'), { status: 409 });
      io.res.statusCode = status;
      io.status?.(status);
      for (const [name, value] of headers)
        io.res.setHeader(
          name,
          name === 'Vary' ? `${io.res.getHeader('Vary') ?? ''}, ${value}`.replace(/^, /, '') : value,
        );
      const language = headers.some(([name]) => name === 'Vary') && io.req.headers['x-lang'];
      return size === 0 ? '' : `${[version, io.req.url, language, io.req.headers.authorization]}${'é'.repeat(size)}`;
    };
    const BODIES = {
      json: (text) => ({ text }),
      text: String,
      bytes: (text) => Buffer.from(text, 'latin1'),
      stream: (text) => Readable.from([text, text]),
    };
    specs.forEach((spec, index) => {
      const raw = t.raw((res, req) => void (res.write(fill({ req, res }, spec)), res.end('.')));
      const handler = spec.kind === 'raw' ? raw : t.handler((io) => (BODIES[spec.kind] ?? String)(fill(io, spec)));
      t.router.get('/r/:index', (...args) =>
        args[0].params.index === String(index) ? handler(...args) : args.at(-1)(),
      );
    });
    await t.start();
    return t;
  }

  it('responds the same', async () => {
    let hits = 0;
    const compare = async (specs, script) => {
      const apps = [await application(false, specs), await application(true, specs)];
      for (const { method, url, headers } of [...script, ...script.flatMap((request) => [request, request])]) {
        const options = { method, headers: JSON.parse(JSON.stringify(headers)) };
        const [plain, cached] = await Promise.all(apps.map((t) => t.exchange(url, options)));
        expect(endToEnd(cached), `${method} ${url}`).to.deep.equal(endToEnd(plain));
      }
      hits += (await apps[1].cache.stats()).hits;
      await runCleanUps();
    };
    await fc.assert(
      fc.asyncProperty(fc.tuple(responses, responses), fc.array(requests, { minLength: 8, maxLength: 12 }), compare),
      { seed: 3, numRuns: Number(process.env.RUNS ?? 20), endOnFailure: true },
    );
    expect(hits).to.be.above(20);
  });
});
