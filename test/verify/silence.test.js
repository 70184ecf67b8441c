// When verify says nothing, that must mean that it has checked and found nothing.
import { expect } from 'chai';
import jwt from 'jsonwebtoken';
import { expectFresh, expectHit, expectMiss } from 'keepfresh/testing';
import supertest from 'supertest';
import { forEachFramework, forEachSetUp } from '../support/apps.js';
import { listen } from '../support/client.js';
import { gate, rejection, source, times } from '../support/order.js';
import { forEachStore } from '../support/stores.js';
import { brief, listenForMismatches } from './findings.js';

/** `POST /change` sets `state.isChanged`, and evicts nothing. */
function changingApp(makeApp, options, respond) {
  const t = makeApp({ verify: 'all' });
  const state = { isChanged: false };
  t.get('/page', t.cacheable(options), (io) => respond(state, io));
  t.router.post(
    '/change',
    t.handler(() => ((state.isChanged = true), {})),
  );
  return { t, state, found: listenForMismatches(t) };
}

const failureOf = async () => (await rejection(expectFresh())).message;

forEachFramework('a page that now turns its client away', (makeApp) => {
  async function findingsOf(deny, headers = {}) {
    const { t, found } = changingApp(makeApp, { scope: 'public' }, ({ isChanged }, io) => (isChanged ? deny(io) : {}));
    const api = await t.start();
    for (const outcome of [expectMiss, expectHit]) await api.get('/page').set(headers).expect(outcome);
    await api.post('/change');
    return (await found()).map(brief);
  }
  const FINDING = ['old | GET /page | status | POST /change'];
  const DENIALS = {
    401: ({ status }) => (status(401), {}),
    403: ({ status }) => (status(403), {}),
    'a redirect': ({ redirect }) => void redirect('/sign-in'),
    'a thrown 403': () => Promise.reject(Object.assign(new Error('private'), { status: 403 })),
  };
  for (const [what, deny] of Object.entries(DENIALS)) {
    it(`is reported for ${what}, unless a credential can have expired`, async () => {
      expect(await findingsOf(deny)).to.deep.equal(FINDING);
      expect(await findingsOf(deny, { cookie: '_ga=1; sid=2' })).to.deep.equal([]);
    });
  }

  const LASTING = {
    'an analytics cookie': { cookie: '_ga=1' },
    "a tenant's name": { 'x-tenant': 'a' },
    'a password': { authorization: 'Basic YTpi' },
    'a JWT that is still valid': { authorization: `Bearer ${jwt.sign({}, 'key', { expiresIn: '99y' })}` },
  };
  for (const [what, headers] of Object.entries(LASTING)) {
    it(`is reported to a request with ${what}`, async () =>
      expect(await findingsOf(DENIALS[403], headers)).to.deep.equal(FINDING));
  }
});

forEachSetUp("a hit under 'all'", (makeApp) => {
  it('is checked before its client can undo the data', async () => {
    const { t, state, found } = changingApp(makeApp, {}, (data) => ({ ...data }));
    const api = await t.start();
    for (const outcome of [expectMiss, expectHit, expectHit]) await api.get('/page').expect(outcome);
    state.isChanged = true;
    await api.get('/page').expect(expectHit).expect({ isChanged: false });
    state.isChanged = false;
    expect((await found()).map(brief)).to.deep.equal(['old | GET /page | $.isChanged']);
  });

  it('does not wait behind the checks that are waiting for it', async () => {
    const { t, found } = changingApp(makeApp, {}, async () => (await t.exchange('/part')).text);
    t.get('/part', t.cacheable(), () => t.cache.getOrLoad('part', () => 'part'));
    const api = await t.start();
    for (let id = 0; id < 6; id++) await api.get(`/page?id=${id}`);
    await api.post('/change');
    await Promise.all(times(6, () => api.get('/page?id=0').expect(expectHit)));
    expect(await found()).to.deep.equal([]);
  });
});

forEachStore("a hit on a value or function under 'all'", (makeCache) => {
  it('is checked before its caller can undo the data', async () => {
    const t = makeCache({ verify: 'all' });
    const found = listenForMismatches(t);
    const data = source('Old');
    for (const read of [
      () => t.cache.getOrLoad('key', () => data.read()),
      t.cache.wrap(function find() {
        return data.read();
      }),
    ]) {
      await read();
      data.value = 'New';
      expect(await read()).to.equal('Old');
      data.value = 'Old';
      expect((await found()).map(brief)).to.deep.equal(['old | $']);
    }
  });
});

forEachFramework('a POST to a stub in the same process', (makeApp) => {
  const CLIENTS = {
    'node:http': (stub) =>
      supertest(stub)
        .post('/')
        .then(({ text }) => text),
    fetch: (stub) =>
      fetch(`http://127.0.0.1:${stub.address().port}`, { method: 'POST', body: 'a' }).then((res) => res.text()),
  };
  for (const [client, post] of Object.entries(CLIENTS)) {
    it(`is no write when middleware, a handler or a loader sends it with ${client}`, async () => {
      const stub = await listen((req, res) => res.end('found'));
      const { t, found } = changingApp(makeApp, {}, (state) => ({ ...state }));
      t.get(
        '/search',
        t.before(() => post(stub)),
        t.cacheable(),
        () => post(stub),
      );
      const api = await t.start();
      await t.cache.getOrLoad('search', () => post(stub));
      await api.get('/page');
      for (const outcome of [expectMiss, expectHit]) await api.get('/search').expect(outcome);
      await api.post('/change');
      expect((await found()).map(brief)).to.deep.equal(['old | GET /page | $.isChanged | POST /change']);
      expect((await t.cache.stats()).checks).to.equal(4);
    });

    it(`is a write when the test sends it with ${client}, after a handler has`, async () => {
      const { t, state, found } = changingApp(makeApp, {}, async (data) => (await post(admin), { ...data }));
      let onPost;
      const admin = await listen((req, res) => (onPost?.(), res.end()));
      await (await t.start()).get('/page');
      onPost = () => (state.isChanged = true);
      await post(admin);
      expect(found.events.map(brief)).to.deep.equal(['old | GET /page | $.isChanged | POST *']);
    });
  }
});

forEachFramework('expectFresh', (makeApp) => {
  it('says once that every load failed, and nothing if one check was completed', async () => {
    const { t } = changingApp(makeApp, {}, ({ isChanged }, { status }) => (isChanged && status(500), {}));
    t.get('/other', t.cacheable(), () => ({}));
    const api = await t.start();
    await api.get('/page');
    await api.post('/change');
    expect(await failureOf()).to.match(/^KEEPFRESH_NOT_VERIFIED: .*\nGET \/page: loading it again failed/);
    await expectFresh();
    for (const path of ['/page', '/other', '/other']) await api.get(path);
    await expectFresh();
  });

  it('says that a write is still under way', async () => {
    const { t } = changingApp(makeApp, {}, () => ({}));
    const held = gate();
    t.router.post(
      '/slow',
      t.handler(async () => (await held.pass(), {})),
    );
    const api = await t.start();
    await api.get('/page');
    const write = api.post('/slow').then();
    await held.reached;
    await api.post('/change');
    expect(await failureOf()).to.include('GET /page: a write was under way');
    held.open();
    await write;
    await expectFresh();
  });

  it('says that a request cannot be repeated', async () => {
    const t = makeApp({ verify: 'all' });
    t.router.post(
      '/search',
      t.cacheable({ methods: ['POST'], key: 'search' }),
      t.handler(() => []),
    );
    const api = await t.start();
    for (const outcome of [expectMiss, expectHit]) await api.post('/search').expect(outcome);
    expect(await failureOf()).to.match(/POST \/search: .* cannot be repeated/);
  });

  it('passes when a write has evicted what it read, or has signed the client out', async () => {
    const options = { scope: '{headers.authorization}' };
    const { t } = changingApp(makeApp, options, ({ isChanged }, { status }) => (isChanged && status(401), {}));
    const read = () => t.cache.getOrLoad('key', () => 1);
    t.router.put(
      '/value',
      t.evict({ key: 'key' }),
      t.handler(async () => ({ value: await read() })),
    );
    const api = await t.start();
    await read();
    await api.put('/value');
    await expectFresh();
    await api.get('/page').auth('token', { type: 'bearer' }).expect(expectMiss);
    await api.post('/change');
    await expectFresh();
  });
});

forEachFramework('the advice of a finding', (makeApp) => {
  /** For two requests that differ in a header which only outer middleware reads. */
  async function adviceFor(options, header) {
    const t = makeApp({ verify: 'all' });
    listenForMismatches(t);
    const outer = t.before(({ req, state, set }) => ((state.value = req.headers[header]), set('X-Outer', '1')));
    t.get(
      '/a',
      outer,
      t.cacheable(options),
      ({ state, set }) => (set('Cache-Control', 'max-age=60'), { value: state.value }),
    );
    await t.start();
    for (const value of ['a', 'b']) await t.exchange('/a', { headers: { [header]: value } });
    return failureOf();
  }

  it('does not recommend a scope to a route that has one', async () => {
    expect(await adviceFor({ scope: 'public' }, 'authorization')).to.include('declared public');
    expect(await adviceFor({ scope: () => 'same' }, 'authorization'))
      .to.include('the same scope')
      .and.not.include('user.id');
  });

  it('says whether headers pick a variant by themselves', async () => {
    expect(await adviceFor({}, 'x-theme')).to.include('cannot see what outer middleware reads');
    expect(await adviceFor({ ttl: 'headers' }, 'x-theme')).to.include('Automatic variants are off');
  });

  it('does not recommend tracking where it is on', async () => {
    const t = makeApp({ verify: 'all' });
    listenForMismatches(t);
    for (const value of [1, 2]) {
      t.value = value;
      await t.cache.getOrLoad('key', () => (t.manager.dependsOn('names'), t.value), { track: true });
    }
    expect(await failureOf())
      .to.include('Tracking did not see')
      .and.not.include('track: true');
  });
});
