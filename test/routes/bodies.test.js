import { createReadStream, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { temporaryFolder } from '../../scripts/processes.js';
import { detail, forEachSetUp } from '../support/apps.js';
import { gate } from '../support/order.js';

const folder = temporaryFolder();
const file = join(folder, 'file.txt');
const CONTENT = 'A line of the file, é.\n'.repeat(5000);
writeFileSync(file, CONTENT);

const LONG = 'a'.repeat(2000);
const euro = Buffer.from('€');
const LINKS = ['</a>; rel=next', '</b>; rel=last'];

const RAW = {
  'a Buffer': [(res) => res.end(Buffer.from([0, 255, 128])), Buffer.from([0, 255, 128])],
  'a Uint8Array': [(res) => res.end(new Uint8Array([9, 1, 2, 9]).subarray(1, 3)), Buffer.from([1, 2])],
  'a latin1 string': [(res) => res.end('café', 'latin1'), Buffer.from('café', 'latin1')],
  'hex and base64 in parts': [
    (res) => void (res.write('ff00', 'hex'), res.end('gA==', 'base64')),
    Buffer.from([255, 0, 128]),
  ],
  'a character split over two chunks': [
    (res) => void (res.write(euro.subarray(0, 1)), res.end(euro.subarray(1))),
    euro,
  ],
  'a byte order mark': [(res) => res.end(Buffer.from('\ufeffa')), Buffer.from('\ufeffa')],
  ...Object.fromEntries(
    Object.entries({
      ASCII: 'z',
      'Latin-1': 'é',
      'a character whose low byte is ASCII': 'Ł',
      'a lone surrogate': '\ud841',
    }).map(([name, last]) => [`a long string that ends in ${name}`, [(res) => res.end(LONG + last), LONG + last]]),
  ),
  'nothing at all': [(res) => res.end(), ''],
  'flushed headers': [(res) => void (res.flushHeaders(), res.end('a')), 'a'],
  'callbacks and a reused buffer': [
    (res) => {
      const buffer = Buffer.from('a');
      res.write(buffer, () => res.write(buffer.fill('b'), () => res.end(() => undefined)));
    },
    'ab',
  ],
  'a pipe': [(res) => void createReadStream(file).pipe(res), CONTENT],
};

const LINKING = {
  setHeader: (res) => res.setHeader('Link', LINKS),
  'writeHead with an object': (res) => res.writeHead(200, { Link: LINKS }),
  'writeHead with an array': (res) => res.writeHead(200, 'Fine', ['Link', LINKS[0], 'Link', LINKS[1]]),
  'writeHead with pairs': (res) =>
    res.writeHead(
      200,
      LINKS.map((link) => ['Link', link]),
    ),
};

const NATIVE = {
  express: {
    ...Object.fromEntries(
      [0, false, null, '', { a: 'é' }].map((value) => [
        `json(${JSON.stringify(value)})`,
        [(req, res) => res.json(value), JSON.stringify(value)],
      ]),
    ),
    'send(text)': [(req, res) => res.send('<p>é</p>'), '<p>é</p>'],
    'send(Buffer)': [(req, res) => res.send(euro), euro],
    sendStatus: [(req, res) => res.sendStatus(200), 'OK'],
    sendFile: [(req, res) => res.sendFile(file), CONTENT],
    download: [(req, res) => res.download(file), CONTENT],
    render: [
      (req, res) => {
        req.app
          .set('views', folder)
          .engine('txt', (path, { name }, done) => setImmediate(done, null, `<h1>${name}</h1>`));
        res.render('file.txt', { name: 'é' });
      },
      '<h1>é</h1>',
    ],
  },
  koa: {
    ...Object.fromEntries(
      [0, false, { a: 'é' }, []].map((value) => [
        JSON.stringify(value),
        [(ctx) => (ctx.body = value), JSON.stringify(value)],
      ]),
    ),
    'null as JSON': [(ctx) => Object.assign(ctx, { type: 'json', body: 'null' }), 'null'],
    'null with a status': [(ctx) => Object.assign(ctx, { body: null, status: 200 }), ''],
    'only a status': [(ctx) => (ctx.status = 200), 'OK'],
    'empty text': [(ctx) => (ctx.body = ''), ''],
    html: [(ctx) => (ctx.body = '<p>é</p>'), '<p>é</p>'],
    'a Buffer': [(ctx) => (ctx.body = euro), euro],
    'a stream': [(ctx) => (ctx.body = createReadStream(file)), CONTENT],
    'a stream of text': [(ctx) => (ctx.body = Readable.from(['a', 'é'])), 'aé'],
    'a stream with a length': [
      (ctx) => Object.assign(ctx, { body: createReadStream(file), length: Buffer.byteLength(CONTENT) }),
      CONTENT,
    ],
  },
};

const KOA_3 = {
  'a Blob': [(ctx) => (ctx.body = new Blob(['é'])), 'é'],
  'a web stream': [(ctx) => (ctx.body = new Blob(['é']).stream()), 'é'],
  'a Response': [(ctx) => (ctx.body = new Response('é', { headers: { 'X-Own': '1' } })), 'é'],
};

/** What may differ between a miss and its hit. A streamed miss has left before its ETag and size are known. */
const comparable = ({ status, message, bytes, headers }, miss) => {
  const {
    age,
    date,
    'cache-status': _,
    'content-length': length,
    'transfer-encoding': framing,
    etag,
    vary,
    ...rest
  } = headers;
  return { status, message, bytes, ...rest, etag: miss.headers.etag && etag };
};

forEachSetUp('bodies', (makeApp, { family, major }) => {
  async function missAndHit(t, handler, options) {
    t.router.get('/a', t.cacheable(options), handler);
    await t.start();
    const miss = await t.exchange('/a');
    expectMiss(miss);
    await t.loaded(1);
    let hit;
    for (let round = 0; round < 2; round++) {
      expectHit((hit = await t.exchange('/a')));
      expect(comparable(hit, miss)).to.deep.equal(comparable(miss, miss));
    }
    return hit;
  }

  for (const [name, [write, bytes]] of Object.entries(RAW)) {
    it(`replays a response written as ${name}`, async () => {
      const t = makeApp();
      expect((await missAndHit(t, t.raw(write))).bytes).to.deep.equal(Buffer.from(bytes));
    });
  }

  for (const [name, [handler, bytes]] of Object.entries({
    ...NATIVE[family],
    ...(family === 'koa' && major === 3 && KOA_3),
  })) {
    it(`replays the framework's ${name}`, async () => {
      expect((await missAndHit(makeApp(), handler)).bytes).to.deep.equal(Buffer.from(bytes));
    });
  }

  for (const [name, link] of Object.entries(LINKING)) {
    it(`replays two Link values set by ${name}`, async () => {
      const t = makeApp();
      const hit = await missAndHit(
        t,
        t.raw((res) => link(res).end('a')),
      );
      expect(hit.distinct.link).to.deep.equal(LINKS);
    });
  }

  it('holds the bytes of a text, not its characters, against maxBodySize', async () => {
    const t = makeApp();
    const handler = t.handler(({ params }) => '€'.repeat(Number(params.count)));
    t.router.get('/:count', t.cacheable({ maxBodySize: 300 }), handler);
    const api = await t.start();
    await api.get('/100').expect('Cache-Status', /stored/);
    await api.get('/101').expect('Cache-Status', /detail=too-large/);
  });

  for (const status of [204, 301, 404]) {
    it(`stores a ${status} only if the route lists it`, async () => {
      const t = makeApp();
      const handler = t.handler((io) => io.set('Location', '/b') ?? io.status(status));
      t.router.get('/plain', t.cacheable(), handler);
      const hit = await missAndHit(t, handler, { statuses: [200, status] });
      expect(hit.status).to.equal(status);
      for (let i = 0; i < 2; i++)
        expect((await t.exchange('/plain')).headers['cache-status']).to.include('detail=status');
    });
  }

  it('does not store a body that is shorter than its Content-Length', async () => {
    const t = makeApp();
    t.router.get(
      '/whole',
      t.cacheable(),
      t.raw((res) => res.setHeader('Content-Length', 10).end('short')),
    );
    t.router.get(
      '/parts',
      t.cacheable(),
      t.raw((res) => void (res.setHeader('Content-Length', 10).write('sh'), res.end('ort'))),
    );
    await t.start();
    for (const [index, url] of ['/whole', '/whole', '/parts', '/parts'].entries()) {
      const response = await t.open(url).response;
      await t.loaded(index + 1);
      expectMiss(response);
      response.destroy();
    }
    expect((await t.cache.stats()).notStored).to.deep.equal({ incomplete: 4 });
  });

  it('does not store a stream that fails halfway', async () => {
    const t = makeApp();
    const halfway = gate();
    async function* parts() {
      yield 'first half';
      if (t.runs === 1) await halfway.pass().then(() => Promise.reject(new Error('disk failed')));
      yield ', second half';
    }
    t.router.get(
      '/a',
      t.cacheable(),
      t.handler(() => Readable.from(parts())),
    );
    await t.start();
    await t.open('/a').response;
    halfway.open();
    await t.loaded(1);
    const next = await t.exchange('/a');
    expectMiss(next);
    expect(next.text).to.equal('first half, second half');
  });

  it('does not store a thrown error, and leaves its response to the framework', async () => {
    const t = makeApp();
    t.router.get(
      '/a',
      t.cacheable(),
      t.handler(() => Promise.reject(Object.assign(new Error('no'), { status: 418 }))),
    );
    const api = await t.start();
    for (let i = 0; i < 2; i++) await api.get('/a').expect(418).expect(expectMiss);
  });

  it('skips the cache for a false condition, and only the store for unless', async () => {
    const t = makeApp();
    const options = {
      key: 'a',
      query: false,
      condition: ({ query }) => !query.live,
      unless: ({ result, status }) => status === 200 && result.run === 1,
    };
    t.router.get(
      '/a',
      t.cacheable(options),
      t.handler(() => ({ run: t.runs })),
    );
    const api = await t.start();
    await api.get('/a').expect(...detail('unless'));
    await api.get('/a').expect({ run: 2 });
    await api
      .get('/a?live=1')
      .expect(...detail('condition'))
      .expect({ run: 3 });
    await api.get('/a').expect({ run: 2 });
  });

  it('responds when a callback throws', async () => {
    const t = makeApp();
    const fail = () => JSON.parse('');
    const names = ['key', 'tags', 'scope', 'condition', 'unless', 'ttl'];
    for (const name of names)
      t.router.get(
        `/${name}`,
        t.cacheable({ [name]: fail }),
        t.handler(() => [name]),
      );
    const api = await t.start();
    for (const name of names)
      await api
        .get(`/${name}`)
        .expect(200, [name])
        .expect('Cache-Status', /detail=/);
    expect(t.takeErrors()).to.deep.equal(names.map(() => 'KEEPFRESH_CALLBACK_FAILED'));
  });

  it('caches a POST that opts in, by its key', async () => {
    const t = makeApp();
    t.router.post(
      '/search',
      t.cacheable({ methods: ['POST'], key: 'search:{body.text}' }),
      t.handler(({ body }) => [body.text]),
    );
    t.router.post(
      '/other',
      t.cacheable({ key: 'other' }),
      t.handler(() => []),
    );
    const api = await t.start();
    for (const check of [expectMiss, expectHit]) {
      for (const text of ['a', 'b']) await api.post('/search').send({ text }).expect(check).expect([text]);
      await api.post('/other').expect('Cache-Status', 'keepfresh; fwd=method');
    }
  });

  /** Outer middleware that puts the handler's value in an envelope. */
  const envelope = (t) =>
    t.pick({
      express: (req, res, next) => {
        const { json } = res;
        res.json = (data) => json.call(res, { data, id: req.headers['x-id'] });
        next();
      },
      koa: async (ctx, next) => {
        await next();
        ctx.body = { data: ctx.body, id: ctx.get('x-id') };
      },
    });

  it('lets outer middleware wrap a kept result on miss and hit', async () => {
    const t = makeApp();
    t.router.get(
      '/a',
      envelope(t),
      t.cacheable({ keep: 'result' }),
      t.handler((io) => io.set('X-Own', '1') ?? { at: new Date(0) }),
    );
    const api = await t.start();
    for (const [id, check] of [
      ['1', expectMiss],
      ['2', expectHit],
    ]) {
      await api
        .get('/a')
        .set('X-Id', id)
        .expect(check)
        .expect('X-Own', '1')
        .expect({ data: { at: new Date(0).toJSON() }, id });
    }
  });

  if (family === 'koa') {
    for (const size of [1, 2000]) {
      it(`gives outer middleware ${size} stored characters as an object, with no option`, async () => {
        const t = makeApp();
        const data = { text: 'x'.repeat(size) };
        t.router.get(
          '/a',
          envelope(t),
          t.cacheable(),
          t.handler(() => data),
        );
        const api = await t.start();
        for (const id of ['1', '2', '3']) await api.get('/a').set('X-Id', id).expect({ data, id });
        expect(t.runs).to.equal(1);
      });
    }
  }
});
