import { expect } from 'chai';
import jwt from 'jsonwebtoken';
import { expectFresh, expectHit, expectMiss } from 'keepfresh/testing';
import { createHmac, randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { forEachFramework, forEachSetUp } from '../support/apps.js';
import { gate, rejection, source, times, until } from '../support/order.js';
import { brief, listenForMismatches } from './findings.js';

/** A person, whom PUT renames and does not evict. */
function personApp(makeApp, verify, options) {
  const t = makeApp({ verify });
  const name = source('Old');
  t.get('/p/:id', t.cacheable(options), async () => ({ person: { name: await name.read() } }));
  t.router.put(
    '/p/:id',
    t.handler(({ body }) => ((name.value = body.name), {})),
  );
  return { t, name, found: listenForMismatches(t) };
}

forEachSetUp('verify on routes', (makeApp) => {
  it('names the write that left an entry outdated before that write responds, and evicts the entry', async () => {
    const { t, found } = personApp(makeApp, 'all');
    const api = await t.start();
    await api.get('/p/1').expect(expectMiss);
    await api.put('/p/1').send({ name: 'Old' });
    expect(found.events).to.deep.equal([]);
    await api.put('/p/1').send({ name: 'New' }).expect(200);
    expect(found.events).to.deep.equal([
      {
        cache: 'test',
        key: '/p/1',
        route: 'GET /p/:id',
        cause: 'old',
        at: '$.person.name',
        write: 'PUT /p/:id',
        headers: undefined,
      },
    ]);
    expect((await rejection(expectFresh())).message).to.equal(
      'KEEPFRESH_MISMATCH: PUT /p/:id left GET /p/:id outdated at $.person.name. Evict it by a tag, or set track: true.',
    );
    await expectFresh();
    await api
      .get('/p/1')
      .expect(expectMiss)
      .expect({ person: { name: 'New' } });
    const stats = await t.cache.stats();
    expect(stats.routes['GET /p/:id']).to.deep.include({ checks: 2, mismatches: { old: 1 }, misses: 2, hits: 0 });
    expect(stats.loads.count).to.equal(2);
  });

  it('responds to a hit while its check is under way, and then finds it old', async () => {
    const { t, name, found } = personApp(makeApp, 1);
    const api = await t.start();
    for (const outcome of [expectMiss, expectHit, expectHit]) await api.get('/p/1').expect(outcome);
    expect(await found()).to.deep.equal([]);
    name.value = 'New';
    const held = name.holdNextRead();
    await api
      .get('/p/1')
      .expect(expectHit)
      .expect({ person: { name: 'Old' } });
    await held.reached;
    held.open();
    expect((await found()).map(brief)).to.deep.equal(['old | GET /p/:id | $.person.name']);
  });

  it('names the headers of a request that got the response of another', async () => {
    const t = makeApp({ verify: 1 });
    const found = listenForMismatches(t);
    t.app.use(t.before(({ req, state }) => (state.language = req.headers['accept-language'])));
    t.get('/hello', t.cacheable(), ({ state }) => ({ text: `secret ${state.language}` }));
    const api = await t.start();
    for (const language of ['en', 'fr']) await t.exchange('/hello', { headers: { 'Accept-Language': language } });
    const { message } = await rejection(expectFresh());
    expect(message)
      .to.match(/differ in: accept-language\. keepfresh varies by/)
      .and.not.match(/secret|\bfr\b/);
    expect((await found()).map(brief)).to.deep.equal(['request | GET /hello | $.text | accept-language']);
    await api.get('/hello').expect(expectMiss);
  });

  it('says nothing of a check that a write overlaps, between its commit and its eviction', async () => {
    const { t, name, found } = personApp(makeApp, 1, { key: '{params.id}' });
    const committed = gate();
    t.router.post(
      '/p/:id',
      t.evict({ key: '{params.id}' }),
      t.handler(async () => ((name.value = 'New'), await committed.pass(), {})),
    );
    const api = await t.start();
    await api.get('/p/1');
    const held = name.holdNextRead();
    await api.get('/p/1').expect(expectHit);
    await held.reached;
    const write = api.post('/p/1').then();
    await committed.reached;
    held.open();
    await api.get('/p/1').expect(expectHit);
    expect(await found()).to.deep.equal([]);
    committed.open();
    await write;
    expect(await found()).to.deep.equal([]);
  });

  it('leaves an entry in its stale window alone', async () => {
    const { t, found } = personApp(makeApp, 'all', { ttl: '1s', staleWhileRevalidate: '1m' });
    const api = await t.start();
    await api.get('/p/1');
    t.clock.advance('2s');
    await api.put('/p/1').send({ name: 'New' });
    await api.get('/p/1').expect('Cache-Status', /stale/);
    await t.loaded(2);
    expect(await found()).to.deep.equal([]);
  });
});

forEachFramework('what verify compares', (makeApp, { family }) => {
  /** What one hit on `response` gives, after `change`. */
  async function findingsOf(respond, change = () => undefined, options = {}) {
    const t = makeApp({ verify: 'all' });
    const found = listenForMismatches(t);
    const state = { isChanged: false, clock: t.clock };
    t.get('/a', t.cacheable(options), (io) => respond(state, io));
    const api = await t.start();
    await api.get('/a').set('X-Request-Id', 'first');
    state.isChanged = true;
    change(t);
    const findings = [];
    for (const id of ['second', 'third']) {
      await api.get('/a').set('X-Request-Id', id);
      findings.push(...(await found()));
    }
    return findings.map(({ cause, at }) => `${cause} ${at}`);
  }

  const OLD = {
    status: ({ isChanged }, { status }) => (isChanged && status(404), {}),
    'x-total': ({ isChanged }, { set }) => (set('X-Total', String(isChanged)), {}),
    body: ({ isChanged }) => `<p>${isChanged}</p>`,
    '$.list[1].a': ({ isChanged }) => ({ list: [{ a: 1 }, { a: isChanged }] }),
    '$[1]': ({ isChanged }) => (isChanged ? [1, 2] : [1]),
    '$.gone': ({ isChanged }) => (isChanged ? {} : { gone: 1 }),
    '$[*].a': ({ isChanged }) => ({ 'someone@example.com': { a: isChanged } }),
    '$.startsAt': ({ isChanged }) => ({ startsAt: isChanged ? '2031-01-01T10:00:00Z' : '2031-01-01T09:00:00Z' }),
  };
  for (const [at, respond] of Object.entries(OLD)) {
    it(`finds a change at ${at}`, async () => expect(await findingsOf(respond)).to.deep.equal([`old ${at}`]));
  }

  it("compares streams and keep: 'result'", async () => {
    expect(await findingsOf(({ isChanged }) => Readable.from(['a', String(isChanged)]))).to.deep.equal(['old body']);
    expect(await findingsOf(({ isChanged }) => ({ isChanged }), undefined, { keep: 'result' })).to.deep.equal([
      'old $.isChanged',
    ]);
  });

  const seconds = ({ clock }) => Math.floor(clock.now() / 1000);
  const UNSTABLE = {
    'a random id': () => randomUUID(),
    'the real time': () => process.hrtime.bigint().toString(),
    "a test clock's time": ({ clock }) => new Date(clock.now() + 1).toISOString(),
    'a time in seconds': (state) => seconds(state) + 3600,
    'an HTTP date': ({ clock }) => new Date(clock.now()).toUTCString(),
    'a signed token': (state) => jwt.sign({ iat: seconds(state) }, 'key', { expiresIn: 60 }),
    "the request's id": (_, { req }) => req.headers['x-request-id'],
  };
  for (const [what, make] of Object.entries(UNSTABLE)) {
    it(`reports ${what} once as unstable, and still finds a change beside it`, async () => {
      const later = (t) => t.clock.advance('1m');
      const list = (...args) => times(2, () => ({ a: make(...args) }));
      expect(await findingsOf((...args) => ({ list: list(...args) }), later)).to.deep.equal(['unstable $.list[0].a']);
      const both = await findingsOf((...args) => ({ list: list(...args), b: args[0].isChanged }), later);
      expect(both).to.deep.equal(['unstable $.list[0].a', 'old $.b']);
    });
  }

  it('finds a change in a page that has a token on another line', async () => {
    const page = ({ isChanged }) => `${randomUUID()}\n${isChanged}\n${randomUUID()}`;
    expect(await findingsOf(page)).to.deep.equal(['unstable body', 'old body']);
  });

  if (family === 'koa') {
    it('tells a signature of the present second from a change', async () => {
      const sign = ({ isChanged }) => ({
        signature: createHmac('sha256', 'key')
          .update(isChanged ? Date() : '')
          .digest('hex'),
      });
      expect(await findingsOf(sign)).to.deep.equal(['unstable $.signature']);
    });
  }

  for (const status of [401, 302, 429, 500]) {
    it(`says nothing when a request whose token can have expired now gets ${status}`, async () => {
      const { t, name, found } = personApp(makeApp, 'all');
      t.get(
        '/me',
        t.cacheable({ scope: '{headers.authorization}' }),
        (io) => (name.value === 'New' && io.status(status), {}),
      );
      const api = await t.start();
      await api.get('/me').auth('token', { type: 'bearer' }).expect(expectMiss);
      await api.put('/p/1').send({ name: 'New' });
      expect([await found(), t.runs > 2]).to.deep.equal([[], true]);
      await api.get('/me').auth('token', { type: 'bearer' }).expect(expectHit);
    });
  }

  it('says nothing when a token has expired since, and its request is now a guest’s', async () => {
    const t = makeApp({ verify: 'all' });
    const found = listenForMismatches(t);
    const valid = new Set(['token']);
    const auth = t.before(({ req, signIn }) => valid.has(req.headers['x-staff']) && signIn({ id: 1 }));
    t.get('/home', auth, t.cacheable({ scope: '{user.id=guest}' }), ({ user }) => ({ user }));
    t.router.post(
      '/sign-out',
      t.handler(() => (valid.clear(), {})),
    );
    const api = await t.start();
    await api.get('/home').set('X-Staff', 'token').expect(expectMiss);
    await api.post('/sign-out');
    expect([await found(), t.runs]).to.deep.equal([[], 2]);
  });

  it('finds a personal page that a guest got, though the guest would be refused', async () => {
    const t = makeApp({ verify: 'all' });
    const found = listenForMismatches(t);
    t.get('/me', t.cacheable({ scope: 'public' }), ({ req, status }) => (req.headers.authorization || status(401), {}));
    await t.start();
    await t.exchange('/me', { headers: { authorization: 'secret' } });
    await t.exchange('/me');
    expect((await rejection(expectFresh())).message)
      .to.include("scope: '{user.id}'")
      .and.not.include('secret');
    expect((await found()).map(brief)).to.deep.equal(['request | GET /me | status | authorization']);
  });

  it('compares two requests once a write that overlapped their check has evicted the entry', async () => {
    const t = makeApp({ verify: 'all' });
    const found = listenForMismatches(t);
    const data = source();
    t.get('/list', t.cacheable({ query: false }), async ({ query }) => (await data.read(), { page: query.page }));
    t.router.post(
      '/list',
      t.evict({ all: true }),
      t.handler(() => ({})),
    );
    const api = await t.start();
    await api.get('/list?page=1');
    const held = data.holdNextRead();
    const hit = api.get('/list?page=2').expect(expectHit).then();
    await held.reached;
    await api.post('/list');
    held.open();
    await hit;
    expect((await rejection(expectFresh())).message).to.include('differ in: the URL. Include in key or query');
    expect((await found()).map(brief)).to.deep.equal(['request | GET /list | $.page']);
  });

  it('says nothing while a handler that has timed out may still evict', async () => {
    const { t, name, found } = personApp(makeApp, 'all');
    t.router.post(
      '/slow',
      t.handler(({ status }) => ((name.value = 'New'), status(504), {})),
    );
    const api = await t.start();
    await api.get('/p/1');
    await api.post('/slow');
    await api.get('/p/1').expect(expectHit);
    expect(await found()).to.deep.equal([]);
  });

  it('takes a cached POST for a read, and a GET that evicts for a write', async () => {
    const { t, name, found } = personApp(makeApp, 'all');
    t.router.post(
      '/search',
      t.cacheable({ methods: ['POST'], key: 'search' }),
      t.handler(() => []),
    );
    t.get('/rename', t.evict({ key: 'another' }), () => ((name.value = 'New'), {}));
    const api = await t.start();
    await api.get('/p/1');
    await api.post('/search');
    expect(name.reads).to.equal(1);
    await api.get('/rename');
    expect(found.events.map(brief)).to.deep.equal(['old | GET /p/:id | $.person.name | GET /rename']);
  });

  it('ends when a checked handler itself sends a POST to this process', async () => {
    const t = makeApp({ verify: 'all' });
    const found = listenForMismatches(t);
    t.get('/a', t.cacheable(), async () => (await t.exchange('/rpc', { method: 'POST' })).text);
    t.router.post(
      '/rpc',
      t.handler(() => 'reply'),
    );
    const api = await t.start();
    for (const outcome of [expectMiss, expectHit]) await api.get('/a').expect(outcome).expect('reply');
    await api.post('/rpc').expect('reply');
    expect(await found()).to.deep.equal([]);
  });

  it('has four checks under way at most at a share, and gives up on one that hangs', async () => {
    const { t, name, found } = personApp(makeApp, 1);
    const api = await t.start();
    await api.get('/p/1');
    times(10, () => name.holdNextRead());
    for (let count = 0; count < 10; count++) await api.get('/p/1').expect(expectHit);
    await until(() => name.reads === 5);
    await api.put('/p/1').send({ name: 'New' }).expect(200);
    t.clock.advance('10s');
    expect([await found(), name.reads]).to.deep.equal([[], 5]);
  });

  it('is off for a route that says so, and makes no sweep at a share', async () => {
    for (const [verify, options] of [
      ['all', { verify: false }],
      [1, {}],
    ]) {
      const { t, name } = personApp(makeApp, verify, options);
      const api = await t.start();
      await api.get('/p/1');
      await api.put('/p/1').send({ name: 'New' });
      await expectFresh();
      expect(name.reads).to.equal(1);
    }
  });

  it('lists findings with their fixes in the inspector', async () => {
    const { t } = personApp(makeApp, 'all');
    t.router.all('/cache', t.inspector({ authorize: () => true }));
    const api = await t.start();
    for (const name of ['A', 'B']) {
      await api.get('/p/1');
      await api.put('/p/1').send({ name });
    }
    const [{ findings }] = (await api.get('/cache?view=summary')).body.caches;
    const [problem, mend] = [
      'PUT /p/:id left GET /p/:id outdated at $.person.name.',
      'Evict it by a tag, or set track: true.',
    ];
    expect(findings).to.deep.equal([{ cache: 'test', cause: 'old', problem, mend, count: 2 }]);
  });
});
