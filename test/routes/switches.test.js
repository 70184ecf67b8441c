// Computed variants, forced refreshes, wildcards in `query`, and the off switch.
import { expect } from 'chai';
import { cachedRepository } from 'keepfresh';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { gate, source } from '../support/order.js';
import { forEachStore } from '../support/stores.js';

forEachSetUp('options of cacheable', (makeApp) => {
  const counter = (t) => () => ({ run: t.runs });

  it('picks a variant by the value of a function in vary', async () => {
    const t = makeApp();
    const device = ({ headers }) => (/Mobile/.test(headers['user-agent']) ? 'phone' : 'desktop');
    t.get('/a', t.cacheable({ vary: ['accept', device] }), counter(t));
    const api = await t.start();
    for (const [agent, run] of [
      ['A Mobile', 1],
      ['B', 2],
      ['C Mobile', 1],
      ['D', 2],
    ])
      await api.get('/a').set('User-Agent', agent).expect({ run });
    await api.get('/a').set({ 'User-Agent': 'D', Accept: 'text/html' }).expect({ run: 3 });
  });

  it('keeps the values of several functions in vary apart', async () => {
    const t = makeApp();
    let values;
    t.get('/a', t.cacheable({ vary: [() => values[0], () => values[1]] }), counter(t));
    const api = await t.start();
    for (const check of [expectMiss, expectHit])
      for (values of [
        ['a', 'b'],
        ['ab', ''],
        ['', 'ab'],
        [true, 0],
        [false, 0],
        [undefined, 0],
      ])
        await api.get('/a').expect(check);
  });

  for (const [what, compute] of [
    ['throws', () => JSON.parse('')],
    ['returns a promise', async () => 'a'],
  ]) {
    it(`bypasses if a function in vary ${what}`, async () => {
      const t = makeApp();
      t.get('/a', t.cacheable({ vary: [compute] }), counter(t));
      const api = await t.start();
      for (const run of [1, 2]) await api.get('/a').expect(200, { run });
      expect(t.takeErrors()).not.to.have.length(0);
    });
  }

  const refreshWhen = ({ headers }) => headers['x-refresh'] === 'yes';

  it('runs the handler and stores its response when refreshWhen says so', async () => {
    const t = makeApp();
    t.get('/a', t.cacheable({ refreshWhen }), counter(t));
    const api = await t.start();
    for (let i = 0; i < 2; i++) await api.get('/a').expect({ run: 1 });
    await api
      .get('/a')
      .set('X-Refresh', 'yes')
      .expect({ run: 2 })
      .expect('Cache-Status', 'keepfresh; fwd=request; stored');
    await api.get('/a').expect(expectHit).expect({ run: 2 });
  });

  it('keeps a forced refresh over an earlier load that ends later', async () => {
    const t = makeApp();
    const data = source('v1');
    t.get('/a', t.cacheable({ refreshWhen }), () => data.read());
    const api = await t.start();
    const read = data.holdNextRead();
    const slow = api.get('/a').then();
    await read.reached;
    data.value = 'v2';
    await api.get('/a').set('X-Refresh', 'yes').expect('v2');
    read.open();
    await slow;
    await api.get('/a').expect('v2');
  });

  it('does not store a forced refresh that a write overtook', async () => {
    const t = makeApp();
    const slow = gate();
    t.get('/a', t.cacheable({ key: 'a', refreshWhen }), () => slow.pass().then(counter(t)));
    const api = await t.start();
    const forced = api.get('/a').set('X-Refresh', 'yes').then();
    await slow.reached;
    await t.cache.evict('a');
    slow.open();
    await forced;
    await api.get('/a').expect(expectMiss);
  });

  it('matches any ending with a trailing * in query', async () => {
    const t = makeApp();
    t.get('/except', t.cacheable({ query: { except: ['utm_*', 'ref'] } }), counter(t));
    t.get('/only', t.cacheable({ query: ['filter*'] }), counter(t));
    const api = await t.start();
    await api.get('/except?utm_source=a');
    await api.get('/except?utm_=b&utm_medium=c&ref=d').expect(expectHit);
    for (const query of ['utm=1', 'x_utm_a=1', 'referrer=1']) await api.get(`/except?${query}`).expect(expectMiss);
    await api.get('/only?filter[a]=1');
    await api.get('/only?filter[a]=1&other=2').expect(expectHit);
    await api.get('/only?filter[a]=2').expect(expectMiss);
  });
});

forEachSetUp('a disabled cache', (makeApp, { makeStore }) => {
  it('bypasses on reads, and still invalidates for other instances', async () => {
    const store = makeStore();
    const [on, off] = [makeApp({ store }), makeApp({ store, enabled: false })];
    for (const t of [on, off]) {
      t.get('/a/:id', t.cacheable({ key: '{params.id}' }), () => ({ run: t.runs }));
      t.router.put(
        '/a/:id',
        t.put({ key: '{params.id}' }),
        t.handler(() => ({ saved: true })),
      );
      t.router.delete(
        '/a/:id',
        t.evict({ key: '{params.id}' }),
        t.handler(() => 'gone'),
      );
    }
    const [cached, uncached] = [await on.start(), await off.start()];
    await cached.get('/a/1');
    for (const run of [1, 2])
      await uncached
        .get('/a/1')
        .expect({ run })
        .expect(...bypass('disabled'));
    await uncached.delete('/a/1');
    await cached.get('/a/1').expect({ run: 2 });
    await uncached.put('/a/1');
    expect((await cached.get('/a/1')).body).not.to.deep.equal({ run: 2 });
  });
});

forEachStore('a disabled cache', (makeCache, makeStore) => {
  function disableByEnvironment(value) {
    process.env.KEEPFRESH_DISABLED = value;
    afterTest(() => delete process.env.KEEPFRESH_DISABLED);
  }
  const loadsOfTwo = async (cache) => {
    const data = source();
    for (let i = 0; i < 2; i++) await cache.getOrLoad('a', data.read);
    return data.reads;
  };

  it('runs loaders and functions each time, and serves nothing that others stored', async () => {
    const store = makeStore();
    const [on, off] = [makeCache({ store }).cache, makeCache({ store, enabled: false }).cache];
    await on.put('a', 'stored');
    expect(await off.get('a')).to.equal(undefined);
    expect(await loadsOfTwo(off)).to.equal(2);
    const data = source();
    const read = off.wrap(data.read, { key: 'f' });
    await Promise.all([read(), read()]);
    expect(data.reads).to.equal(2);
    await off.evict('a');
    expect(await on.get('a')).to.equal(undefined);
  });

  it('reads a repository each time, and invalidates what it saves', async () => {
    const store = makeStore();
    const records = new Map([[1, { id: 1, name: 'a' }]]);
    const repository = {
      findById: async (id) => records.get(id),
      findByIds: async (ids) => ids.map((id) => records.get(id)),
      findAll: async () => [...records.values()],
      save: async (record) => records.set(record.id, record).get(record.id),
      deleteById: async (id) => void records.delete(id),
    };
    const [on, off] = [true, false].map((enabled) => cachedRepository(repository, makeCache({ store, enabled }).cache));
    const namesIn = async (cached) =>
      [await cached.findById(1), ...(await cached.findByIds([1])), ...(await cached.findAll())].map(({ name }) => name);
    for (const cached of [on, off]) await namesIn(cached);
    records.set(1, { id: 1, name: 'b' });
    expect(await namesIn(off)).to.deep.equal(['b', 'b', 'b']);
    await off.save({ id: 1, name: 'c' });
    expect(await namesIn(on)).to.deep.equal(['c', 'c', 'c']);
  });

  it('can be one cache of a manager', async () => {
    const { manager, cache } = makeCache();
    expect([await loadsOfTwo(manager.cache('off', { enabled: false })), await loadsOfTwo(cache)]).to.deep.equal([2, 1]);
  });

  for (const [value, loads] of [
    ['1', 2],
    ['true', 2],
    ['0', 1],
    ['', 1],
  ]) {
    it(`is ${loads === 1 ? 'not ' : ''}what KEEPFRESH_DISABLED=${value} gives, whatever the options say`, async () => {
      disableByEnvironment(value);
      expect(await loadsOfTwo(makeCache({ enabled: true }).cache)).to.equal(loads);
    });
  }
});
